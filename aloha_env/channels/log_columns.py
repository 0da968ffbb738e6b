"""Whole columns of a signal log, read in chunks by pandas: its readings, its clock, and any that tell links apart."""

import io
import json
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from pandas.tseries.api import guess_datetime_format

from aloha_env.channels import labels
from aloha_env.channels.log_layout import Layout, cell_of, is_reading, without_unit
from aloha_env.errors import AlohaError, notice
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.spreadsheet import is_number, to_number

READING, DECLARED_GAP, GAP, UNREADABLE, OTHER_SENDER, EMPTY_LINE = range(6)
_CELLS_AT_ONCE = 2**20
_TIME_FORMATS = ("ISO8601", "%Y.%m.%d_%H.%M.%S", "%H:%M:%S", "%H:%M:%S.%f")
_TIME_UNITS = {"ms|millis\\w*|msec": 1e-3, "[uµμ]s|micros\\w*": 1e-6, "ns|nanos\\w*": 1e-9, "min(utes)?": 60.0}
_ROWS_FOR_A_VALUE = 5
_CLEARLY = 5  # standard errors
_TAKING_TURNS = 0.1  # the share of rows that follow one of another link
_LEAST_SHARE = 0.1  # of the signal's variance


class Columns(NamedTuple):
    values: FloatArray
    status: Array
    seconds: FloatArray | None


def read_columns(
    data: bytes,
    layout: Layout,
    column: int,
    missing: Sequence[Any],
    where: Mapping[int, Sequence[Any]],
    clock: int | None,
) -> Columns:
    """`data` holds the lines of samples alone."""
    rows = data.count(b"\n")
    values = np.empty(rows)
    status = np.empty(rows, np.uint8)
    seconds = None if clock is None else np.empty(rows)
    done = 0
    numbers = [to_number(str(each)) for each in missing if is_number(str(each))]
    texts = {str(each).strip().lower() for each in missing}
    for chunk in chunks(data, layout, column, where, clock):
        span = slice(done, done + len(chunk))
        done = done + len(chunk)
        values[span], status[span] = _readings(chunk[column], texts, layout.names[column])
        status[span][np.isin(values[span], numbers)] = DECLARED_GAP
        for position, wanted in where.items():
            status[span][~_matches(chunk[position], wanted)] = OTHER_SENDER
        if seconds is not None and clock is not None:
            seconds[span] = _seconds(chunk[clock], layout, clock)
    if done != rows:
        raise AlohaError(
            f"{layout.sheet.path} has a quoted cell that spans lines. Remove its line breaks, or check the quotes."
        )
    if not ("" in texts and len(layout.filled) == 1):
        status[_empty_lines(data)] = EMPTY_LINE
    return Columns(values, status, seconds)


def _empty_lines(data: bytes) -> Array | list[int]:
    starts = [found.end() for found in re.finditer(rb'\n(?=[ \t,;|"]*\n)', data)]
    return np.searchsorted(np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), starts) if starts else []


