"""A cell in C."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from aloha_env.agents.cells.arithmetic import probability
from aloha_env.agents.cells.decisions import Draws, draws_of
from aloha_env.agents.cells.layout import UNITS
from aloha_env.agents.cells.policy import CellPolicy
from aloha_env.dynamics.fields import POWER, QUEUE, STATE, THRESHOLD
from aloha_env.policies.c_export import features
from aloha_env.policies.c_export.programs import Answer, Member, Program, clear_of, compact
from aloha_env.support.arrays import IntArray

_DRAWS = [name.upper() for name in Draws._fields]
_FOR_A_SQUASH = 7  # multiplications, with the division and the halving for a probability


def cell_program(policy: CellPolicy, user: int) -> Program:
    scenario = policy.scenario
    layout = policy.layout
    setup = policy.setup()
    code = features.feature_code(layout.features, scenario, user, {"noise": "2 * draws[ALOHA_DRAW_NOISE] - 1"})
    own = (user, slice(scenario.users[user].channel.num_states))
    arrays = {
        "weights": policy.weights.reshape(layout.shape),
        "floors": setup.floors[own],
        "highest_power": setup.limits.highest[own],
        "admission": setup.limits.admission[own],
    }
    code.values["constants"] |= {"UNITS": UNITS, "COLUMNS": layout.shape[1]}
    code.values["constants"] |= {name.upper(): column for column, name in enumerate(layout.outputs, 2 * UNITS)}
    values = {"usual_level": float(setup.usual_level), "scale": setup.limits.scale[user]}
    return Program(
        kind="cell",
        draws=_DRAWS,
        state=[*features.STATE, Member("units", np.float32, UNITS), Member("index", np.int32)],
        arrays=code.arrays | {name: compact(array) for name, array in arrays.items()},
        values=code.values | values,
        multiplications=layout.size + UNITS * (layout.shape[1] + 1) + _FOR_A_SQUASH * (layout.shape[1] + 1),
        answers=partial(_answers, policy),
    )


def _answers(policy: CellPolicy, user: int, observations: IntArray) -> Iterator[Answer | None]:
    """A cell draws new bits whenever it decides."""
    scenario = policy.scenario
    admission = policy.setup().limits.admission[user]
    agent = policy(scenario, user)
    agent.reset(0)
    last_bits = np.uint64(0)
    for seen in observations:
        action = agent.act(seen)
        own = agent.memory[0]
        if own["bits"] == last_bits:
            yield None
            continue
        last_bits = own["bits"]
        with np.errstate(over="ignore"):
            drawn = draws_of(last_bits)
        sending = probability(float(own["send"])) * (seen[QUEUE] > 0)
        hopping = probability(float(own["hop"])) * (scenario.bands > 1)
        draws = drawn._replace(
            send=clear_of(drawn.send, sending),
            budget=clear_of(drawn.budget, admission[seen[STATE]]),
            hop=clear_of(drawn.hop, hopping),
            new_band=(int(drawn.new_band * scenario.bands) + 0.5) / scenario.bands,
            first_band=(int(drawn.first_band * scenario.bands) + 0.5) / scenario.bands,
        )
        chance = (sending if draws.send < sending else 1 - sending) * (hopping if draws.hop < hopping else 1 - hopping)
        band = int(action[-1]) if scenario.bands > 1 else 0
        yield Answer(draws, action[THRESHOLD] == 0, action[POWER], band, chance, units=own["units"].tolist())
