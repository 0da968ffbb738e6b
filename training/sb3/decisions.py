"""Stable-Baselines3's PPO, which learns only where a user has a decision.

A step runs from one decision of a network to the next, and its rows are the users who decide. The network's value is
the sum of the values of its users who have a packet, so the critic sees all of them. The update is the library's.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy

from aloha_env.dynamics.fields import QUEUE
from aloha_env.objectives import objective_of
from aloha_env.support.arrays import Array, FloatArray

_REMEMBERED_STEPS = 500


class FewActionsPolicy(ActorCriticPolicy):
    """The library's policy. Torch is slow along a short last axis, so the actions' axis comes first."""

    def log_probabilities(self, observations: torch.Tensor) -> torch.Tensor:
        """(actions, rows)."""
        logits = self.action_net(self.mlp_extractor.forward_actor(observations))
        return logits.T.contiguous().log_softmax(dim=0)

    def evaluate_actions(self, obs: Any, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        logs = self.log_probabilities(obs)
        return self.predict_values(obs), logs.gather(0, actions[None])[0], -(logs.exp() * logs).sum(dim=0)


class RewardScale:
    """Makes the rewards of a turn about 1 in size. With `centres`, each network's usual reward is taken off first.

    A sum over users cannot stand for a reward that comes however many they are, as the dense one does.
    """

    def __init__(self, networks: int, centres: bool) -> None:
        self._centres = centres
        self._steps = 0
        self._rewards = np.zeros(networks)
        self._turns = np.zeros(networks)

    def __call__(self, rewards: FloatArray, turns: FloatArray) -> FloatArray:
        self._steps = min(self._steps + 1, _REMEMBERED_STEPS)
        self._rewards += (np.abs(rewards) - self._rewards) / self._steps
        self._turns += (turns - self._turns) / self._steps
        usual = self._rewards / self._turns
        return (rewards - self._centres * usual * turns) / (usual.mean() + 1e-9)


class Decisions(NamedTuple):
    """A row for each user who decides."""

    networks: Array
    agents: Array
    observations: Array
    actions: Array
    log_probabilities: Array
    values: Array


class Step(NamedTuple):
    """Of each network."""

    values: FloatArray
    rewards: FloatArray
    discounts: FloatArray
    traces: FloatArray


def advantages_of(steps: list[Step], last_values: FloatArray) -> list[FloatArray]:
    """Generalised advantage estimates, for steps of any length."""
    advantages = [np.zeros_like(last_values)]
    next_values = last_values
    for step in reversed(steps):
        error = step.rewards + step.discounts * next_values - step.values
        advantages.append(error + step.discounts * step.traces * advantages[-1])
        next_values = step.values
    return advantages[:0:-1]


class DecisionPPO(PPO):
    """Its `AlohaVecEnv` holds a batch behind `skip_to_decisions`. `gamma` applies to the time of one packet.

    The networks start again once they have played `episode_slots` slots on average, or never for 0.
    """

    policy: FewActionsPolicy
    policy_aliases = {"MlpPolicy": FewActionsPolicy}  # noqa: RUF012

    def __init__(self, *arguments: Any, episode_slots: int = 0, centres: bool = False, **settings: Any) -> None:
        self.episode_slots = episode_slots
        self.centres = centres
        super().__init__(*arguments, **settings)

    def _setup_learn(self, *arguments: Any, **settings: Any) -> Any:
        result = super()._setup_learn(*arguments, **settings)
        self._batch = self.get_env().env  # type: ignore[union-attr]
        self._batch.unwrapped.total_agents = None  # the number of rows varies anyway
        self._begin_episode()
        return result

    def _begin_episode(self) -> None:
        self._seen = self._batch.reset()[0]
        self._slots = 0.0
        self._agents = self._batch.present.sum(axis=1)
        self._user_values = np.zeros(self._seen.shape[:2])
        self._scale = RewardScale(len(self._seen), self.centres)

    def collect_rollouts(self, env: Any, callback: BaseCallback, rollout_buffer: Any, n_rollout_steps: int) -> bool:
        callback.on_rollout_start()
        if 0 < self.episode_slots <= self._slots:
            self._begin_episode()
        decisions = []
        steps = []
        for _ in range(n_rollout_steps):
            decisions.append(self._decide())
            steps.append(self._step(decisions[-1]))
            if not callback.on_step():
                return False
        self._decide()
        self.rollout_buffer = self._buffer_of(decisions, advantages_of(steps, self._user_values.sum(axis=1)))
        callback.on_rollout_end()
        return True

    @torch.no_grad()
    def _decide(self) -> Decisions:
        """A user who has a packet but may not start keeps the value of its last decision."""
        networks, agents = np.nonzero(self._batch.deciding)
        observations = torch.from_numpy(self._seen[networks, agents])
        logs = self.policy.log_probabilities(observations)
        actions = (logs[:-1].exp().cumsum(dim=0) < torch.rand(len(observations))).sum(dim=0)
        values = self.policy.predict_values(observations)[:, 0].numpy()
        self._user_values *= self._batch.raw_observations()[..., QUEUE] > 0
        self._user_values[networks, agents] = values
        chosen_logs = logs.gather(0, actions[None])[0]
        return Decisions(networks, agents, observations.numpy(), actions.numpy(), chosen_logs.numpy(), values)

    def _step(self, decisions: Decisions) -> Step:
        scenario = self._batch.scenario
        actions = np.zeros(self._seen.shape[:2], np.int64)
        actions[decisions.networks, decisions.agents] = decisions.actions
        self._seen, rewards, _, _, infos = self._batch.step(actions)
        self.num_timesteps += int(infos["slots"] @ self._agents)
        self._slots += infos["slots"].mean()

        is_a_mean = objective_of(scenario).weighs_queues or not (self.centres or objective_of(scenario).adds_up)
        team = rewards[:, 0] * (self._agents if is_a_mean else 1)  # agent 0 is in every network
        turns = infos["slots"] / scenario.turn_slots
        hears_each_end = scenario.senses and not scenario.hidden  # then a step's outcome is known when it ends
        return Step(
            values=self._user_values.sum(axis=1),
            rewards=(1 - self.gamma) * self._scale(team, turns),
            discounts=self.gamma**turns,
            traces=self.gae_lambda ** (np.ones_like(turns) if hears_each_end else turns),
        )

    def _buffer_of(self, decisions: list[Decisions], advantages: list[FloatArray]) -> RolloutBuffer:
        """Each row gets its network's advantage. Its value is to move that way, and so then does their sum."""
        rows = Decisions(*map(np.concatenate, zip(*decisions, strict=True)))
        of_rows = [own[each.networks] for own, each in zip(advantages, decisions, strict=True)]
        buffer = RolloutBuffer(len(rows.values), self.observation_space, self.action_space, self.device)
        buffer.observations = rows.observations[:, None]
        buffer.actions[:, 0, 0] = rows.actions
        buffer.values[:, 0] = rows.values
        buffer.log_probs[:, 0] = rows.log_probabilities
        buffer.advantages[:, 0] = np.concatenate(of_rows)
        buffer.returns[:] = buffer.advantages + buffer.values
        buffer.full = True
        return buffer
