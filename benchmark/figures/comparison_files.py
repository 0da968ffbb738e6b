"""What a comparison leaves for a paper: a table, the figures, and their numbers."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from aloha_env.benchmark.evaluation import Evaluation
from aloha_env.benchmark.evaluation.records import flat_row, plus_minus
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.benchmark.figures.adaptation_chart import adaptation_chart, adaptation_rows
from aloha_env.benchmark.figures.delay_chart import delay_rows, delay_tails
from aloha_env.benchmark.figures.queue_chart import Bar, queue_bars
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.cold_start import yardstick_name
from aloha_env.support.files import write_atomically, write_csv, write_json
from aloha_env.support.latex import latex_table, latex_text
from aloha_env.support.plotting import save_png_and_pdf

_TABLE_COLUMNS = {
    "difference_to_best": "Minus the best",
    "mean_wait_slots": "Wait (slots)",
    "lost_share": "Lost",
    "collision_share": "Collided slots",
    "fairness": "Fairness",
}


def save_comparison(comparison: Any, folder: Path) -> list[Path]:
    scenario = comparison.scenario
    results = comparison.results
    document = comparison.to_dict()
    paths = [folder / "benchmark.json", folder / "benchmark.tex"]
    write_json(paths[0], "benchmark", document)
    write_atomically(paths[1], _latex(comparison, document["rows"]))
    figures = {
        "benchmark": (_bars(comparison), [flat_row(row) for row in document["rows"]]),
        "delays": (delay_tails(scenario, results), delay_rows(scenario, results)),
    }
    if scenario.starts_cold:
        figures["adaptation"] = (adaptation_chart(scenario, results), adaptation_rows(results))
    for name, (figure, rows) in figures.items():
        write_csv(folder / f"{name}.csv", rows)
        paths += [folder / f"{name}.csv", *save_png_and_pdf(figure, folder / name)]
    return paths


def _caveat(result: Evaluation) -> str:
    return "no result" if result.contradicts_bound else "" if result.settled else "unsettled"


def _bars(comparison: Any) -> Figure:
    scenario = comparison.scenario
    objective = objective_of(scenario)
    bars = []
    for name, result in comparison.results.items():
        figure = result.adaptation.ratio if result.adaptation else result.objective
        label = f"{_caveat(result)}: {name}" if _caveat(result) else name
        bars.append(Bar(label, figure.value, (figure.low, figure.high), result.feasible is not False and label == name))
    about = (comparison.objective_bound, comparison.bound_method, objective.heading, objective.bound_label)
    if scenario.starts_cold:
        about = (1.0, "", scoring_of(scenario).label, yardstick_name(scenario))
    return queue_bars(str(scenario), bars, *about)


def _latex(comparison: Any, rows: list[dict[str, Any]]) -> str:
    scenario = comparison.scenario
    objective = objective_of(scenario)
    columns = {"ratio": "Ratio"} if scenario.starts_cold else {}
    columns["objective"] = objective.heading.capitalize()
    columns |= {key: heading for key, heading in _TABLE_COLUMNS.items() if key != objective.metric}
    body = []
    for row, result in zip(rows, comparison.results.values(), strict=True):
        caveats = [_caveat(result), {False: "over budget", None: "budget unclear"}.get(result.feasible, "")]
        caveats.append(f"tuned on {result.tuned_on}" * (result.tuned_on not in (None, scenario.name)))
        name = row["policy"] + "".join(f" ({caveat})" for caveat in caveats if caveat)
        body.append([latex_text(name), *(plus_minus(row[key]).replace("±", r"$\pm$") for key in columns)])
    caption = rf"Policies on {latex_text(str(scenario))}, with 95\% intervals. Differences are paired run by run."
    lines = latex_table(caption, ["Policy", *columns.values()], body)
    return "\n".join([r"% aloha-env benchmark, format version 1. Needs \usepackage{booktabs,graphicx}.", *lines, ""])
