"""Evaluate the cells of a sweep, and save each as it finishes."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aloha_env.agents.policy_files import policy_from_bytes, policy_to_bytes
from aloha_env.benchmark import executors
from aloha_env.benchmark.evaluation import evaluate
from aloha_env.benchmark.evaluation.records import flat_row, provenance
from aloha_env.benchmark.sweeps.cells import Cell
from aloha_env.benchmark.sweeps.curves import run_points
from aloha_env.errors import AlohaError, NotApplicableError, notice
from aloha_env.support import progress
from aloha_env.support.files import PathLike, make_folder, read_json, write_atomically, write_csv, write_json
from aloha_env.support.threads import thread_count


def run_cell(cell: Cell) -> tuple[dict[str, Any], bytes | None]:
    """The cell's record, and the policy file if it trained one."""
    record: dict[str, Any] = {**provenance(cell.scenario), "policy": cell.policy, "training_seed": cell.training_seed}
    trained = None
    with executors.collected_notices() as notices:
        try:
            if cell.recipe is not None:
                from aloha_env.training import train
                from aloha_env.training.trainers.recipes import recipe_from_dict

                with tempfile.TemporaryDirectory() as folder:
                    recipe = recipe_from_dict(cell.recipe)
                    home = cell.tuned_on or cell.scenario
                    trained = policy_to_bytes(train(folder, home, recipe, cell.training_seed or 0))
                    record |= {"curve": run_points(Path(folder)), "imitated": cell.recipe.get("imitate", "")}
            policy = policy_from_bytes(data) if (data := trained or cell.policy_file) else cell.factory or cell.policy
            if isinstance(cell.factory, str):
                sys.path[:0] = [] if cell.factory in sys.path else [cell.factory]
                policy = cell.policy
            options: dict[str, Any] = {"scale_to_budget": cell.scale_to_budget, "tuned_on": cell.tuned_on}
            result = evaluate(policy, cell.scenario, seed=cell.seed, effort=cell.effort, **options)
        except NotApplicableError as error:
            return {**record, "skipped": str(error)}, None
        except AlohaError as error:
            return {**record, "error": str(error)}, None
    count = len(cell.scenario.kinds) if result.users else 0
    kinds = [result.of_users(cell.scenario.kind_of_user == kind).to_dict() for kind in range(count)]
    return {
        **record,
        **result.to_dict(),
        "kinds": kinds,
        "run_queues": result.run_queues.tolist(),
        "notices": notices,
    }, trained


def sweep(
    cells: Sequence[Cell], out: PathLike, ray: bool = False, workers: int | None = None, draw: bool = True
) -> list[dict[str, Any]]:
    """Run the cells that `out` does not hold yet, and return a record for each cell, in order.

    The records also go to sweep.json and sweep.csv. They are the same on local cores and on Ray. If the load, the
    number of agents, the budget or the feedback error varies, and `draw`, a figure goes to sweep.png and sweep.pdf.
    """
    if ray:
        executors.require_ray()
    run = executors.run_on_ray if ray else executors.run_locally
    count = thread_count(workers)
    folder = make_folder(Path(out) / "cells")
    missing = list({cell.key: cell for cell in cells if not (folder / f"{cell.key}.json").exists()}.values())
    failures = []
    with progress.task("Sweeping", len(cells)) as advance:
        advance(len(cells) - len(missing))
        for index, (record, trained) in run(run_cell, missing, count) if missing else ():
            cell = missing[index]
            if "error" in record:
                failures.append(f"{cell.policy} on {cell.scenario}: {record['error']}")
                continue
            if trained is not None:
                write_atomically(folder / f"{cell.key}.npz", trained)
                record["policy_file"] = f"cells/{cell.key}.npz"
            write_json(folder / f"{cell.key}.json", "sweep-cell", record, indent=None)
            for message in record.get("notices", ()):
                notice(f"{cell.policy} on {cell.scenario}: {message}")
            advance(1)
    if failures:
        raise AlohaError(f"{len(failures)} cell(s) failed, and the others are saved. The first: {failures[0]}")
    records = [read_json(folder / f"{cell.key}.json", "sweep-cell") for cell in cells]
    write_json(folder.parent / "sweep.json", "sweep", {"rows": records}, indent=None)
    write_csv(folder.parent / "sweep.csv", [_row(record) for record in records if "skipped" not in record])
    if draw:
        _draw(cells, records, folder.parent)
    return records


def _draw(cells: Sequence[Cell], records: Sequence[dict[str, Any]], folder: Path) -> None:
    from aloha_env.benchmark.figures.sweep_chart import sweep_chart
    from aloha_env.support.plotting import save_figure

    with progress.task("Drawing the sweep, with its bounds"):
        figure = sweep_chart(cells, records)
    for path in (folder / "sweep.png", folder / "sweep.pdf"):
        if figure is None:
            path.unlink(missing_ok=True)  # that of an earlier sweep would no longer fit the records
        else:
            save_figure(figure, path)


def _row(record: dict[str, Any]) -> dict[str, Any]:
    scenario = record["scenario"]
    where = {"scenario": scenario["name"], "snr_db": scenario["snr_db"], "system": scenario["system"]}
    return {
        **where,
        **flat_row(record),
        "policy_file": record.get("policy_file"),
        "num_users": sum(group["count"] for group in scenario["users"]),
        "feedback_error": scenario.get("feedback_error", 0.0),
        "total_arrival_rate": sum(group["count"] * group.get("arrival_rate", 0) for group in scenario["users"]),
    }
