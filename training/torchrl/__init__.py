"""TorchRL and BenchMARL: the environment in their form, and their actors as policies."""
