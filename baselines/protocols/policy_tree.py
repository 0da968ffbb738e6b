"""ALOHA-QT (de Alfaro, Zhang and Garcia-Luna-Aceves): each user weighs a tree of periodic schedules."""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.errors import does_not_apply, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_DEEPEST = 8
_FIRST_WEIGHT = 0.25
_SURE = 0.95


def _depth(scenario: Scenario) -> int:
    crowd = math.ceil(scenario.num_users / scenario.bands)
    if crowd > 2**_DEEPEST:
        raise does_not_apply("policy-tree", scenario, f"its tree has {2**_DEEPEST} leaves, for {crowd} users")
    return min(max(math.ceil(math.log2(crowd)) + 1, 4), _DEEPEST)


def _grid(scenario: Scenario) -> Grid:
    """Users in sessions are not all there at once, so a shallower tree may do."""
    in_sessions = any(not kind.legacy and kind.traffic.share_on < 1 for kind in scenario.kinds)
    return {
        "depth": [_depth(scenario) - fewer for fewer in range(3 if in_sessions else 2)],
        "rise": [0.2, 0.5],
        "fall": [0.5, 0.2, 1.0],
        "relinquish": [0.02, 0.005, 0.001],
        "hears_others": int(scenario.feedback != "ack"),
        "in_sessions": int(in_sessions),
    }


def _memory_size(scenario: Scenario, settings: Settings) -> int:
    """The heaviest node; the weights of the nodes, which count from 1; and the queue of the last slot."""
    return (2 << whole_number("depth", settings["depth"], 0, 20)) + 1


def _node_of(now: int, level: int) -> int:
    """Node 2^level + phase is the schedule that sends when now % 2^level == phase."""
    return (1 << level) + now % (1 << level)


def _following(draw: int) -> int:
    """A 32-bit congruential generator, for the many numbers that one slot takes."""
    return (1664525 * draw + 1013904223) & 0xFFFFFFFF


def _reweigh(weights: FloatArray, slot: Slot, settings: Any) -> float:
    """Move the weights of the schedules that hold the last slot. Returns what they lost together."""
    draw = int(slot.random * 2**32)
    was_free = slot.heard == ACK if slot.sent else slot.heard == IDLE
    most_change = settings.rise if was_free else -settings.fall
    gives_up = slot.sent and slot.random < settings.relinquish
    lost = 0.0
    for level in range(settings.depth + 1):
        node = _node_of(slot.now - 1, level)
        draw = _following(draw)
        weight = 0.0 if gives_up else min(weights[node] * math.exp(most_change * draw / 2**32), 1.0)
        lost = lost + weights[node] - weight
        weights[node] = weight
    return lost


def _deal_out(weights: FloatArray, lost: float, slot: Slot) -> int:
    """Give the nodes random shares of the lost weight, or their first weights. Returns the heaviest."""
    nodes = len(weights)
    is_depleted = lost > 0 and weights[1:].sum() < _FIRST_WEIGHT * (nodes - 1)
    most_dealt = 2 * lost / (nodes - 1) if is_depleted else 0.0
    draw = _following(int(slot.random * 2**32) ^ 0x5BD1E995)  # another sequence than that of `_reweigh`
    heaviest = 0
    most = -1.0
    for node in range(1, nodes):
        draw = _following(draw)
        if slot.now == 0:
            level = math.floor(math.log2(node))
            weights[node] = _FIRST_WEIGHT * (0.9 + 0.1 * draw / 2**32) / 1.2**level
        weight = weights[node] = min(weights[node] + most_dealt * draw / 2**32, 1.0)
        if weight > most:
            heaviest = node
            most = weight
    return heaviest


@protocol(name="policy-tree", memory=_memory_size, settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Follow the heaviest schedule, and any whose weight is nearly 1.

    A schedule gains up to e^`rise` if its slot was idle or the user's own success, and else loses up to e^`fall`. A
    sender gives its slot up with the probability `relinquish`. Lost weight is dealt out again at random. The tree
    has `depth` levels below its root. `hears_others` and `in_sessions` tell from which slots a user can learn.
    """
    nodes = 2 << settings.depth
    weights = memory[:nodes]
    was_away = settings.in_sessions and not (slot.queue and memory[nodes])
    memory[nodes] = slot.queue
    if slot.now == 0 or slot.sent or (settings.hears_others and not was_away):
        lost = _reweigh(weights, slot, settings) if slot.now else 0.0
        memory[0] = _deal_out(weights, lost, slot)
    for level in range(settings.depth + 1):
        node = _node_of(slot.now, level)
        if node == memory[0] or weights[node] > _SURE:
            return True
    return False


policy_tree = rule.tuned
