"""The environment for JAX."""
