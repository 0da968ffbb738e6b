"""Features in C. Their tables and limits come from the Python, and templates/counts.c.j2 does the counting."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aloha_env.benchmark.c_export.c_text import Member, compact
from aloha_env.dynamics import airtime
from aloha_env.dynamics.state import Access
from aloha_env.features import cycles, devices, experience, frames
from aloha_env.features.experience import Counting
from aloha_env.features.tables import COUNTS, NOISE_LEVELS, all_tables
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array

_SHORTS = (
    "chances may_start has_sent outcome has_given_up listened_on turn_place gap_left trust "
    "last_outcome has_packet waited until_turn until_poll held acks until_held "
    "latest turns_since acks_since cycle_turns cycle_acks idle_run failures round_acks place next_place tries"
)
STATE = (
    *(Member(name, np.int64) for name in ("clock", "turn_clock", "turn", "expiry")),
    *(Member(name, np.int16) for name in _SHORTS.split()),
    Member("outcomes", np.int8, frames.KEPT_TURNS),
    Member("recent", np.int8, cycles.KEPT_OUTCOMES),
)
_LIMITS = {
    name: value
    for module in (airtime, cycles, devices, experience, frames)
    for name, value in vars(module).items()
    if name.isupper() and not name.startswith("_") and isinstance(value, int)
}


class FeatureCode(NamedTuple):
    arrays: dict[str, Array]
    values: dict[str, Any]


def feature_code(
    names: Sequence[str], scenario: Scenario, user: int, counting: Counting, access: Access, rule: TurnRule | None
) -> FeatureCode:
    """A feature that is 1 on a stretch of its count is a comparison, and any other a look-up."""
    found: dict[str, tuple[str, Array]] = {}
    for count, tables in zip(COUNTS, all_tables(scenario, rule), strict=True):
        found |= {name: (f"counts->{count}", table) for name, table in tables.items()}
    arrays = {}
    expressions = {}
    for name in names:
        count, table = found[name]
        ones = np.flatnonzero(table)
        if np.isin(table, (0, 1)).all() and (np.diff(ones) == 1).all():
            expressions[name] = _is_among(count, ones, len(table))
        else:
            arrays[f"feature_{name}"] = compact(table.astype(float))
            expressions[name] = f"feature_{name}[{count}]"
    kinds_before = scenario.kinds[: scenario.kind_of_user[user]]
    constants = _LIMITS | {
        "NOISE_LEVELS": NOISE_LEVELS,
        "FEATURES": len(names),
        "FIRST_STATE": sum(kind.channel.num_states for kind in kinds_before),
        "KNOWS_ITS_INDEX": scenario.is_known,
        **{name.upper(): value for name, value in (counting._asdict() | access._asdict()).items()},
    }
    counts = [count for count in COUNTS if count.isidentifier()]
    return FeatureCode(arrays, {"constants": constants, "counts": counts, "expressions": expressions})


def _is_among(count: str, ones: Array, length: int) -> str:
    if len(ones) in (0, length):
        return "1" if len(ones) else "0"
    return f"{count} == {ones[0]}" if len(ones) == 1 else f"{count} >= {ones[0]} && {count} <= {ones[-1]}"
