"""A protocol's functions as they were at one moment, and their kernels."""

from collections import namedtuple
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from aloha_env.agents.protocols import decisions, jit
from aloha_env.agents.protocols.decisions import Setup
from aloha_env.agents.protocols.views import Broadcast, Slot
from aloha_env.loops.closed_loop import PolicyState, play_slots
from aloha_env.support.arrays import Array, FloatArray, frozen
from aloha_env.support.code import fingerprint, frozen_copy, functions_behind, names_in
from aloha_env.support.compiled import generated_kernel, inlined

_INDEX_FIELDS = frozenset({"user", "users"})


def _never_listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    pass


def _first_band(slot: Slot, memory: FloatArray, settings: Any) -> int:
    return 0


@dataclass(frozen=True, eq=False)
class ProtocolCode:
    rule: Any
    listen: Any
    setting_types: Mapping[str, type]
    band: Any = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ProtocolCode, (self.rule, self.listen, self.setting_types, self.band)

    def frozen(self) -> "ProtocolCode":
        """A copy that keeps what its functions refer to now, however late it is compiled."""
        rule, listen, band = (each and frozen_copy(each) for each in (self.rule, self.listen, self.band))
        return ProtocolCode(rule, listen, self.setting_types, band)

    @property
    def functions(self) -> tuple[Any, Any, Any]:
        """The rule, the listener and the choice of band, with stand-ins for those that it lacks."""
        return self.rule, self.listen or _never_listen, self.band or _first_band

    @property
    def is_built_in(self) -> bool:
        return str(self.rule.__module__).startswith("aloha_env.")

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.rule, self.listen, dict(self.setting_types), self.band)

    @cached_property
    def reads_an_index(self) -> bool:
        """Whether it asks for a user's index or for their number, also in a helper.

        Other things may have those names too, such as a setting. So Numba types it against views that lack them.
        """
        if not any(names_in(each.__code__) & _INDEX_FIELDS for each in functions_behind(*self.functions)):
            return False
        numbers = np.zeros(1)
        slot = Slot(0, 0, 0, 0, 0, True, True, 0, 0.0, frozen(numbers.copy()), frozen(numbers.copy()))
        views: tuple[Any, ...] = (slot, Broadcast(0, 0, 0, slot.prepared), slot)
        settings = self.named(np.zeros(len(self.setting_types)))
        for function, view in zip(self.functions, views, strict=True):
            known = {name: value for name, value in view._asdict().items() if name not in _INDEX_FIELDS}
            arguments = (namedtuple("View", known)(**known), numbers, settings)
            try:
                jit.jitted(function).compile(tuple(map(numba.typeof, arguments)))
            except (NumbaError, UnsupportedBytecodeError) as error:
                if "attribute 'user" in str(error):
                    return True
        return False

    @cached_property
    def play(self) -> Callable[..., None]:
        """The kernel for a `ClosedLoop`."""
        decide = self._compiled_decide
        return self._kernel(
            lambda setup, policy_state, batch, counts, slots: play_slots(
                decide, setup, policy_state, batch, counts, slots
            )
        )

    @cached_property
    def decide(self) -> Callable[[Setup, PolicyState, Array], None]:
        """The kernel for one slot's decisions."""
        decide = self._compiled_decide
        return self._kernel(lambda setup, policy_state, users: decide(setup, policy_state, users))

    @cached_property
    def named(self) -> Callable[[FloatArray], Any]:
        """From the settings' values to a named tuple of whole and real numbers."""
        values = "".join(f"{kind.__name__}(values[{i}]), " for i, kind in enumerate(self.setting_types.values()))
        return eval(f"lambda values: Settings({values})", {"Settings": namedtuple("Settings", self.setting_types)})

    @cached_property
    def _compiled_decide(self) -> Any:
        rule, listen, band = map(jit.jitted, self.functions)
        return inlined(decisions.deciding(rule, listen, band, inlined(self.named)))

    def _kernel(self, function: Callable[..., None]) -> Callable[..., None]:
        """Only the built-in protocols are cached on disk. A user's would leave a file behind with each edit."""
        key = f"{function.__code__.co_argcount}_{self.fingerprint[:12]}" if self.is_built_in else ""
        compiled = generated_kernel(function, key)

        def call(*arguments: Any) -> None:
            try:
                compiled(*arguments)
            except (NumbaError, UnsupportedBytecodeError) as error:
                raise jit.not_compiled(error, self.rule) from error

        return call
