"""The cap on sweeps: a fit may cost about as much as `parafac` with its ``n_iter_max``.

Work is counted in multiplications, never by the clock, so that a fit repeats exactly.
"""

from __future__ import annotations

import math

from .._data import Unfolding
from .._solvers import Rules, suits_kernel

CALLS = 3e6
"""What Python's calls for one mode of a sweep cost."""
# And reading one entry.
_READ = 40


def iteration_cost(data: Unfolding, rank: int, rules: Rules) -> float:
    """Of `parafac`, which reads the tensor for each mode, and under a mask imputes it too.

    Under a constraint, TensorLy takes the components one by one.
    """
    by_mode = CALLS + data.n_stored * (rank + _READ)
    by_constraints = sum(map(bool, rules.constraints)) * rank * CALLS
    return (len(data.shape) + 2 * data.masked) * by_mode + by_constraints


def sweep_cost(data: Unfolding, rank: int, rules: Rules | None, n_starts: int = 1) -> float:
    """Under a mask, the pairs of components go through the tensor as well, and each row solves.

    Without ``rules``, it is the array code's.
    """
    n_rows, n_merged = sum(data.shape), data.size(0) + data.size(1)
    cost = data.n_stored * (rank + 4) + _READ * rank * (n_merged / 4 + n_rows * (2 + rank / 8))
    if data.masked:
        cost *= 1 + (rank / 4 if not data.constant_modes else 1 / 4)
    if rules and suits_kernel(data, rank, rules):
        return n_starts * (cost + CALLS / 100)
    return 2 * n_starts * cost + len(data.shape) * CALLS * (2 / 3 + n_starts / 20)


def step_cost(data: Unfolding, rank: int, factorises: bool) -> float:
    """Of a Newton step. Under a mask, its matrix has a row for each entry of the shorter modes."""
    n_rows = n_columns = len(data.shape) * rank**2
    if data.masked:
        n_rows, n_columns = rank * (sum(data.shape) - max(data.shape)), rank * sum(data.shape)
    return 3 * sweep_cost(data, rank, None) + factorises * n_rows**2 * n_columns / 2


class Budget:
    """Work that halves the error is free, so that no limit keeps exact data from their model."""

    def __init__(self, total: float, whole: Budget | None = None) -> None:
        self.left = self._total = total
        self._whole, self._error = whole, math.inf

    @property
    def is_spent(self) -> bool:
        return self.left <= 0

    def cap(self, count: float, cost: float) -> int:
        """How many of these sweeps it pays for, but one at least."""
        return max(math.ceil(min(self.left / cost, count)), 1)

    def spend(self, cost: float) -> None:
        self.left -= cost
        if self._whole:
            self._whole.spend(cost)

    def note(self, error: float) -> None:
        """The first error only sets the mark."""
        if error < self._error / 2:
            self.left, self._error = self.left if self._error == math.inf else self._total, error

    def keep(self, share: float) -> None:
        """Leave at least this share of the total, for work that must be done."""
        self.left = max(self.left, share * self._total)

    def part(self, share: float) -> Budget:
        """A share of what is left. What it does not spend stays here."""
        return Budget(share * self.left, self)
