"""The `channel` value of a scenario file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aloha_env.channels.channel import CHANNEL_NAMES, PAPER_CHANNELS, Channel, named_channel, number_array
from aloha_env.channels.fading import iid_channel, iid_rayleigh_channel, rayleigh_channel
from aloha_env.channels.table_files import read_channel, renormalized
from aloha_env.channels.trace_channels import FITTING_KEYS, READING_KEYS, TraceFit, fit_trace
from aloha_env.errors import AlohaError, choose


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


def trace_from_spec(spec: object, folder: Path | None, slot_seconds: float) -> TraceFit:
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
