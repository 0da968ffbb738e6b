"""Stable-Baselines3: the environment in its form, and its models as policies."""
