"""The names of a scenario's settings, and lists of those that a piece of work supports."""

from collections.abc import Collection
from typing import Any

from aloha_env.errors import NotApplicableError

SYSTEMS = ("actual", "dominant")
SETTINGS = (
    "buffer_size",
    "snr_db",
    "slot_seconds",
    "bandwidth_hz",
    "packet_bits",
    "system",
    "capture_margin",
    "peak_power",
    "packet_model",
    "feedback",
    "feedback_error",
    "bands",
    "objective",
    "packet_slots",
    "hidden",
    "gap_slots",
    "start_spread",
)
# The settings that go beyond the paper, with the values that give its model.
PAPER_SETTINGS = {
    "packet_model": "exponential",
    "feedback": "ternary",
    "feedback_error": 0.0,
    "bands": 1,
    "objective": "queue",
    "packet_slots": 1,
    "hidden": (),
    "gap_slots": 0,
    "start_spread": 0,
}
ANY = None


class Support:
    """The settings that a bound, a solver or an accelerator is right for, each with `ANY` or with a list of values.

    Every other setting must be at its default. So a new setting, or a new value of an old one, is refused until
    somebody has checked it and listed it.
    """

    def __init__(self, **allowed: Collection[Any] | None) -> None:
        self._allowed = allowed

    def plus(self, **allowed: Collection[Any] | None) -> "Support":
        return Support(**{**self._allowed, **allowed})

    def obstacle(self, scenario: Any) -> str | None:
        """The first setting that stands in the way, as in a scenario file."""
        for key, value in scenario.settings_in_use:
            allowed = self._allowed.get(key, ())
            if allowed is not ANY and value not in allowed:
                return f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value}"
        return None

    def takes(self, scenario: Any) -> bool:
        return self.obstacle(scenario) is None

    def require(self, scenario: Any, wanted_by: str) -> None:
        if obstacle := self.obstacle(scenario):
            raise NotApplicableError(f"{wanted_by} does not apply to {scenario.name}: it does not support {obstacle}.")


PAPERS_MODEL = Support(
    channel=ANY,
    arrival_rate=ANY,
    buffer_size=ANY,
    snr_db=ANY,
    slot_seconds=ANY,
    bandwidth_hz=ANY,
    packet_bits=ANY,
    system=SYSTEMS,
    capture_margin=ANY,
    peak_power=ANY,
)
# A packet takes one slot of one band, and all users meet at the access point. What they hear does not matter.
ONE_SLOT_PACKETS = PAPERS_MODEL.plus(
    packet_model=("fixed",),
    traffic=("bursty", "periodic", "saturated", "sessions", "fresh"),
    feedback=("ack",),
    feedback_error=ANY,
    bands=ANY,
    legacy=("aloha", "tdma", "backoff"),
    objective=ANY,
)
