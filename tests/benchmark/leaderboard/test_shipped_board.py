"""Who is on the shipped board."""

import pytest

from aloha_env.baselines.names import LEARNED, POLICIES
from aloha_env.benchmark.leaderboard import Board, standings
from aloha_env.errors import NotApplicableError

SHIPPED = Board()
PROTOCOLS = [name for name in POLICIES if name not in (*LEARNED, "max-weight", "central-optimal")]


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_built_in_protocol_is_on_every_task_that_it_applies_to(name):
    for task in SHIPPED.tasks.keys() - {result.task for result in SHIPPED.entry(name).results}:
        with pytest.raises(NotApplicableError):
            POLICIES[name](SHIPPED.tasks[task].scenario, False, 1.0)


def test_no_hand_made_protocol_is_ranked_above_best_classic():
    tables = standings(SHIPPED)
    for result in SHIPPED.entry("best-classic").results:
        ranks = {row["name"]: row["rank"] for row in tables[result.task]["rows"] if row["rank"]}
        assert ranks["best-classic"] == min(ranks[name] for name in PROTOCOLS if name in ranks), result.task
