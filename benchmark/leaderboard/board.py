"""A board's folder: one file for each entry, and policy files named by their hashes."""

import hashlib
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Literal

from filelock import FileLock

from aloha_env.benchmark.leaderboard.entries import Entry, checked_name, read_entry
from aloha_env.benchmark.leaderboard.rules import TASKS, VERSION, check_result, ranked
from aloha_env.benchmark.leaderboard.tasks import Tables
from aloha_env.errors import AlohaError, errors_in, notice, unknown, whole_number
from aloha_env.policies.shipped import FOLDER
from aloha_env.support import limits
from aloha_env.support.files import PathLike, make_folder, read_bytes, read_json, write_atomically, write_json

SHIPPED = Path(__file__).parent / "shipped-2"
_MIGRATE = (
    "Only version 2 is ranked. To measure an older board's entries into a new one, run: "
    "aloha-env leaderboard migrate --board OLD --out NEW"
)
Mode = Literal["new", "append", "replace"]


def _file_name(name: str) -> str:
    """Safe on any file system. Names that differ only in letter case are one entry."""
    folded = checked_name(name).casefold()
    return f"{re.sub(r'[^a-z0-9]+', '-', folded).strip('-')}-{hashlib.sha256(folded.encode()).hexdigest()[:8]}.json"


@cache
def shipped_files() -> dict[str, Path]:
    """The package's policy files by their stored names. Boards refer to them, so no release may drop one."""
    of_boards = {path.name: path for path in SHIPPED.glob("policies/*.*")}
    return of_boards | {f"{hashlib.sha256(path.read_bytes()).hexdigest()}.npz": path for path in FOLDER.rglob("*.npz")}


class Board:
    """Until its first entry is added, a board reads as the shipped one. That add copies the shipped entries,
    whose policy files stay in the package.

    `protocol` is the version of its rules. A board of an older version can be read and migrated, and nothing else.
    """

    tasks = TASKS

    def __init__(self, folder: PathLike = SHIPPED, protocol: int | None = None) -> None:
        self.folder = Path(folder)
        stored = read_json(self.folder / "board.json", "board").get("protocol") if self.exists else VERSION
        if not isinstance(stored, int) or not 1 <= stored <= VERSION:
            raise AlohaError(f"{self.folder} is not a board of a protocol up to {VERSION}. Upgrade aloha-env.")
        self.protocol = stored
        if protocol is not None and whole_number("protocol", protocol, 1, VERSION) != stored:
            raise AlohaError(f"This board has the rules of version {stored}, not {protocol}. {_MIGRATE}")

    def require_current(self) -> None:
        if self.protocol != VERSION:
            raise AlohaError(f"{self.folder} is a board of the rules of version {self.protocol}. {_MIGRATE}")

    @property
    def exists(self) -> bool:
        return (self.folder / "board.json").exists()

    @property
    def _source(self) -> Path:
        return self.folder if self.exists else SHIPPED

    def entries(self) -> list[Entry]:
        """A damaged file is left out with a notice, and stays on disk."""
        found = []
        for path in sorted((self._source / "entries").glob("*.json")):
            try:
                entry = self._read(path)
                if path.name != (own := _file_name(entry.name)):
                    raise AlohaError(f"{path} holds the entry {entry.name!r}, whose file must be {own}.")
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
        entry = read_entry(path)
        self._check(entry, path)
        return entry

    def _check(self, entry: Entry, where: object) -> None:
        with errors_in(f"{where} is not a valid entry"):
            for result in entry.results:
                check_result(result, self.protocol)

    def stored_file(self, name: str) -> bytes:
        """A file whose name is its hash and its suffix, from the board or else from the package."""
        path = self._source / "policies" / name
        path = path if path.exists() else shipped_files().get(name, path)
        data = read_bytes(path, limits.POLICY_FILE_BYTES)
        if hashlib.sha256(data).hexdigest() != name.partition(".")[0]:
            raise AlohaError(f"{path} no longer has the hash that its entry recorded. Restore the file.")
        return data

    def require_room(self, name: str, mode: Mode) -> None:
        self.require_current()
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
            for path in SHIPPED.glob("entries/*.json"):
                if not (copy := self.folder / path.relative_to(SHIPPED)).exists():
                    write_atomically(copy, path.read_bytes())
            write_json(self.folder / "board.json", "board", {"format_version": 5, "protocol": self.protocol})
        Board(self.folder).require_current()

    def store(self, entry: Entry, files: Mapping[str, bytes], mode: Mode) -> Entry:
        """Save an entry and its policy files, which `files` gives by hash, or by hash and suffix if that is not .npz.

        Writers take turns by a lock. Each file appears whole, and only after those that it refers to.
        """
        with FileLock(make_folder(self.folder) / ".lock"):
            self._create()
            self._check(entry, repr(entry.name))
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
    board.require_current()
    entries = board.entries()
    if preview is not None:
        entries = [*(entry for entry in entries if entry.name.casefold() != preview.name.casefold()), preview]
    return ranked(entries, Board().entry("reference"))
