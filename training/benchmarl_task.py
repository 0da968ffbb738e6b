"""The batched environment for TorchRL, and as a BenchMARL task."""

from aloha_env.training.torchrl.task import GROUP, AlohaTask, AlohaTorchEnv

__all__ = ["GROUP", "AlohaTask", "AlohaTorchEnv"]
