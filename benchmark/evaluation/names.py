"""Policies by name, from a file, or from a Python factory."""

import hashlib
import importlib
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aloha_env import baselines, policies
from aloha_env.agents.interface import Playable, Policy, blamed_on_policy
from aloha_env.agents.policy_files import load_policy
from aloha_env.agents.python.policy import playable
from aloha_env.baselines.protocols.holding import channel_holding
from aloha_env.benchmark.evaluation.code_files import source_files
from aloha_env.errors import AlohaError, choose
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy
from aloha_env.support.files import PathLike

PolicyLike = AnyPolicy | PathLike

# Each builder takes (scenario, calibrate, effort).
POLICIES: dict[str, Callable[[Scenario, bool, float], Any]] = {
    "reference": policies.reference_policy,
    "binary-scheduling": baselines.binary_scheduling,
    "lcsihp-fixed-power": baselines.lcsihp_fixed_power,
    "variable-rate": baselines.variable_rate,
    "bsp": baselines.bsp,
    "p-persistent": baselines.p_persistent,
    "tdma": baselines.tdma,
    "ppo": lambda scenario, calibrate, effort: policies.pretrained_ppo(scenario),
    "channel-holding": channel_holding,
    "channel-holding-memory": partial(channel_holding, memory=True),
    "max-weight": policies.max_weight,
    "ppo-memory": lambda scenario, calibrate, effort: policies.pretrained_ppo(scenario, memory=True),
    "central-optimal": policies.central_optimal,
    "backoff": baselines.backoff,
    "pseudo-bayesian": baselines.pseudo_bayesian,
    "tree": baselines.tree,
    "cima": baselines.cima,
    "aloha-q": baselines.aloha_q,
    "weighted-tdma": baselines.weighted_tdma,
    "polling": baselines.polling,
    "splitting": baselines.splitting,
    "belief": baselines.belief,
    "census": baselines.census,
    "courtesy": baselines.courtesy,
    "long-turns": baselines.long_turns,
    "open-splitting": baselines.open_splitting,
    "policy-tree": baselines.policy_tree,
    "threshold-aloha": baselines.threshold_aloha,
    "dcf": baselines.dcf,
    "eca": baselines.eca,
    "idle-sense": baselines.idle_sense,
    "reservation": baselines.reservation,
    "rounds": baselines.rounds,
    "evolved": lambda scenario, calibrate, effort: policies.evolved(scenario),
}
LEARNED = ("ppo", "ppo-memory", "evolved")

_FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def policy_kind(text: PathLike) -> str:
    """Whether `text` is a built-in "name", a policy "file" or a Python "factory"."""
    if not isinstance(text, str):
        return "file"
    if text.strip().lower() in POLICIES:
        return "name"
    if os.path.isfile(text):
        return "file"
    if _FACTORY.fullmatch(text) and not text.endswith(".npz"):
        return "factory"
    if ".py:" in text:
        raise AlohaError(f"Name a factory as module:factory, from the module's folder, not as {text!r}.")
    if Path(text).suffix or len(Path(text).parts) > 1:
        return "file"
    choose("policy", text, POLICIES)
    return "name"


def can_import(factory: str) -> bool:
    """Whether the module of module:factory is there. This runs none of its code."""
    top = re.split(r"[.:]", factory)[0]
    return top in sys.modules or PathFinder.find_spec(top, [os.getcwd()]) is not None or find_spec(top) is not None


def import_factory(text: str) -> Policy:
    """Import `module:factory`, looking in the current folder first. This runs the module's code."""
    module, _, attribute = text.partition(":")
    if module.endswith(".py"):
        raise AlohaError(f"Leave out the .py: write {module[:-3]}:{attribute}.")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    with blamed_on_policy(f"importing {text}"):
        found: Any = importlib.import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    if not callable(found):
        raise AlohaError(f"{text} must be a class or a function that takes (scenario, user).")
    return found


def code_of(factory: str) -> bytes:
    """What stands for module:factory in a hash: that text, and its source files."""
    import_factory(factory)
    module = factory.partition(":")[0]
    file = getattr(sys.modules[module], "__file__", None)
    own = Path(file).read_bytes() if file else b""
    files = source_files(module)
    others = [path.encode() + hashlib.sha256(data).digest() for path, data in sorted(files.items()) if data != own]
    return b"".join([factory.encode(), own, *others])


def resolve_policy(
    policy: PolicyLike,
    scenario: Scenario,
    calibrate: bool = True,
    effort: float = 1.0,
    files: Mapping[str, PathLike] | None = None,
) -> Playable:
    """Calibration applies to built-in names and to protocols. Files and other Python code run as they are."""
    found: Any = policy
    if isinstance(policy, str | os.PathLike):
        kind = policy_kind(policy)
        if kind == "name":
            found = POLICIES[choose("policy", policy, POLICIES)](scenario, calibrate and not files, effort)
        else:
            found = load_policy(policy) if kind == "file" else import_factory(str(policy))
    return (playable(found).with_files(files) if files else playable(found)).ready_for(scenario, calibrate, effort)
