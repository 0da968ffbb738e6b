"""A channel from a log and the keys of a scenario file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aloha_env.channels.channel import Channel, check_states
from aloha_env.channels.fitting import fit_with_edges, rescaled
from aloha_env.channels.traces import Trace, load_trace
from aloha_env.errors import AlohaError, notice, positive_number, real_number, whole_number
from aloha_env.support.arrays import FloatArray

READING_KEYS = ("unit", "column", "decimal", "missing", "where", "clock", "valid")
FITTING_KEYS = ("mean_gain", "sample_seconds", "noise_dbm")


@dataclass(frozen=True, eq=False)
class TraceFit:
    trace: Trace
    edges: FloatArray
    """Between the states, as `trace` gives its samples."""
    sample_seconds: float
    per_sample: Channel
    channel: Channel
    """With one step a slot."""


def fit_trace(path: Path, keys: Mapping[str, Any], slot_seconds: float) -> TraceFit:
    check_states(whole_number("states", keys["states"], 1))
    period = positive_number("sample_seconds", keys.get("sample_seconds", slot_seconds))
    noise = real_number("noise_dbm", keys.get("noise_dbm", 0), -300, 300)
    if "mean_gain" in keys and "noise_dbm" in keys:
        raise AlohaError("mean_gain and noise_dbm both set the scale of the gains. Keep one.")
    trace = load_trace(path, **{key: keys[key] for key in READING_KEYS if key in keys})
    if "noise_dbm" in keys and trace.unit == "linear":
        raise AlohaError("noise_dbm needs readings in dBm, and these are linear. Use mean_gain.")
    if trace.unit == "loss_db":
        fitted, edges = fit_with_edges(-trace.samples, keys["states"], "db", keys.get("mean_gain"))
        edges = -edges[::-1]
    else:
        fitted, edges = fit_with_edges(trace.samples, keys["states"], trace.unit, keys.get("mean_gain"))
    fitted = Channel(fitted.gains * 10 ** (-noise / 10), fitted.transitions)
    mean = float(fitted.stationary @ fitted.gains)
    if not keys.keys() & {"mean_gain", "noise_dbm"} and not 1e-3 < mean < 1e4:
        notice(
            f"{path}: the mean gain is {mean:.2g}, where a gain of 1 puts a power of 1 at the noise level. Set "
            f"mean_gain = 1 to remove the path loss, or noise_dbm to the receiver's noise."
        )
    if trace.logged_seconds and not 1 / 1.5 < trace.logged_seconds / period < 1.5:
        taken = (
            f"sample_seconds is {period:g}"
            if "sample_seconds" in keys
            else f"each was taken for a slot of {period:g} s"
        )
        notice(
            f"{path}: by {trace.clock} the samples are {trace.logged_seconds:g} s apart, but {taken}. If so, set "
            f"sample_seconds = {trace.logged_seconds:g}. If another column tells the time, set `clock`."
        )
    return TraceFit(trace, edges, period, fitted, rescaled(fitted, slot_seconds / period))
