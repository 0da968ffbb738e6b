"""A grid of scenarios, budgets, policies and training seeds, as a list of cells."""

import hashlib
import importlib
import itertools
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from aloha_env.agents.interface import name_of
from aloha_env.agents.policy_files import load_policy
from aloha_env.agents.python.policy import playable
from aloha_env.baselines.names import LEARNED, is_made_anew, policy_kind
from aloha_env.benchmark.evaluation.behaviour import behaviour_hash
from aloha_env.errors import notice, positive_number, real_number, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, scenario_key
from aloha_env.version import __version__

_TRAIN = "train:"


@dataclass(frozen=True)
class Cell:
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
        """Changes with anything that could change the result, so that a stale cell is never reused."""
        digest = hashlib.sha256(self.policy_file or b"")
        about = [
            __version__,
            scenario_key(self.scenario),
            self.policy,
            self.seed,
            self.effort,
            self.training_seed,
            self.recipe,
            self.code_sha256,
            self.scale_to_budget,
            self.tuned_on and scenario_key(self.tuned_on),
        ]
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
) -> list[Cell]:
    """Every combination. None keeps a scenario's own value.

    A policy is a built-in name, a policy file, "module:factory", a policy object, or "train:ALGORITHM", which is
    trained once for each training seed, for `steps` agent-steps if given. `users` and `loads` go to
    `Scenario.resized`. `scale_to_budget` skips policies that are put on each budget anyway.

    Built-in policies, protocols and trainings are made anew for each cell, or with `tuned_on` for that scenario alone.
    A family's agents are not told their network, so there the default is the family as it was given.
    """
    common: dict[str, Any] = {
        "seed": whole_number("seed", seed, 0),
        "effort": positive_number("effort", effort, 1e4),
    }
    bases = [load_scenario(scenario) for scenario in scenarios]
    settings = itertools.product(bases, users, loads, feedback_errors, snrs_db, systems)
    variants = [(_variant(policy, scale_to_budget, bases), _is_made_anew(policy)) for policy in policies]
    seeds = [whole_number("training seed", each, 0) for each in training_seeds]
    chosen_home = None if tuned_on is None else load_scenario(tuned_on)
    if chosen_home is not None and not any(is_anew for _, is_anew in variants):
        notice("tuned_on has no effect, since all these policies run as they are.")
    cells = []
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
            cells += [Cell(scenario, **variant, **run, **common, **origin, tuned_on=elsewhere) for run in runs]
    return cells


def _with_errors(scenario: Scenario, error: float | None) -> Scenario:
    if error is None or real_number("feedback_error", error, 0, 1) == scenario.feedback_error:
        return scenario
    return scenario.replace(feedback_error=error, name=f"{scenario.name} errors={error:g}")


def _is_made_anew(policy: Any) -> bool:
    return (isinstance(policy, str) and policy.startswith(_TRAIN)) or is_made_anew(policy)


def _variant(policy: Any, scale_to_budget: bool, scenarios: Sequence[Scenario]) -> dict[str, Any]:
    """The fields of a `Cell` that describe a policy."""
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
