"""Policies whose actors are neural networks, or other functions of features."""
