"""What a received power buys, and how long a radio's frames take."""

import math
from typing import Any

import numpy as np

from aloha_env.errors import AlohaError, whole_number

DELIVERY_ROUNDING = 1e-6  # a signal this much too weak still delivers, because actions are 32-bit floats
RADIO = "802.11a"
RADIO_SETTINGS = {
    "packet_model": "fixed",
    "feedback": "sense",
    "slot_seconds": 9e-6,
    "gap_slots": 7,
    "packet_slots": 28,
    "packet_bits": 12_000.0,
}
RADIO_RETRY_LIMIT = 7
_RATES = (6, 9, 12, 18, 24, 36, 48, 54)  # Mb/s
_MOST_BYTES = 2304


def service_rate(received: Any, scale: Any = 1.0) -> Any:
    """`scale` times the bits a second and hertz at the received power P·H.

    With a scenario's `service_scale` this is the departure probability μτ. Compiled code inlines it.
    """
    return scale * np.log2(1.0 + received)


def needed_signal(scale: float) -> float:
    """The signal-to-interference ratio at which `service_rate` is one whole packet a slot."""
    return float(np.expm1(min(np.log(2) / scale, 700.0)))


def frame_slots(rate_mbps: float, packet_bytes: int) -> int:
    """Of an 802.11a frame with 36 bytes of headers. A slow ACK counts too, since the gap has room only for 28 µs."""
    if isinstance(rate_mbps, bool) or rate_mbps not in _RATES:
        raise AlohaError(f"{RADIO} has no rate_mbps = {rate_mbps!r}. Choose from: {', '.join(map(str, _RATES))}.")
    bits = 22 + 8 * (whole_number("packet_bytes", packet_bytes, 1, _MOST_BYTES) + 36)
    frame = 20 + 4 * math.ceil(bits / (4 * rate_mbps))
    ack = 28 if rate_mbps >= 24 else 32 if rate_mbps >= 12 else 44
    return round((frame + ack - 28) / 9)
