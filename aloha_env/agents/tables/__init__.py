"""Policies that are tables."""
