"""Policies by name, from a file, or from a Python factory. A comparison runs a built-in one where it is meant for."""

import os
import pkgutil
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from aloha_env import baselines, policies
from aloha_env.agents.interface import Playable, Policy, blamed_on_policy, made_for
from aloha_env.agents.mixing import Mix
from aloha_env.agents.policy_files import load_policy
from aloha_env.agents.python.policy import playable
from aloha_env.baselines.protocols.definition import stored_settings
from aloha_env.baselines.protocols.holding import channel_holding
from aloha_env.errors import AlohaError, choose
from aloha_env.objectives import objective_of
from aloha_env.policies.shipped import closest_shipped
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy
from aloha_env.support.files import PathLike

PolicyLike = AnyPolicy | PathLike


class Purpose(NamedTuple):
    words: str
    """They follow "It is meant for"."""
    fits: Callable[[Scenario], bool]


def _is_about_queues(scenario: Scenario) -> bool:
    """Those of a known, slotted network."""
    return objective_of(scenario).is_the_papers and scenario.is_known and scenario.is_slotted


def _needs_prompt_service(scenario: Scenario) -> bool:
    return not scenario.is_slotted or objective_of(scenario).keeps_waits or bool(scenario.device_keys)


ANY_NETWORK = Purpose("any network", lambda scenario: True)
EXPONENTIAL_PACKETS = Purpose("the paper's packets", lambda scenario: not scenario.has_fixed_packets)
FIXED_PACKETS = Purpose("fixed packets", lambda scenario: scenario.has_fixed_packets)
SHORT_QUEUES = Purpose("short queues in a known, slotted network", _is_about_queues)
QUEUES_OF_FIXED_PACKETS = Purpose(
    "short queues of fixed packets in a known network",
    lambda scenario: scenario.has_fixed_packets and objective_of(scenario).is_the_papers and scenario.is_known,
)
SHARING = Purpose("unknown networks, and other objectives than the queue", lambda each: not _is_about_queues(each))
FIXED_PACKETS = Purpose("fixed packets", lambda scenario: scenario.has_fixed_packets)
PROMPT_SERVICE = Purpose("long packets, carrier sense, short waits and real devices", _needs_prompt_service)
DEADLINES = Purpose("packets with deadlines", lambda scenario: "deadline_slots" in scenario.device_keys)
CENTRAL_CONTROL = Purpose("a scheduler that sees all users", lambda scenario: False)
LONG_SEARCH = Purpose("those who can wait for its long tuning", lambda scenario: False)


def where_stored(name: str) -> Purpose:
    """For a protocol with a long search, whose results come with the package for some tasks."""
    return LONG_SEARCH._replace(fits=lambda scenario: bool(stored_settings(name, scenario)))


class BuiltIn(NamedTuple):
    """Calling it with (scenario, calibrate, effort) makes the policy."""

    make: Callable[..., Any]
    purpose: Purpose
    is_learned: bool = False

    def __call__(self, scenario: Scenario, calibrate: bool, effort: float, **settings: float) -> Any:
        return self.make(scenario) if self.is_learned else self.make(scenario, calibrate, effort, **settings)


