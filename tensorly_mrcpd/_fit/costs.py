"""The cost model: what each kind of work takes, in operations of a large matrix product.

N is the number of entries, R the rank, and P = R (R + 1) / 2 the number of pairs of components.
The figures steer choices and the budget, never an answer's accuracy. They were fitted to the
clock on two cores, and usually come within a factor of 1.5 of it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.budget import Costs, StepCosts
from .._base.modes import Modes, Sides, group_sizes
from .._data.pair_products import n_pair_entries
from .._optimize.curvature import affords_pairs

CALL = 1.5e5
"""One call of an array function from Python, however small the array."""
# Reading or writing an entry in memory, and an operation within a factorisation.
_ENTRY, _LAPACK = 60, 3


class Work(NamedTuple):
    """A model of one tensor, as far as its costs go."""

    shape: Modes
    sides: Sides
    rank: int
    n_stored: int
    """The entries that a pass reads: fewer than N for a tensor in factored form."""
    n_constrained: int = 0
    solves_rows: bool = False
    """Whether a mask gives each row a problem of its own."""
    imputes: bool = False

    @property
    def n_pairs(self) -> int:
        return self.rank * (self.rank + 1) // 2

    def product(self, width: int) -> float:
        """A thin product with the tensor, with the merged factors that go in and come out."""
        merged = width * sum(group_sizes(self.shape, self.sides))
        return self.n_stored * (3 * width + _ENTRY / 2) + _ENTRY * merged

    def sweep(self, n_starts: int = 1) -> float:
        order, rank, n_rows = len(self.shape), self.rank, sum(self.shape)
        calls = (30 + 4 * n_starts) * order + 15 * rank * self.n_constrained
        systems = n_rows * rank * (6 * rank + 10 * _ENTRY) + 5 * _LAPACK * order * rank**3
        passes = 2 * self.product(n_starts * rank)
        if self.solves_rows:
            calls += 30 * order
            systems += n_rows * (4 * _ENTRY * rank**2 + _LAPACK * rank**3)
            passes += 2 * self.product(n_starts * self.n_pairs)
        if self.imputes:
            calls, passes = 3 * calls, 2 * passes + 6 * _ENTRY * self.n_stored
        return calls * CALL + n_starts * systems + passes

    def compression(self) -> float:
        """With the mode reduction that follows it."""
        return 1500 * CALL + 5 * self.product(2 * self.rank + 8)

    def newton(self) -> Costs:
        order, rank, n_rows = len(self.shape), self.rank, sum(self.shape)
        pairs, dense = n_pair_entries(self.shape), rank * (n_rows - max(self.shape))
        small = order * rank**2
        hessian = 250 * CALL + 3 * self.product(rank) + 3 * _ENTRY * rank * pairs
        iteration = 100 * CALL + _ENTRY * rank * (pairs + 30 * n_rows) + 8 * small * n_rows
        blocks = _ENTRY * rank**2 * pairs
        woodbury = 200 * CALL + _LAPACK * small**3 / 3 + 3 * _ENTRY * (small**2 + rank * pairs)
        schur = dense**2 * (rank * max(self.shape) + 2 * _LAPACK * dense / 3) + 4 * blocks
        masked = StepCosts(
            hessian + 3 * self.product(self.n_pairs) + 3 * blocks, schur, iteration + 2 * blocks, 3
        )
        has_masked = self.solves_rows and affords_pairs(self.shape, rank**2, self.n_stored)
        return Costs(
            self.sweep(), StepCosts(hessian, woodbury, iteration, 6), masked if has_masked else None
        )


def tensorly_call(work: Work, n_iterations: int) -> float:
    """`parafac`, which unfolds the tensor for each mode, or HALS if there are constraints.

    Its start takes an SVD of each unfolding, and six under a mask.
    """
    n_entries, is_masked = math.prod(work.shape), work.solves_rows or work.imputes
    n_merged = sum(n_entries // size for size in work.shape) * work.rank
    products = len(work.shape) * n_entries * (_ENTRY + 2 * work.rank) + 3 * _ENTRY * n_merged
    calls = 45 * len(work.shape) + 60 * work.rank * work.n_constrained
    iteration = calls * CALL + products + 6 * _ENTRY * n_entries * is_masked
    svds = (1 + 5 * is_masked) * len(work.shape) * (300 * CALL + 50 * _ENTRY * n_entries)
    return svds + n_iterations * iteration
