"""What a fitted estimator can tell about its model, given the data that it was fitted to."""

import functools
import math
from dataclasses import replace

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base import Factors, Monitor, Rng, checks, nonzero, to_host
from .._data import Source, merged_sides, to_rows
from .._fit import Problem
from .._solvers import Rules, balanced_within
from .report.result import Report
from .resampling.refits import Design, refitted
from .resampling.result import Errors, Resampling, resampling_of
from .uncertainty.curvature import StandardErrors, curvature_at, is_white, white_noise_errors
from .uncertainty.sandwich import own_noise, sandwich_errors


class Fitted:
    """A model beside its data. Each method reads the tensor again."""

    def __init__(self, source: Source, model: CPTensor, rules: Rules, report: Report) -> None:
        self.source, self._model, self._report = source, model, report
        rules = replace(rules, ridge=report.penalty)
        self._problem = Problem.of(source, model.rank, rules, checks.generator(0), Monitor())
        data = self._problem.data
        self._rows = to_rows(model, "The model", data.shape, model.rank, data.context)
        self._rows = [factor / data.unit for factor in self._rows]

    def standard_errors(self, sample_mode: int | None = None) -> Errors:
        """Of the weights and of the factors, in the model's own scale."""
        problem, undetermined = self._problem, self._report.undetermined
        with problem.data.context.activated():
            rows = self._at_minimum()
            curvature = curvature_at(problem.data, rows, problem.rules, undetermined)
            if sample_mode is None:
                found = white_noise_errors(curvature, self._error)
            else:
                found = sandwich_errors(problem, rows, curvature, sample_mode)
        weights, errors = self._in_own_scale(found)
        for mode, indices in undetermined.items():
            errors[mode][list(indices)] = np.inf
        return weights, errors

    def _in_own_scale(self, found: StandardErrors) -> Errors:
        weights, factors = (abs(to_host(self._model.weights)), map(to_host, self._model.factors))
        lengths = (nonzero(np.linalg.norm(factor, axis=0)) for factor in factors)
        errors = [one.T * n for one, n in zip(found.directions, lengths, strict=True)]
        return weights * found.weights, errors

    def has_white_residual(self) -> bool:
        with self._problem.data.context.activated():
            return is_white(self._problem.data, self._rows, self._error)

    def residual_shares(self) -> list[np.ndarray]:
        """For each mode, each slice's share of the squared residual."""
        return [misfit / (misfit.sum() or 1.0) for misfit in self._misfits_of(self._rows)]

    def relative_residuals(self) -> list[np.ndarray]:
        """For each mode, each slice's relative error; NaN for one with nothing but zeros."""
        energies = self._misfits_of([0 * factor for factor in self._rows])
        return [
            np.sqrt(misfit / np.where(energy > 0, energy, np.nan))
            for misfit, energy in zip(self._misfits_of(self._rows), energies, strict=True)
        ]

    def resampled(self, design: Design, rng: Rng, monitor: Monitor) -> Resampling:
        problem = replace(self._problem, rng=rng, monitor=monitor)
        with problem.data.context.activated():
            rows = self._at_minimum()
            refits, noise = refitted(problem, rows, design), own_noise(problem, rows, design.mode)
        own = self._in_own_scale(noise)
        # Beside a component that has all but vanished, a refit's is infinitely large.
        with np.errstate(over="ignore"):
            return resampling_of(refits, self._model, design, self._report.undetermined, own)

    def _at_minimum(self) -> Factors:
        """With the scales that the fit had, before the user's normalisation."""
        return balanced_within(self._rows, self._problem.rules)

    def _misfits_of(self, model: Factors) -> list[np.ndarray]:
        data = self._problem.data
        with data.context.activated():
            return data.slice_misfits(*merged_sides(model, data.sides))

    @functools.cached_property
    def _error(self) -> float:
        return self._problem.data.error_of(self._rows)

    def require_same_data(self) -> None:
        with self._problem.data.context.activated():
            error, reported = self._error, self._report.error
        if abs(error - reported) > 10 * math.sqrt(self._problem.data.eps) + 1e-4 * error:
            raise ValueError(
                f"The model's error on the tensor is now {error:.6g}, not {reported:.6g}, "
                "so one of them has changed since the fit; fit again."
            )
