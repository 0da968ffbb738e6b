"""The environment for JAX, with JaxMARL's interface."""

from aloha_env.training.jax.env import AlohaJaxEnv, Box, Discrete, State, make

__all__ = ["AlohaJaxEnv", "Box", "Discrete", "State", "make"]
