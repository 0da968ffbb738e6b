"""Users whom a policy leaves with nothing. Some objectives do not mind that, so it is always told."""

import itertools

import numpy as np

from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import StarvationWarning, notice
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure
from aloha_env.support.arrays import Array

_ROUNDS = 20
_NOTABLE_SHARE = 0.01  # of a family's users
_TRIAL_USER_SLOTS = 2e7


def _patience(scenario: Scenario, users: Array | int) -> Array | float:
    """The slots in which a scheduler could have served so many users `_ROUNDS` times each."""
    slots_a_packet = scenario.turn_slots if scenario.has_fixed_packets else 1 / scenario.service_scale
    return _ROUNDS * np.ceil(users / scenario.bands) * slots_a_packet


def starved(scenario: Scenario, totals: Totals) -> Array:
    """(runs, K): who waited longer than is plausible by chance, and delivered nothing."""
    return (totals.departures == 0) & (totals.backlogged >= _patience(scenario, totals.present.sum(axis=1)[:, None]))


def starvation(scenario: Scenario, totals: Totals) -> str | None:
    """The end of a sentence about a policy, if it leaves some users with nothing."""
    is_starved = starved(scenario, totals)
    if scenario.has_fixed_users:
        if not is_starved.any():
            return None
        always = np.asarray(is_starved.all(axis=0))
        at_times = _names(scenario, is_starved.any(axis=0) & ~always)
        if always.any():
            return f"leaves {_names(scenario, always)} with nothing" + f", and in some runs {at_times}" * bool(at_times)
        return f"leaves {at_times} with nothing, in {is_starved.any(axis=1).sum()} of {len(is_starved)} runs"
    classes = {"agents": scenario.is_agent, "legacy users": ~scenario.is_agent}
    shares = {name: is_starved[:, own].sum() / max(totals.present[:, own].sum(), 1) for name, own in classes.items()}
    notable = [f"{share:.0%} of the {name}" for name, share in shares.items() if share >= _NOTABLE_SHARE]
    return f"leaves {' and '.join(notable)} with nothing" if notable else None


def _names(scenario: Scenario, users: Array) -> str:
    """Neighbours of one kind go together, as in a scenario file."""
    names = []
    for (is_named, user), run in itertools.groupby(range(len(users)), lambda k: (users[k], scenario.users[k])):
        first, *others = run
        about = ", ".join(filter(None, [user.zone, user.legacy and "legacy"]))
        if is_named:
            names.append(f"user_{first}" + (f" to user_{others[-1]}" if others else "") + f" ({about})" * bool(about))
    return ", ".join(names[:12]) + f" and {len(names) - 12} more groups" * (len(names) > 12)


def tell_of_starvation(scenario: Scenario, totals: Totals, name: str) -> None:
    if finding := starvation(scenario, totals):
        notice(f"On {scenario.name}, {name} {finding}.", StarvationWarning)


def check_service(policy: AnyPolicy, scenario: Scenario, name: str) -> None:
    """For a policy that is about to be handed over without an evaluation. It plays a short trial."""
    slots = int(min(5 * _patience(scenario, scenario.num_users), _TRIAL_USER_SLOTS / scenario.num_users))
    runs, slots = scenario.split_into_runs(2, slots, fewest_draws=8)
    (totals,) = measure(policy, scenario, runs, derive_seed("service"), min(scenario.warmup_slots, slots // 4), slots)
    tell_of_starvation(scenario, totals, name)
