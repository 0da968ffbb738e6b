"""The policy file: tables, networks or a cell in a versioned `.npz` archive without pickle."""

from dataclasses import replace
from typing import Any

import numpy as np

from aloha_env.agents.actors.encoder import Encoder, Lookup, layout_of
from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.interface import SavedPolicy
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import TABLE_FIELDS, Table
from aloha_env.errors import AlohaError, positive_number, real_number, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_from_dict
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support import limits
from aloha_env.support.arrays import Array
from aloha_env.support.files import PathLike, read_bytes, unpack, write_atomically
from aloha_env.version import ENVIRONMENT_VERSION


def policy_to_bytes(policy: SavedPolicy) -> bytes:
    if not getattr(policy, "is_data", False):
        raise AlohaError(
            f"Only tables and networks can be saved, not a {type(policy).__name__}. Make one with `tabulate` or "
            f"`as_policy`."
        )
    return policy.content()


def policy_from_bytes(data: bytes, source: object = "The policy") -> Any:
    header, arrays = unpack(data, "policy", source)
    try:
        if header["environment"] != ENVIRONMENT_VERSION:
            raise AlohaError(f"it is for the environment {header['environment']!r}. Upgrade aloha-env.")
        if not isinstance(header["metadata"], dict):
            raise AlohaError("its metadata must be a JSON object.")
        read = _read_cell if "cell" in header else _read_network if "network" in header else _read_tables
        return read(scenario_from_dict(header["scenario"]), header, arrays)
    except KeyError as error:
        raise AlohaError(f"{source} is not a valid policy: it lacks {error}. Export it again.") from error
    except (AlohaError, TypeError) as error:
        raise AlohaError(f"{source} is not a valid policy: {error}") from error


def _read_tables(scenario: Scenario, header: dict[str, Any], arrays: dict[str, Array]) -> TablePolicy:
    count = whole_number("tables", header["tables"], 1, limits.USERS)
    tables = [Table(*(arrays[f"{name}_{index}"] for name in TABLE_FIELDS)) for index in range(count)]
    return TablePolicy(scenario, tables, arrays["table_of_user"], arrays["initial_memory"], header["metadata"])


def _read_control(arrays: dict[str, Array]) -> PowerControl:
    return PowerControl(arrays["power_scale"].astype(float), arrays.get("power_share"))


def _read_turns(part: dict[str, Any]) -> tuple[bool, TurnRule | None]:
    """Whether a cell or an actor keeps to whole turns, and the rule that it brought from another scenario."""
    rule = part.get("turn_rule")
    if rule is not None:
        agents = whole_number("agents", rule["agents"], 1, limits.USERS)
        rule = TurnRule(bool(rule["by_clock"]), bool(rule["by_acks"]), agents)
    return bool(part.get("whole_turns")), rule


def _read_cell(scenario: Scenario, header: dict[str, Any], arrays: dict[str, Array]) -> SavedPolicy:
    from aloha_env.agents.cells.layout import Layout
    from aloha_env.agents.cells.policy import CellPolicy  # it brings in Numba

    cell = header["cell"]
    layout = Layout(tuple(cell["inputs"]), tuple(cell["outputs"]), cell.get("frame", 0), *_read_turns(cell))
    if (shape := arrays["weights"].shape) != layout.shape:
        raise AlohaError(f"its inputs and outputs need weights of the shape {layout.shape}, not {shape}.")
    return CellPolicy(scenario, layout, arrays["weights"].ravel(), _read_control(arrays), header["metadata"])


def _read_network(scenario: Scenario, header: dict[str, Any], arrays: dict[str, Array]) -> NetworkPolicy:
    network = header["network"]
    wrappers = header["wrappers"]
    sizes = [whole_number("sizes", size, 1) for size in wrappers["sizes"]]

    def lookup(name: str) -> Lookup:
        indices = range(whole_number(name, wrappers[name], 1))
        parts = [(arrays[f"{name}_positions_{i}"], arrays[f"{name}_{i}"].astype(np.float32)) for i in indices]
        return Lookup(sizes, parts)

    encoder = Encoder(
        lookup("features"),
        lookup("choices"),
        [whole_number("branches", size, 1) for size in wrappers["branches"]],
        whole_number("dimensions", wrappers["dimensions"], 0),
        None if wrappers["curve"] is None else positive_number("curve", wrappers["curve"]),
        real_number("peak_power", wrappers["peak_power"], 0),
        bool(wrappers["skip_repeats"]),
        **layout_of(scenario),
        needs_a_packet=bool(wrappers.get("needs_a_packet")),
    )
    if named := wrappers.get("named"):
        from aloha_env.features.tracker import FeatureSet  # it brings in Numba

        encoder = replace(encoder, named=FeatureSet(tuple(named["names"]), named["frame"], *_read_turns(named)))
    graphs = [Graph(arrays[f"graph_{i}"].tobytes()) for i in range(whole_number("graphs", network["graphs"], 1))]
    control = _read_control(arrays)
    users = (arrays["actor_of_user"], arrays["role_of_user"])
    policy = NetworkPolicy(
        scenario, encoder, graphs, network["output"], network["state_size"], *users, control, header["metadata"]
    )
    for graph in graphs:  # so that a bad one is refused now, not after a warm-up
        widths = filter(None, (encoder.features.width, policy.state_size))
        output = graph(*(np.zeros((7, width), np.float32) for width in widths))
        if (output[0] if policy.state_size else output).size != 7 * encoder.output_width(policy.output):
            raise AlohaError("a graph's output does not fit the actions.")
    return policy


def save_policy(policy: SavedPolicy, path: PathLike) -> None:
    write_atomically(path, policy_to_bytes(policy))


def load_policy(path: PathLike) -> Any:
    """Read a `TablePolicy`, `NetworkPolicy` or `CellPolicy`. The file is untrusted data: no code in it can run."""
    return policy_from_bytes(read_bytes(path, limits.POLICY_FILE_BYTES), path)
