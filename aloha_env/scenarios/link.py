"""What a received power buys. Compiled code inlines these functions, and solvers call them on arrays."""

from typing import Any

import numpy as np

DELIVERY_ROUNDING = 1e-6  # a signal this much too weak still delivers, because actions are 32-bit floats


def service_rate(received: Any, scale: Any = 1.0) -> Any:
    """`scale` times the bits a second and hertz at the received power P·H.

    With a scenario's `service_scale` this is the departure probability μτ.
    """
    return scale * np.log2(1.0 + received)


def needed_signal(scale: float) -> float:
    """The signal-to-interference ratio at which `service_rate` is one whole packet a slot."""
    return float(np.expm1(min(np.log(2) / scale, 700.0)))
