"""The least-squares problem for one factor, given all the others.

Each update is a damped step from the current factor. A singular problem then
keeps what it cannot determine, and the damping does not bias where a fit ends.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorly as tl

from .._base import Context, Tensor, nonzero, to_host
from .._base.arrays import replaced
from .._base.linalg import Damping, transposed
from .._base.placement import ROWS_AT_ONCE
from .constraints import Constraint

# Rounds of column updates for a constrained factor; they reuse one product with the tensor.
_COLUMN_ROUNDS = 2
# Clipping is cheap, and with collinear components a search needs nearly exact updates.
_ROUNDS_IF_BOUND = 4
_MAX_EXACT_ROUNDS = 5000
# From this many rows for each component, solving all at once beats LAPACK's call for each.
_MANY_ROWS = 40


class Equations:
    """``grams @ factor = target``, for factors of shape ``(starts, rank, size)``.

    With no entry hidden, one Gram matrix serves the whole factor.
    """

    def __init__(self, grams: Tensor, target: Tensor) -> None:
        self.grams, self.target = grams, target

    def applied(self, grams: Tensor, factor: Tensor) -> Tensor:
        """For some or all rows of the Gram matrices."""
        return grams @ factor

    def negative_gradient(self, factor: Tensor) -> Tensor:
        """That of half the squared error."""
        return self.target - self.applied(self.grams, factor)

    def gram_parts(self) -> Iterator[Tensor]:
        """The first model's Gram matrices, in runs of rows."""
        gram = to_host(self.grams[0])[..., None]
        yield np.broadcast_to(gram, (*gram.shape[:2], self.target.shape[-1]))

    def improved(
        self, factor: Tensor, constraint: Constraint | None, ridge: float, damping: Damping
    ) -> Tensor:
        if constraint:
            solve = self._at_once if constraint.couples_rows else self._by_components
            return solve(factor, constraint, ridge)
        residual = self.negative_gradient(factor)
        if ridge:
            residual = residual - ridge * factor
        return factor + self._solved(residual, damping)

    def explained(self, factor: Tensor) -> Tensor:
        """The tensor's energy, less its squared distance to each model with this factor."""
        # In place, because the factor of a long mode can be a tenth of the tensor.
        losses = self.applied(self.grams, factor)
        losses -= self.target
        losses -= self.target
        losses *= factor.conj()
        return -losses.sum(axis=(1, 2)).real

    def _by_components(self, factor: Tensor, constraint: Constraint, ridge: float) -> Tensor:
        """Hierarchical ALS: solve for one component at a time, and project it."""
        weights = self._diagonal() + ridge
        divisors = nonzero(weights)
        target = self.target - constraint.lasso if constraint.lasso else self.target
        targets, grams = target / divisors, self._rows_divided(divisors)
        shrunk = 1 - ridge / divisors
        rows = [(slice(None), slice(at, at + 1)) for at in range(factor.shape[1])]
        turns, factor = [(row, grams[row], weights[row]) for row in rows], tl.copy(factor)
        n_rounds = _ROUNDS_IF_BOUND if constraint.is_bound else _COLUMN_ROUNDS
        for _ in range(_MAX_EXACT_ROUNDS if constraint.is_exact else n_rounds):
            before = tl.copy(factor) if constraint.is_exact else None
            # A row changes only in its own turn, so its own part can be added beforehand.
            bases = targets + shrunk * factor
            for row, own_grams, own_weights in turns:
                best = bases[row] - self.applied(own_grams, factor)
                factor = replaced(factor, row, constraint.project(best, own_weights))
            if before is not None and _is_same(factor, before):
                break
        return factor

    def _diagonal(self) -> Tensor:
        return tl.einsum("sii->si", self.grams).real[..., None]

    def _rows_divided(self, divisors: Tensor) -> Tensor:
        return self.grams / divisors

    def _solved(self, residual: Tensor, damping: Damping) -> Tensor:
        return damping.solved(self.grams, residual)

    def _at_once(self, factor: Tensor, constraint: Constraint, ridge: float) -> Tensor:
        """Between orthogonal components, only the Gram matrix's diagonal counts."""
        weights = nonzero(self._diagonal() + ridge)
        return constraint.project(self.target / weights, weights)


def _is_same(new: Tensor, old: Tensor) -> bool:
    return bool(to_host(tl.max(tl.abs(new - old)) <= 100 * Context.of(new).eps * tl.max(new)))


