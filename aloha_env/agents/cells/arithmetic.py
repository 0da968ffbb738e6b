"""One step of a cell: in NumPy, and the same in vector instructions for compiled code.

The compiled form adds in a fixed order and fuses nothing, so it gives the same bits on every processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from aloha_env.agents.cells.layout import COLUMNS, UNITS, Outputs
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined

_OUTPUTS = len(Outputs._fields)
_FLOAT = ir.FloatType()
_ROW = ir.VectorType(_FLOAT, COLUMNS)
_INDEX = ir.IntType(32)


@inlined
def squash(value: Any) -> Any:
    """Like tanh, but it reaches ±1 at ±3. So a gate can close, and a decision can be certain."""
    clipped = np.minimum(np.maximum(value, -3.0), 3.0)
    square = clipped * clipped
    return clipped * (27.0 + square) / (27.0 + 9.0 * square)


@inlined
def probability(value: Any) -> Any:
    """Like the logistic function."""
    return 0.5 + 0.5 * squash(0.5 * value)


def advance(table: Array, units: Array, rows: tuple[int, ...], noise: float) -> tuple[float, ...]:
    """Move each unit towards its target, as far as its gate lets it. Returns the outputs.

    `table` starts with the weights of the units and the noise. Its `rows` hold what the other inputs add.
    """
    from_inputs = table[list(rows)].sum(axis=0) + np.float32(noise) * table[UNITS]
    sums = from_inputs + units @ table[:UNITS]
    units += probability(sums[:UNITS]) * (squash(sums[UNITS : 2 * UNITS]) - units)
    sums = from_inputs + units @ table[:UNITS]
    return tuple(sums[2 * UNITS : 2 * UNITS + _OUTPUTS])


@overload(advance, jit_options={"forceinline": True, "_nrt": False})
def _compiled_advance(table, units, rows, noise):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    return lambda table, units, rows, noise: _advance_in_vectors(table, units, rows, np.float32(noise))


@intrinsic
def _advance_in_vectors(typing: Any, table: Any, memory: Any, indices: Any, noise: Any) -> Any:
    result = types.UniTuple(types.float32, _OUTPUTS)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(builder, context.make_array(table)(context, builder, arguments[0]).data)
        units_at = context.make_array(memory)(context, builder, arguments[1]).data
        places = [builder.gep(units_at, [_INDEX(unit)]) for unit in range(UNITS)]
        looked_up = [rows.at(builder.extract_value(arguments[2], index)) for index in range(len(indices))]
        from_inputs = rows.total([*looked_up, rows.weighted([arguments[3]], first=UNITS)])
        before = [builder.load(place) for place in places]
        sums = builder.fadd(from_inputs, rows.weighted(before))

        squashed = rows.squash(builder.fmul(sums, _ROW([0.5] * UNITS + [1.0] * (COLUMNS - UNITS))))
        gates = builder.fadd(_all(0.5), builder.fmul(_all(0.5), squashed))
        targets = rows.shuffled(squashed, [(column + UNITS) % COLUMNS for column in range(COLUMNS)])
        units = rows.starting_with(before)
        units = builder.fadd(units, builder.fmul(gates, builder.fsub(targets, units)))
        after = [builder.extract_element(units, _INDEX(unit)) for unit in range(UNITS)]
        for value, place in zip(after, places, strict=True):
            builder.store(value, place)

        sums = builder.fadd(from_inputs, rows.weighted(after))
        outputs = [builder.extract_element(sums, _INDEX(2 * UNITS + index)) for index in range(_OUTPUTS)]
        return context.make_tuple(builder, result, outputs)

    return result(table, memory, indices, noise), generate


def _all(value: float) -> Any:
    return _ROW([value] * COLUMNS)


class _Rows:
    """Writes instructions that work on a whole row of the table at once."""

    def __init__(self, builder: Any, table_at: Any) -> None:
        self._builder = builder
        self._rows_at = builder.bitcast(table_at, _ROW.as_pointer())

    def starting_with(self, values: list[Any]) -> Any:
        row = _all(0.0)
        for column, value in enumerate(values):
            row = self._builder.insert_element(row, value, _INDEX(column))
        return row

    def shuffled(self, row: Any, columns: list[int]) -> Any:
        return self._builder.shuffle_vector(row, row, ir.VectorType(_INDEX, COLUMNS)(columns))

    def at(self, index: Any) -> Any:
        return self._builder.load(self._builder.gep(self._rows_at, [index]), align=4)

    def total(self, rows: list[Any]) -> Any:
        """It adds in pairs, so that few additions wait for another."""
        half = len(rows) // 2
        return self._builder.fadd(self.total(rows[:half]), self.total(rows[half:])) if half else rows[0]

    def weighted(self, values: list[Any], first: int = 0) -> Any:
        """The sum of each value times its row."""
        spread = [self.shuffled(self.starting_with([value]), [0] * COLUMNS) for value in values]
        return self.total([self._builder.fmul(self.at(_INDEX(row)), each) for row, each in enumerate(spread, first)])

    def squash(self, row: Any) -> Any:
        builder = self._builder
        row = builder.select(builder.fcmp_ordered(">", row, _all(-3.0)), row, _all(-3.0))
        row = builder.select(builder.fcmp_ordered("<", row, _all(3.0)), row, _all(3.0))
        square = builder.fmul(row, row)
        numerator = builder.fmul(row, builder.fadd(_all(27.0), square))
        return builder.fdiv(numerator, builder.fadd(_all(27.0), builder.fmul(_all(9.0), square)))
