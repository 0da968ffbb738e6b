"""A grid of scenarios, budgets, policies and training seeds. Each point is saved as it finishes."""

import hashlib
import importlib
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aloha_env.agents.interface import name_of
from aloha_env.agents.policy_files import load_policy, policy_from_bytes, policy_to_bytes
from aloha_env.agents.python.policy import playable
from aloha_env.baselines.names import LEARNED, is_made_anew, policy_kind
from aloha_env.benchmark import executors
from aloha_env.benchmark.evaluation.code_files import behaviour_hash
from aloha_env.benchmark.evaluation.measuring import evaluate
from aloha_env.benchmark.evaluation.records import flat_row, provenance
from aloha_env.benchmark.sweeps.curves import run_points
from aloha_env.errors import AlohaError, NotApplicableError, notice, positive_number, real_number, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, scenario_key
from aloha_env.support import progress
from aloha_env.support.files import PathLike, make_folder, read_json, write_atomically, write_csv, write_json
from aloha_env.support.workers import thread_count
from aloha_env.version import __version__

_TRAIN = "train:"


@dataclass(frozen=True)
class Point:
    """One evaluation. It carries all that it needs but a Python policy's module, so a worker needs no shared disk."""

    scenario: Scenario
    policy: str
    seed: int = 0
    effort: float = 1.0
    training_seed: int | None = None
    recipe: dict[str, Any] | None = None
    policy_file: bytes | None = field(default=None, repr=False)
    factory: Any = field(default=None, repr=False)
    """A Python policy, or for one named as module:factory the folder to import it from."""
    code_sha256: str | None = None
    scale_to_budget: bool = False
    base: str = ""
    """For the figure: the name of the scenario before it was resized, and then the factor on its load."""
    load: float = 1.0
    tuned_on: Scenario | None = None
    """Where the policy is tuned or trained, if not on `scenario`."""
    family: Scenario | None = None
    """For the figure: a family as it was before it was varied."""

    @property
    def key(self) -> str:
        """Changes with anything that could change the result, so that a stale point is never reused."""
        digest = hashlib.sha256(self.policy_file or b"")
        settings = ("policy", "seed", "effort", "training_seed", "recipe", "code_sha256", "scale_to_budget")
        home = self.tuned_on and scenario_key(self.tuned_on)
        about = [__version__, scenario_key(self.scenario), *(getattr(self, name) for name in settings), home]
        digest.update(json.dumps(about, sort_keys=True).encode())
        return digest.hexdigest()[:20]


def grid(
    scenarios: Sequence[ScenarioLike],
    policies: Sequence[Any],
    snrs_db: Sequence[float | None] = (None,),
    systems: Sequence[str | None] = (None,),
    training_seeds: Sequence[int] = (0,),
    *,
    seed: int = 0,
    effort: float = 1.0,
    steps: int | None = None,
    users: Sequence[int | None] = (None,),
    loads: Sequence[float] = (1.0,),
    scale_to_budget: bool = False,
    feedback_errors: Sequence[float | None] = (None,),
    tuned_on: ScenarioLike | None = None,
) -> list[Point]:
    """Every combination. None keeps a scenario's own value.

    A policy is a built-in name, a policy file, "module:factory", a policy object, or "train:ALGORITHM", which is
    trained once for each training seed, for `steps` agent-steps if given. `users` and `loads` go to
    `Scenario.resized`. `scale_to_budget` skips policies that are put on each budget anyway.

    Built-in policies, protocols and trainings are made anew for each point, or with `tuned_on` for that scenario alone.
    A family's agents are not told their network, so there the default is the family as it was given.
    """
    common: dict[str, Any] = {"seed": whole_number("seed", seed, 0), "effort": positive_number("effort", effort, 1e4)}
    bases = [load_scenario(scenario) for scenario in scenarios]
    settings = itertools.product(bases, users, loads, feedback_errors, snrs_db, systems)
    variants = [(_variant(policy, scale_to_budget, bases), _is_made_anew(policy)) for policy in policies]
    seeds = [whole_number("training seed", each, 0) for each in training_seeds]
    chosen_home = None if tuned_on is None else load_scenario(tuned_on)
    if chosen_home is not None and not any(is_anew for _, is_anew in variants):
        notice("tuned_on has no effect, since all these policies run as they are.")
    points = []
    for base, count, load, error, snr_db, system in settings:
        scenario = load_scenario(_with_errors(base.resized(count, load), error), snr_db=snr_db, system=system)
        family = None if base.is_known else base
        origin: dict[str, Any] = {"base": base.name, "load": load, "family": family}
        for variant, is_anew in variants:
            home = (chosen_home or family or scenario) if is_anew else scenario
            runs: list[dict[str, Any]] = [{}]
            if variant["policy"].startswith(_TRAIN):
                changes = {"calibration_effort": effort, **({} if steps is None else {"steps": steps})}
                load_recipe = importlib.import_module("aloha_env.training").load_recipe
                recipe = load_recipe(variant["policy"].removeprefix(_TRAIN), home, **changes).to_dict()
                runs = [{"training_seed": each, "recipe": recipe} for each in seeds]
            elsewhere = None if home == scenario else home
            points += [Point(scenario, **variant, **run, **common, **origin, tuned_on=elsewhere) for run in runs]
    return points


