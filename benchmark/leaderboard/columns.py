"""The small print of the standings, in a terminal, a page or a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

FEW_SEEDS = "* Fewer than three training seeds, so the interval says little about another training."
BELOW_BOUND = "† Not a result: no policy is below the bound. Within its interval, the entry is at the bound."


def footnotes(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    marked = {
        FEW_SEEDS: any(row.get("few_seeds") for row in rows),
        BELOW_BOUND: any(row.get("below_bound") for row in rows),
    }
    return [note for note, applies in marked.items() if applies]


def table_title(name: str, table: Mapping[str, Any]) -> str:
    return name if table["lower_bound"] is None else f"{name} (lower bound {bound_text(table)})"


def bound_text(table: Mapping[str, Any]) -> str:
    return format(table["lower_bound"], ".3f" if table["lower_bound"] >= 0.01 else ".3g")
