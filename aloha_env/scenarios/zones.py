"""Who can hear whom, when users listen before they talk."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

from aloha_env.errors import AlohaError, notice
from aloha_env.support import limits
from aloha_env.support.progress import set_for_a_while
from aloha_env.support.text import is_one_line

Pairs = tuple[tuple[str, str], ...]
_is_checking = ContextVar("is_checking_zones", default=True)


def checked_name(zone: object, key: str) -> str:
    if not isinstance(zone, str) or not zone or not is_one_line(zone):
        raise AlohaError(f'{key} must be a name in quotes, such as "east", not {zone!r}.')
    return zone


def checked_pairs(hidden: Any) -> Pairs:
    """In a fixed order, so that equal networks compare equal."""
    pairs = list(hidden) if isinstance(hidden, Iterable) and not isinstance(hidden, str | dict) else [hidden]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise AlohaError(f'hidden must be a list of pairs of zones, such as [["east", "west"]], not {hidden!r}.')
    named = [sorted(checked_name(zone, "Each zone in hidden") for zone in pair) for pair in pairs]
    unique = tuple(sorted({(first, second) for first, second in named}))
    limits.require("zones in hidden", len(zones_in(unique)), limits.ZONES, "Merge zones that hear the same others.")
    return unique


def zones_in(hidden: Pairs) -> list[str]:
    return sorted({zone for pair in hidden for zone in pair})


def masks_of(zone: str | None, hidden: Pairs) -> tuple[int, int]:
    """The bit of this zone, and the bits of those that it cannot hear. Both are 0 for one that is in no pair."""
    bits = {name: 1 << place for place, name in enumerate(zones_in(hidden))}
    unheard = {second if first == zone else first for first, second in hidden if zone in (first, second)}
    return bits.get(zone or "", 0), sum(bits[name] for name in unheard)


def empty_zones(scenario: Any) -> list[str]:
    """Those in `hidden` that hold no user."""
    inhabited = {kind.zone for kind in scenario.kinds}
    return [zone for zone in zones_in(scenario.hidden) if zone not in inhabited]


def zones_unchecked() -> AbstractContextManager[None]:
    """For copies, parts and draws of a scenario. Their zones are checked in the whole, and may well be empty."""
    return set_for_a_while(_is_checking, False)


def check_zones(name: str, hidden: Pairs, zones_of_users: Iterable[str | None]) -> None:
    """A misspelt zone would let users hear each other."""
    if not hidden or not _is_checking.get():
        return
    inhabited = sorted({zone for zone in zones_of_users if zone})
    for zone in zones_in(hidden):
        twins = [other for other in inhabited if other != zone and other.strip().lower() == zone.strip().lower()]
        if twins:
            notice(f"hidden names the zone {zone!r}, and users of {name} are in {twins[0]!r}. Spell both the same.")
        elif zone not in inhabited:
            notice(f"hidden names the zone {zone!r}, and no user of {name} is in it. Check its spelling.")
