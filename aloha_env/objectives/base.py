"""What every objective decides, and what it is given to decide with."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from aloha_env.errors import NotApplicableError
from aloha_env.objectives.totals import Totals
from aloha_env.support.arrays import Array, FloatArray


class Bound(float):
    """A figure that no policy within the budget can beat. `confidence` is None unless it comes from sampling."""

    method: str
    confidence: float | None

    def __new__(cls, value: float, method: str, confidence: float | None = None) -> "Bound":
        bound = super().__new__(cls, value if value > 0 else 0.0)  # which also covers NaN and -0
        bound.method = method
        bound.confidence = confidence
        return bound

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.method, self.confidence

    @property
    def description(self) -> str:
        return self.method if self.confidence is None else f"{self.method}, {100 * self.confidence:g}% confidence"

    def to_dict(self) -> dict[str, Any]:
        return {"lower_bound": float(self), "method": self.method, "confidence": self.confidence}


class Rates(NamedTuple):
    """(K,) packets a slot that no policy can better, and how they were found."""

    of_users: FloatArray
    method: str


class Limits(Protocol):
    """What can be proved of one network, whatever the policy."""

    def least_queue(self) -> Bound: ...

    def most_throughput(self) -> Bound: ...

    def evenest_rates(self) -> Rates:
        """The most that the bands carry, shared as evenly as the users' traffic allows."""

    def fairest_rates(self) -> Rates:
        """Those with the highest geometric mean."""


class ColdStarts(Protocol):
    """What can be worked out for each network that a family drew. Each result is (lengths of a run, networks)."""

    def bounds(self) -> FloatArray:
        """The objective's own long-run `bound`."""

    def pooled_queues(self) -> FloatArray: ...

    def ages_in_turns(self) -> FloatArray: ...

    def scheduled(self) -> FloatArray:
        """The figure of a central scheduler that serves the longest wait first."""


class Outcome(NamedTuple):
    """A slot of a batch, as a dense reward sees it. Arrays are (networks, agents) unless said otherwise."""

    rewards: Array
    """The environment's own."""
    present: Array
    power_costs: Array
    local_ratio: float
    ages: Any = None
    """If the objective `keeps_ages`: (networks, K) before the slot and after it, and the agents' columns in those."""
    waits: Any = None
    """If it `keeps_waits`: (networks, K) waits in the slot, deliveries and tallies, and the agents' columns."""

    def shared_out(self, gains: Array, agents: Any) -> Array:
        """Rewards from all users' (networks, K) gains: the team's sum less its power, blended with an agent's own."""
        team = gains.sum(axis=1, keepdims=True) - self.power_costs.sum(axis=1, keepdims=True)
        own = gains[:, agents] - self.power_costs
        return ((1 - self.local_ratio) * team + self.local_ratio * own) * self.present

    def by_need(self, needs: Array) -> Array:
        """Rewards in which a delivery earns its user's (networks, K) need, over the mean of those who have any."""
        _, deliveries, _, agents = self.waits
        mean_need = needs.sum(axis=1, keepdims=True) / np.maximum((needs > 0).sum(axis=1, keepdims=True), 1)
        return self.shared_out(deliveries * needs / np.maximum(mean_need, 1), agents)


