"""Slow, plain versions of the dynamics and of the solver's ingredients. They share no code with the package."""

import itertools
import math
from fractions import Fraction

import numpy as np

MASK = 2**64 - 1


def stationary(transitions):
    values, vectors = np.linalg.eig(np.transpose(transitions))
    distribution = vectors[:, np.argmin(abs(values - 1))].real
    return distribution / distribution.sum()


def pick(distribution, draw):
    total = 0.0
    for state, probability in enumerate(distribution):
        total += probability
        if draw < round(total * 2**32):
            return state
    raise AssertionError("the distribution does not sum to 1")


def mixed(z):
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
    return z ^ (z >> 31)


def outcome_of(log):
    """From (whether it sent, what it heard) in each slot since a user last could start: the same for all of them."""
    own = [heard for sent, heard in log if sent]
    if own:
        return True, 2 if 2 in own else own[-1]
    others = [heard for _, heard in log]
    return False, 1 if 1 in others else max(others, default=0)


class PlainNetwork:
    def __init__(self, scenario, seed, index=0):
        self.scenario = scenario
        self.counter = int(np.random.PCG64(seed).random_raw(index + 1)[index])
        self.reset()

    def draw(self):
        self.counter = (self.counter + 0x9E3779B97F4A7C15) & MASK
        return divmod(mixed(self.counter), 2**32)

    @staticmethod
    def side_draws(high, low):
        z = (high * 2**32 + low + 0x9E3779B97F4A7C15) & MASK
        return [half / 2**32 for half in divmod(mixed(z), 2**32)]

    @staticmethod
    def further_draw(bits, steps):
        return (mixed((bits + steps * 0x9E3779B97F4A7C15) & MASK) >> 32) / 2**32

    def coming_bits(self, k):
        return mixed((self.counter + (k + 1) * 0x9E3779B97F4A7C15) & MASK)

    def arrival_chance(self, k, draw):
        user, tau = self.scenario.users[k], self.scenario.slot_seconds
        rate, model = user.arrival_rate * tau, user.traffic
        if model.name == "periodic":
            self.sources[k] += rate
            due = self.sources[k] >= 1
            self.sources[k] -= due
            return float(due)
        if model.name == "bursty":
            was_on, ends = self.sources[k], tau / model.burst_seconds
            self.sources[k] = draw >= ends if was_on else draw < ends * model.duty / (1 - model.duty)
            return rate / model.duty if was_on else 0.0
        if model.name == "sessions":
            self.sources[k] = draw >= tau / model.on_seconds if self.sources[k] else draw < tau / model.off_seconds
        return rate

    def supplied(self, k, otherwise):
        full = self.scenario.buffer_size
        kept = {"saturated": full, "fresh": 1, "sessions": full if self.sources[k] else 0}
        return kept.get(self.scenario.users[k].traffic.name, otherwise)

    def seen(self):
        """By the agents."""
        longest = max(map(self.length, range(len(self.observations))))
        rows = [
            [*own, *[self.bands[k]] * (self.scenario.bands > 1), *[self.left(k)] * (longest > 1)]
            for k, own in enumerate(self.observations)
        ]
        agents = [user for user in self.scenario.users if user.legacy is None]
        for k, row in enumerate(rows):
            row += [int(self.told[k])] * any(user.retry_limit for user in agents)
            row += [self.slots_left(k)] * any(user.deadline_slots for user in agents)
        return [row for row, user in zip(rows, self.scenario.users, strict=True) if user.legacy is None]

    def length(self, k):
        return self.scenario.users[k].packet_slots or self.scenario.packet_slots

    def size(self, k):
        return (self.scenario.users[k].packet_bits or self.scenario.packet_bits) / self.scenario.packet_bits

    def packets_for_a_bit(self, k):
        """How many of its packets one bit a second and hertz carries in their own time."""
        scenario = self.scenario
        if scenario.fits_any_packet:
            return 1.0
        return scenario.bandwidth_hz * scenario.slot_seconds * self.length(k) / scenario.packet_bits / self.size(k)

    def left(self, k):
        """The slots that its packet still has on the air."""
        return self.flights[k]["last"] + 1 - self.now if k in self.flights else 0

    def slots_left(self, k):
        deadline = self.scenario.users[k].deadline_slots
        return max(self.packets[k][0] + deadline + 1 - self.now, 0) if deadline and self.packets[k] else 0

    def may_start(self, k):
        rule = self.scenario.users[k].legacy
        listens = self.scenario.feedback == "sense" and not (rule and rule.name == "tdma")
        last = self.hearings[k][-self.scenario.gap_slots - 1 :]
        is_quiet = all(each == (self.bands[k], 0) for each in last)
        return self.now >= max(self.starts[k], self.rested[k]) and k not in self.flights and (is_quiet or not listens)

    def give_up(self, k, has_failed):
        """Returns how many packets it gave up."""
        user, before = self.scenario.users[k], len(self.packets[k])
        self.tries[k] += has_failed
        self.told[k] = self.tries[k] == user.retry_limit
        on_air = self.packets[k][: k in self.flights]
        waiting = self.packets[k][len(on_air) + self.told[k] :]
        kept = [made for made in waiting if self.now < made + (user.deadline_slots or math.inf)]
        if not on_air and len(kept) < before:
            self.tries[k] = 0
        self.packets[k] = on_air + kept
        return before - len(self.packets[k])

    def waits(self):
        return [self.now - since + 1 if self.is_waiting(k) else 0 for k, since in enumerate(self.since)]

    def is_waiting(self, k):
        return self.observations[k][0] > 0 or self.owed[k]

    def delay_terms(self, queues, waits, infos):
        """Of each user in one slot: its delay, and what it is charged for giving up."""
        delays, charges, size = [], [], self.scenario.buffer_size
        for user, queue, wait, info in zip(self.scenario.users, queues, waits, infos, strict=True):
            rate, given_up, model = (
                user.arrival_rate * self.scenario.slot_seconds,
                info.get("given_up", 0),
                user.traffic,
            )
            if rate:
                delays.append((queue + size * (info["drop"] + given_up) / rate) / rate)
                charges.append(size * given_up / rate)
            else:
                delays.append(wait * (1 + model.off_seconds / model.on_seconds if model.name == "sessions" else 1))
        return delays, charges

    def legacy_action(self, k):
        scenario, user, (queue, *_, state) = (
            self.scenario,
            self.scenario.users[k],
            self.observations[k],
        )
        draw = self.further_draw(self.coming_bits(k), 2)
        bits_per_hertz = 1 / self.packets_for_a_bit(k)
        power = (2 ** (bits_per_hertz / (scenario.capture_margin or 1)) - 1) / user.channel.gains[state]
        rule, ready, own = user.legacy, queue > 0 and power <= scenario.peak_power, self.backoffs[k]
        if rule.name == "aloha":
            sends = draw < rule.probability
        elif rule.name == "tdma":
            sends = (self.now - self.starts[k]) % rule.frame in rule.slots
        elif not self.may_start(k):
            sends = False
        else:
            has_sent, heard = outcome_of(self.logs[k])
            if has_sent:
                is_done = own.pop("told", False) or heard == 1
                own["stage"] = 0 if is_done else min(own["stage"] + 1, rule.stages)
            if ready and own["wait"] is None:
                own["wait"] = int(draw * rule.window * 2 ** own["stage"])
            sends = own["wait"] == 0
            if ready:
                own["wait"] = None if sends else own["wait"] - 1
        return (0, power, rule.band) if sends and ready else (len(user.channel.gains), 0.0, rule.band)

    def ages(self):
        return [self.now - newest for newest in self.newest]

    def team_reward(self, actions, price):
        """Plays a slot from the agents' actions. Returns the reward, and all users' infos."""
        users, given = self.scenario.users, iter(actions)
        actions = [self.legacy_action(k) if user.legacy else next(given) for k, user in enumerate(users)]
        queues, ages, tallies = [own[0] for own in self.observations], self.ages(), np.array(self.tallies)
        waits = self.waits()
        _, infos = self.step(actions)
        delivered = np.array([info["departure"] for info in infos])
        self.tallies = tallies * (1 - 1 / (100 * len(users))) + delivered
        spent = price * sum(info["power_spent"] for info, user in zip(infos, users, strict=True) if not user.legacy)
        fair = math.prod(1 + tallies) ** (1 / len(users)) * (delivered / (1 + tallies)).sum()
        sums = {"age": -sum(ages), "fair-throughput": fair, "throughput": sum(map(self.size, *delivered.nonzero()))}
        delays, charges = self.delay_terms(queues, waits, infos)
        sums |= {"wait": -sum(waits), "delay": -sum(delays), "queue": -sum(queues) - sum(charges)}
        objective = self.scenario.objective
        return (sums[objective] - spent) / (1 if objective == "throughput" else len(users)), infos

    def reset(self):
        self.observations, self.sources, self.now = [], [], 0
        self.bands, self.backoffs, self.packets, self.newest, self.tallies = [], [], [], [], []
        self.flights, self.logs, self.since = {}, [[] for _ in self.scenario.users], [0] * len(self.scenario.users)
        self.rested = [0] * len(self.scenario.users)
        self.owed = [False] * len(self.scenario.users)
        self.starts, self.hearings = [], [[] for _ in self.scenario.users]
        self.tries, self.told = [0] * len(self.scenario.users), [False] * len(self.scenario.users)
        for user in self.scenario.users:
            first, second = self.draw()
            self.starts.append(int(self.further_draw(first * 2**32 + second, 4) * self.scenario.start_spread))
            before = pick(stationary(user.channel.transitions), first)
            phase = self.side_draws(first, second)[0]
            self.sources.append(phase < user.traffic.duty if user.traffic.name == "bursty" else phase)
            if user.traffic.name == "sessions":
                self.sources[-1] = phase < user.traffic.on_seconds / (
                    user.traffic.on_seconds + user.traffic.off_seconds
                )
            queue = 0 if self.starts[-1] else self.supplied(len(self.observations), 0)
            self.bands.append(user.legacy.band if user.legacy else 0)
            self.backoffs.append({"stage": 0, "wait": None})
            self.packets.append([-1] * queue)
            self.newest.append(-1)
            self.tallies.append(0.0)
            self.observations.append(
                [queue, before, len(user.channel.gains), 0, pick(user.channel.transitions[before], second)]
            )

    def step(self, actions):
        """Returns each user's cost at the default price, and its infos."""
        scenario, beta = self.scenario, self.scenario.capture_margin
        thresholds = []
        for k, ((queue, *_, state), (threshold, power, *band)) in enumerate(
            zip(self.observations, actions, strict=True)
        ):
            if not self.may_start(k):
                thresholds.append(0 if k in self.flights else len(scenario.users[k].channel.gains))
                continue
            self.logs[k] = []
            listened_on, self.bands[k] = self.bands[k], min(math.floor(band[0]), scenario.bands - 1) if band else 0
            if scenario.feedback == "sense" and self.now > self.starts[k] and self.bands[k] != listened_on:
                threshold = len(scenario.users[k].channel.gains)
            thresholds.append(math.ceil(threshold))
            if state >= math.ceil(threshold) and (scenario.system == "dominant" or (queue > 0 and power > 0)):
                self.flights[k] = {"power": float(power), "last": self.now + self.length(k) - 1, "slots": []}
                self.flights[k]["lost"] = self.further_draw(self.coming_bits(k), 3) < scenario.users[k].packet_loss
        sent = {k: flight["power"] for k, flight in sorted(self.flights.items())}
        signal = {k: power * scenario.users[k].channel.gains[self.observations[k][4]] for k, power in sent.items()}
        fixed = scenario.packet_model == "fixed"
        decodes = {}
        for k in sent:
            others = [other for j, other in signal.items() if j != k and self.bands[j] == self.bands[k]]
            noise = 1 + sum(others)
            if self.flights[k]["lost"] or (others and beta is None):
                decodes[k] = False
            elif fixed:
                decodes[k] = (beta or 1) * self.packets_for_a_bit(k) * math.log2(
                    1 + signal[k] / noise / (1 - 1e-6)
                ) >= 1
            else:
                decodes[k] = len(sent) == 1 or beta * math.log2(1 + signal[k]) <= math.log2(1 + signal[k] / noise)
            self.flights[k]["slots"].append(decodes[k])
            duty = Fraction(str(scenario.users[k].duty_cycle or 1))
            self.rested[k] = self.now + 1 + math.ceil(len(self.flights[k]["slots"]) * (1 / duty - 1))
        fates = {k: all(self.flights.pop(k)["slots"]) for k in sent if self.flights[k]["last"] == self.now}
        flying = set(self.flights)
        costs, infos = [], []
        for k, user in enumerate(scenario.users):
            queue, *_, state = self.observations[k]
            on_band = [decoded for j, decoded in decodes.items() if self.bands[j] == self.bands[k]]
            broadcast = 0 if not on_band else 1 if on_band == [True] else 2
            fading, traffic = self.draw()
            mood, mishearing = self.side_draws(fading, traffic)
            decoded, service, chance = fates.get(k, False), 0.0, self.arrival_chance(k, mood)
            chance *= self.now >= self.starts[k]
            if decoded and queue > 0:
                rate = self.packets_for_a_bit(k) * (beta or 1) * math.log2(1 + signal[k])
                service = 1.0 if fixed else min(rate, 1 - chance)
            arrival = traffic / 2**32 < chance
            departure = service == 1 if fixed else not arrival and traffic / 2**32 < chance + service
            if departure:
                made = self.packets[k].pop(0)
                self.newest[k] = self.now + 1 - self.length(k) if user.traffic.name == "fresh" else made
                self.tries[k] = 0
            given_up = self.give_up(k, fates.get(k) is False)
            if self.told[k]:
                self.backoffs[k]["told"] = True
            is_on = self.now >= self.starts[k]
            if user.traffic.name in ("saturated", "sessions", "fresh"):
                arrival = departure or self.told[k] or (user.traffic.name == "fresh" and k not in flying and is_on)
            drop = arrival and queue - departure - given_up == scenario.buffer_size and user.traffic.name != "fresh"
            left = self.supplied(k, queue + arrival - drop - departure - given_up) * (self.now + 1 >= self.starts[k])
            self.packets[k] = [*self.packets[k], *[self.now] * left][:left]
            if scenario.feedback == "sense":
                near = [j for j in sent if self.bands[j] == self.bands[k]]
                audible = [j for j in near if {user.zone, scenario.users[j].zone} not in map(set, scenario.hidden)]
                broadcast = 1 if any(fates.get(j) for j in near) else 2 if audible else 0
            heard, others = broadcast, [(broadcast + 2) % 3, (broadcast + 1) % 3]
            if scenario.feedback == "ack" or (scenario.feedback == "sense" and k in sent):
                heard, others = (0, [0]) if k not in fates else (1, [2]) if decoded else (2, [1])
            if mishearing < scenario.feedback_error:
                heard = others[int(mishearing / scenario.feedback_error * len(others))]
            if user.traffic.name == "sessions" and not (queue and left) and scenario.feedback != "sense":
                heard = 0
            heard *= is_on
            if not left:
                self.tries[k] = 0
                self.flights.pop(k, None)
            if departure or not self.is_waiting(k):
                self.since[k] = self.now + 1
            has_left = user.traffic.name == "sessions" and not left
            self.owed[k] = (given_up > 0 or (self.owed[k] and not departure)) and not has_left
            if is_on:
                self.logs[k].append((state >= thresholds[k], heard))
                self.hearings[k].append((self.bands[k], heard))
            costs.append(queue + 0.5 / 10 ** (scenario.snr_db / 10) * sent.get(k, 0.0))
            infos.append(
                {
                    "attempt": k in sent,
                    "decoded": bool(decoded),
                    "power_spent": sent.get(k, 0.0),
                    "expected_service": service,
                    "arrival": arrival,
                    "drop": drop,
                    "departure": departure,
                }
                | ({"given_up": given_up} if any(u.retry_limit or u.deadline_slots for u in scenario.users) else {})
            )
            following = pick(user.channel.transitions[state], fading)
            self.observations[k] = [
                left,
                state,
                thresholds[k],
                heard,
                following,
            ]
        self.now += 1
        return costs, infos


