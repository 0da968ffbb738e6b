"""Access protocols: plain functions of one user's slot, compiled and checked."""
