"""Transition tables in CSV files."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.channels.channel import Channel, check_states, number_array
from aloha_env.channels.labels import DECIBELS, GAIN, LINEAR
from aloha_env.errors import AlohaError, notice
from aloha_env.support.arrays import FloatArray
from aloha_env.support.files import PathLike
from aloha_env.support.spreadsheet import Row, Sheet, is_number, read_sheet

_ROUNDING = 0.02 + 1e-9
_NOTES = re.compile(r"notes?|comments?|remarks?|description", re.IGNORECASE)


def renormalized(matrix: FloatArray, row_names: Sequence[str]) -> FloatArray:
    """Rescale rows that rounding left within 0.02 of summing to 1, with a notice. Refuse the others."""
    sums = matrix.sum(axis=1)
    for name, row, total in zip(row_names, matrix, sums, strict=True):
        if row.min() < 0 or abs(total - 1) > _ROUNDING:
            fault = "has a negative entry" if row.min() < 0 else f"sums to {total:.6g}"
            raise AlohaError(
                f"The table is not stochastic: {name} {fault}. Each row must hold the probabilities "
                "of the next state, which sum to 1."
            )
    rounded = np.abs(sums - 1) > 1e-9
    if rounded.any():
        first = int(rounded.argmax())
        notice(f"Rescaled {rounded.sum()} rounded row(s) to sum to 1: {row_names[first]} sums to {sums[first]:.6g}.")
    return np.where(rounded[:, None], matrix / sums[:, None], matrix)


def read_channel(path: PathLike, gains: ArrayLike | None = None, decimal: str | None = None) -> Channel:
    """A channel from a table of transitions.

    The gains stand in a row above the table or in a column to its left, or are given as `gains`.
    """
    sheet = _without_notes(read_sheet(path, decimal))
    last = sheet.rows[-1]
    start = next((i for i, row in enumerate(sheet.rows) if _is_data(row, last)), None)
    if start is None:
        raise sheet.error(last, "found no rows of numbers. Separate cells by commas, semicolons or tabs.")
    body = sheet.rows[start:]
    header = sheet.rows[start - 1] if start else Row(0, [])
    check_states(len(body) - 2 if len(body) > 2 else 1)
    states = _count_states(sheet, body)
    above = body[:-states]
    table = body[-states:]
    left = len(last.cells) - states
    matrix = np.array([[sheet.number(row, left + j) for j in range(states)] for row in table])
    transitions = renormalized(matrix, [f"{path}, line {row.line}" for row in table])
    found = _find_gains(sheet, header, above, table)
    if gains is not None:
        given = number_array("gains", gains, 1)
        if found is not None and (found.shape != given.shape or not np.allclose(found, given)):
            raise sheet.error(body[0], "the file's gains differ from `gains` in the scenario. Keep one of them.")
        found = given
    if found is None:
        raise sheet.error(
            body[0],
            "found no gains (0, 1, 2... and 1, 2, 3... count as labels unless they are named `gain`). Add a "
            'row or a column named `gain`, or write channel = { file = "...", gains = [...] }.',
        )
    try:
        return Channel(found, transitions)
    except AlohaError as error:
        raise sheet.error(body[0], str(error)) from error


def _without_notes(sheet: Sheet) -> Sheet:
    """Drop columns that are named as notes, and text to the right of the last column of numbers."""
    headers = [row.cells for row in sheet.rows[:9] if len(row.cells) > 1]
    named = {i for cells in headers for i, cell in enumerate(cells) if i and _NOTES.fullmatch(cell)}
    numeric = [[i for i, cell in enumerate(row.cells) if is_number(cell) and i not in named] for row in sheet.rows]
    width = 1 + max((columns[-1] for columns in numeric if len(columns) > 1), default=10**9)
    rows = []
    for row, columns in zip(sheet.rows, numeric, strict=True):
        if len(columns) > 1 and any(DECIBELS.fullmatch(cell) for cell in row.cells[width:]):
            raise sheet.error(row, "this line ends in a unit. Name the gains `gain_db` instead.")
        cells = [cell for i, cell in enumerate(row.cells[:width]) if i not in named]
        while cells and not cells[-1]:
            cells.pop()
        rows += [Row(row.line, cells)] * bool(cells)
    return Sheet(sheet.path, rows or sheet.rows)


def _is_data(row: Row, last: Row) -> bool:
    """Whether a row is wide enough and numeric enough not to be a title or a header."""
    numbers = sum(map(is_number, row.cells))
    return numbers > 0 and 2 * numbers >= sum(map(is_number, last.cells)) and 2 * numbers >= len(row.cells) - 1


def _count_states(sheet: Sheet, body: list[Row]) -> int:
    """J, such that the table is the last J cells of the last J rows."""
    width = len(body[-1].cells)
    labels = next((i for i, cell in enumerate(body[-1].cells) if is_number(cell)), 0)
    sheet.number(body[-1], labels)
    most = min(len(body), width - labels)
    for row in body[-most:][1:]:
        if len(row.cells) != width:
            widths = [len(other.cells) for other in body]
            odd = row if widths.count(width) >= widths.count(len(row.cells)) else body[-1]
            raise sheet.error(odd, "this row has a different number of cells from the others. Fill every cell.")

    def stochastic_rows(states: int) -> float:
        rows = [row for row in body[-states:] if len(row.cells) == width]
        cells = [[j for j in range(width - states, width) if is_number(row.cells[j])] for row in rows]
        sums = [sum(sheet.number(row, j) for j in columns) for row, columns in zip(rows, cells, strict=True)]
        return sum(abs(total - 1) <= _ROUNDING for total in sums) / states

    states = max(range(most, max(most - 3, 0), -1), key=stochastic_rows)
    if len(body) - states > 2 or width - labels - states > 2 or len(body[-states].cells) != width:
        raise sheet.error(
            body[0],
            f"the numbers from here on make {len(body)} rows and {width - labels} columns. "
            "A transition table is square, apart from its gains.",
        )
    return states


def _find_gains(sheet: Sheet, header: Row, above: list[Row], table: list[Row]) -> FloatArray | None:
    """The gains from the rows above the table and the columns to its left, which must agree."""
    states = len(table)
    width = len(table[0].cells)
    named: list[tuple[str, list[float]]] = []
    for row in above:
        extra = len(row.cells) - states
        if extra < 0 or any(map(is_number, row.cells[:extra])):
            raise sheet.error(row, f"expected one gain for each of the {states} states, but the count differs.")
        label = " ".join(row.cells[:extra] or header.cells)
        named.append((label, [sheet.number(row, extra + j) for j in range(states)]))
    for column in range(width - states):
        if any(is_number(row.cells[column]) for row in table):
            heads = [row.cells[column] for row in (header, *above) if len(row.cells) == width]
            label = " ".join(head for head in heads if not is_number(head)) or " ".join(header.cells[:1])
            named.append((label, [sheet.number(row, column) for row in table]))
    indices = (list(range(states)), list(range(1, states + 1)))
    candidates = [(label, values) for label, values in named if values not in indices]
    candidates = candidates or [(label, values) for label, values in named if GAIN.search(label)]
    if not candidates:
        return None
    linear = [10 ** (np.array(v) / 10) if DECIBELS.search(label) else np.array(v) for label, v in candidates]
    if any(not np.allclose(gains, linear[0]) for gains in linear):
        raise sheet.error((above or table)[0], "found two different lists of gains. Keep one.")
    if not (DECIBELS.search(candidates[0][0]) or LINEAR.search(candidates[0][0])):
        for row in sheet.rows:
            if row.line < (above or table)[0].line and any(map(DECIBELS.search, row.cells)):
                raise sheet.error(row, "this line mentions dB. Name the gains `gain_db` or `gain_linear`.")
    return linear[0]
