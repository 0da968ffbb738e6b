"""Why a policy delivers almost nothing, misses its budget, or leaves some users with nothing."""

import itertools

import numpy as np

from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import StarvationWarning, notice
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure
from aloha_env.support.arrays import Array, IntArray

_ROUNDS = 20
_NOTABLE_SHARE = 0.01  # of a family's users
_TRIAL_USER_SLOTS = 2e7

_ALMOST_NOTHING = 0.05


def poor_delivery(scenario: Scenario, totals: Totals) -> str | None:
    """The end of a sentence about a policy, if it drops nearly every packet."""
    arrivals = totals.arrivals.sum()
    drops = totals.drops.sum()
    if arrivals < 100 or drops < (1 - _ALMOST_NOTHING) * arrivals:
        return None
    return f"drops {drops / arrivals:.1%} of the packets on {scenario}. {_why_undelivered(scenario)}"


def _why_undelivered(scenario: Scenario) -> str:
    best_gain = max(kind.channel.gains[-1] for kind in scenario.kinds)
    capacity = service_rate(scenario.num_users * scenario.power_budget * best_gain, scenario.service_scale)
    capacity = scenario.bands / scenario.turn_slots if scenario.has_fixed_packets else capacity
    crowd = sum(user.channel.tail[-2] for user in scenario.users)
    if scenario.load * _ALMOST_NOTHING * 4 > capacity:
        return (
            f"Users offer {scenario.load:.3g} packets a slot, and the best channel state carries about {capacity:.3g}. "
            "Lower arrival_rate, raise snr_db or bandwidth_hz, or check the scale of the gains."
        )
    if crowd >= 2 and not (scenario.has_fixed_packets and crowd == scenario.num_users):
        return (
            f"The top channel state admits too many users, {crowd:.3g} at once on average, so no threshold can keep "
            "them apart. Use more states, or a policy that does not rely on thresholds, such as tdma."
        )
    return "Nearly all of its attempts collide or are too weak. Compare it with tdma, which never collides."


def missed_budget(
    scenario: Scenario, totals: Totals, groups: IntArray | None = None, tolerance: float = 0.1
) -> str | None:
    """The end of a sentence about a calibrated policy, if some group of users with traffic is off its budget.

    Fixed packets need only so much power, so there an unspent budget is no fault.
    """
    groups = scenario.kind_of_user if groups is None else groups
    for group in range(groups.max() + 1):
        members = groups == group
        user = scenario.users[members.argmax()]
        shares = totals.mean(totals.energy, members) / (totals.slots * scenario.power_budget)
        share = shares.mean()
        error = shares.std(ddof=1) / np.sqrt(len(shares))
        off = share - 1 if scenario.has_fixed_packets else abs(share - 1)
        if user.legacy or totals.arrivals[:, members].sum() < 100 or off < tolerance + 4 * error:
            continue
        cause = "Calibration did not converge. Raise the effort."
        if scenario.has_fixed_packets:
            cause = "It attempts too often for the power that a packet needs. Let it attempt less, or raise snr_db."
        elif share < 1:
            cause = (
                f"More power cannot be spent: it attempts too seldom for a peak power of {scenario.peak_power:g}, with "
                f"{user.arrival_rate:g} packets a second. Raise peak_power, or lower snr_db."
            )
        return f"spends {share:.0%} of user_{members.argmax()}'s power budget on {scenario}. {cause}"
    return None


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
    # One user is chance, although it may be a large share of a short trial.
    struck = {name: own for name, own in classes.items() if is_starved[:, own].sum() > 1}
    shares = {name: is_starved[:, own].sum() / totals.present[:, own].sum() for name, own in struck.items()}
    notable = [f"{share:.0%} of the {name}" for name, share in shares.items() if share >= _NOTABLE_SHARE]
    return f"leaves {' and '.join(notable)} with nothing" if notable else None


def _names(scenario: Scenario, users: Array) -> str:
    """Neighbours of one kind go together, as in a scenario file."""
    names = []
    marks = [(is_named, user, user.name) for is_named, user in zip(users, scenario.users, strict=True)]
    for (is_named, user, name), run in itertools.groupby(range(len(users)), marks.__getitem__):
        first, *others = run
        about = ", ".join(filter(None, [name, user.zone, "legacy" * bool(user.legacy)]))
        if is_named:
            names.append(f"user_{first}" + (f" to user_{others[-1]}" if others else "") + f" ({about})" * bool(about))
    return ", ".join(names[:12]) + f" and {len(names) - 12} more groups" * (len(names) > 12)


def warn_of_starvation(scenario: Scenario, totals: Totals, name: str) -> None:
    if finding := starvation(scenario, totals):
        notice(f"On {scenario.name}, {name} {finding}.", StarvationWarning)


def check_service(policy: AnyPolicy, scenario: Scenario, name: str) -> None:
    """For a policy that is about to be handed over without an evaluation. It plays a short trial."""
    slots = int(min(5 * _patience(scenario, scenario.num_users), _TRIAL_USER_SLOTS / scenario.num_users))
    runs, slots = scenario.split_into_runs(2, slots, fewest_draws=8)
    (totals,) = measure(policy, scenario, runs, derive_seed("service"), min(scenario.warmup_slots, slots // 4), slots)
    warn_of_starvation(scenario, totals, name)
