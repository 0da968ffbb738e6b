"""A frozen protocol, and boards of entries that were measured under it."""

from aloha_env.benchmark.leaderboard.board import Board
from aloha_env.benchmark.leaderboard.protocol import PROTOCOL, TASKS
from aloha_env.benchmark.leaderboard.publishing import publish
from aloha_env.benchmark.leaderboard.scoring import standings
from aloha_env.benchmark.leaderboard.submissions import add, rebuild, verify

__all__ = ["PROTOCOL", "TASKS", "Board", "add", "publish", "rebuild", "standings", "verify"]
