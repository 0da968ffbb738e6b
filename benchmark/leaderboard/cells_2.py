"""The columns of protocol 2's tables, and the text in them."""

from collections.abc import Mapping
from typing import Any

from aloha_env.benchmark.leaderboard.rules import Cell

NETWORK_COLUMNS = (
    *("Rank", "Entry", "Queue / bound", "95% interval", "Mean queue", "Score", "Charge", "p99 delay (s)", "Drops"),
    *("Worst user's drops", "Fairness", "Class", "Sees", "Seeds", "Agent-steps", "Reward"),
)
FAMILY_COLUMNS = (
    *("Rank", "Entry", "Ratio", "95% interval", "Objective", "Wait (slots)", "p99 wait", "Worst network", "Unserved"),
    *("Legacy wait", "Lost", "Fairness", "Class", "Sees", "Seeds", "Agent-steps", "Reward"),
)
MINOR_COLUMNS = ("Score", "Charge", "p99 delay (s)", "Worst user's drops", "Fairness", "Agent-steps", "Reward")


def _number(value: float | None, style: str, suffix: str = "") -> tuple[str, float]:
    return ("", 1e300) if value is None else (format(value, style).rstrip(".") + suffix, value)


def _millions(count: float | None) -> Cell:
    millions = None if count is None else count / 1e6
    return _number(millions, ",.0f" if millions and millions >= 100 else ".3g", "M")


def cells_of(row: Mapping[str, Any]) -> list[Cell]:
    low, high = row["ratio"]["ci95"]
    ratio = _number(row["ratio"]["value"], "#.4g", "†" * row["below_bound"])
    steps = row["agent_steps"]
    reward = {True: "shaped", False: "own", None: ""}[row["shaped_reward"]]
    cells: dict[str, Cell] = {
        "Rank": (str(row["rank"] or row["status"]), row["rank"] or 1e9),
        "Entry": (row["name"], row["name"]),
        "Queue / bound": ratio,
        "Ratio": ratio,
        "95% interval": (" to ".join(_number(end, "#.4g")[0] for end in (low, high)), low),
        "Mean queue": _number(row["mean_queue"]["value"], "#.4g"),
        "Objective": _number(row.get("objective"), "#.4g"),
        "Wait (slots)": _number(row.get("mean_wait_slots"), "#.4g"),
        "p99 wait": _number(row.get("p99_wait_slots"), ",.0f"),
        "Worst network": _number(row.get("worst_ratio"), ",.2f"),
        "Unserved": _number(row.get("unserved_share"), ".2%"),
        "Legacy wait": _number(row.get("legacy_wait_slots"), ",.1f"),
        "Lost": _number(row["lost_share"], ".1%"),
        "Sees": (row["sees"] or "", row["sees"] or ""),
        "Score": _number(row["score"]["value"], ".3f"),
        "Charge": _number(row["charge"] - 1, ".1%"),
        "p99 delay (s)": _number(row["delay_p99_seconds"], ".3g"),
        "Drops": _number(row["drop_probability"], ".1%"),
        "Worst user's drops": _number(row["worst_user_drops"], ".1%"),
        "Fairness": _number(row["fairness"], ".3f"),
        "Class": (row["class"], row["class"]),
        "Seeds": (str(row["seeds"]) + ("*" if row["few_seeds"] else ""), row["seeds"]),
        "Agent-steps": _millions(steps),
        "Reward": (reward, reward),
    }
    return [cells[column] for column in (FAMILY_COLUMNS if "objective" in row else NETWORK_COLUMNS)]
