"""Playing any policy for many slots."""

from aloha_env.agents.interface import PolicyError, Simulator, blamed_on_policy, make_agent
from aloha_env.agents.python.simulator import PythonSimulator
from aloha_env.simulation.simulators import AnyPolicy, measure, pace, settling_slots, simulator

__all__ = [
    "AnyPolicy",
    "PolicyError",
    "PythonSimulator",
    "Simulator",
    "blamed_on_policy",
    "make_agent",
    "measure",
    "pace",
    "settling_slots",
    "simulator",
]
