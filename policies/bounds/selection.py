"""`lower_bound`: the tightest valid bound that can be afforded."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

from aloha_env.errors import AlohaError, NotApplicableError, choose, does_not_apply, notice, positive_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.base import Bound
from aloha_env.policies.bounds import foresight, optimum, relaxation
from aloha_env.policies.bounds.airtime import Airtime
from aloha_env.policies.bounds.foresight import why_no_foresight
from aloha_env.policies.shipped import FOLDER
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, ONE_SLOT_PACKETS, PAPERS_MODEL
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, scenario_from_dict
from aloha_env.support.files import read_json

OPTIMUM = "centralised-optimum"
FORESIGHT = "foresight"
RELAXATION = "relaxation"
POOLED = "pooled-queue"
_QUICK_STATES = 2000
# The other traffic models get as far as `_methods`, which tells why they have no bound.
_EXPONENTIAL_PACKETS = PAPERS_MODEL.plus(
    feedback=("ack",), feedback_error=ANY, traffic=("bursty", "periodic", "saturated")
)
METHODS = (OPTIMUM, FORESIGHT, RELAXATION, POOLED)


class _Method(NamedTuple):
    obstacle: str | None
    compute: Callable[[], float]


def _methods(scenario: Scenario, effort: float) -> dict[str, _Method]:
    if scenario.has_fixed_packets:
        return {
            RELAXATION: _Method(
                relaxation.why_no_packet_relaxation(scenario), lambda: relaxation.relaxed_packet_bound(scenario)
            ),
            POOLED: _Method(None, lambda: relaxation.pooled_bound(scenario)),
        }
    if not scenario.has_bernoulli_traffic:
        raise NotApplicableError(
            f"No bound is known for {scenario.name}: with exponential packets, ours need Bernoulli traffic."
        )
    return {
        RELAXATION: _Method(None, lambda: relaxation.relaxed_bound(scenario)),
        OPTIMUM: _Method(optimum.why_not_solvable(scenario, effort), lambda: optimum.solve_optimum(scenario).bound),
        FORESIGHT: _Method(why_no_foresight(scenario, effort), lambda: foresight.foresight_bound(scenario, effort)),
    }


def seen_centrally(scenario: Scenario) -> Scenario:
    """A central scheduler needs no feedback, and can stay silent in either system."""
    scenario.require_known("A bound", "one network")
    (ONE_SLOT_PACKETS if scenario.has_fixed_packets else _EXPONENTIAL_PACKETS).require(scenario, "A bound on the queue")
    return scenario.replace(system="actual", feedback="ternary", feedback_error=0.0, objective="queue")


@cache
def shipped_bounds() -> dict[Scenario, Bound]:
    documents = [read_json(path, "bound") for path in sorted((FOLDER / "bounds").glob("*.json"))]
    return {
        seen_centrally(scenario_from_dict(d["scenario"])): Bound(d["lower_bound"], d["method"], d["confidence"])
        for d in documents
    }


def lower_bound(
    scenario: ScenarioLike, method: str | None = None, effort: float = 1.0, recompute: bool = False
) -> Bound:
    """A mean queue that no policy within the budget can beat, in either system, centralised policies included.

    The result is a float that also has a `method` and a `confidence`. By default it is the tightest bound that
    `effort` affords, which at 1 is about a minute and 1 GB. The built-in scenarios' results come with the package,
    and are used unless `recompute`. Raises `NotApplicableError` where no valid bound is known.
    """
    loaded = seen_centrally(load_scenario(scenario))
    method = method and choose("method", method, METHODS)
    effort = positive_number("effort", effort, 100)
    stored = None if recompute else shipped_bounds().get(loaded)
    return stored if stored and method in (None, stored.method) else _computed(loaded, method, effort)


def _computed(scenario: Scenario, wanted: str | None, effort: float) -> Bound:
    methods = _methods(scenario, effort)
    if wanted is not None:
        obstacle = methods[wanted].obstacle if wanted in methods else f"it is not for {scenario.packet_model} packets"
        if obstacle:
            raise does_not_apply(f"The method {wanted}", scenario, f"{obstacle}. Leave the method open")
    names = [name for name, method in methods.items() if not method.obstacle and wanted in (None, name)]
    if OPTIMUM in names and optimum.solve_optimum(scenario).converged:
        names = [name for name in names if name != FORESIGHT]
    elif OPTIMUM in names:
        notice(f"The centralised optimum of {scenario.name} did not converge, so the bound may lie well below it.")
        names = [name for name, method in methods.items() if not method.obstacle]
    return max(_by_method(scenario, name, effort) for name in names)


@lru_cache(maxsize=128)
def _by_method(scenario: Scenario, name: str, effort: float) -> Bound:
    value = _methods(scenario, effort)[name].compute()
    return Bound(value, name, foresight.CONFIDENCE if name == FORESIGHT else None)


def _quick_queue_bound(scenario: Scenario) -> Bound:
    central = seen_centrally(scenario)
    if central in shipped_bounds():
        return shipped_bounds()[central]
    states = (scenario.buffer_size + 1) * sum(kind.channel.num_states for kind in scenario.kinds)
    affordable = {RELAXATION: states <= _QUICK_STATES, POOLED: scenario.buffer_size <= _QUICK_STATES / 20}
    found = [Bound(0.0, "none")]
    for name in filter(affordable.get, affordable):
        with suppress(AlohaError):
            found.append(_computed(central, name, 1.0))
    return max(found)


@dataclass(frozen=True)
class NetworkLimits(Airtime):
    """All that an objective may build its bound from. Without an `effort`, only what takes a moment."""

    effort: float | None = None

    def least_queue(self) -> Bound:
        if self.effort is None:
            return _quick_queue_bound(self.scenario)
        return lower_bound(self.scenario, effort=self.effort)


def quick_bound(scenario: Scenario) -> Bound | None:
    """On the objective, to check a measurement against."""
    with suppress(NotApplicableError):
        return objective_of(scenario).bound(NetworkLimits(scenario))
    return None


def objective_bound(scenario: ScenarioLike, effort: float = 1.0) -> Bound:
    """A figure of the scenario's objective that no policy can beat: from below for a cost, and else from above."""
    loaded = load_scenario(scenario)
    return objective_of(loaded).bound(NetworkLimits(loaded, effort))


def bound_or_reason(scenario: Scenario, effort: float = 0.1) -> tuple[Bound | None, str]:
    """For figures and tables: a bound that does not keep them waiting and how it was found, or why there is none."""
    try:
        bound = objective_bound(scenario, min(effort, 1.0))
    except AlohaError as error:
        return None, str(error)
    return bound, bound.description
