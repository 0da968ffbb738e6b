"""Reading files with care, and writing them atomically with a format version: text, JSON, CSV and archives."""

import csv
import gzip
import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from aloha_env.errors import AlohaError, whole_number
from aloha_env.support import limits
from aloha_env.support.arrays import Array

PathLike = str | os.PathLike[str]
# A file gets the lowest version that can hold it, so that older releases read what they can.
FORMAT_VERSION = 1
NEWEST_VERSION = 6
_DAMAGE = (zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, EOFError, OSError, RuntimeError, ValueError)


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
    columns = [*dict.fromkeys(key for row in rows for key in row), "format_version"]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({**{key: _inert(cell) for key, cell in row.items()}, "format_version": FORMAT_VERSION})
    write_atomically(path, text.getvalue())


def write_frame(path: PathLike, frame: Any) -> None:
    """As `write_csv`, for a DataFrame that is too long to go row by row."""
    texts = {name: frame[name].map(_inert) for name in frame.select_dtypes(exclude=["number", "bool"])}
    content = frame.assign(**texts, format_version=FORMAT_VERSION)
    write_atomically(path, content.to_csv(index=False, lineterminator="\n"))


def pack(kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """The bytes of an archive that `numpy.load` can open. Equal content gives equal bytes."""
    text = json.dumps(stamped(kind, header), allow_nan=False).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in {"header": np.frombuffer(text, np.uint8), **arrays}.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w") as file:
                npy.write_array(file, np.asarray(array, order="C"), allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes, kind: str, source: object) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays. Nothing is unpickled, and nothing past the size limit is unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            size = sum(member.file_size for member in members)
            limits.require("unpacked bytes", size, limits.POLICY_FILE_BYTES, "Use smaller tables.")
            arrays = {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
    except _DAMAGE as error:
        raise AlohaError(f"{source} is not a usable aloha-env {kind} file: {error}") from error
    if "header" not in arrays:
        raise AlohaError(f"{source} is not an aloha-env {kind} file: it has no header.")
    return parse_json(arrays.pop("header").tobytes(), kind, source), arrays


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    if not member.filename.endswith(".npy"):
        raise ValueError(f"{member.filename!r} is not an array. Export a model before evaluating it.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it uses a compression method other than deflate.")
    with archive.open(member) as file:
        version = npy.read_magic(file)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.kind not in "biuf":
            raise ValueError(f"{member.filename!r} holds pickled objects or text, and only numbers are read.")
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename!r} declares more data than it holds.")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
