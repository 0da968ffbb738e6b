"""The linear algebra of policy evaluation: the stationary distribution and relative values of a (Q, phase) chain.

Both solvers take the matrix (1 + ε)·I − P, where ε is the tiny probability of a restart in state 0,
and a cost for each state. They return the stationary distribution, and the relative values up to a constant.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from aloha_env.errors import AlohaError
from aloha_env.support.arrays import FloatArray, IntArray

Solver = Callable[[sparse.csr_array, FloatArray], tuple[FloatArray, FloatArray]]


def _factorised(matrix: Any) -> Any:
    """The matrix is diagonally dominant, so it needs no pivoting, which would spoil its sparsity."""
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _first(size: int) -> FloatArray:
    return np.eye(1, size)[0]


def stationary_distribution(kernel: sparse.csr_array) -> FloatArray:
    """Of an irreducible chain, by one step of inverse iteration."""
    return discounted_distribution(kernel, np.ones(kernel.shape[0]), 1e-12)


def discounted_distribution(kernel: Any, start: FloatArray, restart: float) -> FloatArray:
    """The stationary distribution of a chain that starts again from `start`, with the odds `restart` in each step."""
    distribution = _factorised(sparse.eye_array(len(start)) * (1 + restart) - kernel).solve(start, trans="T")
    return distribution / distribution.sum()


def solve_directly(matrix: sparse.csr_array, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One sparse factorisation. Its work is linear in N, but about cubic in the number of phases."""
    factors = _factorised(matrix)
    distribution = factors.solve(_first(len(cost)), trans="T")
    distribution /= distribution.sum()
    return distribution, factors.solve(cost - distribution @ cost)


class TwoScaleSolver:
    """GMRES for many phases, preconditioned by the chain's two time scales.

    Fast errors, among the phases of one queue length, yield to a factorisation of the phases alone,
    which no policy changes. Slow errors yield to a small chain over (Q, group of phases).
    """

    def __init__(self, kernel: sparse.csr_array, groups: IntArray, levels: int, arrival: float) -> None:
        phases = kernel.shape[0]
        identity = sparse.eye_array(phases)
        distribution = np.maximum(stationary_distribution(kernel), 1e-30)
        groups = np.unique(groups, return_inverse=True)[1]
        spread = sparse.csr_array((np.ones(phases), (np.arange(phases), groups)))
        gather = sparse.csr_array(
            (distribution / np.bincount(groups, distribution)[groups], (groups, np.arange(phases)))
        )
        self._spread, self._gather = (sparse.kron(sparse.eye_array(levels), part, "csr") for part in (spread, gather))
        self._fast = _factorised(identity * (1 + 2 * arrival) - kernel)
        self._levels = levels
        self._arrival = arrival

    def __call__(self, matrix: sparse.csr_array, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = len(cost)
        # A constant column moves the eigenvalue ε away from zero, and changes neither answer.
        column = (np.full(size, self._arrival), (np.arange(size), np.zeros(size, int)))
        shifted = matrix + sparse.csr_array(column, matrix.shape)
        slow = splu(sparse.csc_array(self._gather @ shifted @ self._spread))
        values = self._solve(shifted, cost, slow, "N")
        distribution = np.maximum(self._solve(shifted.T, self._arrival * _first(size), slow, "T"), 0.0)
        return distribution / distribution.sum(), values

    def _solve(self, matrix: Any, target: FloatArray, slow: Any, trans: str) -> FloatArray:
        down, up = (self._gather, self._spread) if trans == "N" else (self._spread.T, self._gather.T)

        def approximate(residual: FloatArray) -> FloatArray:
            step = up @ slow.solve(down @ residual, trans)
            rest = (residual - matrix @ step).reshape(self._levels, -1)
            return step + self._fast.solve(rest.T, trans).T.ravel()

        operator = LinearOperator(matrix.shape, lambda vector: matrix @ approximate(vector), dtype=float)
        inner, failed = gmres(operator, target, rtol=1e-9, restart=80, maxiter=5)
        if failed and np.linalg.norm(operator @ inner - target) > 1e-6 * np.linalg.norm(target):
            raise AlohaError("The reduced model is too stiff to solve. Use a smaller buffer or fewer channel states.")
        return approximate(inner)
