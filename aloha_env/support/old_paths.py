"""The module paths of earlier releases, which programs and pickles still name."""

import importlib
import importlib.util
import sys
from collections import namedtuple
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "aloha_env."
# Each old module, and the modules that hold its contents now.
MOVED = {
    "aec": "envs.aec",
    "agents.cells.frames": "features.frames",
    "agents.cells.inputs": "features.tables features.experience",
    "agents.coding": "agents.actors.encoder",
    "agents.graph_checks": "agents.actors.graph_checks",
    "agents.graph_rows": "agents.actors.graph_rows",
    "agents.graphs": "agents.actors.graphs",
    "agents.history": "agents.actors.history",
    "agents.network_runner": "agents.actors.runner",
    "agents.network_runs": "agents.actors.runs",
    "agents.networks": "agents.actors.policy",
    "agents.protocol_code": "agents.protocols.views agents.protocols.code",
    "agents.python_agents": "agents.python.policy agents.python.simulator",
    "agents.table": "agents.tables.table",
    "agents.tabulation": "agents.tables.tabulation",
    "archives": "support.archives",
    "arrays": "support.arrays dynamics.layout",
    "automaton": "agents.tables.runs loops.table_loop",
    "baselines.tuning": "baselines.protocols.tuning",
    "benchmark.bars": "benchmark.figures.queue_chart",
    **{f"benchmark.{name}": f"benchmark.sweeps.{name}" for name in ("curves", "marl_eval", "reproduction")},
    **{f"benchmark.{name}": f"benchmark.episodes.{name}" for name in ("recording", "step_loops", "watching")},
    "benchmark.delay_chart": "benchmark.figures.delay_chart",
    "benchmark.evaluation.names": "baselines.names benchmark.evaluation.code_files",
    "benchmark.leaderboard.protocol": "benchmark.leaderboard.protocol_1 benchmark.leaderboard.rules",
    "benchmark.leaderboard.protocols": "benchmark.leaderboard.board benchmark.leaderboard.rules",
    "benchmark.leaderboard.ranking": "benchmark.leaderboard.board benchmark.leaderboard.scoring_2",
    "benchmark.leaderboard.scoring": "benchmark.leaderboard.board benchmark.leaderboard.scoring_1",
    "benchmark.leaderboard.unknown_suite": "benchmark.leaderboard.family_tasks benchmark.leaderboard.suites",
    "benchmark.metrics": "benchmark.evaluation.metrics",
    "benchmark.names": "baselines.names benchmark.evaluation.code_files benchmark.gymnasium_forms",
    "benchmark.plans": "benchmark.evaluation.plans",
    "benchmark.queue_chart": "benchmark.figures.queue_chart",
    "benchmark.records": "benchmark.evaluation.records",
    "benchmark.speed_scaling": "benchmark.speed.scaling",
    "benchmark.statistics": "benchmark.evaluation.statistics",
    "benchmark.trace_report": "benchmark.figures.trace_report",
    "builtin_scenarios": "scenarios.builtin",
    "channel": "channels.channel",
    "channel_files": "channels.table_files channels.traces",
    "channel_specs": "channels.specs",
    "compiled": "support.compiled",
    "dynamics.blocks": "accelerators.paper_batches",
    "dynamics.scenario_arrays": "dynamics.batches",
    "fading": "channels.fading channels.fitting",
    "files": "support.files",
    "fused": "accelerators.paper_tables",
    "limits": "support.limits",
    "loops.totals": "objectives.totals",
    "model": "dynamics.batches dynamics.layout",
    "networks": "envs.base dynamics.stepping",
    "parallel": "envs.parallel",
    "plotting": "support.plotting",
    "policies.bound": "policies.bounds.selection policies.bounds.relaxation",
    "policies.bounds.bound": "objectives.bound",
    "policies.calibration": "policies.budget.calibration",
    "policies.feedback": "policies.paper.attempt_counts",
    "policies.holding": "baselines.protocols.holding",
    "policies.holding_tables": "baselines.protocols.holding_tables",
    "policies.max_weight": "policies.bounds.max_weight",
    "policies.phases": "policies.paper.phases",
    "policies.poisson": "policies.paper.policy_evaluation",
    "policies.power_only": "policies.paper.power_only",
    "policies.protocols": "baselines.protocols",
    "policies.protocols.holding": "baselines.protocols.holding",
    "policies.protocols.holding_tables": "baselines.protocols.holding_tables",
    "policies.queue_mdp": "policies.paper.queue_mdp",
    "policies.reduced": "policies.paper.reduced",
    "policies.reference": "policies.paper.reference",
    "policies.thresholds": "policies.paper.thresholds",
    "policies.water_filling": "policies.budget.water_filling",
    "policy": "agents.interface",
    "progress": "support.progress",
    "registration": "envs.registration",
    "rendering": "envs.rendering envs.slot_records",
    "scenario": "scenarios.scenario scenarios.settings",
    "scenario_files": "scenarios.toml_files",
    "scheduler": "agents.scheduler",
    "simulation.automaton": "agents.tables.runs loops.table_loop",
    "simulation.closed_loop": "loops.closed_loop",
    "simulation.fused": "accelerators.paper_tables",
    "simulation.fused_loops": "accelerators.paper_tables",
    "simulation.ledger": "loops.statistics",
    "simulation.network_runs": "agents.actors.runs",
    "simulation.protocols": "agents.protocols.compiled",
    "simulation.python_agents": "agents.python.policy agents.python.simulator",
    "simulation.scheduler": "agents.scheduler",
    "simulation.stepped": "loops.stepped",
    "simulation.totals": "objectives.totals",
    "single_user": "envs.single_user",
    "slot": "dynamics.slot",
    "spaces": "dynamics.spaces",
    "spreadsheet": "support.spreadsheet",
    "stepping": "dynamics.stepping dynamics.layout",
    "streams": "dynamics.streams",
    "table_files": "agents.policy_files",
    "tables": "agents.tables.policy agents.tables.agent agents.tables.table",
    "tabulation": "agents.tables.tabulation",
    "totals": "objectives.totals support.threads",
    "training.checkpoints": "training.trainers.checkpoints",
    "training.curve": "training.trainers.curve",
    "training.export": "training.sb3.export",
    "training.imitation": "training.trainers.imitation",
    "training.network_speed": "benchmark.speed.networks",
    "training.queue_baseline": "training.trainers.queue_baseline",
    "training.recipes": "training.trainers.recipes training.trainers.models",
    "training.rollout_speed": "benchmark.speed.rollouts",
    "training.run_folder": "training.trainers.run_folder",
    "training.runs": "training.trainers.runs training.trainers.gradients",
    "training.sb3_actors": "training.sb3.actors",
    "training.short_run_speed": "benchmark.speed.short_run",
    "training.tensordict_actors": "training.torchrl.actors",
    "training.torchrl_speed": "benchmark.speed.torchrl_task",
    "training.vec_env": "training.sb3.vec_env",
    "vector": "envs.vector",
    "viewer": "envs.viewer",
}
# What a view adds. Environments that 0.1.0 pickled hold a `Model`, which they no longer need.
_ADDED = {"model": {"Model": namedtuple("Model", "users constants gains guide cumulative")}}


def _module(old_path: str) -> ModuleType:
    """The new module itself, or a view if the old one was split."""
    key = old_path.removeprefix(_PACKAGE)
    parts = [importlib.import_module(_PACKAGE + path) for path in MOVED[key].split()]
    if len(parts) == 1:
        return parts[0]
    view = ModuleType(old_path, parts[0].__doc__)
    for part in reversed(parts):
        vars(view).update({name: value for name, value in vars(part).items() if not name.startswith("__")})
    vars(view).update(_ADDED.get(key, {}))
    return view


def preload(*old_paths: str) -> None:
    """For an old module that shares its name with a function of its package, which a later import would replace."""
    sys.modules.update({path: _module(path) for path in old_paths})


class OldPaths:
    """An import hook. Python takes what a loader leaves in `sys.modules` as the imported module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        preload(module.__name__)
