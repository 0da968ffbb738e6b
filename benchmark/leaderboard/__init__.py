"""Frozen protocols, and boards of entries that were measured under one.

`PROTOCOL` and `TASKS` are protocol 1's, and `SUITES` holds protocol 2's tasks. A board has its own `protocol` and
`tasks`.
"""

from aloha_env.benchmark.leaderboard.board import Board, standings
from aloha_env.benchmark.leaderboard.protocol_1 import PROTOCOL, TASKS
from aloha_env.benchmark.leaderboard.publishing import publish
from aloha_env.benchmark.leaderboard.submissions import add, migrate, rebuild
from aloha_env.benchmark.leaderboard.suites import SUITES
from aloha_env.benchmark.leaderboard.verification import verify

__all__ = ["PROTOCOL", "SUITES", "TASKS", "Board", "add", "migrate", "publish", "rebuild", "standings", "verify"]
