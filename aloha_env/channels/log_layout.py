"""Where a signal log's header and columns are, from its first and last lines."""

import re
from collections import Counter
from dataclasses import dataclass

from aloha_env.channels import labels
from aloha_env.errors import AlohaError, notice, whole_number
from aloha_env.support.files import PathLike
from aloha_env.support.spreadsheet import Row, Sheet, find_delimiter, is_number, split_lines, without_comments

_SPANNING = re.compile(r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+(?<=[,;\t])"[^"\n]*+\n[^"]{0,2000}+"(?![^,;\t\n])[^\n]*')
_EDGE_CHARACTERS = 2**20
_EDGE_LINES = 1000
_UNIT_SUFFIX = re.compile(r"(?i)(?<=\d) ?dbm?$")


def without_unit(cell: str) -> str:
    return _UNIT_SUFFIX.sub("", cell)


def is_reading(cell: str) -> bool:
    return is_number(without_unit(cell))


def cell_of(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    """Its rows are samples from both ends of the log."""
    delimiter: str
    header: Row
    names: list[str]
    """For every column, empty ones included. A name may be empty."""
    commented: bool
    """Whether the names come from a comment, which may be about something else."""
    too_few_names: int = 0
    """How many cells the line above the samples has, if that is too few to name the columns."""

    @property
    def filled(self) -> list[int]:
        return [i for i in range(len(self.names)) if any(cell_of(row, i) for row in self.sheet.rows)]

    def describe(self, column: int) -> str:
        return f"the column {self.names[column]!r}" if self.names[column] else f"column {column + 1}"

    def named(self, key: str, column: str | int) -> int:
        """The position of a column that the setting `key` gives by name, or counted from 1."""
        if not isinstance(column, str):
            return whole_number(key, column, 1, len(self.names)) - 1
        matches = [i for i, name in enumerate(self.names) if name.lower() == column.strip().lower()]
        matches = matches or [i for i, name in enumerate(self.names) if _letters(name) == _letters(column) != ""]
        matches = matches or [i for i, name in enumerate(self.names) if name.lower().endswith(f".{column.lower()}")]
        if not matches and column.isdecimal():
            return self.named(key, int(column))
        if len(matches) != 1:
            raise self._unclear(f"cannot tell which column is {column!r}", key)
        return matches[0]

    def _unclear(self, cause: str, key: str = "column") -> AlohaError:
        listed = ", ".join(map(repr, self.names[:60])) if any(self.names) else f"{len(self.names)} without names"
        if self.too_few_names > 1 and not any(self.names):
            listed = f"{len(self.names)}, but this line has only {self.too_few_names} names for them"
        fix = f"Set `{key}` to a name, or to a position counted from 1."
        return self.sheet.error(self.header, f"{cause}; the columns are {listed}. {fix}")

    def signal_column(self, column: str | int | None) -> int:
        filled = self.filled
        if column is not None:
            position = self.named("column", column)
            if isinstance(column, str) or position in filled or position >= len(filled):
                return position
            notice(
                f"{self.sheet.path}: column {position + 1} is empty, so {self.describe(filled[position])} was read. "
                f"Positions count empty columns: set column = {filled[position] + 1}."
            )
            return filled[position]
        numeric = [i for i in filled if any(is_reading(cell_of(row, i)) for row in self.sheet.rows)]
        gains = [i for i in filled if labels.GAIN.search(self.names[i])]
        signals = [i for i in numeric if labels.SIGNAL.search(self.names[i]) or labels.LOSS.search(self.names[i])]
        signals = signals or [i for i in numeric if not gains and labels.DECIBELS.search(self.names[i])]
        if len(gains) == 1 and len(signals) == 1 and labels.EQUIPMENT.search(self.names[gains[0]]):
            candidates = signals + gains
        elif len(gains) == 1 or (not gains and len(signals) == 1):
            candidates = gains + signals
        elif len(numeric) == 1 or len(filled) == 1:
            candidates = numeric or filled
        else:
            raise self._unclear("cannot tell which column holds the gains")
        if others := [repr(self.names[i]) for i in candidates if i != candidates[0]]:
            notice(
                f"{self.sheet.path}: read {self.describe(candidates[0])}, and not {' or '.join(others)}. Set "
                f"`column` to choose."
            )
        return candidates[0]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def one_line_each(text: str) -> str:
    """Join a row whose quoted cell spans lines. Empty lines follow it, so the others keep their numbers."""
    return (
        _SPANNING.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text) if '"' in text else text
    )


def edge_lines(text: str) -> list[Row]:
    """The first and the last lines, with their numbers."""
    if len(text) <= 2 * _EDGE_CHARACTERS:
        lines = [Row(n, [line]) for n, line in enumerate(text.split("\n"), 1)]
        return lines if len(lines) <= 2 * _EDGE_LINES else lines[:_EDGE_LINES] + lines[-_EDGE_LINES:]
    head = text[:_EDGE_CHARACTERS].split("\n")[:-1]
    tail = text[-_EDGE_CHARACTERS:].split("\n")[1:][-_EDGE_LINES:]
    numbered = [*enumerate(head[:_EDGE_LINES], 1), *enumerate(tail, text.count("\n") + 2 - len(tail))]
    return [Row(n, [line]) for n, line in numbered]


def find_layout(path: PathLike, raw_lines: list[Row], decimal: str | None) -> Layout:
    lines = [Row(row.line, [without_comments(row.cells[0])]) for row in raw_lines]
    delimiter = find_delimiter(path, lines, decimal)
    rows = split_lines(path, lines, delimiter)
    recent = rows[-300:]
    counts = Counter(i for row in recent for i, cell in enumerate(row.cells) if is_reading(cell))
    numeric = sorted(i for i, count in counts.items() if 2 * count >= max(counts.values()))
    if not numeric:
        raise Sheet(path, rows).error(rows[-1], "found no rows of numbers. Put one reading on each line.")
    start = _first_sample(rows, numeric)
    header = rows[start - 1] if start else Row(rows[0].line, [])
    if start > 1 and all(map(labels.UNIT.fullmatch, header.cells)) and len(rows[start - 2].cells) == len(header.cells):
        named = zip(rows[start - 2].cells, header.cells, strict=True)
        header = Row(header.line, [f"{name} ({unit})" if unit else name for name, unit in named])
    width = max(Counter(len(row.cells) for row in rows[start:]).most_common(1)[0][0], numeric[-1] + 1)
    starts_with_a_word = not re.search(r"\d", rows[start].cells[0]) and rows[start].cells[0] == rows[-1].cells[0]
    is_a_title = delimiter == " " and starts_with_a_word and not _names_gains(header)  # over a program's messages
    commented = len(header.cells) <= numeric[-1] or is_a_title
    too_few_names = len(header.cells) * (len(header.cells) <= numeric[-1])
    if commented:
        comments = [row for row in raw_lines if row.line < rows[start].line and re.match(r"\s*#+\s*\w", row.cells[0])]
        bare = [Row(row.line, [row.cells[0].lstrip("# \t")]) for row in comments[-1:]]
        fitting = (row for row in bare and split_lines(path, bare, delimiter) if len(row.cells) == width)
        header = next(fitting, Row(header.line, []))
    names = header.cells + [""] * (width - len(header.cells))
    return Layout(Sheet(path, rows[start:]), delimiter, header, names, commented, too_few_names)


def _names_gains(row: Row) -> bool:
    patterns = (labels.GAIN, labels.DECIBELS, labels.LINEAR, labels.SIGNAL)
    return any(pattern.search(cell) for cell in row.cells for pattern in patterns)


def _first_sample(rows: list[Row], numeric: list[int]) -> int:
    """A title or a setting such as `Frequency,868` is no sample, and a garbled first sample is no header."""

    def is_sample(row: Row) -> bool:
        cells = [cell_of(row, i) for i in numeric]
        readings = sum(map(is_reading, cells))
        gaps = sum(labels.GAP.fullmatch(cell) is not None for cell in cells)
        is_wide_enough = len(row.cells) > numeric[-1] - (readings > 1)
        return is_wide_enough and (2 * readings > len(cells) - gaps or (gaps == len(cells) and any(cells)))

    def is_header(row: Row) -> bool:
        cells = [cell_of(row, i) for i in numeric]
        return len(row.cells) > numeric[-1] and not any(is_reading(c) or labels.GAP.fullmatch(c) for c in cells)

    start = next((i for i, row in enumerate(rows) if is_sample(row)), 0)
    after_header = start
    while after_header and not any(cell_of(rows[after_header - 1], i) for i in numeric):
        after_header -= 1  # the first samples may lack their readings
    if 0 < after_header < start and is_header(rows[after_header - 1]) and _names_gains(rows[after_header - 1]):
        return after_header
    if start > 1 and is_header(rows[start - 2]) and len({len(row.cells) for row in rows[start - 2 : start + 1]}) == 1:
        start -= any(is_reading(rows[start - 1].cells[i]) for i in numeric)  # a sample with a stray cell
    if not (start and is_header(rows[start - 1])):
        later = range(start, min(start + 50, len(rows) - 1))
        return next((i + 1 for i in later if is_header(rows[i]) and _names_gains(rows[i])), start)
    before = rows[start - 1]
    follows_the_header = start > 1 and _names_gains(rows[start - 2]) and not _names_gains(before)
    garbled = follows_the_header and re.search(r"\d", "".join(before.cells))
    return start - bool(garbled)
