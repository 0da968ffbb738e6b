"""The standings as text: columns, captions and small print, for a terminal, a page or a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

from aloha_env.benchmark.leaderboard.rules import SUITES, TASKS
from aloha_env.benchmark.leaderboard.tasks import FamilyTask, overall_name
from aloha_env.objectives import objective_of
from aloha_env.support.text import three_digits

FEW_SEEDS = "* Fewer than three training seeds, so the interval says little about another training."
BELOW_BOUND = "† Not a result: no policy is below the bound. Within its interval, the entry is at the bound."

Shown = tuple[str, float | str]
"""The text to show, and the value to sort by."""
ABOUT_RANKS = (
    "The ratio says how many times worse an entry is than a bound that even a central scheduler cannot pass. So 1 is "
    "perfect, and may be out of reach. It includes a charge for any power over the budget. In the suites dynamic and "
    "field it is the ratio to a central scheduler that serves the longest wait or the earliest deadline first. A rank "
    "is 1 plus the number of entries that are better by over 1% and beyond sampling error. A score is 0 at the paper's "
    "policy and 1 at the bound."
)
NETWORK_COLUMNS = (
    *("Rank", "Entry", "Queue / bound", "95% interval", "Mean queue", "Score", "Charge", "p99 delay (s)", "Drops"),
    *("Worst user's drops", "Fairness", "Class", "Sees", "Seeds", "Agent-steps", "Reward"),
)
FAMILY_COLUMNS = (
    *("Rank", "Entry", "Ratio", "95% interval", "Objective", "Wait (slots)", "p99 wait", "Worst network", "Unserved"),
    *("Legacy wait", "Lost", "Fairness", "Class", "Sees", "Seeds", "Agent-steps", "Reward"),
)
MINOR_COLUMNS = ("Score", "Charge", "p99 delay (s)", "Worst user's drops", "Fairness", "Agent-steps", "Reward")


def tasks_of(table: str) -> list[str]:
    """Those that a table covers."""
    return next((list(tasks) for suite, tasks in SUITES.items() if overall_name(suite) == table), [table])


def columns_of(table: str) -> Sequence[str]:
    return FAMILY_COLUMNS if isinstance(TASKS[tasks_of(table)[0]], FamilyTask) else NETWORK_COLUMNS


def caption(name: str, table: Mapping[str, Any]) -> str:
    """What a reader must know of a table."""
    has_families = columns_of(name) == FAMILY_COLUMNS
    if name not in TASKS:
        worst = "p99 wait, Worst network, Unserved and Legacy wait are" if has_families else "Worst user's drops is"
        return (
            f"Over the suite's {len(tasks_of(name))} tasks, for the entries that cover them all. The ratio is a "
            f"geometric mean. {worst} the highest, Agent-steps the most and Seeds the fewest on any task. The other "
            "figures are arithmetic means."
        )
    task = TASKS[name]
    if has_families:
        return f"The objective is the {objective_of(task.scenario).heading}, over {task.networks:,} networks."
    return f"Lower bound on the mean queue: {bound_text(table)} packets.{_for_users_alone(table, ' For {}.')}"


def decentralised_ratio(table: Mapping[str, Any]) -> float | None:
    """Of the bound for users who decide alone, to the table's own."""
    return table["decentralised"] / table["lower_bound"] if table.get("decentralised") else None


def _for_users_alone(table: Mapping[str, Any], pattern: str) -> str:
    if not (ratio := decentralised_ratio(table)):
        return ""
    return pattern.format(f"users who decide alone it is {table['decentralised']:.3g}, a ratio of {ratio:.2f}")


def by_suite(tables: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Those of the tables that each suite has, its overall one first."""
    names = {suite: (overall_name(suite), *tasks) for suite, tasks in SUITES.items()}
    found = {suite: {name: tables[name] for name in own if name in tables} for suite, own in names.items()}
    return {suite: own for suite, own in found.items() if own}


def leaders(tables: Mapping[str, Any]) -> list[str]:
    """In the first of a suite's tables: the best hand-made entry and the best learned one, with their ratios."""
    ranked = [row for row in next(iter(tables.values()))["rows"] if row["rank"]]
    kinds = [[row for row in ranked if bool(row["agent_steps"] or row["sees"]) == learned] for learned in (False, True)]
    return [f"{rows[0]['name']}, {three_digits(rows[0]['ratio']['value'])}" if rows else "none" for rows in kinds]


def _number(value: float | None, style: str, suffix: str = "") -> tuple[str, float]:
    return ("", 1e300) if value is None else (format(value, style).rstrip(".") + suffix, value)


def _millions(count: float | None) -> Shown:
    millions = None if count is None else count / 1e6
    return _number(millions, ",.0f" if millions and millions >= 100 else ".3g", "M")


def texts_of(row: Mapping[str, Any]) -> list[Shown]:
    low, high = row["ratio"]["ci95"]
    ratio = _number(row["ratio"]["value"], "#.4g", "†" * row["below_bound"])
    steps = row["agent_steps"]
    reward = {True: "shaped", False: "own", None: ""}[row["shaped_reward"]]
    cells: dict[str, Shown] = {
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


def footnotes(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    marked = {
        FEW_SEEDS: any(row.get("few_seeds") for row in rows),
        BELOW_BOUND: any(row.get("below_bound") for row in rows),
    }
    return [note for note, applies in marked.items() if applies]


def table_title(name: str, table: Mapping[str, Any]) -> str:
    if table["lower_bound"] is None:
        return name
    return f"{name} (lower bound {bound_text(table)}{_for_users_alone(table, '; for {}')})"


def bound_text(table: Mapping[str, Any]) -> str:
    return format(table["lower_bound"], ".3f" if table["lower_bound"] >= 0.01 else ".3g")
