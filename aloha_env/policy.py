"""The policy interface."""

from collections.abc import Callable
from typing import Protocol

from numpy.typing import ArrayLike

from aloha_env.arrays import IntArray
from aloha_env.scenario import Scenario


class Agent(Protocol):
    """One user's decision maker. It sees that user's observations and nothing else.

    Two more methods are optional:

    - `reset(seed)` is called before the first slot. Clear any memory and seed any randomness in it.
    - `act_batch(observations)` maps (runs, 5) to (runs, 2), where row i always belongs to run i.
      With it one instance serves all of a user's runs, which is far faster than one for each run.
    """

    def act(self, observation: IntArray) -> ArrayLike:
        """(threshold, power) for an observation (Q, H_prev, γ_prev, Z_prev, H)."""


Policy = Callable[[Scenario, int], Agent]
"""Makes the agent of one user. A class whose constructor takes (scenario, user) is a policy."""


def reset_agent(agent: Agent, seed: int) -> None:
    if callable(reset := getattr(agent, "reset", None)):
        reset(seed)
