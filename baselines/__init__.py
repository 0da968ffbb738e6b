"""The paper's baselines, reconstructed from its descriptions, and the classic access protocols.

Each takes (scenario, calibrate=True, effort=1.0) and returns a policy. Without calibration the power is what
spends the budget when every queue is backlogged, and a protocol keeps its textbook settings.
"""

from aloha_env.baselines.protocols.aloha_q import aloha_q as aloha_q
from aloha_env.baselines.protocols.backoff import backoff as backoff, dcf as dcf, eca as eca
from aloha_env.baselines.protocols.belief import belief as belief
from aloha_env.baselines.protocols.borrowing import borrowing as borrowing
from aloha_env.baselines.protocols.census import census as census
from aloha_env.baselines.protocols.courtesy import courtesy as courtesy
from aloha_env.baselines.protocols.deadline_splitting import deadline_splitting as deadline_splitting
from aloha_env.baselines.protocols.definition import protocol as protocol
from aloha_env.baselines.protocols.idle_sense import idle_sense as idle_sense
from aloha_env.baselines.protocols.long_turns import long_turns as long_turns
from aloha_env.baselines.protocols.open_splitting import open_splitting as open_splitting
from aloha_env.baselines.protocols.plain import pseudo_bayesian as pseudo_bayesian, threshold_aloha as threshold_aloha
from aloha_env.baselines.protocols.policy_tree import policy_tree as policy_tree
from aloha_env.baselines.protocols.reservation import reservation as reservation
from aloha_env.baselines.protocols.rounds import rounds as rounds
from aloha_env.baselines.protocols.schedules import cima as cima, polling as polling, weighted_tdma as weighted_tdma
from aloha_env.baselines.protocols.spaced_turns import spaced_turns as spaced_turns
from aloha_env.baselines.protocols.splitting import splitting as splitting
from aloha_env.baselines.protocols.tree import tree as tree
from aloha_env.baselines.protocols.tuning import between as between
from aloha_env.baselines.protocols.wary_eca import wary_eca as wary_eca
from aloha_env.baselines.tables import (
    binary_scheduling as binary_scheduling,
    bsp as bsp,
    lcsihp_fixed_power as lcsihp_fixed_power,
    p_persistent as p_persistent,
    tdma as tdma,
    variable_rate as variable_rate,
)
from aloha_env.support.exports import lazily

__getattr__ = lazily(__name__)
