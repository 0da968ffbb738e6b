"""The last slots of an episode, and their text form."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.dynamics.state import Batch
from aloha_env.envs.slot_records import ON_AIR, SHOWN_BANDS, SHOWN_SLOTS, SHOWN_USERS, Record
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array

if TYPE_CHECKING:
    from aloha_env.envs.viewer import Viewer

RENDER_MODES = ("human", "ansi", "rgb_array")
_TEXT_SLOTS = 24


class Timeline:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._records: deque[Record] = deque(maxlen=SHOWN_SLOTS)
        self._viewer: Viewer | None = None

    def clear(self) -> None:
        self._records.clear()

    def record(self, slot: int, batch: Batch, network: Scenario) -> None:
        """Note the slot that the batch's first network has just played."""
        if network != self._scenario:  # a family drew another
            self.close()
            self._scenario = network
        users = batch.users[0][batch.users["present"][0]]
        keys = ("attempt", "decoded", "on_air")
        attempts, decoded, on_air = (np.bincount(users["band"], users[key], network.bands) for key in keys)
        alone = np.where(decoded == 1, ACK, np.where(on_air > 0, ON_AIR, COLLISION))
        feedback = np.where(attempts == 1, alone, COLLISION * (attempts > 0))[:SHOWN_BANDS]
        shown = ("previous_state", "previous_threshold", "attempt", "decoded", "queue", "band", "on_air")
        self._records.append(Record(slot, feedback, *(users[key][:SHOWN_USERS].copy() for key in shown)))

    def render(self, mode: str, pause_seconds: float) -> str | Array | None:
        if mode == "ansi":
            return self._text()
        if self._viewer is None:
            from aloha_env.envs.viewer import Viewer

            self._viewer = Viewer(self._scenario, window=mode == "human")
        return self._viewer.draw(list(self._records), pause_seconds)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}  # a copy opens its own window

    def _text(self) -> str:
        records = list(self._records)[-_TEXT_SLOTS:]
        if not records:
            return f"{self._scenario}: no slot played yet\n"
        rows: dict[str, list[Any]] = {}
        bands = len(records[0].feedback)
        for band in range(bands):
            rows[f"band {band} feedback" if bands > 1 else "feedback"] = [".AC="[r.feedback[band]] for r in records]
        for user in range(len(records[0].state)):
            rows[f"user_{user} state"] = [record.state[user] for record in records]
            rows[f"user_{user} threshold"] = [record.threshold[user] for record in records]
            if bands > 1:
                rows[f"user_{user} band"] = [record.band[user] for record in records]
            rows[f"user_{user} attempt"] = [".#x="[record.fate(user)] for record in records]
            rows[f"user_{user} queue"] = [record.queue[user] for record in records]
        width = max(len(str(cell)) for cells in rows.values() for cell in cells)
        lines = [f"{name:<17}" + " ".join(f"{cell:>{width}}" for cell in cells) for name, cells in rows.items()]
        title = f"{self._scenario}: slots {records[0].slot} to {records[-1].slot}"
        key = "feedback: . idle, A ACK, C collision; attempt: # decoded, x lost"
        return "\n".join([title, *lines, key + "; = on the air" * (self._scenario.longest_packet > 1), ""])
