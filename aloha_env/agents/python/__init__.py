"""Policies that are Python code."""