class RowEquations(Equations):
    """Under a mask, each index of the mode has its own: ``(starts, rank, rank, size)``."""

    def applied(self, grams: Tensor, factor: Tensor) -> Tensor:
        return tl.einsum("srti,sti->sri", grams, factor)

    def gram_parts(self) -> Iterator[Tensor]:
        yield self.grams[0]

    def _diagonal(self) -> Tensor:
        return tl.einsum("srri->sri", self.grams).real

    def _rows_divided(self, divisors: Tensor) -> Tensor:
        return self.grams / divisors[:, :, None]

    def _solved(self, residual: Tensor, damping: Damping) -> Tensor:
        n_starts, rank, size = residual.shape
        if n_starts * size > _MANY_ROWS * rank:
            damped = self.grams * damping.scale[..., None] + damping.shift[..., None]
            return _eliminated(damped, residual)
        grams = tl.transpose(self.grams, (0, 3, 1, 2))
        return transposed(damping.solved(grams, transposed(residual)[..., None])[..., 0])

    def _at_once(self, factor: Tensor, constraint: Constraint, ridge: float) -> Tensor:
        """Descend on a bound whose Gram matrix is one diagonal for all rows (Gershgorin's)."""
        scales = tl.sqrt(nonzero(tl.mean(self._diagonal(), axis=2)))[:, :, None]
        sums = tl.sum(tl.abs(self.grams) / scales[:, None], axis=2) * scales
        weights = nonzero(tl.max(sums, axis=2)[:, :, None] + ridge)
        for _ in range(factor.shape[1] * _COLUMN_ROUNDS):
            step = (self.negative_gradient(factor) - ridge * factor) / weights
            factor = constraint.project(factor + step, weights)
        return factor


class LongRowEquations(RowEquations):
    """Those of a long mode on the host. They are unpacked part by part, which stays in the cache.

    ``packed[:, places]`` are the Gram matrices.
    """

    def __init__(self, packed: np.ndarray, places: np.ndarray, target: np.ndarray) -> None:
        self._packed, self._places, self.target = packed, places, target

    @functools.cached_property
    def grams(self) -> np.ndarray:
        return np.asarray(self._packed[:, self._places])

    def negative_gradient(self, factor: Tensor) -> Tensor:
        return self._joined(RowEquations.negative_gradient, factor)

    def gram_parts(self) -> Iterator[Tensor]:
        return (one.grams[0] for _, one in self._parts())

    def improved(
        self, factor: Tensor, constraint: Constraint | None, ridge: float, damping: Damping
    ) -> Tensor:
        rules = constraint, ridge, damping
        if constraint and not constraint.is_bound:
            return RowEquations(self.grams, self.target).improved(factor, *rules)
        return self._joined(lambda one, part: one.improved(part, *rules), factor)

    def explained(self, factor: Tensor) -> Tensor:
        return sum(one.explained(factor[cut]) for cut, one in self._parts())

    def _joined(self, method: Callable[[RowEquations, Tensor], Tensor], factor: Tensor) -> Tensor:
        result = np.empty(factor.shape, factor.dtype)
        for cut, one in self._parts():
            result[cut] = method(one, factor[cut])
        return result

    def _parts(self) -> Iterator[tuple[Any, RowEquations]]:
        for start in range(0, self.target.shape[-1], ROWS_AT_ONCE):
            cut = np.s_[..., start : start + ROWS_AT_ONCE]
            yield cut, RowEquations(self._packed[cut][:, self._places], self.target[cut])


def row_equations(packed: Tensor, places: np.ndarray, target: Tensor) -> RowEquations:
    # The temporaries of a long mode on the host would cost more than their arithmetic.
    if type(target) is np.ndarray and target.shape[-1] > 2 * ROWS_AT_ONCE:
        return LongRowEquations(packed, places, target)
    return RowEquations(packed[:, places], target)


def _eliminated(grams: Tensor, targets: Tensor) -> Tensor:
    """Gaussian elimination for every row at once. Positive definite matrices need no pivoting."""
    pivots, first = grams[:, :1, 0], targets[:, :1]
    if targets.shape[1] == 1:
        return first / pivots
    ratios, ties = grams[:, 1:, 0] / pivots, grams[:, 0, 1:]
    complement = grams[:, 1:, 1:] - ratios[:, :, None] * ties[:, None]
    rest = _eliminated(complement, targets[:, 1:] - ratios * first)
    return tl.concatenate([(first - tl.sum(ties * rest, axis=1)[:, None]) / pivots, rest], axis=1)
