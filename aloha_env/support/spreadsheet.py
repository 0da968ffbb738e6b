"""Cells and numbers from a delimited text file, in the dialects that spreadsheets save."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from aloha_env.errors import AlohaError
from aloha_env.support.files import PathLike, read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?( ?%)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"""\n[ \t]*"?(?:(?:# |##|#[a-z]).*|#|sep=."?[ \t]*)(?=\n|$)""")
_NO_DIGIT_SIGNS = re.compile("[^¹²³¼½¾…]+")  # which would turn into numbers that nobody wrote
_SAMPLED_LINES = 300


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    value = float(cell.replace(",", ".").rstrip("% "))
    return value / 100 if cell.endswith("%") else value


@dataclass(frozen=True)
class Sheet:
    """The rows of a file, without comments, empty rows and empty columns."""

    path: PathLike
    rows: list[Row]

    def error(self, row: Row, cause: str) -> AlohaError:
        return AlohaError(f"{self.path}, line {row.line}: {cause}")

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        if not is_number(cell):
            found = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
            raise self.error(row, f"{found} (column {column + 1}). Put a number there, or remove the line.")
        return to_number(cell)


def read_sheet(path: PathLike, decimal: str | None = None) -> Sheet:
    """Split a file into cells. `decimal`, "." or ",", settles what a comma means."""
    lines = [Row(n, [line]) for n, line in enumerate(without_comments(tidy_text(path)).split("\n"), 1)]
    delimiter = find_delimiter(path, lines, decimal)
    rows = split_lines(path, lines, delimiter)
    used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    for row in rows:
        if len(used) <= used[-1]:
            row.cells[:] = [row.cells[column] for column in used if column < len(row.cells)]
        while not row.cells[-1]:
            row.cells.pop()
    sheet = Sheet(path, rows)
    check_decimal_marks(sheet, delimiter, decimal)
    return sheet


def tidy_text(path: PathLike) -> str:
    """The file's text, with typographic minus signs and spaces made plain."""
    text = read_text(path)
    if text.isascii():
        return text
    plain = _NO_DIGIT_SIGNS.sub(lambda part: unicodedata.normalize("NFKC", part[0]), text)
    return plain.replace("\u2212", "-").replace("\u200b", "")


def without_comments(text: str) -> str:
    """Comment lines become empty, so the others keep their numbers."""
    return _COMMENT.sub("\n", "\n" + text)[1:] if "#" in text or "sep=" in text[:999] else text


def split_lines(path: PathLike, lines: list[Row], delimiter: str) -> list[Row]:
    """The cells of the lines that hold any."""
    lines = [row for row in lines if row.cells[0].strip(" \t,;")]
    texts = (row.cells[0].strip() if delimiter == " " else row.cells[0] for row in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(lines[reader.line_num - 1].line, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise AlohaError(f"{path}, line {lines[reader.line_num - 1].line}: {error}. Check its quotes.") from error
    if not (rows := [row for row in rows if any(row.cells)]):
        raise AlohaError(f"{path} is empty.")
    return rows


def find_delimiter(path: PathLike, lines: list[Row], decimal: str | None) -> str:
    """The delimiter that most of the last lines use. Titles and headers come first, so they have no say."""
    if decimal not in (None, ".", ","):
        raise AlohaError(f'decimal must be "." or ",", not {decimal!r}.')
    lines = [row for row in lines if row.cells[0].strip(" \t,;")]
    sample = [row.cells[0] for row in lines[-_SAMPLED_LINES:] if re.search(r"\d", row.cells[0])]
    bare = [re.sub(r"(?i)(?<=\d) ?dbm?\b", "", re.sub(r'"[^"]*"', '"0"', line)).strip(" ") for line in sample]

    def mostly(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in bare) > len(bare)

    for delimiter in "\t;|":
        if mostly(re.escape(delimiter)):
            return delimiter
    if mostly(r",(?!\d)") or (decimal != "," and mostly(r"[^\d ],|,[^ ]*,|:[^ ]*,")):
        return ","
    if mostly(r"[^, ] +[-+.]?\d[-+.,\deE]*%?( |$)") and not (mostly(",") and not mostly(r"(^| )[-+]?\d+,\d+( |$)")):
        return " "
    if decimal is None and _may_be_one_column(bare):
        return _settle_lone_comma(path, lines)
    return "," if decimal != "," and mostly(",") else "\t"


def _may_be_one_column(lines: list[str]) -> bool:
    """Whether lines such as `0,53` could be one number each, as well as two."""
    split = [line for line in lines if is_number(line) and "," in line]
    return 2 * len(split) > sum("," in line for line in lines) and 2 * sum(map(is_number, lines)) > len(lines)


def _settle_lone_comma(path: PathLike, lines: list[Row]) -> str:
    first = next(i for i, row in enumerate(lines) if is_number(row.cells[0].strip()))
    header = lines[first - 1].cells[0].strip().lower() if first else ""
    if re.fullmatch(r"[^,]*(gain|db|linear)[^,]*|[^,]+, ?(dbm?|linear)", header):
        return "\t"  # the header names one column
    if re.fullmatch(r"[^,]*,[^, ][^,]*", header):
        return ","  # it names two; a comma with a space after it is more likely part of a title
    row = next(row for row in lines[first:] if "," in row.cells[0])
    raise Sheet(path, []).error(
        row,
        f"{row.cells[0].strip()!r} could be one number with a decimal comma, or two columns. "
        'Add a header line, or set decimal = "," or decimal = ".".',
    )


def check_decimal_marks(sheet: Sheet, delimiter: str, decimal: str | None) -> None:
    """Refuse commas and points that might group thousands."""
    stated = decimal is not None
    decimal = decimal or ("," if delimiter == ";" else None)
    numbers = [(row, cell) for row in sheet.rows for cell in row.cells if is_number(cell)]
    commas = [(row, cell) for row, cell in numbers if "," in cell]
    points = [(row, cell) for row, cell in numbers if "." in cell]
    if commas and points:
        row, cell = min(commas, points, key=len)[0]
        raise sheet.error(row, f"{cell!r} has a different decimal mark from the other numbers. Use one mark.")
    if stated and (wrong := points if decimal == "," else commas):
        row, cell = wrong[0]
        raise sheet.error(row, f"{cell!r} does not use the decimal mark {decimal!r}. Correct `decimal`.")
    if decimal is None and commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        row, cell = commas[0]
        raise sheet.error(
            row, f'the comma in {cell!r} could mark decimals or thousands. Set decimal = ",", or remove it.'
        )
