"""Frozen policies under conditions that they were not made for."""
