"""`@protocol`: a plain function of one user's slot, as a policy for any scenario."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from aloha_env.agents.compiled_agent import CompiledAgent
from aloha_env.agents.interface import Playable, Simulator, blamed_on_policy
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.protocols.code import ProtocolCode
from aloha_env.agents.protocols.compiled import CompiledProtocol, band_groups, band_mode, hear_the_same, members_of
from aloha_env.agents.protocols.in_python import rehearse, unseeded_line
from aloha_env.baselines.protocols import tuning
from aloha_env.baselines.protocols.tuning import Between, Grid, Options, Search, Settings, Space
from aloha_env.errors import (
    AlohaError,
    check_calibrate,
    choose,
    does_not_apply,
    notice,
    positive_number,
    whole_number,
)
from aloha_env.policies.shipped import FOLDER
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, load_task
from aloha_env.support import limits
from aloha_env.support.arrays import FloatArray
from aloha_env.support.code import fingerprint
from aloha_env.support.files import read_json

Size = int | Callable[..., int]


def protocol(
    rule: Callable[..., Any] | None = None,
    /,
    *,
    memory: Size = 0,
    settings: Grid | Callable[[Scenario], Grid] | None = None,
    name: str | None = None,
    feedback: str = "any",
    listen: Callable[..., None] | None = None,
    common: Size = 0,
    prepare: Callable[[Scenario, Settings], Any] | None = None,
    worth_trying: Callable[[Scenario, Settings], bool] | None = None,
    bands: str | Callable[..., Any] = "split",
) -> Any:
    """Make `rule(slot, memory, settings)`, which says whether one user would send, a compiled and tuned policy.

    What the function refers to is fixed when the protocol is tuned: in `tuned`, or in each call that is given it.
    The compiled code then plays a short episode beside the function, and a difference between them is an error.

    Args:
        rule: the function. `slot` is a `Slot`.
        memory: how many numbers each user keeps. They start at zeros.
        settings: a list of values is tuned for each scenario, and its first is used without calibration. A number is
            fixed, and `between(low, high)` is a range. This, `memory` and `common` may also be functions of the
            scenario, and the last two of (scenario, settings).
        name: for messages; by default the function's.
        feedback: what it needs: "any", "ternary", or "exact" ternary feedback.
        listen: `listen(broadcast, common, settings)` keeps what every user can work out from the feedback. It runs
            once in a slot for all who hear the same, and the rule reads the result as `slot.common`.
        common: how many numbers `listen` keeps.
        prepare: `prepare(scenario, settings)` gives numbers about the network, which become `slot.prepared`.
        worth_trying: `worth_trying(scenario, settings)` keeps tuning off some combinations, unless it rejects all.
        bands: how it uses several. With "split" the agents are dealt out to them in turn, and each band runs its own
            copy, as a network of those agents. With "random" each attempt takes any. Or `bands(slot, memory, settings)`
            returns the band, after the rule. Under carrier sense, a user who changes its band listens there first.
    """
    if (listen is None) != (common == 0):
        raise AlohaError("listen and common go together: the function, and how many numbers it keeps.")
    needs = choose("feedback", feedback, ("any", "ternary", "exact"))
    bands = bands if callable(bands) else choose("way to use bands", bands, ("split", "random"))

    def decorate(function: Callable[..., Any]) -> Protocol:
        for each, arguments in (
            (function, "slot, memory, settings"),
            (bands if callable(bands) else function, "slot, memory, settings"),
            (listen or function, "broadcast, common, settings"),
        ):
            if not isinstance(each, FunctionType) or len(inspect.signature(each).parameters) != 3:
                raise AlohaError(f"A protocol is a plain function of ({arguments}), not {each!r}.")
        helpers = (listen, common, prepare, worth_trying, bands)
        return Protocol(function, name or function.__name__, memory, settings or {}, needs, *helpers)

    return decorate if rule is None else decorate(rule)


@dataclass(frozen=True, eq=False)
class Protocol(Playable):
    """What `@protocol` returns. Calling it with (scenario, user) gives that user's agent, with tuned settings."""

    rule: Any
    name: str
    memory: Size
    grid: Grid | Callable[[Scenario], Grid]
    feedback: str
    listen: Any
    common: Size
    prepare: Callable[[Scenario, Settings], Any] | None
    worth_trying: Callable[[Scenario, Settings], bool] | None
    bands: str | Callable[..., Any]
    _made: dict[Any, Any] = field(default_factory=dict, repr=False)
    """Compiled code, tunings and rehearsals, by all that they depend on."""
    is_tuned_anew = True

    @property
    def __name__(self) -> str:
        return self.name

    def tuned(
        self, scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: float
    ) -> CompiledProtocol:
        """The protocol on the budget, with the best values of the settings that are not given."""
        check_calibrate(calibrate)
        task = load_task(scenario)
        networks = self._networks(task)
        with blamed_on_policy("preparing its settings"):
            grid = self.grid(networks[0]) if callable(self.grid) else self.grid
            options = tuning.options_of(grid, settings, self.name)
        space = Space(options) if any(isinstance(each, Between) for each in options.values()) else None
        candidates = space.samples() if space else tuning.combinations(options)
        code = self._frozen_code(options)
        is_sound = partial(self._is_sound, networks[0])
        candidates = ([*filter(is_sound, candidates)] or candidates) if calibrate else candidates[:1]
        sizes = self._sizes(task, candidates)
        build = partial(self._built, code, task, sizes=None if space else sizes)
        first = self._rehearsed(build(candidates[0]), build)
        if not calibrate:
            return first
        effort = positive_number("effort", effort)
        about = fingerprint(first.identity(), self.prepare, *sizes, first.band_mode, candidates, effort)
        if space:
            about = fingerprint(about, repr(options), self.memory, self.common, self.worth_trying)
        search = Search(self.name, build, task, effort)
        if (about, task) not in self._made:
            finalists = partial(search.evolved, space, is_sound) if space else candidates.copy
            self._made[about, task] = search.remembered(finalists, about)
        return self._rehearsed(search.protocol_of(self._made[about, task]), build)

    def _is_sound(self, scenario: Scenario, settings: Settings) -> bool:
        with blamed_on_policy("preparing its settings"):
            return not self.worth_trying or self.worth_trying(scenario, settings)

    def _networks(self, task: Scenario) -> list[Scenario]:
        """Of each group that runs a copy of the protocol. Raises if it does not apply."""
        mode = band_mode(task, self.bands)
        self._check_feedback(task, mode)
        if self.prepare:
            task.require_known(self.name, "a user's index, the number of users, or numbers prepared from them")
        return [group.network for group in band_groups(task, mode)]

    def _sizes(self, task: Scenario, candidates: Sequence[Settings]) -> tuple[int, list[int]]:
        """Of a user's memory, and of each group's common memory."""
        networks = self._networks(task)
        copies = len(networks) if hear_the_same(task, band_mode(task, self.bands)) else task.num_agents
        with blamed_on_policy("preparing its settings"):
            own_size = max(self._size("memory", each, candidates, task.num_users) for each in networks)
            return own_size, [self._size("common", each, candidates, copies) for each in networks]

    def _built(
        self, code: ProtocolCode, task: Scenario, settings: Settings, sizes: tuple[int, list[int]] | None = None
    ) -> CompiledProtocol:
        """At textbook powers."""
        if not task.is_known and code.reads_an_index:
            task.require_known(self.name, "a user's index or the number of users")
        own_size, common_sizes = sizes or self._sizes(task, [settings])
        mode = band_mode(task, self.bands)
        prepared = self._prepared(self._networks(task), settings)
        whole_budget = np.ones(len(task.kinds))
        return CompiledProtocol(
            scenario=task,
            code=code,
            own_size=own_size,
            members=members_of(task, mode, common_sizes, prepared),
            band_mode=mode,
            power=tuning.textbook_powers(task, whole_budget),
            share=whole_budget,
            prepared=np.concatenate(prepared),
            settings=settings,
            rebuild=partial(replace(self, _made={})._built, code),
        )

    def _frozen_code(self, options: Options) -> ProtocolCode:
        """As it is at this moment. Code that has not changed keeps its kernels."""
        types = {key: int if tuning.are_whole(values) else float for key, values in options.items()}
        code = ProtocolCode(self.rule, self.listen, types, self.bands if callable(self.bands) else None)
        if code.fingerprint not in self._made:
            self._made[code.fingerprint] = code.frozen()
        return self._made[code.fingerprint]

    def _prepared(self, networks: Sequence[Scenario], settings: Settings) -> list[FloatArray]:
        with blamed_on_policy("preparing its settings"):
            found = {each: np.ravel(self.prepare(each, settings) if self.prepare else 0) for each in set(networks)}
            return [found[each].astype(float) for each in networks]

    def _rehearsed(self, built: CompiledProtocol, build: Callable[[Settings], CompiledProtocol]) -> CompiledProtocol:
        """The package's tests rehearse the built-in protocols, so that users need not wait for that."""
        key = (built.identity(), built.scenario)
        if built.code.is_built_in or key in self._made:
            return built
        if not np.array_equal(built.prepared, build(built.settings).prepared, equal_nan=True):
            raise AlohaError(
                f"The `prepare` of {self.name} gives other numbers in each call, so results would not repeat. Give its "
                "generator a seed."
            )
        rehearse(built)
        if place := unseeded_line(built.code):
            notice(f"{self.name} draws numbers that no seed fixes ({place}), so results may differ. Use slot.random.")
        self._made[key] = True
        return built

    def _check_feedback(self, scenario: Scenario, mode: int) -> None:
        if self.feedback != "any" and scenario.feedback == "ack":
            reason = 'it needs to hear the slots of others, and feedback is "ack"'
        elif self.feedback == "exact" and scenario.feedback_error:
            reason = "all users must hear the same, and feedback_error is above 0"
        elif self.feedback == "exact" and not scenario.has_common_clock:
            reason = "all users must have heard the same, and start_spread switches them on at different times"
        elif self.feedback == "exact" and scenario.hidden:
            reason = "all users must hear the same, and some are hidden from each other"
        elif self.feedback == "exact" and not scenario.is_slotted and not scenario.has_common_feedback:
            reason = (
                'all users must decide at the same times. That takes feedback = "sense", and no sessions, capture, '
                "duty cycle or legacy tdma user"
            )
        elif self.feedback == "exact" and not hear_the_same(scenario, mode):
            reason = "all users must hear the same, which those in sessions or on changing bands do not"
        else:
            return
        raise does_not_apply(self.name, scenario, reason)

    def _size(self, key: str, scenario: Scenario, candidates: Sequence[Settings], copies: int) -> int:
        """Of `memory` or `common`: enough for all the candidates."""
        size = getattr(self, key)
        if callable(size) and _required_arguments(size) == 2:
            size = max(size(scenario, settings) for settings in candidates)
        size = whole_number(key, size(scenario) if callable(size) else size, 0)
        limits.require(f"numbers in a protocol's {key}", size * copies, limits.PROTOCOL_MEMORY, "Keep fewer.")
        return size

    def ready_for(self, scenario: Scenario, calibrate: bool = True, effort: float = 1.0) -> CompiledProtocol:
        return self.tuned(scenario, calibrate, effort)

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        return self.tuned(scenario).simulator(scenario, runs, seed, threads)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> CompiledProtocol:
        return self.tuned(scenario).fitted(scenario, control)

    def content(self) -> bytes:
        return fingerprint([value for key, value in vars(self).items() if key != "_made"]).encode()

    def __call__(self, scenario: ScenarioLike, user: int) -> CompiledAgent:
        return self.tuned(task := load_task(scenario))(task, user)


