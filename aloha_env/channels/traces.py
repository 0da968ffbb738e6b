"""One channel's readings from a measured signal log, with a notice for all that is doubtful."""

import io
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aloha_env.channels import labels, log_layout
from aloha_env.errors import AlohaError, choose, notice, real_number
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.files import PathLike
from aloha_env.support.spreadsheet import Row, Sheet, check_decimal_marks, split_lines, tidy_text, without_comments

UNITS = ("linear", "db", "dbm", "loss_db")
_MARKER_DISTANCE_DB = 30
_LONGEST_FOOTER = 20


@dataclass(frozen=True, eq=False)
class Trace:
    samples: FloatArray
    """As logged, with NaN at each gap."""
    unit: str
    column: str
    skipped: dict[str, int]
    """How many lines were left out, by reason."""
    gaps: int
    logged_seconds: float | None
    """The usual time between samples, if a column tells it."""
    clock: str | None = None
    """That column."""


def load_trace(
    path: PathLike,
    unit: str | None = None,
    column: str | int | None = None,
    decimal: str | None = None,
    missing: Any = (),
    where: Mapping[str, Any] | None = None,
    clock: str | int | None = None,
    valid: Sequence[float] | None = None,
) -> Trace:
    """`column` and `clock` are names or positions from 1. `where` picks rows.

    Gaps are the markers in `missing`, and the readings outside the range `valid`.
    """
    from aloha_env.channels import log_columns as cells  # it brings in pandas

    missing = _listed("missing", missing)
    if not isinstance(where or {}, Mapping):
        raise AlohaError(f'where must be a table, such as {{ device = "A" }}, not {where!r}.')
    text = tidy_text(path)
    text = log_layout.one_line_each(cells.json_as_csv(text, path) if re.match(r'\s*\[?\s*{\s*"', text) else text)
    layout = log_layout.find_layout(path, log_layout.edge_lines(text), decimal)
    position = layout.signal_column(column)
    first = layout.sheet.rows[0].line
    filters = {layout.named("where", key): _listed("where", value) for key, value in (where or {}).items()}
    unit = _unit(layout, position, unit)
    footer = _footer(layout, position, missing)
    body = layout.sheet.rows[: len(layout.sheet.rows) - len(footer)]
    _check_rows(layout, body, position, decimal)
    data = _lines(without_comments(text), first, body[-1].line)
    del text
    timed_by = cells.time_column(layout, position) if clock is None else layout.named("clock", clock)
    is_a_guess = timed_by is None
    timed_by = cells.rising_column(layout, position) if is_a_guess else timed_by
    values, status, seconds = cells.read_columns(data, layout, position, missing, filters, timed_by)
    if clock is not None and seconds is not None and np.isnan(seconds).all():
        raise AlohaError(f"{path}: the clock {clock!r} holds no times. Name another column.")
    if valid is not None:
        low, high = _checked_range(valid)
        status[(status == cells.READING) & ((values < low) | (values > high))] = cells.DECLARED_GAP

    def line_of(mask: Array) -> Row:
        line = first + int(mask.argmax())
        content = next(itertools.islice(io.BytesIO(data), line - first, None)).decode()[:-1]
        is_empty = not content.strip(' \t,;|"')
        return Row(line, []) if is_empty else split_lines(path, [Row(line, [content])], layout.delimiter)[0]

    if (status == cells.UNREADABLE).any():
        row = line_of(status == cells.UNREADABLE)
        found = log_layout.cell_of(row, position)
        raise layout.sheet.error(
            row,
            f"{found[:40]!r} is not a number (column {position + 1}). Mend the line, or if that marks a gap, set "
            f"missing = [{cells.as_typed(found)}].",
        )
    if not (status == cells.READING).any():
        others = {layout.names[i]: sorted({log_layout.cell_of(row, i) for row in body})[:10] for i in filters}
        raise AlohaError(
            f"{path}: {layout.describe(position)} has no readings"
            + (f" that match `where`. The log has {others}." if filters else ".")
        )
    values[status != cells.READING] = np.nan
    _check_values(layout, values, unit, first)
    counts = [int(np.count_nonzero(status == kind)) for kind in range(6)]
    if counts[cells.GAP]:
        row = line_of(status == cells.GAP)
        notice(
            f"{path}: {counts[cells.GAP]:,} reading(s) are missing, the first on line {row.line}. No transition is "
            f"counted across them. Confirm that with missing = [{cells.as_typed(log_layout.cell_of(row, position))}]."
        )
    if len(layout.filled) == 1 and 0 < 4 * counts[cells.EMPTY_LINE] < len(values) and b"\n\n" in data:
        line = first + int((status == cells.EMPTY_LINE).argmax())
        notice(
            f"{path}: skipped {counts[cells.EMPTY_LINE]:,} line(s) without a reading, from line {line}. If they are "
            f'gaps, set missing = [""].'
        )
    if footer:
        notice(
            f"{path}: left out the {len(footer)} line(s) from line {footer[0].line} on, which look like a footer. "
            f"Remove them to be sure."
        )
    cells.check_links(data, layout, position, values, {position, timed_by, *filters})
    if counts[cells.OTHER_SENDER] or counts[cells.EMPTY_LINE]:
        kept = status < cells.OTHER_SENDER
        values = values[kept]
        seconds = None if seconds is None else seconds[kept]
    values, period, pauses = _cut_at_pauses(*_in_order_of_time(values, seconds))
    period = None if is_a_guess and not pauses else period  # it may only count the rows
    timer = layout.describe(timed_by) if period and timed_by is not None else None
    if pauses:
        notice(
            f"{path}: the time jumps {pauses:,} time(s) from its usual step of {period:g} s, by {timer}. No "
            f"transition is counted across those. If another column tells the time, set `clock`."
        )
    reasons = {
        "missing": counts[cells.GAP] + counts[cells.DECLARED_GAP],
        "not matching where": counts[cells.OTHER_SENDER],
        "empty": counts[cells.EMPTY_LINE],
        "footer": len(footer),
    }
    holes = np.isnan(values)
    gaps = int(np.count_nonzero(holes[1:] & ~holes[:-1]))
    return Trace(values, unit, layout.names[position] or f"column {position + 1}", reasons, gaps, period, timer)


