"""Why a built-in policy delivers almost nothing, or misses its budget."""

import numpy as np

from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import IntArray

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
