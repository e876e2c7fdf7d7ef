"""The least-squares problem for one factor, given all the others.

Each update is a damped step from the current factor. A singular problem then
keeps what it cannot determine, and the damping does not bias where a fit ends.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import tensorly as tl

from ._backend import Tensor, real, replaced
from ._constraints import Constraint
from ._linalg import damped_inverse, identity_like, nonzero, transposed

# Rounds of column updates for a constrained factor; they reuse one product with the tensor.
_COLUMN_ROUNDS = 2


class _Equations(ABC):
    """``grams @ factor = target``, for factors of shape ``(starts, rank, size)``."""

    def __init__(self, grams: Tensor, target: Tensor) -> None:
        self.grams = grams
        self.target = target

    @abstractmethod
    def applied(self, factor: Tensor, rows: slice = slice(None)) -> Tensor:
        """Some rows of ``grams @ factor``."""

    @abstractmethod
    def _diagonal(self) -> Tensor:
        """The diagonal of ``grams``, broadcastable to a factor."""

    @abstractmethod
    def _solved(self, residual: Tensor, ridge: float, damping: float) -> Tensor:
        """The step that removes ``residual``."""

    def improved(
        self, factor: Tensor, constraint: Constraint | None, ridge: float, damping: float
    ) -> Tensor:
        if constraint:
            return self._by_components(factor, constraint, ridge)
        residual = self.target - self.applied(factor) - ridge * factor
        return factor + self._solved(residual, ridge, damping)

    def _by_components(self, factor: Tensor, constraint: Constraint, ridge: float) -> Tensor:
        """Hierarchical ALS: solve for one component at a time, and project it."""
        steps = 1 / nonzero(self._diagonal() + ridge)
        factor = tl.copy(factor)
        for component in list(range(factor.shape[1])) * _COLUMN_ROUNDS:
            row = slice(component, component + 1)
            residual = self.target[:, row] - self.applied(factor, row) - ridge * factor[:, row]
            update = constraint.project(factor[:, row] + steps[:, row] * residual)
            factor = replaced(factor, tl.index[:, row], update)
        return factor


class SharedEquations(_Equations):
    """With no entry hidden, one Gram matrix serves the whole factor."""

    def applied(self, factor: Tensor, rows: slice = slice(None)) -> Tensor:
        return self.grams[:, rows] @ factor

    def _diagonal(self) -> Tensor:
        return real(tl.einsum("sii->si", self.grams))[..., None]

    def _solved(self, residual: Tensor, ridge: float, damping: float) -> Tensor:
        return damped_inverse(self.grams + ridge * identity_like(self.grams), damping) @ residual


class RowEquations(_Equations):
    """Under a mask, each index of the mode has its own: ``(starts, rank, rank, size)``."""

    def applied(self, factor: Tensor, rows: slice = slice(None)) -> Tensor:
        return tl.einsum("srti,sti->sri", self.grams[:, rows], factor)

    def _diagonal(self) -> Tensor:
        return real(tl.einsum("srri->sri", self.grams))

    def _solved(self, residual: Tensor, ridge: float, damping: float) -> Tensor:
        grams = tl.transpose(self.grams, (0, 3, 1, 2))
        inverses = damped_inverse(grams + ridge * identity_like(grams), damping)
        return transposed((inverses @ transposed(residual)[..., None])[..., 0])
