"""A learner's state without pickle, so that a run folder from somebody else is safe to resume."""

from typing import Any

import torch

from aloha_env.errors import whole_number
from aloha_env.support.archives import pack
from aloha_env.support.files import PathLike, write_atomically
from aloha_env.training.trainers.run_folder import opened_checkpoint

_CURVE_KEYS = ("steps", "mean_queue", "mean_power", "power_price")


def save_checkpoint(path: PathLike, model: Any, curve: list[dict[str, float]]) -> None:
    """Weights, optimiser, step count, power prices and the learning curve so far."""
    arrays = {f"weights/{name}": value.cpu().numpy() for name, value in model.policy.state_dict().items()}
    for index, state in model.policy.optimizer.state_dict()["state"].items():
        arrays |= {f"optimizer/{index}/{name}": torch.as_tensor(value).numpy() for name, value in state.items()}
    arrays["power_price"] = model.get_env().env.power_price
    write_atomically(path, pack("checkpoint", {"steps": model.num_timesteps, "curve": curve}, arrays))


def load_checkpoint(path: PathLike, model: Any) -> list[dict[str, float]]:
    """Restore `model` and its environment's prices, and return the learning curve."""
    weights = {}
    optimizer = {**model.policy.optimizer.state_dict(), "state": {}}
    with opened_checkpoint(path) as (header, arrays):
        for key, array in arrays.items():
            part, _, name = key.partition("/")
            if part == "weights":
                weights[name] = torch.tensor(array)
            elif part == "optimizer":
                index, name = name.split("/")
                optimizer["state"].setdefault(int(index), {})[name] = torch.tensor(array)
        model.policy.load_state_dict(weights)
        model.policy.optimizer.load_state_dict(optimizer)
        model.get_env().env.power_price = arrays["power_price"]
        model.num_timesteps = whole_number("steps", header["steps"], 0)
        return [
            {key: float(point[key]) for key in (*_CURVE_KEYS, *point.keys() & {"objective", "ratio"})}
            for point in header["curve"]
        ]
