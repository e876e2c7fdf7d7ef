"""Whether a model can be read.

Least squares need not have a minimum (de Silva and Lim, 2008). For a tiny gain in error, it lets
components grow and cancel each other, or puts any value in a gap. A model is *stable* if it does
neither. Each flaw is measured against its limit, so that a stable model has 1 at most.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.backends.numpy import HOST
from .._base.linalg import Factors, nonzero, taken
from .._base.models import batch_of, degeneracy
from .._base.placement import SMALL_TENSOR
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import merged_sides
from .._solvers.als import Sweeper
from .estimate import Estimate, Flaw
from .noisy_rows import noisy_rows
from .problem import Problem

# A model may pass the largest observed entry by this factor.
_MAX_PEAK = 3.0
LEEWAY = 1.25
"""A flaw that is known to be the data's own, or may yet shrink, can grow by this factor."""


class Stability(NamedTuple):
    """The limits of the flaws; infinity for one that is not checked."""

    data: Streamed | None = None
    max_degeneracy: float = math.inf
    max_peak: float = math.inf
    checks_rows: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Stability:
        data, schedule = problem.data, problem.schedule
        is_cold = schedule.stabilize and not schedule.is_warm
        # Weights alone hide nothing, and one free factor has nowhere to diverge to.
        n_free = len(data.shape) - len(problem.given_rules.fixed)
        checks_gaps = schedule.stabilize and data.observed_share < 1 and n_free > 1
        return cls(
            data,
            max_degeneracy=1.0 if is_cold and problem.can_cancel else math.inf,
            max_peak=_MAX_PEAK * data.observed_peak if checks_gaps else math.inf,
            checks_rows=checks_gaps and is_cold and not problem.rules.imputes,
        )

    @property
    def checks_anything(self) -> bool:
        return min(self.max_degeneracy, self.max_peak) < math.inf

    def worst_flaw(self, model: Factors) -> tuple[float, Flaw]:
        is_checked = self.max_degeneracy < math.inf
        cancelling = degeneracy(model) / self.max_degeneracy if is_checked else 0.0
        peak = self._peak(model) / self.max_peak if 0 < self.max_peak < math.inf else 0.0
        return (peak, "gaps") if peak > max(cancelling, 1) else (cancelling, "cancellation")

    def flaw_of(self, end: Estimate, sweeper: Sweeper) -> Flaw | None:
        """With the flaws that only an end shows. ``sweeper`` has led to ``end``, and has its equations."""
        if not self.checks_anything or end.status == "exact":
            return None
        if end.flaw or (end.status == "diverging" and self.max_degeneracy < math.inf):
            return end.flaw or "cancellation"
        is_checked = self.checks_rows and not end.ridge.multiple
        return "gaps" if is_checked and self._has_noisy_row(sweeper, end) else None

    def allowing(self, model: Factors, cause: Flaw) -> Stability:
        """The limits for data that are known to have this model's flaw."""
        if cause == "gaps":
            peak = self._peak(model) if self.max_peak < math.inf else 0.0
            return self._replace(max_peak=LEEWAY * peak) if peak > self.max_peak else self
        found = degeneracy(model)
        return self._replace(max_degeneracy=LEEWAY * found) if found > self.max_degeneracy else self

    def _peak(self, model: Factors) -> float:
        """Exact if it is over the limit. A bound usually spares the work."""
        assert self.data is not None
        left, right = merged_sides(model, self.data.sides)
        rows, columns = _bounds_by_side(left, right)
        bound = float(rows.max() * columns.max())
        if bound <= self.max_peak:
            return bound
        if self.data.source.is_dask or self.data.source.context.backend != HOST:
            return self.data.peak(model)
        # Few rows and columns can reach the limit at all.
        left, right = (
            left[:, rows * columns.max() > self.max_peak],
            right[:, columns * rows.max() > self.max_peak],
        )
        parts = np.array_split(left.T, 1 + left.shape[1] * right.shape[1] // SMALL_TENSOR)
        return float(max(abs(part @ right).max(initial=0.0) for part in parts))

    def _has_noisy_row(self, sweeper: Sweeper, end: Estimate) -> bool:
        """Whether noise decides a row of which something is observed."""
        assert self.data is not None
        batch, equations = sweeper.known_equations(batch_of(end.factors))
        found = (
            noisy_rows(self.data, taken(batch, 0), mode, one.gram_parts(0), end.error)
            for mode, one in equations.items()
        )
        return any(rows.some_seen.any() for rows in found)


UNCHECKED = Stability()


def _bounds_by_side(left: Tensor, right: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """By Cauchy and Schwarz, no entry of a model passes its row's times its column's."""
    left, right = tl.abs(left) ** 2, tl.abs(right) ** 2
    # The bound is tighter if each component is as large on one side as on the other.
    ratios = tl.sqrt(nonzero(tl.sum(right, axis=1))) / tl.sqrt(nonzero(tl.sum(left, axis=1)))
    return np.sqrt(to_host(ratios @ left)), np.sqrt(to_host((1 / ratios) @ right))
