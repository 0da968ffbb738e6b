"""Channel holding: a family of tables with a few dozen parameters, and the search that tunes them.

A user is always in one *situation*, which follows from the feedback and from whether it attempted.
In each it attempts if its channel beats a cutoff that depends on its queue, and water-fills its power.
A low cutoff for the last winner and a high one for everybody else make the winner hold the channel.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.special import ndtri

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import CalibrationWarning, does_not_apply, positive_number
from aloha_env.objectives.totals import Totals, group_means
from aloha_env.policies.budget.calibration import PowerPenalty, calibrated, remembered, room_to_gain, water_filling
from aloha_env.policies.shipped import find_shipped
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.simulation import measure
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray, IntArray
from aloha_env.support.workers import thread_count

_MOST_ENTRIES = 2_000_000
# A situation's parameters. Cutoffs are in standard deviations of the channel state's normal score.
CUTOFF, QUEUE_SLOPE, QUEUE_BEND, LOG_SOFTNESS, LOG_LEVEL = range(5)
_POPULATION = 32
_GENERATIONS = 70
_USER_SLOTS_PER_CANDIDATE = 2_000_000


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
            size = f"each would have {entries:,} entries, and the limit is {_MOST_ENTRIES:,}"
            reason = f"its search tries thousands of tables, {size}. Use a smaller buffer or fewer states"
            raise does_not_apply("channel-holding", scenario, reason)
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


def channel_holding(
    scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, memory: bool = False
) -> TablePolicy:
    """The shipped tables if there are any for this scenario, and otherwise the result of a search."""
    loaded = load_scenario(scenario)
    shipped = find_shipped("channel-holding-memory" if memory else "channel-holding", loaded)
    return shipped or tune_holding(loaded, calibrate, effort, memory)


@lru_cache(maxsize=16)
@remembered
def tune_holding(
    scenario: Scenario, calibrate: bool = True, effort: float = 1.0, memory: bool = False, seed: int = 0
) -> TablePolicy:
    """Search with CMA-ES on the accelerated scenario, then calibrate. Work grows in step with `effort`.

    A generation's candidates share one seed, which is new in each generation and never one of evaluation's.
    """
    scenario.require_service_law("channel-holding")
    family = HoldingFamily(scenario, memory)
    fast = scenario.accelerated()
    scale = positive_number("effort", effort, 1e4) ** 0.5
    generations = max(round(_GENERATIONS * scale), 2)
    slots = max(round(_USER_SLOTS_PER_CANDIDATE * scale / scenario.num_users), 1000)
    from cmaes import CMA  # it loads scipy.stats, which would slow every import of the policies

    search_seed = derive_seed("holding search", seed) % 2**32
    search = CMA(np.zeros(family.size), sigma=0.25, population_size=_POPULATION, seed=search_seed)
    means = []
    with progress.task("Tuning channel holding", generations) as advance, ThreadPoolExecutor(thread_count()) as pool:
        for generation in range(generations):
            candidates = [search.ask() for _ in range(_POPULATION)]
            # Early generations have large differences to find, and make do with shorter runs.
            length = round(slots * (0.3 + 1.4 * generation / generations))
            stream = derive_seed(f"holding generation {generation}", seed)
            loss = partial(_loss, scenario=fast, slots=length, seed=stream)
            losses = pool.map(loss, map(family.policy, candidates))
            search.tell(list(zip(candidates, losses, strict=True)))
            means.append(search.mean.copy())
            advance(1)
    builds = [
        partial(family.policy, parameters)
        for parameters in (np.mean(means[-max(generations // 8, 1) :], axis=0), np.zeros(family.size))
    ]
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        rivals = [calibrated(build, fast, min(effort, 1) / 16) if calibrate else build() for build in builds]
    # A short search, or one where the loss misleads, can end up behind its start.
    judge = _plain_loss if calibrate else _loss
    scores = [judge(rival, fast, 16 * slots, derive_seed("holding final", seed)) for rival in rivals]
    best = builds[int(np.argmin(scores))]
    return calibrated(best, scenario, min(effort, 4)) if calibrate else best()


def _played(policy: TablePolicy, scenario: Scenario, slots: int, seed: int) -> Totals:
    return measure(policy, scenario, 1, seed, min(scenario.warmup_slots, slots // 2), slots, threads=1)[0]


def _plain_loss(policy: TablePolicy, scenario: Scenario, slots: int, seed: int) -> float:
    return scenario.loss(_played(policy, scenario, slots, seed))


def _log_headroom(policy: TablePolicy) -> FloatArray:
    """For each kind of user, about how far its powers could still rise before they all reach the peak."""
    means = []
    for table, kind in zip(policy.tables, policy.scenario.kinds, strict=True):
        weights = table.probability[..., 0] * kind.channel.stationary
        means.append((weights * table.power[..., 0]).sum() / max(weights.sum(), 1e-300))
    return np.log(policy.scenario.peak_power / np.maximum(means, 1e-300))


def _loss(policy: TablePolicy, scenario: Scenario, slots: int, seed: int) -> float:
    """The log mean queue, corrected to first order for the power used, plus a pull towards the budget.

    Unspent power counts only as far as the peak allows it to be spent. Otherwise the search would use it up by jamming.
    """
    totals = _played(policy, scenario, slots, seed)
    excess = np.log(group_means(totals.energy, scenario.kind_of_user)[0] / (slots * scenario.power_budget) + 0.01)
    penalties = PowerPenalty(0.4, pull=2).of(excess, least=-_log_headroom(policy))
    weights = np.bincount(scenario.kind_of_user) * [kind.has_traffic for kind in scenario.kinds] / scenario.num_users
    return float(scenario.loss(totals) + room_to_gain(scenario, totals) * weights @ penalties)
