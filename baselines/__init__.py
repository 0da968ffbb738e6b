"""The paper's baselines, reconstructed from its descriptions, and the classic access protocols.

Each takes (scenario, calibrate=True, effort=1.0) and returns a policy. Without calibration the power is what
spends the budget when every queue is backlogged, and a protocol keeps its textbook settings.
"""

from aloha_env.baselines.classic import p_persistent, tdma
from aloha_env.baselines.fixed_threshold import binary_scheduling, bsp, variable_rate
from aloha_env.baselines.lcsihp import lcsihp_fixed_power
from aloha_env.baselines.protocols.aloha_q import aloha_q
from aloha_env.baselines.protocols.backoff import backoff, dcf
from aloha_env.baselines.protocols.belief import belief
from aloha_env.baselines.protocols.borrowing import borrowing
from aloha_env.baselines.protocols.census import census
from aloha_env.baselines.protocols.cima import cima
from aloha_env.baselines.protocols.courtesy import courtesy
from aloha_env.baselines.protocols.deadline_splitting import deadline_splitting
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.baselines.protocols.eca import eca
from aloha_env.baselines.protocols.idle_sense import idle_sense
from aloha_env.baselines.protocols.long_turns import long_turns
from aloha_env.baselines.protocols.open_splitting import open_splitting
from aloha_env.baselines.protocols.policy_tree import policy_tree
from aloha_env.baselines.protocols.polling import polling
from aloha_env.baselines.protocols.pseudo_bayesian import pseudo_bayesian
from aloha_env.baselines.protocols.ranges import between
from aloha_env.baselines.protocols.reservation import reservation
from aloha_env.baselines.protocols.rounds import rounds
from aloha_env.baselines.protocols.spaced_turns import spaced_turns
from aloha_env.baselines.protocols.splitting import splitting
from aloha_env.baselines.protocols.threshold_aloha import threshold_aloha
from aloha_env.baselines.protocols.tree import tree
from aloha_env.baselines.protocols.wary_eca import wary_eca
from aloha_env.baselines.protocols.weighted_tdma import weighted_tdma

__all__ = [
    "aloha_q",
    "backoff",
    "belief",
    "between",
    "binary_scheduling",
    "borrowing",
    "bsp",
    "census",
    "cima",
    "courtesy",
    "dcf",
    "deadline_splitting",
    "eca",
    "idle_sense",
    "lcsihp_fixed_power",
    "long_turns",
    "open_splitting",
    "p_persistent",
    "policy_tree",
    "polling",
    "protocol",
    "pseudo_bayesian",
    "reservation",
    "rounds",
    "spaced_turns",
    "splitting",
    "tdma",
    "threshold_aloha",
    "tree",
    "variable_rate",
    "wary_eca",
    "weighted_tdma",
]
