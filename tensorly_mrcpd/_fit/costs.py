"""The cost model: what each kind of work takes, in operations of a large matrix product.

N is the number of entries, R the rank, and P = R (R + 1) / 2 the number of pairs of components.
The figures steer choices and the budget, never an answer's accuracy. They were fitted to the
clock on two cores, and usually come within a factor of 1.5 of it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.budget import CALL, Costs, StepCosts
from .._base.modes import Modes, Sides, group_sizes
from .._data.operators.pair_products import n_pair_entries
from .._solvers.curvature import affords_pairs

# Reading or writing an entry in memory, and an operation within a factorisation.
_ENTRY, _LAPACK = 60, 3
REDUCTION = 1500 * CALL
"""A mode reduction of the core, at the least."""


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
    constant: Modes = ()
    """The modes along which the mask is constant."""
    exceptions: float = 0.0
    """The share of the mask's entries that differ from the commoner of 0 and 1."""
    is_compiled: bool = False

    @property
    def n_pairs(self) -> int:
        return self.rank * (self.rank + 1) // 2

    def product(self, width: int) -> float:
        """A thin product with the tensor, with the merged factors that go in and come out."""
        merged = width * sum(group_sizes(self.shape, self.sides))
        return self.n_stored * (3 * width + _ENTRY / 2) + _ENTRY * merged

    @property
    def of_mask(self) -> Work:
        """The mask as a tensor, reduced along its constant modes."""
        shape = tuple(1 if mode in self.constant else n for mode, n in enumerate(self.shape))
        return Work(shape, self.sides, self.rank, math.prod(shape))

    def sweep(self, n_starts: int = 1) -> float:
        return n_starts * self._compiled_sweep() if self.is_compiled else self.array_sweep(n_starts)

    def array_sweep(self, n_starts: int = 1) -> float:
        order, rank, n_rows = len(self.shape), self.rank, sum(self.shape)
        calls = (30 + 4 * n_starts) * order + 15 * rank * self.n_constrained
        systems = n_rows * rank * (6 * rank + 10 * _ENTRY) + 5 * _LAPACK * order * rank**3
        passes = 2 * self.product(n_starts * rank)
        if self.solves_rows:
            calls += 30 * order
            systems += sum(self.of_mask.shape) * (4 * _ENTRY * rank**2 + _LAPACK * rank**3)
            passes += 2 * self.of_mask.product(n_starts * self.n_pairs)
        if self.imputes:
            calls, passes = 3 * calls, 2 * passes + 6 * _ENTRY * self.n_stored
        return calls * CALL + n_starts * systems + passes

    def _compiled_sweep(self) -> float:
        """With AVX-512. The count is the same on every processor, so that the routes are too."""
        rank, mask, n_pairs = self.rank, self.of_mask, self.n_pairs
        rounds = 1 + 1.5 * self.n_constrained / len(self.shape)
        total = self._compiled_products(rank) + sum(self.shape) * (rounds * 12 * rank + 200) * rank
        if self.solves_rows:
            listed = mask.n_stored * self.exceptions * 6 * max(n_pairs, 16)
            total += min(mask._compiled_products(n_pairs), listed + mask._compiled_merging(n_pairs))
            total += sum(mask.shape) * (rank**3 + 60 * n_pairs)
        return CALL / 3 + total

    def _compiled_products(self, width: int) -> float:
        return self.n_stored * (8 + 2.5 * width) + self._compiled_merging(width)

    def _compiled_merging(self, width: int) -> float:
        """Of the merged factors that go into the products and come out, in whole vectors."""
        return 30 * max(width, 8) * sum(group_sizes(self.shape, self.sides))

    def correction(self) -> float:
        """The way to a core and back between two runs. Under a mask, the residual comes first."""
        return 250 * CALL + (1 + 3 * self.solves_rows) * self._compiled_products(self.rank)

    def correction_by_sweep(self) -> float:
        """Under a mask, it takes a third pass."""
        return 500 * CALL + self.array_sweep() * (1.5 if self.solves_rows or self.imputes else 1)

    def compression(self) -> float:
        """With the mode reduction that follows it."""
        return REDUCTION + 5 * self.product(2 * self.rank + 8)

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
            hessian + 3 * self.of_mask.product(self.n_pairs) + 3 * blocks,
            schur,
            iteration + 2 * blocks,
            3,
        )
        has_masked = self.solves_rows and affords_pairs(self.shape, rank**2, self.n_stored)
        uniform = StepCosts(hessian, woodbury, iteration, 6)
        return Costs(self.sweep(), self.array_sweep(), uniform, masked if has_masked else None)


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
