"""Measuring one policy on one scenario."""
