"""What a fitted estimator can tell about its model, given the data that it was fitted to."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base import checks
from .._base.arrays import to_host
from .._base.linalg import nonzero
from .._base.monitor import Monitor
from .._data.given_models import to_rows
from .._data.source import Source
from .._data.unfolding import merged_sides
from .._fit.problem import Problem
from .._optimize.sweep import balanced_within
from .._optimize.updates import Rules
from .report import Report
from .uncertainty import standard_errors


class Fitted:
    """A model beside its data. Each method reads the tensor once or twice."""

    def __init__(self, source: Source, model: CPTensor, rules: Rules, report: Report) -> None:
        self._model, self._report = model, report
        rules = replace(rules, ridge=report.penalty)
        self._problem = Problem.of(source, model.rank, rules, checks.generator(0), Monitor())
        data = self._problem.data
        self._rows = to_rows(model, "The model", data.shape, model.rank, data.context)
        self._rows = [factor / data.unit for factor in self._rows]

    def standard_errors(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Of the weights and of the factors, in the model's own scale."""
        data, rules = self._problem.data, self._problem.rules
        with data.context.activated():
            rows = balanced_within(self._rows, rules) if rules.ridge else self._rows
            found = standard_errors(data, rows, rules, self._error(), self._report.undetermined)
        weights, factors = (abs(to_host(self._model.weights)), map(to_host, self._model.factors))
        lengths = (nonzero(np.linalg.norm(factor, axis=0)) for factor in factors)
        return weights * found.weights, [
            one.T * n for one, n in zip(found.directions, lengths, strict=True)
        ]

    def residual_shares(self) -> list[np.ndarray]:
        """For each mode, each slice's share of the squared residual."""
        data = self._problem.data
        with data.context.activated():
            misfits = data.slice_misfits(*merged_sides(self._rows, data.sides))
        return [misfit / (misfit.sum() or 1.0) for misfit in misfits]

    def _error(self) -> float:
        return self._problem.data.error_of(self._rows)

    def require_same_data(self) -> None:
        with self._problem.data.context.activated():
            error, reported = self._error(), self._report.error
        if abs(error - reported) > 10 * math.sqrt(self._problem.data.eps) + 1e-4 * error:
            raise ValueError(
                f"The model's error on the tensor is now {error:.6g}, not {reported:.6g}, "
                "so one of them has changed since the fit; fit again."
            )
