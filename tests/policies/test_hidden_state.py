"""`as_policy` refuses a wrapper whose state it would drop, however late that state acts."""

import itertools

import numpy as np
import pytest
from networks import shared

from aloha_env import AlohaError, aloha_v0, wrappers
from aloha_env.policies import as_policy

SEEN_DROPS = []


class Battery(wrappers.Transform):
    used = 0

    def actions(self, actions, seen):
        return actions * (self.used < 10**6)

    def rewards(self, rewards, seen, infos):
        self.used = self.used + infos["attempt"]
        return rewards


class Fuse(wrappers.Transform):
    """Its state does not even change before a rare event."""

    def __init__(self, env):
        super().__init__(env)
        self.is_whole = np.ones(1)

    def allowed(self):
        return self.is_whole[0]

    def actions(self, actions, seen):
        return actions * self.allowed()

    def rewards(self, rewards, seen, infos):
        if infos["drop"].any():
            self.is_whole[0] = 0
        return rewards


class Aliased(Fuse):
    def rewards(self, rewards, seen, infos):
        wear = self.is_whole
        wear *= 1 - 1e-12
        return rewards

    def allowed(self):
        return self.is_whole[0] > 0.5


class Logged(wrappers.Transform):
    def observations(self, observations):
        return observations * (len(SEEN_DROPS) < 5)

    def more_infos(self, rewards, seen, infos, ended):
        if infos["drop"].any():
            SEEN_DROPS.append(1)
        return {}


class Meter:
    level = 0

    def charge(self, amount):
        if amount:
            self.level += amount


class Metered(wrappers.Transform):
    def __init__(self, env):
        super().__init__(env)
        self.meter = Meter()

    def actions(self, actions, seen):
        return actions * (self.meter.level < 9)

    def rewards(self, rewards, seen, infos):
        self.meter.charge(infos["drop"].sum())
        return rewards


class Counting(wrappers.Transform):
    calls = itertools.count()

    def actions(self, actions, seen):
        return actions * (next(self.calls) < 10**9)


class Priced(wrappers.Transform):
    def actions(self, actions, seen):
        return actions * (self.base.power_price < 1)


class Tally(wrappers.Transform):
    """Its state shapes only rewards, and its table never changes."""

    def __init__(self, env):
        super().__init__(env)
        self.swapped = np.array([1, 0])
        self.total = 0

    def actions(self, actions, seen):
        return np.add(self.swapped[actions], 0) * (self.scenario.bands == self.base.bands)

    def rewards(self, rewards, seen, infos):
        self.total += rewards.sum() * self.swapped[0]
        return rewards + self.total * self.base.power_price


def converted(transform):
    env = wrappers.send_or_wait(aloha_v0.parallel_env(shared(3)))
    env = wrappers.wrap(env, transform(env))
    return as_policy(lambda rows: np.tile([0.75, 0.25], (len(rows), 1)), env, output="probabilities")


@pytest.mark.parametrize("transform", [Battery, Fuse, Aliased, Logged, Metered, Counting, Priced])
def test_a_state_that_acts_late_is_refused(transform):
    with pytest.raises(AlohaError, match=r"recurrent actor.*Python policy"):
        converted(transform)


def test_a_state_that_only_rewards_read_is_no_obstacle():
    policy = converted(Tally)
    probability, threshold, _ = policy(policy.scenario, 0).distribution(np.array([2, 0, 1, 0, 0]))
    assert probability[threshold == 0].sum() == pytest.approx(0.75)