def _listed(key: str, values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, list | tuple) else [values]
    if not all(isinstance(value, str | int | float) for value in listed):
        raise AlohaError(f"{key} takes numbers and text, not {values!r}.")
    return listed


def _checked_range(valid: Any) -> tuple[float, float]:
    if not isinstance(valid, list | tuple) or len(valid) != 2:
        raise AlohaError(f"valid must be the lowest and the highest true reading, such as [-200, 0], not {valid!r}.")
    low = real_number("The start of valid", valid[0])
    return low, real_number("The end of valid", valid[1], low)


def _lines(text: str, first: int, last: int) -> bytes:
    """Both are near an end of the text, so there is no need for an index."""
    start = 0
    end = len(text)
    for _ in range(first - 1):
        start = text.index("\n", start) + 1
    for _ in range(text.count("\n") + 1 - last):
        end = text.rindex("\n", 0, end)
    return text[start:end].encode() + b"\n"


def _unit(layout: log_layout.Layout, position: int, given: str | None) -> str:
    label = layout.names[position]
    cells = [log_layout.cell_of(row, position) for row in layout.sheet.rows]
    suffixes = (cell[len(log_layout.without_unit(cell)) :] for cell in cells)
    suffix = next(filter(None, suffixes), "")
    told = "db" if labels.DECIBELS.search(label) or suffix else "linear" if labels.LINEAR.search(label) else None
    has_negatives = any(log_layout.is_reading(cell) and cell[0] == "-" for cell in cells)
    if given is not None:
        unit = choose("unit", given, UNITS)
        if not told or layout.commented or (told == "linear") == (unit == "linear"):
            return unit
        doubt = f"the column is named {label!r}, but unit is {unit!r}. Correct one of them."
    elif labels.LOSS.search(label) and not has_negatives:
        doubt = f'{label!r} sounds like a loss. If more is worse, set unit = "loss_db", and otherwise unit = "db".'
    elif told or (labels.SIGNAL.search(label) and has_negatives):
        return "dbm" if re.search(r"(?i)dbm", label + suffix) else told or "db"
    else:
        doubt = 'nothing says whether the gains are in dB. Set unit = "db" or unit = "linear".'
    raise layout.sheet.error(layout.header, doubt)


