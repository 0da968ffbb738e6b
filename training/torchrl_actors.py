"""A BenchMARL experiment, or a TorchRL actor over all users, as plain modules of one user's rows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from tensordict.nn import ProbabilisticTensorDictModule

from aloha_env.agents.interface import blamed_on_policy
from aloha_env.errors import AlohaError, notice
from aloha_env.policies.learned.actors import Actor, answers, close
from aloha_env.policies.learned.torch_actors import from_module, private_copy
from aloha_env.support.arrays import Array, IntArray

_OUTPUTS = ("logits", "action_value")
_ADVICE = (
    "A centralised actor, which reads the other users' observations, is no policy for this game: train it with "
    "centralized=False. If it is decentralised, its distribution must be that of its logits."
)


def own_env(actor: Any, env: Any) -> Any:
    """The environment of ours behind `env`, or else behind an experiment's task."""
    if env is None and hasattr(getattr(actor, "task", None), "make_env"):
        return actor.task.make_env()
    return env if hasattr(env, "possible_agents") else getattr(env, "networks", env)


def _last(key: Any) -> str:
    return key if isinstance(key, str) else key[-1]


def adapt(actor: Any, probe: Any, output: str, state_size: int) -> list[Actor]:
    """Action values give an ε-greedy policy at the last ε. A recurrent model needs its experiment, for its shapes."""
    policy: Any = actor if isinstance(actor, torch.nn.Module) else actor.policy
    # The outermost part that gives logits or values, and does not sample yet.
    ends = ((part, {_last(key) for key in getattr(part, "out_keys", ())}) for part in policy.modules())
    network = next((part for part, names in ends if names & set(_OUTPUTS) and "action" not in names), None)
    if network is None or not hasattr(probe.action_space, "n"):
        raise AlohaError(
            'The actor must have Discrete actions, and a module whose out_keys hold "logits" or "action_value".'
        )
    users = probe.scenario.num_agents
    hidden = {key: None for key in network.in_keys if _last(key).startswith("_hidden")}
    if hidden and not hasattr(actor, "test_env"):
        raise AlohaError("Pass the BenchMARL experiment itself, which knows the shapes of a recurrent model's state.")
    shapes = {key: tuple(actor.test_env.fake_tensordict()[key].shape[2:]) for key in hidden}
    epsilon = next((float(part.eps) for part in policy.modules() if type(part).__name__ == "EGreedyModule"), 0.0)
    network = private_copy(network)
    modules = [_OneUser(network, user, users, shapes, epsilon) for user in range(users)]
    kind = "logits" if _last(modules[0].output_key) == "logits" else "probabilities"
    actors = [_evaluable(from_module(module, kind, module.state_size)) for module in modules]
    choices = int(probe.action_space.n) * (not probe.scenario.has_fixed_users)
    actors = [replace(each, player=lambda _: _Original(policy, modules[0], choices), advice=_ADVICE) for each in actors]
    random = np.random.default_rng(0)
    width = int(probe.action_space.n)
    features = random.random((64, probe.observation_space.shape[0]), np.float32)
    state = random.random((64, modules[0].state_size), np.float32)
    first, *others = (answers(each, features, state, width) for each in actors)
    return actors[:1] if all(close(first, other) for other in others) else actors


def _epsilon_greedy(values: Any, epsilon: float) -> Any:
    greedy = values.argmax(dim=-1, keepdim=True) == torch.arange(values.shape[-1])
    return greedy * (1 - epsilon) + epsilon / values.shape[-1]


class _Original:
    """The whole policy on all users' observations together, as a collector calls it."""

    def __init__(self, policy: Any, layout: "_OneUser", choices: int) -> None:
        """A family's mask allows a present agent all its `choices`. That is 0 where no mask is ours."""
        self._policy = private_copy(policy)
        self._layout = layout
        self._choices = choices
        self._hidden: dict[Any, Any] = {}
        samplers = [part for part in self._policy.modules() if isinstance(part, ProbabilisticTensorDictModule)]
        self._sampler = samplers[-1] if samplers else None

    def __call__(self, shown: Array, users: IntArray) -> Array:
        layout = self._layout
        key = self._layout.input_key
        data = TensorDict({"is_init": torch.zeros(len(shown), 1, dtype=torch.bool)}, [len(shown)])
        if not isinstance(key, str):
            data[key[:-1]] = TensorDict({}, shown.shape[:2])
        data[key] = torch.tensor(shown, dtype=torch.float32)
        for name in (name for name in self._policy.in_keys if _last(name) == "action_mask" and self._choices):
            data[name] = torch.ones(*shown.shape[:2], self._choices, dtype=torch.bool)
        for name, shape in layout.shapes.items():
            data[name] = self._hidden.get(name, torch.zeros(*shown.shape[:2], *shape))
        with torch.no_grad(), torch.random.fork_rng([]), blamed_on_policy("being called on all users' observations"):
            data = self._policy(data)
            output = data[layout.output_key]
            if _last(layout.output_key) == "action_value":
                output = _epsilon_greedy(output, layout.epsilon)
            elif self._sampler is not None:
                output = self._sampler.get_dist(data).probs.log()
        self._hidden = {name: data["next", *name] for name in layout.shapes}
        return output.numpy()[:, users]


def _evaluable(actor: Actor) -> Actor:
    """TorchRL's own ways with parameters do not always export, and the user cannot mend that."""

    def graph(features: Any) -> Any:
        try:
            return actor.graph(features)  # type: ignore[misc]
        except AlohaError as error:
            notice(f"This policy can be evaluated but not saved. {error}")
            return actor.call

    return replace(actor, graph=graph)


class _OneUser(torch.nn.Module):
    """Shows each row to all users, and keeps one user's answer. So no user can see another's observation."""

    def __init__(self, network: Any, user: int, users: int, shapes: dict[Any, tuple[int, ...]], epsilon: float) -> None:
        super().__init__()
        self.network = network
        self._user = user
        self._users = users
        self.shapes = shapes
        self.epsilon = epsilon
        self.output_key = next(key for key in network.out_keys if _last(key) in _OUTPUTS)
        self.state_size = sum(map(math.prod, shapes.values()))
        inputs = [key for key in network.in_keys if key not in shapes and key != "is_init"]
        if [_last(key) for key in inputs] != ["observation"]:
            raise AlohaError(f"The actor reads {inputs}. A decentralised one reads its observation alone.")
        (self.input_key,) = inputs

    def forward(self, features: Any, state: Any = None) -> Any:
        rows = features.shape[0]
        used = 0
        data = TensorDict({}, [rows])
        data[self.input_key] = features[:, None].expand(-1, self._users, -1)
        for key, shape in self.shapes.items():
            data["is_init"] = torch.zeros(rows, 1, dtype=torch.bool)
            part = state[:, used : used + math.prod(shape)]
            data[key] = part.reshape(rows, 1, *shape).expand(-1, self._users, *shape)
            used += math.prod(shape)
        data = self.network(data)
        output = data[self.output_key][:, self._user]
        if _last(self.output_key) == "action_value":
            output = _epsilon_greedy(output, self.epsilon)
        following = [data["next", *key][:, self._user].flatten(1) for key in self.shapes]
        return (output, torch.cat(following, dim=1)) if following else output
