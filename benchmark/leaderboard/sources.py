"""Where an entry's policy comes from, and its measurement on a task."""

import hashlib
import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from aloha_env.agents.interface import Playable, name_of
from aloha_env.agents.policy_files import policy_from_bytes, policy_to_bytes
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.python.policy import playable
from aloha_env.baselines.names import POLICIES, PolicyLike, import_factory, policy_kind
from aloha_env.benchmark.evaluation.code_files import can_import, code_of, importable, source_files
from aloha_env.benchmark.leaderboard import rules
from aloha_env.benchmark.leaderboard.board import Board
from aloha_env.benchmark.leaderboard.entries import RUNS, Result
from aloha_env.benchmark.leaderboard.tasks import highest_power
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import NotApplicableError, choose
from aloha_env.policies.budget.calibration import scale_to_budget
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import simulator
from aloha_env.support import limits, progress
from aloha_env.support.files import read_bytes
from aloha_env.support.workers import thread_count
from aloha_env.version import ENVIRONMENT_VERSION, __version__

DECLARED = ("agent_steps", "shaped_reward", "made_by", "sees")


def stored_name(data: bytes, suffix: str) -> str:
    return hashlib.sha256(data).hexdigest() + (suffix if re.fullmatch(r"\.[A-Za-z0-9]{1,16}", suffix) else ".bin")


def factory_text(policy: Any) -> str:
    """module:factory, also for an object. A `@protocol` goes by its function."""
    own = getattr(policy, "rule", policy)
    return policy if isinstance(policy, str) else f"{own.__module__}:{name_of(own)}"


@dataclass(frozen=True)
class Source:
    kind: Any
    text: str
    data: bytes = b""
    """A policy file's content."""
    declared_class: str = "with memory"
    files: Mapping[str, tuple[str, bytes]] = field(default_factory=dict)
    """For each keyword of a factory, the file's stored name and its content."""
    power_control: Any = None
    declared: Mapping[str, Any] = field(default_factory=dict)
    """What the submitter says of the policy's making. It overrides what a policy file says."""
    modules: Mapping[str, bytes] = field(default_factory=dict)
    """A factory's source files, by path."""
    live: Any = None
    """A Python policy that no module holds, such as one from a notebook."""
    code: bytes = b""
    """What stands for a factory in its hash, as read when it was imported. Later edits do not reach what runs."""

    @classmethod
    def of_policy(cls, policy: PolicyLike) -> "Source":
        """This imports a factory's module."""
        if not isinstance(policy, str | os.PathLike):
            found = playable(policy)
            text = factory_text(policy)
            if found.is_data:
                return cls("file", "policy.npz", found.content())
            module, _, name = text.partition(":")
            is_named = module != "__main__" and getattr(sys.modules.get(module), name, None) is policy
            return cls.of_policy(text) if is_named else cls("factory", text, live=policy)
        kind = policy_kind(policy)
        if kind == "file":
            return cls(kind, Path(policy).name, read_bytes(policy, limits.POLICY_FILE_BYTES))
        if kind == "name":
            return cls(kind, str(policy).strip().lower())
        code = code_of(str(policy))
        return cls(kind, str(policy), modules=source_files(str(policy).partition(":")[0]), code=code)

    @classmethod
    def of_result(cls, board: Board, result: Result, live: Any = None) -> "Source":
        data = board.stored_file(f"{result.policy_sha256}.npz") if result.source == "file" else b""
        files = {key: (name, board.stored_file(name)) for key, name in (result.files or {}).items()}
        declared = result.model_dump(include=set(DECLARED), exclude_none=True) if result.source != "name" else {}
        modules = {path: board.stored_file(name) for path, name in (result.modules or {}).items()}
        own = (data, result.policy_class, files, result.power_control, declared, modules, live)
        return cls(result.source, result.policy, *own)

    def to_store(self) -> dict[str, bytes]:
        if self.kind == "file":
            return {stored_name(self.data, ".npz"): self.data}
        return dict(self.files.values()) | {stored_name(data, ".py"): data for data in self.modules.values()}

    @contextmanager
    def loaded(self, scenario: Scenario) -> Iterator[tuple[Playable, str]]:
        """The policy and its hash. A factory's covers its source files, the files that it gets, and its scaling."""
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            policy: Playable
            if self.kind == "file":
                policy = policy_from_bytes(self.data, self.text)
                content = self.data
            elif self.kind == "factory":
                if self.modules and not can_import(self.text):
                    stack.enter_context(importable(self.modules, Path(folder) / "code"))
                policy, content = self._factory(scenario, Path(folder))
            else:
                policy = POLICIES[choose("policy", self.text, POLICIES)](scenario, True, 1.0)
                content = policy.content()
            yield policy, hashlib.sha256(content).hexdigest()

    def _factory(self, scenario: Scenario, folder: Path) -> tuple[Any, bytes]:
        """It reads copies, so it gets just the bytes that were hashed."""
        policy = playable(self.live or import_factory(self.text))
        extras = {key: name for key, (name, _) in self.files.items()}
        for name, data in self.files.values():
            (folder / name).write_bytes(data)
        if extras:
            policy = policy.with_files({key: folder / name for key, name in extras.items()})
        policy = policy.ready_for(scenario)
        if self.power_control:
            control = PowerControl(**{key: np.array(values) for key, values in self.power_control.items()})
            policy = policy.fitted(scenario, control)
        more = [extras, self.power_control]
        code = playable(self.live).identity() if self.live else self.code or code_of(self.text)
        return policy, code + (json.dumps(more, sort_keys=True).encode() if any(more) else b"")

    def scaled(self, scenario: Scenario) -> "Source":
        with self.loaded(scenario) as (policy, _):
            scaled = scale_to_budget(policy, scenario)
        if self.kind == "file":
            return replace(self, data=policy_to_bytes(scaled))
        return replace(self, power_control={k: v.tolist() for k, v in vars(scaled.control).items() if v is not None})

    def measure(self, board: Board, task: str, seed: int | None = None, brief: bool = False) -> Result:
        with self.loaded(board.tasks[task].scenario) as (policy, sha256):
            outcome, own = rules.measure(policy, task, seed, brief)
        own |= {**_making(getattr(policy, "metadata", {})), **self.declared}
        is_learned = self.kind == "file" or own["agent_steps"] is not None
        own["sees"] = (policy.sees or own.get("sees")) if is_learned else own.get("sees")
        make: Any = Result.model_construct if brief else Result  # a preview has too few runs to be valid
        return make(
            task=task,
            source=self.kind,
            policy=self.text,
            policy_sha256=sha256,
            policy_class=policy.policy_class or self.declared_class,
            protocol=board.protocol,
            environment=ENVIRONMENT_VERSION,
            package_version=__version__,
            highest_power=highest_power(outcome),
            worst_user_queue=max(user.mean_queue.value for user in outcome.users or [outcome]),
            drop_probability=outcome.drop_probability.value,
            files={key: name for key, (name, _) in self.files.items()} or None,
            power_control=self.power_control,
            settings=policy.tuned_settings or None,
            modules={path: stored_name(data, ".py") for path, data in self.modules.items()} or None,
            **own,
        )


