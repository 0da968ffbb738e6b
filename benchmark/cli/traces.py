"""`aloha-env trace`."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import print_json, print_table, say, working
from aloha_env.channels.specs import trace_from_spec
from aloha_env.errors import AlohaError, positive_number
from aloha_env.scenarios.toml_files import read_toml
from aloha_env.support.files import make_folder
from aloha_env.support.spreadsheet import is_number


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = [key if key.isascii() and key.isidentifier() else json.dumps(key) for key in value]
        return (
            "{ " + ", ".join(f"{key} = {_as_toml(part)}" for key, part in zip(keys, value.values(), strict=True)) + " }"
        )
    return json.dumps(value, ensure_ascii=False)


def _in_scenario(path: Path) -> tuple[list[Any], float]:
    def lowered(table: Any) -> dict[str, Any]:
        return {key.lower(): value for key, value in table.items()} if isinstance(table, dict) else {}

    document = lowered(read_toml(path))
    groups = document["users"] if isinstance(document.get("users"), list) else []
    specs = [spec for group in groups if "trace" in (spec := lowered(lowered(group).get("channel")))]
    if not specs:
        raise AlohaError(f"No channel in {path} has a `trace`. Name a log, or a scenario that uses one.")
    return specs, document.get("slot_seconds", 0.001)


def trace(
    file: Annotated[Path | None, Argument(help="A signal log, or a scenario file whose channels use some.")] = None,
    scenario: Annotated[Path | None, Option(help="The same as the argument.")] = None,
    states: Annotated[int | None, Option(help="Channel states. Default: 4.")] = None,
    column: Annotated[str | None, Option(help="A name, or a position from 1.")] = None,
    unit: Annotated[str | None, Option(help="linear, db, dbm or loss_db.")] = None,
    missing: Annotated[list[str] | None, Option(help="A marker of a gap. Repeatable.")] = None,
    where: Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only such rows. Repeatable.")] = None,
    sample_seconds: Annotated[float | None, Option(help="The time between samples. Default: one slot.")] = None,
    noise_dbm: Annotated[float | None, Option(help="The receiver's noise, to which readings are referred.")] = None,
    mean_gain: Annotated[float | None, Option(help="Scale the gains to this mean.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is unclear.")] = None,
    slot_seconds: Annotated[float | None, Option(help="The slot's length. Default: 0.001.")] = None,
    out: Annotated[Path, Option(help="The folder for trace.png.")] = Path("."),
    as_json: options.Json = False,
    clock: Annotated[str | None, Option(help="The column that tells the time: a name, or a position from 1.")] = None,
    valid: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Readings outside this range are gaps.")
    ] = None,
) -> None:
    """Show how a measured signal log is read, and draw how well a Markov chain fits it."""
    with working():
        from aloha_env.benchmark.figures.trace_report import trace_report
        from aloha_env.support.plotting import save_figure

        if (path := file or scenario) is None:
            raise AlohaError("Name a signal log or a scenario file.")
        filters: dict[str, list[str]] = {}
        for key, equals, value in (each.partition("=") for each in where or ()):
            if not equals:
                raise AlohaError(f"--where takes COLUMN=VALUE, such as device=A, not {key!r}.")
            filters.setdefault(key, []).append(value)
        markers = [float(each) if is_number(each) and not {*",%"} & {*each} else each for each in missing or ()]
        given = {
            "states": states,
            "column": column,
            "unit": unit,
            "missing": markers or None,
            "where": {key: values[0] if len(values) == 1 else values for key, values in filters.items()} or None,
            "sample_seconds": sample_seconds,
            "noise_dbm": noise_dbm,
            "mean_gain": mean_gain,
            "decimal": decimal,
            "clock": clock,
            "valid": valid and list(valid),
        }
        specs, slot = (
            _in_scenario(path) if path.suffix.lower() == ".toml" else ([{"trace": path.name, "states": 4}], 0.001)
        )
        specs = [{**spec, **{key: value for key, value in given.items() if value is not None}} for spec in specs]
        slot = positive_number("slot_seconds", slot if slot_seconds is None else slot_seconds)
        folder = make_folder(out)
        reports = []
        for number, spec in enumerate(specs, 1):
            document, figure = trace_report(str(spec["trace"]), trace_from_spec(spec, path.parent, slot))
            picture = folder / ("trace.png" if len(specs) == 1 else f"trace-{number}.png")
            save_figure(figure, picture)
            reports.append({**document, "figure": str(picture)})
    if as_json:
        return print_json("trace", {"traces": reports})
    for spec, report in zip(specs, reports, strict=True):
        skipped = ", ".join(f"{count:,} {reason}" for reason, count in report["samples_skipped"].items() if count)
        say(f"{report['trace']}: {report['assumed']}")
        say(f"Used {report['samples_used']:,} samples with {report['gaps']:,} gap(s). Skipped: {skipped or 'none'}.")
        rows = [
            [
                str(state),
                f"{gain:.3g}",
                f"{10 * math.log10(gain):.1f}",
                f"{share:.1%}",
                f"{1 / max(1 - row[state], 1e-300):.3g}",
            ]
            for state, (gain, share, row) in enumerate(
                zip(report["gains"], report["stationary"], report["transitions"], strict=True)
            )
        ]
        print_table("States", ["state", "gain", "dB", "share", "mean stay (slots)"], rows)
        say(f"Saved {report['figure']}. In a scenario file beside the log: channel = {_as_toml(spec)}")
