"""Reading text as people save it, and writing files atomically with a format version."""

import csv
import gzip
import io
import json
import os
import uuid
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aloha_env.errors import AlohaError, whole_number
from aloha_env.support import limits

PathLike = str | os.PathLike[str]
# A file gets the lowest version that can hold it, so that older releases read what they can.
FORMAT_VERSION = 1
NEWEST_VERSION = 6


def read_bytes(path: PathLike, limit: int) -> bytes:
    file = Path(path)
    try:
        if not file.is_file():
            raise AlohaError(f"{file} is not a file. Check the path.")
        limits.require(f"bytes in {file}", file.stat().st_size, limit, "Use a smaller file.")
        return file.read_bytes()
    except OSError as error:
        raise AlohaError(f"Cannot read {file}: {error.strerror}.") from error


def _unpacked(data: bytes, path: PathLike) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.TEXT_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise AlohaError(f"{path} is a damaged gzip file: {error}. Pack it again.") from error
    if len(content) > limits.TEXT_FILE_BYTES:
        raise AlohaError(f"{path} unpacks to over {limits.TEXT_FILE_BYTES:,} bytes, the limit. Use a smaller file.")
    return content


def read_text(path: PathLike) -> str:
    """The file's text with Unix line ends, unpacked if it is gzip."""
    data = read_bytes(path, limits.TEXT_FILE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(data, path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise AlohaError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    from bs4 import UnicodeDammit  # it takes longer to load than most commands need

    text = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    if "\0" in text:
        raise AlohaError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def make_folder(path: PathLike) -> Path:
    """Create an output folder. Call it before long work, so that a bad path fails at once."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AlohaError(f"Cannot create the folder {folder}: {error.strerror}. Choose another.") from error
    if not os.access(folder, os.W_OK):
        raise AlohaError(f"The folder {folder} is read-only. Choose another.")
    return folder


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace the file in one step: a reader, or a kill, finds the old content or the new."""
    write_together({Path(path): content})


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Replace files that belong together. All are written before any is replaced, so a full disk leaves the old set."""
    partials = {target: make_folder(target.parent) / f".{uuid.uuid4().hex}.partial" for target in contents}
    try:
        for target, content in contents.items():
            with partials[target].open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for target, partial in partials.items():
            partial.replace(target)
    except OSError as error:
        raise AlohaError(f"Cannot write {target}: {error.strerror}.") from error
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def stamped(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` behind the two keys that open every JSON document of ours.

    The version is that of the scenarios in it, unless `content` names its own.
    """
    holders = [content, *content.get("rows", ())]
    inner = [part["scenario"]["format_version"] for part in holders if isinstance(part.get("scenario"), dict)]
    return {"format": f"aloha-env/{kind}", "format_version": max(inner, default=FORMAT_VERSION), **content}


def check_version(version: object, source: object) -> None:
    if whole_number("format_version", version, 1) > NEWEST_VERSION:
        raise AlohaError(
            f"{source} has format version {version!r}, and this aloha-env reads up to version "
            f"{NEWEST_VERSION}. Upgrade aloha-env."
        )


def parse_json(text: str | bytes, kind: str, source: object) -> dict[str, Any]:
    """The content of a `stamped` document, without the stamp."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise AlohaError(f"{source} is not valid JSON ({error}). Restore it or make it again.") from error
    if not isinstance(document, dict) or document.pop("format", None) != f"aloha-env/{kind}":
        raise AlohaError(f"{source} is not an aloha-env {kind} file.")
    check_version(document.pop("format_version", None), source)
    return document


def read_json(path: PathLike, kind: str) -> dict[str, Any]:
    return parse_json(read_text(path), kind, path)


def write_json(path: PathLike, kind: str, content: Mapping[str, Any], indent: int | None = 1) -> None:
    write_atomically(path, json.dumps(stamped(kind, content), indent=indent, allow_nan=False) + "\n")


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, [*dict.fromkeys(key for row in rows for key in row), "format_version"], lineterminator="\n"
    )
    writer.writeheader()
    for row in rows:
        writer.writerow({**{key: _inert(cell) for key, cell in row.items()}, "format_version": FORMAT_VERSION})
    write_atomically(path, text.getvalue())


def write_frame(path: PathLike, frame: Any) -> None:
    """As `write_csv`, for a DataFrame that is too long to go row by row."""
    texts = {name: frame[name].map(_inert) for name in frame.select_dtypes(exclude=["number", "bool"])}
    content = frame.assign(**texts, format_version=FORMAT_VERSION)
    write_atomically(path, content.to_csv(index=False, lineterminator="\n"))
