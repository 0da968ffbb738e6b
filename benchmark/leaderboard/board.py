"""A board's folder: one file for each entry, and policy files named by their hashes."""

import hashlib
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock

from aloha_env.benchmark.leaderboard.entries import Entry, checked_name, read_entry
from aloha_env.benchmark.leaderboard.protocol_1 import Protocol1
from aloha_env.benchmark.leaderboard.protocol_2 import Protocol2
from aloha_env.benchmark.leaderboard.rules import Rules, Tables
from aloha_env.errors import AlohaError, notice, unknown, whole_number
from aloha_env.policies.shipped import FOLDER
from aloha_env.support import limits
from aloha_env.support.files import PathLike, make_folder, read_bytes, read_json, write_atomically, write_json

RULES: dict[int, Rules] = {1: Protocol1(), 2: Protocol2()}
NEWEST = max(RULES)
SHIPPED = RULES[1].shipped
_DEFAULT = RULES[NEWEST].shipped
Mode = Literal["new", "append", "replace"]


def _file_name(name: str) -> str:
    """Safe on any file system. Names that differ only in letter case are one entry."""
    folded = checked_name(name).casefold()
    return f"{re.sub(r'[^a-z0-9]+', '-', folded).strip('-')}-{hashlib.sha256(folded.encode()).hexdigest()[:8]}.json"


@cache
def shipped_files() -> dict[str, Path]:
    """The package's policy files by their stored names. Boards refer to them, so no release may drop one."""
    of_boards = {path.name: path for rules in RULES.values() for path in rules.shipped.glob("policies/*.*")}
    return of_boards | {f"{hashlib.sha256(path.read_bytes()).hexdigest()}.npz": path for path in FOLDER.rglob("*.npz")}


class Board:
    """Until its first entry is added, a board reads as the shipped one. That add copies the shipped entries,
    whose policy files stay in the package.

    A board keeps the protocol that it was made with. `protocol` chooses that of a new or the shipped one.
    """

    def __init__(self, folder: PathLike = _DEFAULT, protocol: int | None = None) -> None:
        self.protocol = NEWEST if protocol is None else whole_number("protocol", protocol, 1, NEWEST)
        self.folder = self.rules.shipped if Path(folder) == _DEFAULT else Path(folder)
        if self.exists:
            self.protocol = self._stored_protocol(protocol)

    def _stored_protocol(self, wanted: int | None) -> int:
        stored = read_json(self.folder / "board.json", "board").get("protocol")
        if not isinstance(stored, int) or stored not in RULES:
            raise AlohaError(f"{self.folder} is not a board of a protocol up to {NEWEST}. Upgrade aloha-env.")
        if wanted not in (None, stored):
            raise AlohaError(
                f"{self.folder} is a board of protocol {stored}, not {wanted}. Name another folder with --board. "
                "`aloha-env leaderboard migrate` measures an old board's policies into a new one."
            )
        return stored

    @property
    def rules(self) -> Rules:
        return RULES[self.protocol]

    @property
    def tasks(self) -> dict[str, Any]:
        return self.rules.tasks

    @property
    def exists(self) -> bool:
        return (self.folder / "board.json").exists()

    @property
    def _source(self) -> Path:
        return self.folder if self.exists else self.rules.shipped

    def entries(self) -> list[Entry]:
        """A damaged file is left out with a notice, and stays on disk."""
        found = []
        for path in sorted((self._source / "entries").glob("*.json")):
            try:
                entry = self._read(path)
                if path.name != _file_name(entry.name):
                    raise AlohaError(
                        f"{path} holds the entry {entry.name!r}, whose file must be {_file_name(entry.name)}."
                    )
                found.append(entry)
            except AlohaError as error:
                notice(f"Left out: {error}")
        return found

    def entry(self, name: str) -> Entry:
        path = self._source / "entries" / _file_name(name)
        if not path.exists():
            raise unknown("entry", name, [entry.name for entry in self.entries()])
        return self._read(path)

    def _read(self, path: Path) -> Entry:
        return self._checked(read_entry(path), path)

    def _checked(self, entry: Entry, where: object) -> Entry:
        try:
            for result in entry.results:
                self.rules.check_result(result)
        except AlohaError as error:
            raise AlohaError(f"{where} is not a valid entry: {error}") from None
        return entry

    def policy_file(self, sha256: str) -> bytes:
        return self.stored_file(f"{sha256}.npz")

    def stored_file(self, name: str) -> bytes:
        """A file whose name is its hash and its suffix, from the board or else from the package."""
        path = self._source / "policies" / name
        path = path if path.exists() else shipped_files().get(name, path)
        data = read_bytes(path, limits.POLICY_FILE_BYTES)
        if hashlib.sha256(data).hexdigest() != name.partition(".")[0]:
            raise AlohaError(f"{path} no longer has the hash that its entry recorded. Restore the file.")
        return data

    def require_room(self, name: str, mode: Mode) -> None:
        if mode == "new" and (self._source / "entries" / _file_name(name)).exists():
            raise AlohaError(
                f"The board has an entry named {name!r}. Choose another name, add tasks or seeds "
                "to it with --append, or overwrite it with --replace."
            )

    def create(self) -> None:
        """Make the folder a board, with the shipped entries, unless it is one."""
        with FileLock(make_folder(self.folder) / ".lock"):
            self._create()

    def _create(self) -> None:
        if not self.exists:
            shipped = self.rules.shipped
            for path in shipped.glob("entries/*.json"):
                if not (copy := self.folder / path.relative_to(shipped)).exists():
                    write_atomically(copy, path.read_bytes())
            write_json(self.folder / "board.json", "board", {"format_version": 5, "protocol": self.protocol})
        self._stored_protocol(self.protocol)

    def store(self, entry: Entry, files: Mapping[str, bytes], mode: Mode) -> Entry:
        """Save an entry and its policy files, which `files` gives by hash, or by hash and suffix if that is not .npz.

        Writers take turns by a lock. Each file appears whole, and only after those that it refers to.
        """
        with FileLock(make_folder(self.folder) / ".lock"):
            self._create()
            self._checked(entry, repr(entry.name))
            self.require_room(entry.name, mode)
            path = self.folder / "entries" / _file_name(entry.name)
            earlier = self._read(path).results if mode == "append" and path.exists() else []
            # The same policy twice is not two training seeds.
            results = {(result.task, result.policy_sha256): result for result in [*earlier, *entry.results]}
            merged = Entry(name=entry.name, results=list(results.values()))
            for key, data in files.items():
                if (name := key if "." in key else f"{key}.npz") not in shipped_files():
                    write_atomically(self.folder / "policies" / name, data)
            write_json(path, "entry", merged.to_dict(), indent=None)
        return merged


def standings(board: Board, preview: Entry | None = None) -> Tables:
    """The tables by name: each suite's overall one, for entries that cover all its tasks, and then each task's.

    Scores start from the shipped reference, so nothing on a user's board can move the scale. A `preview` is ranked
    with the others, in place of any entry of its name.
    """
    entries = board.entries()
    if preview is not None:
        entries = [*(entry for entry in entries if entry.name.casefold() != preview.name.casefold()), preview]
    return board.rules.standings(entries, Board(protocol=board.protocol).entry("reference"))
