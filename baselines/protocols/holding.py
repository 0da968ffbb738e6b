"""Channel holding, tuned for a scenario by evolutionary search on the table simulator."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial

import numpy as np

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.baselines.protocols.holding_tables import HoldingFamily
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import CalibrationWarning, positive_number
from aloha_env.objectives.totals import Totals, group_means
from aloha_env.policies.budget.calibration import calibrated
from aloha_env.policies.budget.penalty import PowerPenalty, room_to_gain
from aloha_env.policies.budget.remembering import remembered
from aloha_env.policies.shipped import find_shipped
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.simulation import measure, settling_slots
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray
from aloha_env.support.threads import thread_count

_POPULATION = 32
_GENERATIONS = 70
_USER_SLOTS_PER_CANDIDATE = 2_000_000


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

    search = CMA(
        np.zeros(family.size),
        sigma=0.25,
        population_size=_POPULATION,
        seed=derive_seed("holding search", seed) % 2**32,
    )
    means = []
    with (
        progress.task("Tuning channel holding", generations) as advance,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        for generation in range(generations):
            candidates = [search.ask() for _ in range(_POPULATION)]
            # Early generations have large differences to find, and make do with shorter runs.
            length = round(slots * (0.3 + 1.4 * generation / generations))
            loss = partial(
                _loss, scenario=fast, slots=length, seed=derive_seed(f"holding generation {generation}", seed)
            )
            losses = pool.map(loss, map(family.policy, candidates))
            search.tell(list(zip(candidates, losses, strict=True)))
            means.append(search.mean.copy())
            advance(1)
    builds = [
        partial(family.policy, parameters)
        for parameters in (np.mean(means[-max(generations // 8, 1) :], axis=0), np.zeros(family.size))
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        rivals = [calibrated(build, fast, min(effort, 1) / 16) if calibrate else build() for build in builds]
    # A short search, or one where the loss misleads, can end up behind its start.
    judge = _plain_loss if calibrate else _loss
    scores = [judge(rival, fast, 16 * slots, derive_seed("holding final", seed)) for rival in rivals]
    best = builds[int(np.argmin(scores))]
    return calibrated(best, scenario, min(effort, 4)) if calibrate else best()


def _played(policy: TablePolicy, scenario: Scenario, slots: int, seed: int) -> Totals:
    return measure(policy, scenario, 1, seed, min(settling_slots(scenario), slots // 2), slots, threads=1)[0]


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
