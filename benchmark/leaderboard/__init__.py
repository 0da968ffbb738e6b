"""Frozen rules, and boards of entries that were measured under them."""

from aloha_env.benchmark.leaderboard.board import Board, standings
from aloha_env.benchmark.leaderboard.publishing import publish
from aloha_env.benchmark.leaderboard.submissions import add, migrate, rebuild
from aloha_env.benchmark.leaderboard.verification import verify

__all__ = ["Board", "add", "migrate", "publish", "rebuild", "standings", "verify"]
