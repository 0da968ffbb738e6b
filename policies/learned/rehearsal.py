"""The finished policy beside the actor that it was made from, on the same observations."""

from collections.abc import Callable, Sequence

import numpy as np

from aloha_env.agents.actors.encoder import CHANNEL_STATE
from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.actors.runner import NetworkRunner
from aloha_env.agents.interface import SavedPolicy
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.dynamics.fields import NO_COLUMN, QUEUE, STATE, THRESHOLD, observation_fields
from aloha_env.errors import AlohaError
from aloha_env.policies.learned.actors import Actor, plain_player
from aloha_env.policies.learned.distributions import Distribution, distribution_of
from aloha_env.policies.learned.probing import Probe
from aloha_env.support.arrays import Array, IntArray

_MOST_USERS = 32
_TIES = 0.004  # the share of decisions that may differ, since rounding tips a near tie either way
_Lookup = Callable[[IntArray], list[Distribution]]
"""From one slot's (networks, users, columns) rows to each user's distribution."""


def rehearse(
    policy: SavedPolicy, reader: Callable[..., _Lookup], actors: Sequence[Actor], actor_of_user: IntArray, probe: Probe
) -> None:
    """Raise if the policy, as `of_tables` or `of_network` reads it, does not act as the actors do."""
    scenario = policy.scenario
    output = actors[0].output
    agents_seen = _witnesses(policy.behaviour[scenario.agents])
    users = scenario.agents[agents_seen]
    observed = probe.encoder.observed
    theirs = [agents_seen[actor_of_user[users] == index] for index in range(len(actors))]
    players = [((actor.player or plain_player)(actor), own) for actor, own in zip(actors, theirs, strict=True)]

    def distribution(outputs: Array, rows: IntArray, user: int) -> Distribution:
        return distribution_of(outputs, output, rows, probe.encoder, scenario, scenario.users[user])

    look_up = reader(policy, users, observed, distribution)
    differences = []
    decisions = 0
    for slot, (rows, shown) in enumerate(probe.trial_episode()):
        outputs: dict[int, Array] = {}
        for player, own in players:
            outputs |= dict(zip(own, player(shown, own).swapaxes(0, 1), strict=True)) if len(own) else {}
        for agent, user, got in zip(agents_seen, users, look_up(rows[:, agents_seen]), strict=True):
            wanted = distribution(outputs[agent], rows[:, agent], user)
            for network in np.flatnonzero(_differ(wanted, got, actors[actor_of_user[user]].tolerance)):
                pair = [Distribution(*(part[network] for part in each)) for each in (wanted, got)]
                differences.append((slot, user, rows[network, agent], pair[0], pair[1]))
            decisions += len(rows)
    if len(differences) > _TIES * decisions:
        slot, user, row, wanted, got = differences[0]
        raise AlohaError(
            f"The policy would not act as the actor does. In a trial episode {len(differences)} of {decisions} "
            f"decisions differ, first in slot {slot}, where user_{user} sees {row[observed]}: the actor "
            f"{_in_words(wanted, row)}, and the policy {_in_words(got, row)}. {actors[actor_of_user[user]].advice}"
        )
    if probe.skips and probe.encoder.shows_empty_actions:
        _check_waiting(policy, agents_seen, probe)


def _check_waiting(policy: SavedPolicy, agents: IntArray, probe: Probe) -> None:
    """Behind `skip_to_decisions` a user without a packet was never asked, so its agent must stay silent on its band."""
    scenario = policy.scenario
    band_column = observation_fields(scenario).column("previous_band")
    players = [policy(scenario, user) for user in scenario.agents[agents]]
    for slot, (rows, _) in enumerate(probe.trial_episode()):
        for agent, player in zip(agents, players, strict=True):
            seen = rows[:, agent, probe.encoder.observed]
            actions = np.asarray(player.act(seen))
            acts = actions[:, THRESHOLD] <= seen[:, STATE]
            if band_column != NO_COLUMN:
                acts |= actions[:, -1] != seen[:, band_column]
            if (acts & (seen[:, QUEUE] == 0)).any():
                raise AlohaError(
                    f"The policy would not act as the actor did. In slot {slot} of a trial episode it moves "
                    f"user_{scenario.agents[agent]}, who has no packet, and skip_to_decisions never asks such a user. "
                    "Train without that wrapper."
                )


def _witnesses(behaviour: IntArray) -> IntArray:
    """Users who act in different ways come first, so that many alike do not crowd them out."""
    distinct = np.unique(behaviour, return_index=True)[1]
    spread = distinct[np.linspace(0, len(distinct) - 1, _MOST_USERS).astype(int)]
    return np.union1d(spread, np.arange(min(len(behaviour), 4)))


def of_tables(policy: TablePolicy, users: IntArray, observed: slice, distribution: object) -> _Lookup:
    agents = [policy(policy.scenario, user) for user in users]

    def look_up(rows: IntArray) -> list[Distribution]:
        distributions = []
        for agent, seen in zip(agents, rows[..., observed].swapaxes(0, 1), strict=True):
            probability, threshold, power = agent.distribution(seen)
            distributions.append(Distribution(probability, threshold, power, 0 * power))
            agent.act(seen)  # which moves its memory on
        return distributions

    return look_up


def of_network(
    policy: NetworkPolicy,
    users: IntArray,
    observed: slice,
    distribution: Callable[[Array, IntArray, int], Distribution],
) -> _Lookup:
    runners: list[NetworkRunner] = []

    def look_up(rows: IntArray) -> list[Distribution]:
        if not runners:
            runners.append(NetworkRunner(policy, users, np.zeros(len(rows), np.uint64), asks_all=True))
        outputs = runners[0].outputs(np.ascontiguousarray(rows[..., observed]))
        return [distribution(outputs[:, place], rows[:, place], user) for place, user in enumerate(users)]

    return look_up


def _differ(wanted: Distribution, got: Distribution, tolerance: float) -> Array:
    """(rows,). The tolerance is relative, because in a crowd all that matters is a rare attempt."""
    other_odds = ~np.isclose(got.probability, wanted.probability, rtol=tolerance, atol=1e-6)
    other_power = ~np.isclose(got.power, wanted.power, rtol=tolerance, atol=1e-5 * wanted.power.max())
    other_action = (got.threshold != wanted.threshold) | (got.band != wanted.band) | other_power
    other_action &= wanted.probability > 1e-6
    return np.asarray((other_odds | other_action).any(axis=1))


def _in_words(distribution: Distribution, row: IntArray) -> str:
    sends = distribution.probability * (row[CHANNEL_STATE] >= distribution.threshold) * (distribution.power > 0)
    return f"would send with probability {sends.sum():.4g} for a mean power of {sends @ distribution.power:.4g}"