def two_slots(channels):
    """Every (states before, states now) of stationary users, with its probability."""
    moves = [
        [(i, j, stationary(c.transitions)[i] * p) for (i, j), p in np.ndenumerate(c.transitions) if p > 0]
        for c in channels
    ]
    for combination in itertools.product(*moves):
        yield (
            np.array([m[0] for m in combination]),
            np.array([m[1] for m in combination]),
            math.prod(m[2] for m in combination),
        )


def count_table(channels, before, now):
    """[previous count, current count], capped at 2, for these thresholds."""
    table = np.zeros((3, 3))
    for earlier, later, probability in two_slots(channels):
        table[min((earlier >= before).sum(), 2), min((later >= now).sum(), 2)] += probability
    return table


def others_now(channels, user, before, now, heard, attempted):
    """The distribution of the other users' count, or None if this past cannot happen."""
    others = [k for k in range(len(channels)) if k != user]
    table = count_table([channels[k] for k in others], np.array(before)[others], np.array(now)[others])
    distribution = table[[min(count + attempted, 2) == heard for count in range(3)]].sum(axis=0)
    return distribution / distribution.sum() if distribution.sum() > 0 else None


def birth_death(arrival, services):
    """The stationary distribution of a queue that is served with probability services[q - 1] at length q."""
    distribution = np.cumprod([1.0, *(arrival / np.asarray(services))])
    return distribution / distribution.sum()
