"""The `channel` value of a scenario file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aloha_env.channels.channel import CHANNEL_NAMES, PAPER_CHANNELS, Channel, check_states, named_channel, number_array
from aloha_env.channels.fading import iid_channel, iid_rayleigh_channel, rayleigh_channel
from aloha_env.channels.fitting import fit_with_edges, rescaled
from aloha_env.channels.table_files import read_channel, renormalized
from aloha_env.channels.traces import Trace, load_trace
from aloha_env.errors import AlohaError, choose, notice, positive_number, real_number, whole_number
from aloha_env.support.arrays import FloatArray

READING_KEYS = ("unit", "column", "decimal", "missing", "where", "clock", "valid")
FITTING_KEYS = ("mean_gain", "sample_seconds", "noise_dbm")


def checked_keys(table: object, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    """`table` with lower-case keys, once none is unknown, repeated or missing."""
    if not isinstance(table, dict):
        raise AlohaError(f"Expected a table with the keys {', '.join(required)}, not {table!r}.")
    known = list(dict.fromkeys([*required, *optional]))
    values = {choose("key", key, known): value for key, value in table.items()}
    if len(values) < len(table):
        raise AlohaError("A key appears twice, in different letter case. Keep one.")
    for key in required:
        if key not in values:
            raise AlohaError(f"The key {key!r} is missing. Add it.")
    return values


def channel_from_spec(spec: object, folder: Path | None, slot_seconds: float) -> Channel:
    """A channel from a name, a CSV file's path relative to `folder`, or a table of settings."""
    if isinstance(spec, str):
        is_path = "." in spec or "/" in spec or (folder is not None and (folder / spec).is_file())
        if spec.strip().lower() in CHANNEL_NAMES or not is_path:
            return named_channel(spec)
        return read_channel(_locate(spec, folder))
    if not isinstance(spec, dict):
        raise AlohaError(f"channel must be a name, a CSV file's path or a table, not {spec!r}.")
    keys = {str(key).lower(): value for key, value in spec.items()}
    if "model" in keys:
        return _modelled(spec, choose("channel model", keys["model"], ("rayleigh", "iid")), slot_seconds)
    if "trace" in keys:
        return trace_from_spec(spec, folder, slot_seconds).channel
    if "file" in keys:
        values = checked_keys(spec, ("file",), ("gains", "decimal"))
        return read_channel(_locate(values["file"], folder), values.get("gains"), values.get("decimal"))
    values = checked_keys(spec, ("gains", "transitions"), ("model", "trace", "file"))
    matrix = number_array("transitions", values["transitions"], 2)
    return Channel(values["gains"], renormalized(matrix, [f"the row of state {i}" for i in range(len(matrix))]))


def trace_from_spec(spec: object, folder: Path | None, slot_seconds: float) -> "TraceFit":
    values = checked_keys(spec, ("trace", "states"), (*READING_KEYS, *FITTING_KEYS))
    return fit_trace(_locate(values["trace"], folder), values, slot_seconds)


def _modelled(spec: dict[str, Any], model: str, slot_seconds: float) -> Channel:
    if model == "rayleigh":
        values = checked_keys(spec, ("model", "doppler_hz", "states"), ("mean_gain",))
        return rayleigh_channel(values["doppler_hz"], slot_seconds, values["states"], values.get("mean_gain", 1.0))
    if any(key.lower() == "gains" for key in spec):
        values = checked_keys(spec, ("model", "gains"), ("probabilities",))
        if "probabilities" not in values:
            return iid_channel(values["gains"])
        distribution = number_array("probabilities", values["probabilities"], 1)
        return iid_channel(values["gains"], renormalized(distribution[None], ["probabilities"])[0])
    values = checked_keys(spec, ("model", "states"), ("mean_gain", "gains"))
    return iid_rayleigh_channel(values["states"], values.get("mean_gain", 1.0))


def _locate(path: object, folder: Path | None) -> Path:
    if folder is None:
        raise AlohaError("A stored scenario must hold its channels' numbers, and may not name a file.")
    if not isinstance(path, str):
        raise AlohaError(f"A file's path must be text in quotes, not {path!r}.")
    return folder / path.replace("\\", "/")


def channel_to_spec(channel: Channel, names: Sequence[str] = PAPER_CHANNELS) -> str | dict[str, Any]:
    for name in names:
        if channel == named_channel(name):
            return name
    return {"gains": channel.gains.tolist(), "transitions": channel.transitions.tolist()}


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
        is_given = "sample_seconds" in keys
        taken = f"sample_seconds is {period:g}" if is_given else f"each was taken for a slot of {period:g} s"
        notice(
            f"{path}: by {trace.clock} the samples are {trace.logged_seconds:g} s apart, but {taken}. If so, set "
            f"sample_seconds = {trace.logged_seconds:g}. If another column tells the time, set `clock`."
        )
    return TraceFit(trace, edges, period, fitted, rescaled(fitted, slot_seconds / period))
