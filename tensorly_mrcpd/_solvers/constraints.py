"""Constraints on the columns of a factor.

With all else held, the error is a weighted squared distance of one column from its free optimum.
So the best allowed column is the projection of that optimum, and a constraint need only say how
to project.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import tensorly as tl

from .._base.arrays import conj, positive_part, real
from .._base.backends.interface import Tensor
from .._base.checks import nonnegative_number
from .._base.linalg import lengths, nonzero, unit_rows


class Constraint:
    """Maps rows to the nearest allowed ones. This base class allows everything."""

    scale_free = True
    """Whether a positive multiple of an allowed row is allowed, at no further cost."""
    is_nonnegative = False
    is_bound = False
    """Whether nonnegativity is all that it asks. Newton steps can keep that."""
    couples_rows = False
    lasso = 0.0
    """The weight of a penalty on the sum of the entries, beside half the squared error."""
    radius = math.inf
    """The greatest length of a row."""
    is_exact = False
    """Whether each update solves its problem to the end."""

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        """``weights`` are those of the squared distance, and broadcast to ``rows``."""
        return rows

    def check(self, size: int, rank: int, mode: int) -> None:
        """Refuse a factor of which it cannot hold."""

    def ties_entries(self, size: int) -> bool:
        """Whether what it makes of one entry of a vector depends on the others."""
        return True

    def for_search(self) -> Constraint | None:
        """What stands in for it where many rough starts are swept."""
        return self

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        """The same constraint, if every factor is stored divided by ``unit``."""
        return self

    def rescaled(self, rows: Tensor, unit: float) -> Tensor:
        """Bring rows that were stored divided by ``unit`` back, still exactly allowed."""
        return rows * unit


Constraints: TypeAlias = tuple[Constraint | None, ...]


@dataclass(frozen=True)
class Nonnegative(Constraint):
    lasso: float = 0.0
    is_exact: bool = False
    is_nonnegative = True

    def __post_init__(self) -> None:
        vars(self).update(is_bound=not self.lasso, scale_free=not self.lasso)

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        return positive_part(rows)

    def ties_entries(self, size: int) -> bool:
        return False

    def for_search(self) -> Constraint:
        return NONNEGATIVE

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        return replace(self, lasso=self.lasso * unit ** (1 - 2 * n_modes)) if self.lasso else self


NONNEGATIVE = Nonnegative()


@dataclass(frozen=True)
class Bounded(Constraint):
    """Beside a penalised mode, any other could take all the scale and so void the penalty."""

    within: Constraint | None
    radius: float = 1.0
    scale_free = False

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        rows = self.within.project(rows) if self.within else rows
        return rows / tl.clip(lengths(rows) / self.radius, 1, None)

    def for_search(self) -> Constraint | None:
        return self.within and self.within.for_search()

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        return replace(self, radius=self.radius / unit)


@dataclass(frozen=True)
class SoftThreshold(Constraint):
    level: float

    def __call__(self, values: Tensor) -> Tensor:
        sizes = tl.abs(values)
        return values / nonzero(sizes) * tl.clip(sizes - self.level, 0, None)

    def __repr__(self) -> str:
        return f"soft_threshold({self.level})"

    def __reduce__(self) -> tuple[Any, ...]:
        return soft_threshold, (self.level,)

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        direction = unit_rows(self(unit_rows(rows)))
        return direction * real(tl.sum(conj(direction) * rows, axis=-1))[..., None]


def soft_threshold(level: float) -> Callable[[Tensor], Tensor]:
    """Make a constraint that favours sparse factors.

    Called directly, the result is ``sign(x) * max(|x| - level, 0)``. As a
    ``constraint``, it acts on each column scaled to unit length, and the length
    is then fitted afresh. So ``level`` does not depend on the scale of the data.

    Parameters
    ----------
    level : float
        Entries below this share of their column's length become zero.

    Returns
    -------
    callable

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd import soft_threshold
    >>> soft_threshold(0.25)(np.array([-1.0, 0.1, 0.5]))
    array([-0.75,  0.  ,  0.25])
    """
    return SoftThreshold(nonnegative_number(level, "level"))
