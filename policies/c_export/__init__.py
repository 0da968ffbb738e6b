"""A policy as plain C99 for one device."""