def chunks(data: bytes, layout: Layout, column: int, texts: Collection[int], clock: int | None = None) -> Iterator[Any]:
    """Tables of the signal's `column`, of the `clock`, and of other columns as `texts`."""
    width = len(layout.names)
    spaced = layout.delimiter == " "
    commas = any("," in cell_of(row, column) for row in layout.sheet.rows)
    # A first line of full width keeps pandas from judging the width by a short one.
    source = io.BytesIO(layout.delimiter.join(["0"] * width).encode() + b"\n" + data)
    options: dict[str, Any] = {
        "sep": r"\s+" if spaced else layout.delimiter,
        "names": range(width),
        "usecols": sorted({column, *texts, *([] if clock is None else [clock])}),
        "dtype": dict.fromkeys({*texts} - {column}, str),
        "decimal": "," if commas and layout.delimiter != "," else ".",
        "chunksize": max(_CELLS_AT_ONCE // width, 1000),
    }
    plain = {"header": 0, "index_col": False, "skip_blank_lines": False, "low_memory": False}
    try:
        with warnings.catch_warnings(action="ignore", category=pandas.errors.ParserWarning):
            yield from pandas.read_csv(source, na_filter=False, skipinitialspace=not spaced, **plain, **options)
    except pandas.errors.ParserError as error:
        raise AlohaError(f"{layout.sheet.path} cannot be split into cells: {error} Check its quotes.") from error


def as_typed(cell: str) -> str:
    """For advice: text that stands for the cell, both in TOML and in a shell."""
    shown = repr(cell[:40])[1:-1]
    return f"'{shown}'" if {*shown} & {*'\\"$'} else f'"{shown}"'


def _spellings(cell: str) -> set[str]:
    return {cell.lower(), as_typed(cell)[1:-1].lower()}


def _distinct(cells: Any) -> tuple[Array, list[str]]:
    codes, uniques = pandas.factorize(cells, use_na_sentinel=False)
    return codes, ["" if cell != cell else str(cell).strip().strip('"') for cell in uniques.tolist()]


def _readings(cells: Any, declared: set[str], name: str) -> tuple[Any, Any]:
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(np.float64)
        otherwise = DECLARED_GAP if declared & {"inf", "-inf", "nan"} else GAP
        return values, np.where(np.isfinite(values), READING, otherwise)
    codes, uniques = _distinct(cells)
    values = pandas.to_numeric(np.array(uniques, object), errors="coerce").astype(float)
    status = np.zeros(len(uniques), np.uint8)
    for index in np.flatnonzero(~np.isfinite(values)):
        if is_reading(cell := uniques[index]):
            values[index] = to_number(without_unit(cell))
        elif declared & _spellings(cell):
            status[index] = DECLARED_GAP
        else:  # a repeated header joins two logs
            status[index] = GAP if labels.GAP.fullmatch(cell) or cell == name else UNREADABLE
    return values[codes], status[codes]


def _matches(cells: Any, wanted: Sequence[Any]) -> Array:
    codes, uniques = _distinct(cells)
    uniques = [cell.removesuffix(":") for cell in uniques]
    texts = {str(each).strip().lower().removesuffix(":") for each in wanted}
    numbers = {float(each) for each in wanted if isinstance(each, int | float)}
    is_wanted = [bool(texts & _spellings(cell)) or (is_number(cell) and to_number(cell) in numbers) for cell in uniques]
    return np.array(is_wanted)[codes]


def json_as_csv(text: str, path: object) -> str:
    """Each object becomes one row, under a header of the keys. Nested keys are joined by dots.

    Where the signal lies in a list, as with an item for each gateway, each item becomes a row.
    """
    try:
        has_lines = re.search(r"}[ \t]*\n\s*{", text) is not None
        document = [json.loads(line) for line in text.split("\n") if line.strip()] if has_lines else json.loads(text)
        arrays = [each for each in document.values() if isinstance(each, list)] if isinstance(document, dict) else []
        table = pandas.json_normalize(max(arrays, key=len, default=document))
        for key in table.columns[table.dtypes == "object"]:
            if any(map(_lists_signals, table[key])):
                table = table.explode(key, ignore_index=True)
                items = pandas.json_normalize([item if isinstance(item, dict) else {} for item in table.pop(key)])
                table = pandas.concat([table, items.add_prefix(f"{key}.")], axis=1)
                break
    except (ValueError, TypeError, RecursionError) as error:
        raise AlohaError(f"{path} must hold JSON objects, in an array or one on each line: {error}.") from error
    return str(table.to_csv(index=False, lineterminator="\n"))


def _lists_signals(cell: Any) -> bool:
    items = cell if isinstance(cell, list) else []
    return any(isinstance(item, dict) and any(map(labels.SIGNAL.search, item)) for item in items)


def rising_column(layout: Layout, signal: int) -> int | None:
    """The first that has no name, and whose numbers rise as a clock's do. A coarse one stands still at times."""
    for column in layout.filled:
        cells = [cell_of(row, column) for row in layout.sheet.rows]
        if column != signal and not layout.names[column] and all(map(is_number, cells)):
            steps = np.diff([*map(to_number, cells)])
            if (steps >= 0).all() and 20 * np.count_nonzero(steps) > len(steps):
                return column
    return None


def time_column(layout: Layout, signal: int) -> int | None:
    """Of the columns named like a time, the one that changes most often. Dates that move on come before a counter."""

    def merit(column: int) -> tuple[bool, int]:
        distinct = len({cell_of(row, column) for row in layout.sheet.rows})
        return 2 * distinct > len(layout.sheet.rows) and _time_format(layout, column) is not None, distinct

    named = (i for i in layout.filled if i != signal and labels.TIME.search(layout.names[i]))
    return max(named, key=merit, default=None)


def _parsed(cells: Any, style: str) -> Array:
    times = pandas.to_datetime(pandas.Series(cells), format=style, errors="coerce", utc=True)
    return (times - pandas.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def _time_format(layout: Layout, clock: int) -> str | None:
    """The one that reads most cells. If day and month can change places, the one in which time runs most evenly."""
    cells = [cell_of(row, clock) for row in layout.sheet.rows]
    if is_number(example := cells[len(cells) // 3]):
        return None
    with warnings.catch_warnings(action="ignore"):
        styles = filter(None, (*_TIME_FORMATS, *(guess_datetime_format(example, first) for first in (False, True))))
        times = {style: _parsed(cells, style) for style in styles if np.isfinite(_parsed([example], style)[0])}
    return min(times, key=lambda s: (np.isnan(times[s]).sum(), np.nansum(np.abs(np.diff(times[s])))), default=None)


def _seconds(cells: Any, layout: Layout, clock: int) -> Array:
    """NaN where a time cannot be read. A number is in seconds, unless its name or its size says otherwise."""
    if style := _time_format(layout, clock):
        return _parsed(cells, style)
    first = [to_number(cell) for row in layout.sheet.rows[:50] if is_number(cell := cell_of(row, clock))] or [0.0]
    name = layout.names[clock]
    step = float(np.median(np.abs(np.diff(first)))) if first[1:] else 0.0
    named = (scale for unit, scale in _TIME_UNITS.items() if re.search(rf"(?i)(?<![a-z])({unit})(?![a-z])", name))
    since_1970 = next((scale for scale in (1e-3, 1e-6, 1e-9) if 9e8 < first[-1] * scale < 5e9), 1.0)
    # A spreadsheet counts days since 1900. Its steps are tiny, or whole seconds that are no round number of days.
    is_odd = abs(step * 86_400 - round(step * 86_400)) < 0.1 and abs(step * 1e4 - round(step * 1e4)) > 0.05
    in_days = 36_000 < first[-1] < 55_000 and 0 < step < 1 and (step < 5e-4 or is_odd)
    values, status = _readings(cells, set(), "")
    return np.where(status == READING, values, np.nan) * next(named, 86_400 if in_days else since_1970)


def check_links(data: bytes, layout: Layout, signal: int, readings: FloatArray, settled: Collection[Any]) -> None:
    """Refuse links that take turns, and name those that follow each other. `readings` is NaN for unused rows.

    A measurement moves slowly. So numbers that come in stretches are no links, unless their column's name says so.
    """
    is_used = ~np.isnan(readings)
    columns = [column for column in layout.filled if column not in settled and _may_name_links(layout, column)]
    tables = [chunk[columns].astype("category") for chunk in chunks(data, layout, signal, columns)] if columns else []
    for column in columns:
        name = layout.names[column]
        cells = pandas.api.types.union_categoricals([table[column] for table in tables])
        groups, values = pandas.factorize(cells[is_used], use_na_sentinel=False)
        texts = sorted(text for text in (str(value).strip() for value in values) if not labels.GAP.fullmatch(text))
        if not 1 < len(texts) <= len(groups) / _ROWS_FOR_A_VALUE:
            continue
        repeats = _repeats(groups)
        are_words = not all(map(is_reading, texts))
        differ = _means_differ(groups, readings[is_used]) and (are_words or repeats < _CLEARLY)
        if differ or labels.SENDER.search(name) or (are_words and repeats < -_CLEARLY):
            listed = ", ".join(repr(text[:40]) for text in texts[:5]) + ", ..." * (len(texts) > 5)
            key = name if name.isascii() and name.isidentifier() else as_typed(name or str(column + 1))
            finding = (
                f"{layout.sheet.path}: {layout.describe(column)} has {len(texts):,} values, so this may be several "
                f"links: {listed}. To keep one, set where = {{ {key} = {as_typed(texts[0])} }}."
            )
            if np.mean(groups[1:] != groups[:-1]) > _TAKING_TURNS:
                raise AlohaError(f"{finding} If they are one link, list all values there.")
            notice(finding)


def _may_name_links(layout: Layout, column: int) -> bool:
    """It tells neither the time nor the signal's quality, and the ends of the log repeat its values."""
    patterns = (labels.TIME, labels.SIGNAL, labels.DECIBELS, labels.QUALITY)
    is_measured = any(pattern.search(layout.names[column]) for pattern in patterns)
    return not is_measured and 2 * len({cell_of(row, column) for row in layout.sheet.rows}) <= len(layout.sheet.rows)


def _means_differ(groups: IntArray, readings: FloatArray) -> bool:
    means = np.bincount(groups, readings) / np.bincount(groups)
    by_chance = (len(means) + _CLEARLY * np.sqrt(2 * len(means))) / len(groups)
    return bool(means[groups].var() > max(by_chance, _LEAST_SHARE) * readings.var())


def _repeats(groups: IntArray) -> float:
    """By how many standard errors a row has the value of the row before more often than by chance."""
    by_chance = np.square(np.bincount(groups) / len(groups)).sum()
    return float((np.mean(groups[1:] == groups[:-1]) - by_chance) / np.sqrt(by_chance * (1 - by_chance) / len(groups)))
