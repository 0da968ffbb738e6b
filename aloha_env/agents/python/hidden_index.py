"""A family tells every agent that it is user 0. Code that chooses by that number does not do what it means."""

import sys
from typing import Any

from aloha_env.errors import notice

_NOTICE = (
    "The policy chooses by the user's index, but a family gives every agent the index 0. So all take the same branch. "
    "To give agents different policies, use aloha_env.policies.mixed."
)
_OURS = ("aloha_env.", "numpy.")


class WatchedIndex(int):
    """It gives a notice when a user's code compares it, or takes a remainder or a quotient."""

    is_a_key = False
    """Of a cache or a set, which compares it without choosing anything."""

    def __hash__(self) -> int:
        self.is_a_key = True
        return int.__hash__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


def _watching(operator: str) -> Any:
    def apply(index: WatchedIndex, *others: Any) -> Any:
        is_ours = sys._getframe(1).f_globals.get("__name__", "").startswith(_OURS)
        if not (is_ours or index.is_a_key):
            notice(_NOTICE)
        return getattr(int, operator)(index, *others)

    return apply


for _name in ("eq", "ne", "lt", "le", "gt", "ge", "mod", "floordiv", "and", "bool"):
    setattr(WatchedIndex, f"__{_name}__", _watching(f"__{_name}__"))
