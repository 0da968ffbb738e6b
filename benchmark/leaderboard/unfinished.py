"""The results of an entry that is still being measured, so that a stop loses one task at most."""

import hashlib
import shutil
from contextlib import suppress
from typing import NamedTuple

from aloha_env.benchmark.leaderboard.board import Board
from aloha_env.benchmark.leaderboard.entries import Entry, Result, read_entry
from aloha_env.benchmark.leaderboard.sources import Source
from aloha_env.errors import AlohaError
from aloha_env.support import progress
from aloha_env.support.files import write_json
from aloha_env.version import __version__


class _Begun(NamedTuple):
    source: Source
    task: str
    key: str
    """Before it was measured."""
    is_watched: bool
    """Python code that has the same key each time, so that another key shows a change."""


class Unfinished:
    """Each result is a file in the format of an entry, named by a hash of all that it depends on."""

    def __init__(self, board: Board, name: str) -> None:
        self._board = board
        self._name = name
        self._folder = board.folder / "unfinished" / _hash(name.casefold())
        self._begun: dict[tuple[int, str], _Begun] = {}
        """By the source's identity and the task."""

    def kept(self, source: Source, task: str) -> Result | None:
        """The result of a run that was stopped, if the policy still acts as it did."""
        key = self._key(source, task)
        is_watched = source.kind == "factory" and key == self._key(source, task)
        self._begun[id(source), task] = _Begun(source, task, key, is_watched)
        with suppress(AlohaError):  # there is none, or it is damaged
            result = read_entry(self._folder / f"{key}.json").results[0]
            progress.announce(f"The result on {task} is kept from the run that was stopped.")
            return result
        return None

    def keep(self, source: Source, task: str, result: Result) -> None:
        """One that `kept` did not find."""
        key = self._begun[id(source), task].key
        if source.kind != "factory" or key == self._key(source, task):
            content = Entry(name=self._name, results=[result]).to_dict()
            write_json(self._folder / f"{key}.json", "entry", content, indent=None)

    def require_unchanged(self) -> None:
        """Code may read a file that changes between two tasks."""
        for source, task, key, is_watched in self._begun.values():
            if is_watched and key != self._key(source, task):
                raise AlohaError(
                    f"{source.text} no longer acts on {task} as it did when that was measured, so the entry would mix "
                    "two policies. Leave its files alone, and add it again."
                )

    def _key(self, source: Source, task: str) -> str:
        scenario = self._board.tasks[task].scenario
        with source.loaded(scenario) as (policy, sha256):
            signature = hashlib.sha256(policy.signature(scenario)).hexdigest()
        declared = (source.text, source.declared_class, source.declared)
        return _hash(repr((__version__, self._board.protocol, task, sha256, signature, declared)))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):  # another entry is under way
            self._folder.parent.rmdir()


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]
