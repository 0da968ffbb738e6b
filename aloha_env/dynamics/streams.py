"""Random numbers: one SplitMix64 counter for each network, and seeds kept apart by purpose."""

import hashlib
from typing import NamedTuple

import numpy as np

from aloha_env.errors import whole_number
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
RESOLUTION = 2.0**32
FOR_A_RULE, FOR_A_LOSS, FOR_THE_START = range(2, 5)


def derive_seed(purpose: str, seed: int = 0) -> int:
    """A 128-bit seed that no other purpose shares. It keeps tuning and training off evaluation's streams."""
    text = f"{purpose}:{whole_number('seed', seed, 0)}"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:16], "big")


def start_counters(seed: int | None, networks: int) -> Array:
    """(networks,) uint64. A network's counter does not depend on how many networks follow it."""
    return np.random.PCG64(None if seed is None else whole_number("seed", seed, 0)).random_raw(networks)


@inlined
def scramble(counter: np.uint64) -> np.uint64:
    """64 random bits from a counter."""
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def high_half(bits: np.uint64) -> np.uint64:
    return bits >> np.uint64(32)


@inlined
def low_half(bits: np.uint64) -> np.uint64:
    return bits & np.uint64(0xFFFFFFFF)


@inlined
def draw_limit(probability: float) -> np.uint64:
    """A 32-bit draw falls below this with `probability`, to within 2^-33."""
    return np.uint64(np.int64(probability * RESOLUTION + 0.5))


@inlined
def uniform(half: np.uint64) -> float:
    return float(np.int64(half) / RESOLUTION)


@inlined
def further_draw(bits: np.uint64, purpose: int) -> float:
    """A uniform number apart from the user's other draws. `side_draws` has the purpose 1."""
    return uniform(high_half(scramble(bits + np.uint64(purpose) * INCREMENT)))


class SideDraws(NamedTuple):
    traffic: float
    feedback: float


@inlined
def side_draws(bits: np.uint64) -> SideDraws:
    """Two more uniform numbers from a user's draw.

    They do not advance the counter, so fading and arrivals are the same with and without them.
    """
    more = scramble(bits + INCREMENT)
    return SideDraws(uniform(high_half(more)), uniform(low_half(more)))
