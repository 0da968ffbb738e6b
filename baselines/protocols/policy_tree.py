"""ALOHA-QT (de Alfaro, Zhang and Garcia-Luna-Aceves): each user weighs a tree of periodic schedules."""

import math
from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.layout import ACK, IDLE
from aloha_env.errors import NotApplicableError, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

# Node 2^level + phase sends when now % 2^level == phase. Place 0 of the memory holds the heaviest node.
_DEEPEST = 8
_FIRST_WEIGHT, _SURE = 0.25, 0.95


def _depth(scenario: Scenario) -> int:
    crowd = math.ceil(scenario.num_users / scenario.bands)
    if crowd > 2**_DEEPEST:
        raise NotApplicableError(
            f"policy-tree does not apply to {scenario.name}: its tree has {2**_DEEPEST} leaves, for {crowd} users."
        )
    return min(max(math.ceil(math.log2(crowd)) + 1, 4), _DEEPEST)


def _grid(scenario: Scenario) -> Grid:
    """Users in sessions are not all there at once, so a shallower tree may do."""
    in_sessions = any(not kind.legacy and kind.traffic.share_on < 1 for kind in scenario.kinds)
    return {
        "depth": [_depth(scenario) - fewer for fewer in range(3 if in_sessions else 2)],
        "rise": [0.2, 0.5],
        "fall": [0.5, 0.2, 1.0],
        "relinquish": [0.02, 0.005, 0.001],
        "hears_others": int(scenario.feedback == "ternary"),
        "in_sessions": int(in_sessions),
    }


def _memory_size(scenario: Scenario, settings: Settings) -> int:
    """A place for each node, and one more for whether the user had a packet in the last slot."""
    return (2 << whole_number("depth", settings["depth"], 0, 20)) + 1


def _following(draw: int) -> int:
    """A 32-bit congruential generator, for the many numbers that one slot takes."""
    return (1664525 * draw + 1013904223) & 0xFFFFFFFF


def _reweigh(weights: FloatArray, slot: Slot, settings: Any) -> float:
    """Move the weights of the schedules that hold the last slot. Returns what they lost together."""
    draw, lost = int(slot.random * 2**32), 0.0
    was_free = slot.heard == ACK if slot.sent else slot.heard == IDLE
    gives_up = slot.sent and slot.random < settings.relinquish
    for level in range(settings.depth + 1):
        node, draw = (1 << level) + (slot.now - 1) % (1 << level), _following(draw)
        factor = math.exp((settings.rise if was_free else -settings.fall) * draw / 2**32)
        weight = 0.0 if gives_up else min(weights[node] * factor, 1.0)
        lost, weights[node] = lost + weights[node] - weight, weight
    return lost


@protocol(name="policy-tree", memory=_memory_size, settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Follow the heaviest schedule, and any whose weight is nearly 1.

    A schedule gains up to e^`rise` if its slot was idle or the user's own success, and else loses up to e^`fall`. A
    sender gives its slot up with the probability `relinquish`. Lost weight is dealt out again at random.
    """
    nodes, draw = 2 << settings.depth, _following(int(slot.random * 2**32) ^ 0x5BD1E995)
    was_away = settings.in_sessions and not (slot.queue and memory[nodes])
    memory[nodes] = slot.queue
    if slot.now == 0 or slot.sent or (settings.hears_others and not was_away):
        lost = _reweigh(memory, slot, settings) if slot.now else 0.0
        dealt = 2 * lost / (nodes - 1) if lost > 0 and memory[1:nodes].sum() < _FIRST_WEIGHT * (nodes - 1) else 0.0
        heaviest = -1.0
        for node in range(1, nodes):
            draw = _following(draw)
            if slot.now == 0:
                memory[node] = _FIRST_WEIGHT * (0.9 + 0.1 * draw / 2**32) / 1.2 ** math.floor(math.log2(node))
            weight = memory[node] = min(memory[node] + dealt * draw / 2**32, 1.0)
            if weight > heaviest:
                memory[0], heaviest = node, weight
    for level in range(settings.depth + 1):
        node = (1 << level) + slot.now % (1 << level)
        if node == memory[0] or memory[node] > _SURE:
            return True
    return False


policy_tree = rule.tuned
