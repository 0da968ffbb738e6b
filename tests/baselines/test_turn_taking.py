"""The protocols for users who come and go."""

from dataclasses import replace

import pytest
from networks import assert_close, shared

from aloha_env.baselines import reservation, rounds
from aloha_env.benchmark import evaluate
from aloha_env.errors import NotApplicableError

USERS, LENGTH = 6, 5
SENSING = shared(USERS, objective="wait", feedback="sense", packet_slots=LENGTH)
HIDDEN = SENSING.replace(
    users=[replace(user, zone="ab"[k % 2]) for k, user in enumerate(SENSING.users)], hidden=[("a", "b")]
)
LENGTHS = {"runs": 8, "warmup": 20_000, "slots": 12_000}


@pytest.mark.parametrize(("scenario", "empty_turn"), [(SENSING, 1), (HIDDEN, LENGTH + 1)])
def test_a_round_is_a_turn_for_each_and_the_gap(scenario, empty_turn):
    result = evaluate(rounds(scenario, calibrate=False, gap=2), scenario, **LENGTHS)
    round_slots = USERS * (LENGTH + 1) + 2 * empty_turn
    assert result.mean_wait_slots.value == pytest.approx((round_slots + 1) / 2, rel=0.002)
    assert result.collision_share.value < 0.001  # packets that the two ends of a run cut


def test_rounds_mend_themselves_after_a_user_mishears():
    noisy = SENSING.replace(feedback_error=0.002)
    result = evaluate(rounds(noisy, calibrate=False), noisy, **LENGTHS)
    without_errors = (USERS * (LENGTH + 1) + 3 + 1) / 2
    assert without_errors < result.mean_wait_slots.low < result.mean_wait_slots.high < 1.3 * without_errors


@pytest.mark.parametrize("scenario", [SENSING.replace(feedback="ack"), HIDDEN])
def test_reservations_settle_on_a_frame_without_collisions(scenario):
    settled = reservation(scenario, calibrate=False, frame=USERS + 2, first=0.1, more=0.0, grab=0.01)
    result = evaluate(settled, scenario, **LENGTHS)
    assert_close(result.mean_wait_slots, ((USERS + 2) * scenario.turn_slots + 1) / 2, slack=0.01)


def test_reservations_outlive_a_crowd_that_has_waited_for_long():
    """With more users than turns, all come to value every turn highly. They must still not all send."""
    crowded = shared(3, objective="wait", feedback="ack")
    eager = reservation(crowded, calibrate=False, frame=2, first=10.0, grab=1.0)
    assert evaluate(eager, crowded, **LENGTHS).success_share.low > 0.1


def test_a_lone_user_comes_to_hold_the_whole_frame():
    alone = shared(1, objective="wait")
    assert evaluate(reservation(alone, calibrate=False, frame=4), alone, **LENGTHS).mean_wait_slots.value == 1


@pytest.mark.parametrize("make", [reservation, rounds])
def test_turns_need_fixed_packets(make):
    with pytest.raises(NotApplicableError, match="needs fixed packets"):
        make("symmetric-5")