def _making(metadata: Any) -> dict[str, Any]:
    """What a policy file says of its making. Files of 0.1.0 tell it through their recipe."""
    metadata = metadata if isinstance(metadata, Mapping) else {}
    recipe = metadata["recipe"] if isinstance(metadata.get("recipe"), dict) else {}
    steps = metadata.get("agent_steps", recipe.get("steps"))
    command = metadata.get("command")
    shaped = metadata.get("shaped_reward", recipe["reward"] != "raw" if "reward" in recipe else None)
    return {
        "agent_steps": steps if type(steps) is int and 0 <= steps <= 10**18 else None,
        "shaped_reward": shaped if isinstance(shaped, bool) else None,
        "made_by": command[:1000] if isinstance(command, str) else None,
    }


def announce_duration(
    board: Board, jobs: Sequence[tuple[Source, str]], checked: bool = False, workers: int | None = None
) -> float:
    """Say how long the jobs will take, from a fraction of a second of each source's own pace."""
    seconds = 0.0
    paces = {}
    for source, task in jobs:
        plan = board.tasks[task]
        key = (source.kind, source.text)
        if key not in paces:
            cores = (thread_count(workers), len(jobs) if workers or source.kind == "file" else 1)
            paces[key] = 8e-9 if source.kind == "name" else _seconds_per_user_slot(source, plan.scenario, *cores)
        seconds += paces[key] * plan.user_slots(checked and source.kind != "name") + 4 * (source.kind == "name")
    results = f"{len(jobs)} result{'s' * (len(jobs) != 1)}"
    progress.announce(f"Measuring {results} will take about {progress.duration(seconds)}.")
    return seconds


def _seconds_per_user_slot(source: Source, scenario: Scenario, cores: int, tasks_at_once: int) -> float:
    with suppress(NotApplicableError), source.loaded(scenario) as (policy, _):
        is_compiled = policy.pace(scenario) == "compiled"
        threads = cores if is_compiled else 1  # a moment's work would start no workers
        runs = simulator(policy.fitted(scenario), scenario, RUNS, derive_seed("pace"), threads)
        speedup = 1 if is_compiled else min(getattr(runs, "most_cores", 1) * tasks_at_once, cores)
        runs.run(1)  # which compiles
        slots = 1
        spent = 0.0
        while spent < 0.1:
            slots = 4 * slots
            start = time.perf_counter()
            runs.run(slots)
            spent = time.perf_counter() - start
        return spent / (speedup * slots * runs.run(0).present.sum())
    return 0.0
