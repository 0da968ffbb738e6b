"""Policies by name, from a file, or from a Python factory."""

import importlib
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from aloha_env import baselines, policies
from aloha_env.agents.interface import Playable, Policy, blamed_on_policy, made_for
from aloha_env.agents.mixing import Mix
from aloha_env.agents.policy_files import load_policy
from aloha_env.agents.python.policy import playable
from aloha_env.baselines.protocols.holding import channel_holding
from aloha_env.errors import AlohaError, choose
from aloha_env.policies.shipped import closest_shipped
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


def _is_name(policy: PolicyLike) -> bool:
    return isinstance(policy, str) and policy_kind(policy) == "name"


def _looked_up(policy: PolicyLike) -> Playable:
    """Anything but a built-in name."""
    if not isinstance(policy, str | os.PathLike):
        return playable(policy)
    return playable(load_policy(policy) if policy_kind(policy) == "file" else import_factory(str(policy)))


def resolve_policy(
    policy: PolicyLike,
    scenario: Scenario,
    calibrate: bool = True,
    effort: float = 1.0,
    files: Mapping[str, PathLike] | None = None,
) -> Playable:
    """Calibration applies to built-in names and to protocols. Files and other Python code run as they are."""
    if _is_name(policy):
        found = playable(POLICIES[choose("policy", policy, POLICIES)](scenario, calibrate and not files, effort))
    else:
        found = _looked_up(policy)
    if isinstance(found, Mix):
        found = found.with_members(lambda member: resolve_policy(member, scenario, calibrate, effort))
    return (found.with_files(files) if files else found).ready_for(scenario, calibrate, effort)


def is_made_anew(policy: PolicyLike) -> bool:
    """Whether `resolve_policy` gives another for each scenario."""
    return _is_name(policy) or _looked_up(policy).is_tuned_anew


def home_of(policy: PolicyLike, resolved: Playable) -> Scenario | None:
    """Where it was tuned or trained, as far as we know."""
    home = made_for(resolved)
    if home is not None and _is_name(policy) and (name := choose("policy", policy, POLICIES)) in LEARNED:
        return closest_shipped(name, home).scenario
    return home
