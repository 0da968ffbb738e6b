"""What a row of the standings shows, in a terminal, a page or a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

COLUMNS = ("Rank", "Entry", "Score", "95% interval", "Mean queue", "Worst user", "Drops", "Class", "Seeds")
_COLUMNS_2 = (
    "Rank",
    "Entry",
    "Queue / bound",
    "95% interval",
    "Mean queue",
    "Score",
    "Charge",
    "p99 delay (s)",
    "Drops",
    "Fairness",
    "Class",
    "Seeds",
    "Agent-steps",
    "Reward",
)
FEW_SEEDS = "* Fewer than three training seeds, so the interval says little about another training."
BELOW_BOUND = "† Not a result: no policy is below the bound. Within its interval, the entry is at the bound."


def footnotes(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    marked = {
        FEW_SEEDS: any(row.get("few_seeds") for row in rows),
        BELOW_BOUND: any("ratio" in row and row["ratio"]["value"] < 1 for row in rows),
    }
    return [note for note, applies in marked.items() if applies]


def columns_of(protocol: int) -> tuple[str, ...]:
    return COLUMNS if protocol == 1 else _COLUMNS_2


def bound_text(table: Mapping[str, Any]) -> str:
    return format(table["lower_bound"], ".3f" if table["lower_bound"] >= 0.01 else ".3g")


def cells(row: Mapping[str, Any]) -> list[tuple[str, float | str]]:
    """For each column, the text to show and the value to sort by."""
    if "ratio" in row:
        return _cells_2(row)
    score, (low, high) = row["score"]["value"], row["score"]["ci95"]
    return [
        (str(row["rank"] or row["status"]), row["rank"] or 1e9),
        (row["name"], row["name"]),
        (f"{score:.3f}", score),
        (f"{low:.3f} to {high:.3f}", low),
        (f"{row['mean_queue']['value']:.3f}", row["mean_queue"]["value"]),
        (f"{row['worst_user_queue']:.2f}", row["worst_user_queue"]),
        (f"{row['drop_probability']:.1%}", row["drop_probability"]),
        (row["class"], row["class"]),
        (str(row["seeds"]), row["seeds"]),
    ]


def _cells_2(row: Mapping[str, Any]) -> list[tuple[str, float | str]]:
    def number(value: float | None, style: str, suffix: str = "") -> tuple[str, float]:
        return ("", 1e300) if value is None else (format(value, style).rstrip(".") + suffix, value)

    low, high = row["ratio"]["ci95"]
    steps, reward = row["agent_steps"], {True: "shaped", False: "own", None: ""}[row["shaped_reward"]]
    return [
        (str(row["rank"] or row["status"]), row["rank"] or 1e9),
        (row["name"], row["name"]),
        number(row["ratio"]["value"], "#.4g", "†" * (row["ratio"]["value"] < 1)),
        (" to ".join(number(end, "#.4g")[0] for end in (low, high)), low),
        number(row["mean_queue"]["value"], "#.4g"),
        number(row["score"]["value"], ".3f"),
        number(row["charge"] - 1, ".1%"),
        number(row["delay_p99_seconds"], ".3g"),
        number(row["drop_probability"], ".1%"),
        number(row["fairness"], ".3f"),
        (row["class"], row["class"]),
        (str(row["seeds"]) + "*" * row["few_seeds"], row["seeds"]),
        number(None if steps is None else steps / 1e6, ".3g", "M"),
        (reward, reward),
    ]
