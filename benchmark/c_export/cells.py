"""A cell in C."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from aloha_env.agents.cells.arithmetic import probability
from aloha_env.agents.cells.layout import UNITS
from aloha_env.agents.cells.policy import CellPolicy
from aloha_env.benchmark.c_export import features
from aloha_env.benchmark.c_export.c_text import Member, compact
from aloha_env.benchmark.c_export.programs import Answer, Program, clear_of
from aloha_env.dynamics.layout import POWER, QUEUE, STATE, THRESHOLD
from aloha_env.dynamics.streams import high_half, low_half, scramble, uniform
from aloha_env.support.arrays import IntArray

_DRAWS = ("SEND", "BUDGET", "NOISE", "HOP", "NEW_BAND", "FIRST_BAND")


def cell_program(policy: CellPolicy, user: int) -> Program:
    scenario = policy.scenario
    layout = policy.layout
    setup = policy.setup()
    code = features.feature_code(
        layout.inputs, scenario, user, setup.counting, layout.access(scenario), layout.turn_rule
    )
    if "noise" in layout.inputs:  # a cell's has no levels
        code.values["expressions"]["noise"] = "2 * draws[ALOHA_DRAW_NOISE] - 1"
        del code.arrays["feature_noise"]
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
        answers=partial(_answers, policy),
    )


def _answers(policy: CellPolicy, user: int, observations: IntArray) -> Iterator[Answer]:
    """A cell draws new bits whenever it decides."""
    scenario = policy.scenario
    admission = policy.setup().limits.admission[user]
    agent = policy(scenario, user)
    agent.reset(0)
    last_bits = np.uint64(0)
    for seen in observations:
        action = agent.act(seen)
        own = agent.memory[0]
        band = int(action[-1]) if scenario.bands > 1 else 0
        units = own["units"].tolist()
        if own["bits"] == last_bits:
            yield Answer([0.0] * len(_DRAWS), False, 0.0, band, 1.0, decides=False, units=units)
            continue
        last_bits = own["bits"]
        with np.errstate(over="ignore"):
            more = scramble(last_bits)
            others = scramble(~last_bits)
        sending = probability(float(own["send"])) * (seen[QUEUE] > 0)
        hopping = probability(float(own["hop"])) * (scenario.bands > 1)
        draws = [
            clear_of(uniform(high_half(last_bits)), sending),
            clear_of(uniform(high_half(others)), admission[seen[STATE]]),
            uniform(low_half(last_bits)),
            clear_of(uniform(high_half(more)), hopping),
            *((int(uniform(low_half(bits)) * scenario.bands) + 0.5) / scenario.bands for bits in (more, others)),
        ]
        chance = (sending if draws[0] < sending else 1 - sending) * (hopping if draws[3] < hopping else 1 - hopping)
        yield Answer(draws, action[THRESHOLD] == 0, action[POWER], band, chance, units=units)