def _required_arguments(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)


def crowds(scenario: Scenario) -> list[float]:
    """The number of agents on each band. For a family, a range of guesses."""
    most = scenario.num_agents / scenario.bands
    shares = (1,) if scenario.is_known else (0.6, 0.2, 0.3, 0.4, 0.5, 0.7, 0.8, 1, 1.2)
    return [max(most * share, 1.0) for share in shares]


def require_small_and_saturated(scenario: Scenario, name: str) -> None:
    """For protocols whose users signal to each other by sending."""
    traffics = [kind.traffic for kind in scenario.kinds if not kind.legacy]
    silent_ones = any(traffic.has_rate or traffic.share_on < 1 for traffic in traffics)
    if silent_ones or scenario.budget_can_bind or scenario.num_agents > 64:
        raise does_not_apply(name, scenario, "it is for up to 64 agents who can send in every slot")


def stored_settings(name: str, task: Scenario) -> dict[str, float]:
    """Those that take minutes to tune come with the package, from `make tunings`. Empty if there are none."""
    for path in FOLDER.glob(f"settings/{name}.*.json"):
        if load_scenario(path.stem.partition(".")[2]) == task:
            return read_json(path, "evaluation")["settings"]
    return {}


def with_stored_settings(rule: Protocol) -> Callable[..., CompiledProtocol]:
    def tuned(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: Any) -> CompiledProtocol:
        """For a built-in task its settings are the stored ones, unless `effort` is above 1."""
        task = load_task(scenario)
        stored = stored_settings(rule.name, task) if positive_number("effort", effort) <= 1 else {}
        return rule.tuned(task, calibrate, effort, **(stored | settings))

    return tuned