POLICIES = {
    "reference": BuiltIn(policies.reference_policy, SHORT_QUEUES),
    "binary-scheduling": BuiltIn(baselines.binary_scheduling, EXPONENTIAL_PACKETS),
    "lcsihp-fixed-power": BuiltIn(baselines.lcsihp_fixed_power, EXPONENTIAL_PACKETS),
    "variable-rate": BuiltIn(baselines.variable_rate, EXPONENTIAL_PACKETS),
    "bsp": BuiltIn(baselines.bsp, EXPONENTIAL_PACKETS),
    "p-persistent": BuiltIn(baselines.p_persistent, ANY_NETWORK),
    "tdma": BuiltIn(baselines.tdma, ANY_NETWORK),
    "ppo": BuiltIn(policies.pretrained_ppo, ANY_NETWORK, is_learned=True),
    "channel-holding": BuiltIn(channel_holding, EXPONENTIAL_PACKETS),
    "channel-holding-memory": BuiltIn(partial(channel_holding, memory=True), LONG_SEARCH),
    "max-weight": BuiltIn(policies.max_weight, CENTRAL_CONTROL),
    "ppo-memory": BuiltIn(partial(policies.pretrained_ppo, memory=True), ANY_NETWORK, is_learned=True),
    "central-optimal": BuiltIn(policies.central_optimal, CENTRAL_CONTROL),
    "backoff": BuiltIn(baselines.backoff, FIXED_PACKETS),
    "pseudo-bayesian": BuiltIn(baselines.pseudo_bayesian, FIXED_PACKETS),
    "tree": BuiltIn(baselines.tree, FIXED_PACKETS),
    "cima": BuiltIn(baselines.cima, QUEUES_OF_FIXED_PACKETS),
    "aloha-q": BuiltIn(baselines.aloha_q, FIXED_PACKETS),
    "weighted-tdma": BuiltIn(baselines.weighted_tdma, QUEUES_OF_FIXED_PACKETS),
    "polling": BuiltIn(baselines.polling, QUEUES_OF_FIXED_PACKETS),
    "splitting": BuiltIn(baselines.splitting, QUEUES_OF_FIXED_PACKETS),
    "belief": BuiltIn(baselines.belief, QUEUES_OF_FIXED_PACKETS),
    "census": BuiltIn(baselines.census, SHARING),
    "courtesy": BuiltIn(baselines.courtesy, SHARING),
    "long-turns": BuiltIn(baselines.long_turns, SHARING),
    "open-splitting": BuiltIn(baselines.open_splitting, FIXED_PACKETS),
    "policy-tree": BuiltIn(baselines.policy_tree, SHARING),
    "threshold-aloha": BuiltIn(baselines.threshold_aloha, SHARING),
    "dcf": BuiltIn(baselines.dcf, PROMPT_SERVICE),
    "eca": BuiltIn(baselines.eca, PROMPT_SERVICE),
    "idle-sense": BuiltIn(baselines.idle_sense, PROMPT_SERVICE),
    "reservation": BuiltIn(baselines.reservation, SHARING),
    "rounds": BuiltIn(baselines.rounds, PROMPT_SERVICE),
    "evolved": BuiltIn(policies.evolved, ANY_NETWORK, is_learned=True),
    "ppo-features": BuiltIn(policies.ppo_features, FIXED_PACKETS, is_learned=True),
    "spaced-turns": BuiltIn(baselines.spaced_turns, where_stored("spaced-turns")),
    "borrowing": BuiltIn(baselines.borrowing, where_stored("borrowing")),
    "wary-eca": BuiltIn(baselines.wary_eca, where_stored("wary-eca")),
    "deadline-splitting": BuiltIn(baselines.deadline_splitting, DEADLINES),
}
LEARNED = tuple(name for name, policy in POLICIES.items() if policy.is_learned)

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
        found = pkgutil.resolve_name(text)
    if not callable(found):
        raise AlohaError(f"{text} must be a class or a function that takes (scenario, user).")
    return found


def _is_name(policy: PolicyLike) -> bool:
    return isinstance(policy, str) and policy_kind(policy) == "name"


def looked_up(policy: PolicyLike) -> Playable:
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
        found = looked_up(policy)
    if isinstance(found, Mix):
        found = found.with_members(lambda member: resolve_policy(member, scenario, calibrate, effort))
    return (found.with_files(files) if files else found).ready_for(scenario, calibrate, effort)


def is_made_anew(policy: PolicyLike) -> bool:
    """Whether `resolve_policy` gives another for each scenario."""
    return _is_name(policy) or looked_up(policy).is_tuned_anew


def home_of(policy: PolicyLike, resolved: Playable) -> Scenario | None:
    """Where it was tuned or trained, as far as we know."""
    home = made_for(resolved)
    if home is not None and _is_name(policy) and (name := choose("policy", policy, POLICIES)) in LEARNED:
        return closest_shipped(name, home).scenario
    return home
