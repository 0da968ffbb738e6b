"""Settings that are ranges."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from networks import shared

from aloha_env import AlohaError, baselines, load_scenario
from aloha_env.baselines import between, protocol
from aloha_env.baselines.protocols.tuning import Search
from aloha_env.policies.shipped import FOLDER
from aloha_env.support.files import read_json

TEN = shared(10)


def coin(slot, memory, settings):
    return slot.random < settings.p


def test_the_search_finds_the_best_probability_of_slotted_aloha_and_is_cached(monkeypatch):
    """The throughput is within 1% of its best from 0.087 to 0.114."""
    ranged = {"p": between(0.001, 0.5)}
    found = protocol(coin, settings=ranged).tuned(TEN, effort=0.1).settings
    assert 0.087 < found["p"] < 0.114
    monkeypatch.setattr(Search, "evolved", lambda *_: pytest.fail("It searched again."))
    assert protocol(coin, settings=ranged).tuned(TEN, effort=0.1).settings == found


def test_whole_numbers_lists_and_memory_are_tuned_with_the_ranges():
    """Ten users who always send in their turn fill the band only with a frame of ten."""

    @protocol(
        memory=lambda scenario, settings: settings["frame"],
        settings={"frame": between(4, 14), "p": between(0, 1), "skip": [1, 0], "fixed": 3},
        worth_trying=lambda scenario, settings: settings["p"] < 0.8,
    )
    def turns(slot, memory, settings):
        memory[settings.frame - 1] = 1
        is_its_turn = slot.now % settings.frame == slot.user % settings.frame
        return is_its_turn and slot.random < settings.p / (1 + settings.skip)

    found = turns.tuned(TEN, effort=0.05).settings
    assert (found["frame"], found["skip"], found["fixed"]) == (10, 0, 3)
    assert 0.7 < found["p"] < 0.8


def test_without_tuning_it_is_the_middle_and_a_caller_may_fix_it_or_give_a_range():
    wide = protocol(coin, settings={"p": between(0.001, 0.1)})
    assert wide.tuned(TEN, calibrate=False).settings == {"p": 0.01}
    assert wide.tuned(TEN, calibrate=False, p=0.3).settings == {"p": 0.3}
    assert baselines.backoff(TEN, calibrate=False, window=between(10, 20)).settings["window"] == 15


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6), st.floats(0, 1), st.floats(0, 1))
def test_values_lie_in_the_range_and_in_order(low, width, first, second):
    for span in (between(low, low + width), between(int(low) - 2, int(low + width) + 1)):
        values = [span.at(place) for place in sorted((first, second))]
        assert span.low <= values[0] <= values[1] <= span.high
        assert {type(value) for value in values} == {type(span.low)}


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        ((0.5, 0.1), "low end first"),
        ((2, 2), "alone"),
        ((0, np.inf), "finite"),
        (("0", 1), "low end"),
        ((0, None), "high"),
    ],
)
def test_a_bad_range(ends, cause):
    with pytest.raises(AlohaError, match=cause):
        between(*ends)


def test_a_range_inside_a_list():
    with pytest.raises(AlohaError, match="one range, or a list"):
        protocol(coin, settings={"p": [0.1, between(0.2, 0.3)]}).tuned(TEN)


def test_stored_settings_serve_their_own_task_alone():
    stored = read_json(FOLDER / "settings" / "borrowing.noisy-10.json", "evaluation")["settings"]
    assert baselines.borrowing("noisy-10").settings == stored
    assert baselines.borrowing("noisy-10", backlog=0.25).settings == stored | {"backlog": 0.25}
    other = load_scenario("noisy-10").replace(feedback_error=0.2)
    assert baselines.borrowing(other, calibrate=False).settings != stored
