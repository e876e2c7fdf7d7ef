"""Whether a model can be read.

Least squares need not have a minimum (de Silva and Lim, 2008). For a tiny gain in error, it lets
components grow and cancel each other, or puts any value in a gap. A model is *sound* if it does
neither. Each flaw is measured against its limit, so that a sound model has 1 at most.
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
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import merged_sides
from .._solvers.als import Sweeper
from .minimum import Flaw, Minimum
from .noisy_rows import noisy_rows
from .problem import Problem

# A model may pass the largest observed entry by this factor.
_MAX_PEAK = 3.0
# Without the penalty, a flaw that the data themselves ask for may grow by this factor.
_LEEWAY = 1.25
# A flaw gets this many checks to start shrinking, counted from the last fall of the error.
_N_CHECKS, _ERROR_FALLEN = 3, 0.95
_ENTRIES_AT_ONCE = 2**18


class Soundness(NamedTuple):
    """The limits of the flaws; infinity for one that is not checked."""

    data: Streamed | None = None
    max_degeneracy: float = math.inf
    max_peak: float = math.inf
    checks_rows: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Soundness:
        data, route = problem.data, problem.route
        return cls(
            data,
            max_degeneracy=1.0 if route.checks_cancellation else math.inf,
            max_peak=_MAX_PEAK * data.observed_peak if route.checks_gaps else math.inf,
            checks_rows=route.checks_gaps
            and route.work.solves_rows
            and not problem.schedule.is_warm,
        )

    @property
    def checks_anything(self) -> bool:
        return min(self.max_degeneracy, self.max_peak) < math.inf

    def worst_flaw(self, model: Factors) -> tuple[float, Flaw]:
        cancelling = degeneracy(model) / self.max_degeneracy
        peak = self._peak(model) / self.max_peak if 0 < self.max_peak < math.inf else 0.0
        return (peak, "gaps") if peak > max(cancelling, 1) else (cancelling, "cancellation")

    def flaw_of(self, end: Minimum, sweeper: Sweeper) -> Flaw | None:
        """``sweeper`` has led to ``end``, so it has the equations of the rows at hand."""
        if not self.checks_anything or end.status == "exact":
            return None
        size, flaw = self.worst_flaw(end.factors)
        if size > 1 or (end.status == "diverging" and self.max_degeneracy < math.inf):
            return flaw
        is_checked = self.checks_rows and not end.ridge.multiple
        return "gaps" if is_checked and self._has_noisy_row(sweeper, end) else None

    def allowing(self, model: Factors, cause: Flaw) -> Soundness:
        """The limits for data that are known to have this model's flaw."""
        if cause == "gaps":
            peak = self._peak(model) if self.max_peak < math.inf else 0.0
            return self._replace(max_peak=_LEEWAY * peak) if peak > self.max_peak else self
        found = degeneracy(model)
        return (
            self._replace(max_degeneracy=_LEEWAY * found) if found > self.max_degeneracy else self
        )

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
        parts = np.array_split(left.T, 1 + left.shape[1] * right.shape[1] // _ENTRIES_AT_ONCE)
        return float(max(abs(part @ right).max(initial=0.0) for part in parts))

    def _has_noisy_row(self, sweeper: Sweeper, end: Minimum) -> bool:
        """Whether noise decides a row of which something is observed."""
        assert self.data is not None
        batch, equations = sweeper.known_equations(batch_of(end.factors))
        found = (
            noisy_rows(self.data, taken(batch, 0), mode, one.gram_parts(0), end.error)
            for mode, one in equations.items()
        )
        return any(rows.some_seen.any() for rows in found)


UNCHECKED = Soundness()


class FlawMonitor:
    """Follows one minimisation, to tell when a flaw is there to stay."""

    def __init__(self, soundness: Soundness, is_patient: bool) -> None:
        """Under a ridge, a model may pass the limit on its way, or be on its way back."""
        self._soundness, self._is_patient = soundness, is_patient
        self._sizes: list[float] = []
        self._error = math.inf

    def rejects(self, model: Factors, error: float) -> bool:
        if not self._soundness.checks_anything:
            return False
        size = self._soundness.worst_flaw(model)[0]
        if size <= 1:
            self._sizes = []
            return False
        if error < _ERROR_FALLEN * self._error:
            self._error, self._sizes = error, []
        self._sizes.append(size)
        has_stayed = len(self._sizes) >= _N_CHECKS and size >= self._sizes[-_N_CHECKS]
        return has_stayed or not self._is_patient


def _bounds_by_side(left: Tensor, right: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """By Cauchy and Schwarz, no entry of a model passes its row's times its column's."""
    left, right = tl.abs(left) ** 2, tl.abs(right) ** 2
    # The bound is tighter if each component is as large on one side as on the other.
    ratios = tl.sqrt(nonzero(tl.sum(right, axis=1))) / tl.sqrt(nonzero(tl.sum(left, axis=1)))
    return np.sqrt(to_host(ratios @ left)), np.sqrt(to_host((1 / ratios) @ right))