def _footer(layout: log_layout.Layout, position: int, missing: Sequence[Any]) -> list[Row]:
    """The last rows, from the first on that is no sample and after which none looks like the samples before."""
    rows = layout.sheet.rows
    declared = {str(each).lower() for each in missing}
    count = 0
    while count < min(_LONGEST_FOOTER, len(rows) // 2):
        row = rows[-1 - count]
        cell = log_layout.cell_of(row, position)
        label = next(filter(None, row.cells))
        is_gap = len(row.cells) > position and (labels.GAP.fullmatch(cell) or cell.lower() in declared)
        is_a_summary = labels.SUMMARY.match(label) and not labels.SUMMARY.match(rows[0].cells[0])
        if not is_a_summary and (log_layout.is_reading(cell) or is_gap or log_layout.is_reading(label)):
            break
        count += 1
    return rows[len(rows) - count :]


def _check_rows(layout: log_layout.Layout, body: list[Row], position: int, decimal: str | None) -> None:
    own = [Row(row.line, [log_layout.without_unit(log_layout.cell_of(row, position))]) for row in body]
    check_decimal_marks(Sheet(layout.sheet.path, own), layout.delimiter, decimal)
    for row in body:  # a note may hold the delimiter, but a further number means that the cells have shifted
        has_a_further_number = any(map(log_layout.is_reading, row.cells[len(layout.names) :]))
        if has_a_further_number and all(map(log_layout.is_reading, filter(None, row.cells[position:]))):
            raise layout.sheet.error(row, "this row has more cells than the others. Check its separators.")


def _check_values(layout: log_layout.Layout, values: FloatArray, unit: str, first: int) -> None:
    """Look for markers: up to three values at either end that lie far from all the others."""

    def row_of(value: float) -> Row:
        return Row(first + int((values == value).argmax()), [])

    if unit == "linear":
        if (low := float(np.nanmin(values))) < 0:
            cause = f'a linear gain is negative. Is the unit "db"? If it marks a gap, set missing = [{low:.12g}].'
            raise layout.sheet.error(row_of(low), cause)
        return
    markers: list[float] = []
    for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
        ends = [float(extreme.reduce(values))]
        for _ in range(4):
            further_in = sign * values < sign * ends[-1]
            ends.append(float(extreme.reduce(values, where=further_in, initial=np.nan)))
        far = [i for i in range(3) if abs(ends[i] - ends[i + 1]) > _MARKER_DISTANCE_DB and np.isfinite(ends[i + 2])]
        markers += [end for end in ends[: far[-1] + 1] if end == round(end) or abs(end) > 300] if far else []
    if markers:
        listed = ", ".join(f"{marker:.12g}" for marker in markers)
        advice = f'lies far from the other readings. If it means "no signal", set missing = [{listed}].'
        doubt = layout.sheet.error(row_of(markers[0]), f"{markers[0]:.12g} {advice}")
        if max(map(abs, markers)) > 300:
            raise doubt
        notice(str(doubt))
    strong = np.flatnonzero(values > 0) if unit == "dbm" else np.empty(0, int)
    if not np.isin(values[strong], markers).all():
        listed = ", ".join(f"{values[index]:g} on line {first + index}" for index in strong[:8])
        notice(
            f"{layout.sheet.path}: {len(strong):,} reading(s) lie above 0 dBm, which a receiver hardly ever sees: "
            f"{listed}{', ...' * (len(strong) > 8)}. If they are glitches, set valid = [-200, 0]."
        )


def _in_order_of_time(values: FloatArray, seconds: FloatArray | None) -> tuple[FloatArray, FloatArray | None]:
    """Rows may come newest first, or a few out of turn. Stretches that overlap, as after a restart, stay apart."""
    if seconds is None or not (backwards := np.count_nonzero(seconds[1:] < seconds[:-1])):
        return values, seconds
    if backwards > np.count_nonzero(seconds[1:] > seconds[:-1]):
        values = values[::-1]
        seconds = seconds[::-1]
    order = np.argsort(seconds, kind="stable")
    usual = np.median(np.diff(seconds))
    return (values[order], seconds[order]) if np.diff(seconds[order]).min() > usual / 2 else (values, seconds)


def _beat(steps: FloatArray) -> float | None:
    """The sender's period, if most of its samples were lost. Steps are then whole multiples of it, and 1 is usual."""
    shortest = np.median(steps[steps < 1.5 * np.quantile(steps, 0.05)])
    multiples = np.round(steps / shortest)
    are_whole = np.mean(np.abs(steps / shortest - multiples) < 0.25) > 0.85
    counts = np.bincount(multiples.clip(0, 100).astype(int), minlength=4)
    are_mostly_lost = 2 * counts[1] < 1.2 * len(steps) and counts[3:].sum() > 0.1 * len(steps)
    if not (are_whole and are_mostly_lost and counts[1] > 0.7 * counts[:100].max()):
        return None
    return float(steps[multiples < 20].sum() / multiples[multiples < 20].sum())


def _cut_at_pauses(values: FloatArray, seconds: FloatArray | None) -> tuple[FloatArray, float | None, int]:
    """Put a gap wherever time runs backwards, or on for over one and a half of its usual steps."""
    steps = np.diff(seconds) if seconds is not None else np.empty(0)
    if not (steps > 0).any():
        return values, None, 0
    usual = np.median(steps[:1_000_000])
    is_a_repeat = (steps > 0) & (steps < np.nanmedian(steps[:1_000_000]) / 50)  # of a packet, which is no further beat
    forward = steps[(steps > 0) & ~is_a_repeat][:1_000_000]
    beat = _beat(forward)
    is_cut_to_seconds = (steps == 0).any() and not (forward % 1).any()  # so that a step may be one too long
    pauses = (steps > 1.5 * (beat or np.median(forward)) + is_cut_to_seconds) | (steps < 0)
    if not beat and usual > 0:  # a time that is a little early makes one step short and the next long
        shorter = np.fmin(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        pauses &= (steps < 0) | (shorter < 0) | (steps + shorter > 2.5 * usual)
    beats = np.count_nonzero(~pauses & ~is_a_repeat & (steps >= 0))  # a coarse clock stands still for several samples
    last_seconds = (pauses.sum() + 1) * (is_cut_to_seconds and usual == 0)  # and each stretch fills its last second
    period = float(f"{beat or (np.nansum(steps[~pauses]) + last_seconds) / (beats + last_seconds):.4g}")
    return np.insert(values, np.flatnonzero(pauses) + 1, np.nan) if pauses.any() else values, period, int(pauses.sum())