def _with_errors(scenario: Scenario, error: float | None) -> Scenario:
    if error is None or real_number("feedback_error", error, 0, 1) == scenario.feedback_error:
        return scenario
    return scenario.replace(feedback_error=error, name=f"{scenario.name} errors={error:g}")


def _is_made_anew(policy: Any) -> bool:
    return (isinstance(policy, str) and policy.startswith(_TRAIN)) or is_made_anew(policy)


def _variant(policy: Any, scale_to_budget: bool, scenarios: Sequence[Scenario]) -> dict[str, Any]:
    """The fields of a `Point` that describe a policy."""
    if isinstance(policy, str) and (policy.startswith(_TRAIN) or policy_kind(policy) == "name"):
        name = policy.strip().lower()
        return {"policy": name, "scale_to_budget": scale_to_budget and name in LEARNED}
    named = isinstance(policy, str | os.PathLike)
    own = {"policy": name_of(policy), "scale_to_budget": scale_to_budget}
    if named and policy_kind(policy) == "factory":
        return {**own, "factory": os.getcwd(), "code_sha256": behaviour_hash(policy, scenarios)}
    found = load_policy(policy) if named else playable(policy)
    if found.is_data:
        return {**own, "policy_file": found.content()}
    return {**own, "factory": policy, "code_sha256": behaviour_hash(policy, scenarios)}


def run_point(point: Point) -> tuple[dict[str, Any], bytes | None]:
    """The point's record, and the policy file if it trained one."""
    record: dict[str, Any] = {
        **provenance(point.scenario),
        "policy": point.policy,
        "training_seed": point.training_seed,
    }
    trained = None
    with executors.collected_notices() as notices:
        try:
            if point.recipe is not None:
                from aloha_env.training import train
                from aloha_env.training.trainers.recipes import recipe_from_dict

                with tempfile.TemporaryDirectory() as folder:
                    recipe = recipe_from_dict(point.recipe)
                    home = point.tuned_on or point.scenario
                    trained = policy_to_bytes(train(folder, home, recipe, point.training_seed or 0))
                    record |= {"curve": run_points(Path(folder)), "imitated": point.recipe.get("imitate", "")}
            data = trained or point.policy_file
            policy = policy_from_bytes(data) if data else point.factory or point.policy
            if isinstance(point.factory, str):
                sys.path[:0] = [] if point.factory in sys.path else [point.factory]
                policy = point.policy
            options: dict[str, Any] = {"scale_to_budget": point.scale_to_budget, "tuned_on": point.tuned_on}
            result = evaluate(policy, point.scenario, seed=point.seed, effort=point.effort, **options)
        except NotApplicableError as error:
            return {**record, "skipped": str(error)}, None
        except AlohaError as error:
            return {**record, "error": str(error)}, None
    count = len(point.scenario.kinds) if result.users else 0
    kinds = [result.of_users(point.scenario.kind_of_user == kind).to_dict() for kind in range(count)]
    return {
        **record,
        **result.to_dict(),
        "kinds": kinds,
        "run_queues": result.run_queues.tolist(),
        "notices": notices,
    }, trained


def sweep(
    cells: Sequence[Point], out: PathLike, ray: bool = False, workers: int | None = None, draw: bool = True
) -> list[dict[str, Any]]:
    """Run the points of `cells` that `out` does not hold yet, and return a record for each point, in order.

    The records also go to sweep.json and sweep.csv. They are the same on local cores and on Ray. If the load, the
    number of agents, the budget or the feedback error varies, and `draw`, a figure goes to sweep.png and sweep.pdf.
    """
    if ray:
        executors.require_ray()
    run = executors.run_on_ray if ray else executors.run_locally
    count = thread_count(workers)
    folder = make_folder(Path(out) / "cells")
    missing = list({point.key: point for point in cells if not (folder / f"{point.key}.json").exists()}.values())
    failures = []
    with progress.task("Sweeping", len(cells)) as advance:
        advance(len(cells) - len(missing))
        for index, (record, trained) in run(run_point, missing, count) if missing else ():
            point = missing[index]
            if "error" in record:
                failures.append(f"{point.policy} on {point.scenario}: {record['error']}")
                continue
            if trained is not None:
                write_atomically(folder / f"{point.key}.npz", trained)
                record["policy_file"] = f"cells/{point.key}.npz"
            write_json(folder / f"{point.key}.json", "sweep-cell", record, indent=None)
            for message in record.get("notices", ()):
                notice(f"{point.policy} on {point.scenario}: {message}")
            advance(1)
    if failures:
        raise AlohaError(f"{len(failures)} point(s) failed, and the others are saved. The first: {failures[0]}")
    records = [read_json(folder / f"{point.key}.json", "sweep-cell") for point in cells]
    write_json(folder.parent / "sweep.json", "sweep", {"rows": records}, indent=None)
    write_csv(folder.parent / "sweep.csv", [_row(record) for record in records if "skipped" not in record])
    if draw:
        _draw(cells, records, folder.parent)
    return records


def _draw(points: Sequence[Point], records: Sequence[dict[str, Any]], folder: Path) -> None:
    from aloha_env.benchmark.figures.sweep_chart import sweep_chart
    from aloha_env.support.plotting import save_figure

    with progress.task("Drawing the sweep, with its bounds"):
        figure = sweep_chart(points, records)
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
