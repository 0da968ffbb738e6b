"""The changes of a stress test. Each turns one network into another, and a family's draws one by one."""

from collections.abc import Callable
from dataclasses import replace

from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.policies import max_weight
from aloha_env.policies.bounds.cold_start import SCHEDULED, yardsticks
from aloha_env.scenarios.legacy import Dcf
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.traffic import BERNOULLI, Bursty, Saturated, Sessions
from aloha_env.scenarios.user import User

AT_HOME = "unchanged"
MEASURED, DOES_NOT_APPLY, CANNOT_PLAY = "measured", "does not apply", "cannot play"
_MORE_ERRORS = 0.01
_MORE_LOSS = 0.1
_LESS_SNR_DB = 5
# In turns.
_START_SPREAD = 100
_SESSION = 300
_BURST = 20
_DUTY = 0.1
_LOAD = 0.4  # of what the bands carry
_ZONES = ("west", "east")


def _require_fixed_packets(scenario: Scenario) -> None:
    if not scenario.has_fixed_packets:
        raise NotApplicableError("It needs fixed packets.")


def _with_errors(scenario: Scenario) -> Scenario:
    return scenario.replace(feedback_error=min(scenario.feedback_error + _MORE_ERRORS, 1.0))


def _with_loss(scenario: Scenario) -> Scenario:
    _require_fixed_packets(scenario)
    return scenario.varied(_lose_more)


def _lose_more(network: Scenario) -> Scenario:
    users = [replace(user, packet_loss=min(user.packet_loss + _MORE_LOSS, 1.0)) for user in network.users]
    return network.replace(users=users)


def _with_late_starts(scenario: Scenario) -> Scenario:
    _require_fixed_packets(scenario)
    if not scenario.has_common_clock:
        raise NotApplicableError("Its users start at different times already.")
    return scenario.replace(start_spread=min(_START_SPREAD * scenario.turn_slots, scenario.episode_slots // 2))


def _double_agents(network: Scenario) -> Scenario:
    agents = [_with_half_the_load(user) for user in network.users if not user.legacy]
    legacy = [user for user in network.users if user.legacy]
    return network.replace(users=[*(agent for agent in agents for _ in range(2)), *legacy])


def _with_half_the_load(user: User) -> User:
    """Its sessions stay as long, and come half as often. A user who always has packets has no load to halve."""
    if isinstance(user.traffic, Sessions):
        on, off = user.traffic.on_seconds, user.traffic.off_seconds
        return replace(user, traffic=Sessions(on, on + 2 * off))
    return replace(user, arrival_rate=user.arrival_rate / 2)


def _change_traffic(network: Scenario) -> Scenario:
    return network.replace(users=[user if user.legacy else _other_traffic(user, network) for user in network.users])


def _other_traffic(user: User, network: Scenario) -> User:
    turn_seconds = network.turn_slots * network.slot_seconds
    if user.traffic == BERNOULLI:
        duty = max(_DUTY, (user.arrival_rate * network.slot_seconds) ** 0.5)  # so that a burst fits its slots
        packet_seconds = turn_seconds if network.has_fixed_packets else _DUTY / max(user.arrival_rate, 1e-9)
        return replace(user, traffic=Bursty(_BURST * packet_seconds, duty))
    if user.traffic.has_rate:
        return replace(user, traffic=BERNOULLI)
    if isinstance(user.traffic, Saturated):
        return replace(user, traffic=Sessions(_SESSION * turn_seconds, _SESSION * turn_seconds))
    rate = _LOAD * min(network.bands / network.num_users, 1) / turn_seconds
    return replace(user, traffic=BERNOULLI, arrival_rate=rate)


def _with_half_on_backoff(scenario: Scenario) -> Scenario:
    _require_fixed_packets(scenario)
    if scenario.num_agents < 2:
        raise NotApplicableError("It needs two agents.")
    return scenario.varied(_give_half_a_backoff, more_legacy=scenario.num_agents // 2)


def _give_half_a_backoff(network: Scenario) -> Scenario:
    users = list(network.users)
    for place, user in enumerate(network.agents[1::2]):
        users[user] = replace(users[user], legacy=Dcf(band=place % network.bands))
    return network.replace(users=users)


def _with_hidden_zones(scenario: Scenario) -> Scenario:
    if not scenario.senses:
        raise NotApplicableError("It needs carrier sense.")
    if scenario.num_users < 2:
        raise NotApplicableError("It needs two users.")
    return scenario.varied(_split_into_zones)


def _split_into_zones(network: Scenario) -> Scenario:
    users = [replace(user, zone=_ZONES[2 * k // network.num_users]) for k, user in enumerate(network.users)]
    return network.replace(users=users, hidden=[_ZONES])


def _with_lower_snr(scenario: Scenario) -> Scenario:
    if scenario.has_fixed_packets:
        raise NotApplicableError("A fixed packet is sent at the power that it needs.")
    return scenario.replace(snr_db=scenario.snr_db - _LESS_SNR_DB)


CONDITIONS: dict[str, Callable[[Scenario], Scenario]] = {
    AT_HOME: lambda scenario: scenario,
    "feedback errors": _with_errors,
    "packet loss": _with_loss,
    "late starts": _with_late_starts,
    "twice the users": lambda scenario: scenario.varied(_double_agents, more_agents=scenario.num_agents),
    "other traffic": lambda scenario: scenario.varied(_change_traffic),
    "half on backoff": _with_half_on_backoff,
    "hidden zones": _with_hidden_zones,
    "lower SNR": _with_lower_snr,
}


def changed_scenarios(scenario: Scenario) -> dict[str, Scenario | str]:
    """For each condition: the scenario under it, or why it does not apply. All keep the objective."""
    scenario = scenario.replace(objective=scenario.objective)
    found: dict[str, Scenario | str] = {}
    for name, change in CONDITIONS.items():
        try:
            found[name] = changed = change(scenario)
            _require_yardstick(changed)
        except AlohaError as error:
            if name == AT_HOME:
                raise
            found[name] = str(error)
    return found


def _require_yardstick(scenario: Scenario) -> None:
    if scenario.starts_cold:
        yardsticks(scenario, 2, 0, (4,))
    elif scenario.has_fixed_packets:
        SCHEDULED.require(scenario, "The scheduler that is the yardstick")
    else:
        max_weight(scenario.replace(objective="queue"), calibrate=False)
