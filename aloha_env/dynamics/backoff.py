"""Binary exponential backoff, for legacy users and for the protocol `backoff` alike.

Both keep a record with a `stage` and a `timer`. The timer counts down to an attempt, and is 0 when no wait is drawn.
"""

from typing import Any

from aloha_env.support.compiled import inlined


@inlined
def update_stage(state: Any, is_done: bool, stages: float) -> None:
    """After an attempt of its own. It `is_done` with a packet that got through, or that it gave up."""
    state.stage = 0 if is_done else min(state.stage + 1, stages)


@inlined
def window_at_stage(state: Any, first_window: float) -> float:
    return first_window * (1 << int(state.stage))


@inlined
def count_down(state: Any, window: float, draw: float) -> bool:
    """In a slot in which it could send: whether its wait is over. A wait is uniform below `window`."""
    if state.timer == 0:
        state.timer = 1 + int(draw * window)
    state.timer -= 1
    return state.timer == 0
