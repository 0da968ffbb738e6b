"""Channel holding as a family of tables with a few dozen parameters.

A user is always in one *situation*, which follows from the feedback and from whether it attempted.
In each it attempts if its channel beats a cutoff that depends on its queue, and water-fills its power.
A low cutoff for the last winner and a high one for everybody else make the winner hold the channel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table
from aloha_env.errors import NotApplicableError
from aloha_env.policies.budget.water_filling import water_filling
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, IntArray

_MOST_ENTRIES = 2_000_000
# A situation's parameters. Cutoffs are in standard deviations of the channel state's normal score.
CUTOFF, QUEUE_SLOPE, QUEUE_BEND, LOG_SOFTNESS, LOG_LEVEL = range(5)


@dataclass(frozen=True)
class Situation:
    cutoff: float
    """Where the search starts, relative to the cutoff that one user in K passes."""
    after_silence: tuple[str, str, str]
    """The next situation after (idle, ACK, collision)."""
    after_attempt: tuple[str, str]
    """The next situation after (ACK, collision)."""


_PLAIN = (("free", "waiting", "bystander"), ("holding", "collided"))
MEMORYLESS = {
    "free": Situation(0.0, *_PLAIN),
    "holding": Situation(-1.0, *_PLAIN),
    "waiting": Situation(2.0, *_PLAIN),
    "collided": Situation(0.7, *_PLAIN),
    "bystander": Situation(1.5, *_PLAIN),
}
# Memory counts idle slots, so that cutoffs can fall step by step, and keeps roles through a collision.
# It also recalls how the channel was won, which tells how many others are waiting for it.
WITH_MEMORY = {
    "free": Situation(0.0, ("free twice", "waiting", "bystander"), ("holding", "collided")),
    "free twice": Situation(-0.4, ("free longer", "waiting", "bystander"), ("holding", "collided")),
    "free longer": Situation(-0.8, ("free longer", "waiting", "bystander"), ("holding alone", "collided")),
    "holding": Situation(-1.0, ("released", "waiting", "bystander"), ("holding", "challenged")),
    "holding alone": Situation(-1.6, ("released", "waiting", "bystander"), ("holding alone", "challenged")),
    "holding in a crowd": Situation(-0.8, ("released", "waiting", "bystander"), ("holding in a crowd", "challenged")),
    "released": Situation(0.3, ("free twice", "waiting", "bystander"), ("holding alone", "collided")),
    "waiting": Situation(1.8, ("free", "waiting", "bystander"), ("holding", "challenging")),
    "challenged": Situation(2.0, ("free", "waiting", "bystander"), ("holding", "collided")),
    "challenging": Situation(-0.8, ("retrying", "waiting", "bystander"), ("holding", "collided")),
    "collided": Situation(0.6, ("retrying", "waiting", "bystander"), ("holding in a crowd", "collided")),
    "retrying": Situation(0.0, ("free", "waiting", "bystander"), ("holding in a crowd", "collided")),
    "bystander": Situation(2.0, ("standing by", "waiting", "bystander"), ("holding in a crowd", "collided")),
    "standing by": Situation(0.8, ("free", "waiting", "bystander"), ("holding in a crowd", "collided")),
}


class HoldingFamily:
    """Maps a vector of parameters to tables. The zero vector is a sensible policy to start from.

    The vector holds five numbers for each situation, three that shape the water level over the
    queue, and for each kind of user a shift of the cutoffs and a factor on the water level.
    """

    def __init__(self, scenario: Scenario, memory: bool) -> None:
        self._scenario = scenario
        self._memory = memory
        self._situations = WITH_MEMORY if memory else MEMORYLESS
        states = sum(kind.channel.num_states for kind in scenario.kinds)
        if (entries := 2 * len(self._situations) * (scenario.buffer_size + 1) * states) > _MOST_ENTRIES:
            raise NotApplicableError(
                f"channel-holding does not apply to {scenario.name}: its search tries thousands of tables, each would "
                f"have {entries:,} entries, and the limit is {_MOST_ENTRIES:,}. Use a smaller buffer or fewer states."
            )
        self.size = 5 * len(self._situations) + 3 + 2 * len(scenario.kinds)
        index = {name: position for position, name in enumerate(self._situations)}
        # An attempt that was followed by an idle slot had no packet behind it, so it counts as silence.
        following = [(s.after_silence, (s.after_silence[0], *s.after_attempt)) for s in self._situations.values()]
        self._following: IntArray = np.vectorize(index.get)(following if memory else following[:1])

    def policy(self, parameters: FloatArray, knobs: FloatArray | float = 1.0) -> TablePolicy:
        """`knobs` multiplies each kind's water level."""
        kinds = len(self._scenario.kinds)
        situations, shape, shifts, log_levels = np.split(parameters, np.cumsum([5 * len(self._situations), 3, kinds]))
        levels = np.exp(log_levels) * knobs
        tables = [self._table(k, situations.reshape(-1, 5), shape, shifts[k], levels[k]) for k in range(kinds)]
        return TablePolicy(self._scenario, tables)

    def _table(self, kind: int, situations: FloatArray, shape: FloatArray, shift: float, level: float) -> Table:
        scenario = self._scenario
        channel = self._scenario.kinds[kind].channel
        states = channel.num_states
        users = scenario.num_users
        score = ndtri(np.clip(1 - channel.tail[:-1] + channel.stationary / 2, 1e-12, 1 - 1e-12))
        queue = np.arange(scenario.buffer_size + 1)[:, None]
        backlog = np.log(np.maximum(queue, 1)) / np.log(max(scenario.buffer_size, 2))  # 0 at one packet, 1 if full
        bend = 4 * backlog * (1 - backlog)
        own = situations.T[:, :, None, None]
        start = np.array([situation.cutoff for situation in self._situations.values()])[:, None, None]
        cutoff = ndtri(1 - 1 / (users + 1)) - 0.3 + start + shift + own[CUTOFF]
        cutoff = cutoff - own[QUEUE_SLOPE] * backlog - own[QUEUE_BEND] * bend / 2
        attempt = np.clip(0.5 + (score - cutoff) / (0.5 * np.exp(np.clip(2 * own[LOG_SOFTNESS], -9, 9))), 0, 1)
        log_level = own[LOG_LEVEL] + shape[0] * backlog + shape[1] * bend / 2 + shape[2] * (backlog == 1)
        typical = users * scenario.power_budget + 1 / channel.gains[-1]
        power = water_filling(level * typical * np.exp(log_level), channel.gains, scenario.peak_power)
        attempt = attempt * (queue > 0) * (power > 0)
        previous_state, previous_threshold = np.ogrid[:states, : states + 1]
        return Table(
            context=self._following[:, (previous_state >= previous_threshold).astype(int)],
            threshold=[[[[0, states]]]],
            power=np.stack([power, np.zeros_like(power)], axis=-1),
            probability=np.stack([attempt, 1 - attempt], axis=-1),
            next_memory=np.arange(len(self._situations)).reshape(-1, 1, 1, 1) if self._memory else 0,
        )