class Objective(ABC):
    name: ClassVar[str]
    label: ClassVar[str]
    unit: ClassVar[str]
    is_a_cost: ClassVar[bool] = True
    """Whether less is better."""
    metric: ClassVar[str | None] = None
    """The metric of every evaluation that is this very figure, if there is one."""
    is_the_papers: ClassVar[bool] = False
    """Whether the paper's policy and its baselines were made for it."""
    needs_arrival_rates: ClassVar[bool] = False
    """Whether no policy can move the figure of a user who always has packets."""
    needs_traffic_from_all: ClassVar[bool] = False
    needs_fixed_packets: ClassVar[bool] = True
    steady_parts_label: ClassVar[str] = "users' rates"
    axis_scale: ClassVar[str] = "linear"
    """For a learning curve."""

    def in_scenario(self, scenario: Any) -> "Objective":
        """The form that it takes there."""
        return self

    # The figure.

    @abstractmethod
    def by_run(self, totals: Totals) -> FloatArray:
        """(runs,): the figure."""

    def steady_parts(self, totals: Totals) -> FloatArray:
        """(runs, some): rates that stay as they are, once the figure has settled."""
        return self.by_run(totals)[:, None]

    def warmup_slots(self, users: int) -> float:
        """What the figure needs beyond the queues' own warm-up: time for every user to be served often."""
        return 20.0 * users

    def least_figure(self, slots: Array, users: Array) -> Array:
        """That of one packet in a run. A ratio's two sides stop there, so that it is neither 0 nor infinite."""
        return 1 / slots / users

    def worst_figure(self, buffer_size: int) -> float:
        """Infinite, unless the buffers set a ceiling."""
        return np.inf

    def starved_share(self, totals: Totals) -> float:
        """The share of all runs' users who got nothing through, if the figure counts a packet for them."""
        return 0.0

    def slots_needed(self, users: int, bands: int) -> int:
        """The length below which a run would bias the figure."""
        return 0

    def shortfall(self, parts: Sequence[Totals]) -> FloatArray:
        """(runs,): by about what share the figure is too low because the runs, made of these parts, are short."""
        return np.zeros(len(parts[0].queue))

    def loss(self, totals: Totals) -> float:
        """What tuning minimises: the mean logarithm of the runs' figures, or of their inverses."""
        return self.cost(float(np.log(self.by_run(totals) + 1e-9).mean()))

    def pooled_loss(self, totals: Totals) -> float:
        """The same where all runs play one network, so that they can be pooled."""
        return self.loss(totals)

    def cost(self, value: float) -> float:
        """To sort by, best first."""
        return value if self.is_a_cost else -value

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})"

    # The reward.

    keeps_ages: ClassVar[bool] = False
    """Whether the slot must keep each user's `age` for the reward."""
    keeps_waits: ClassVar[bool] = False
    """Whether its figure and its dense reward need each user's wait."""
    adds_up: ClassVar[bool] = False
    """Whether the team's cost is the sum of its users' costs, and not their mean."""

    @staticmethod
    @abstractmethod
    def set_costs(users: Array, states: Array) -> None:
        """After a slot of one network, set each present user's `cost`. The price of its power is added later.

        Numba compiles this. `users` holds a `UserState` for each, and `states` a `UserRecord`.
        """

    def default_price(self, power_budget: float) -> float:
        """Of a unit of power, ξ."""
        return 0.0

    # The best that is possible.

    def bound(self, limits: Limits) -> Bound:
        """A figure that no policy can beat."""
        raise NotApplicableError(f"No bound is known on the {self.label}.")

    has_known_optimum: ClassVar[bool] = False
    """Whether no policy can beat the `yardstick`, which is then the `bound` by default."""

    def yardstick(self, networks: ColdStarts) -> FloatArray:
        """What a slotted family's ratios are taken against."""
        return networks.bounds() if self.has_known_optimum else networks.scheduled()

    @property
    def bound_label(self) -> str:
        return "lower bound" if self.is_a_cost else "upper bound"

    # Learning.

    weighs_queues: ClassVar[bool] = False
    """Whether its dense reward is the service, weighted by the length of the queue, in place of `dense_reward`."""
    reward_for_packets: ClassVar[str] = "dense"
    """The one that a learner without features gets on fixed packets."""
    serves_every_user: ClassVar[bool] = True
    """Whether a good policy must, so that a few learners gain from a clock and an index to take turns by."""
    wants_regular_service: ClassVar[bool] = False
    """Whether evenly spaced deliveries are best, so that a cell gains from recalling its last frames."""

    def dense_reward(self, outcome: Outcome) -> Array:
        """For `wrappers.dense_reward`: a delivery should earn about 1, in a network of any size."""
        return outcome.rewards * (1 if self.adds_up else outcome.present.sum(axis=1, keepdims=True))
