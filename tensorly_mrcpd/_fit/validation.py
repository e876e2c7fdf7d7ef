"""Test a rank on data that its fit has not seen. No fit here starts from the full model."""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import to_host
from .._base.errors import NothingObserved
from .._base.linalg import Factors, nonzero
from .._base.models import agreement
from .._data.parts import split_entries, with_samples
from .._data.streamed import Streamed
from .pipeline import fitted
from .problem import Problem
from .stopping import Schedule

_N_SPLITS = 64
_MIN_SAMPLES = 4


class HeldOut:
    """Fits nine tenths of the observed entries, and predicts the rest."""

    def __init__(self, problem: Problem) -> None:
        data = problem.data
        self._training, held_out = split_entries(data.source, problem.rng)
        self._held_out = Streamed(held_out, data.sides, data.context, problem.monitor.count_pass)
        try:
            self.count = self._held_out.observed_share * math.prod(data.shape)
        except NothingObserved:
            self.count = 0
        self._is_possible = 0 < self.count < data.observed_share * math.prod(data.shape) - 0.5

    def error(self, problem: Problem, schedule: Schedule) -> float:
        if not (self._is_possible and self._held_out.energy):
            return math.nan
        trained, refined = fitted(self._training, problem, schedule, converges=False)
        data, scale = self._held_out, trained.data.unit / self._held_out.unit
        return data.error_of(
            [data.context.fetch(f, trained.data.context) * scale for f in refined.factors]
        )


def split_half(problem: Problem, model: Factors, mode: int, schedule: Schedule) -> float:
    """The worst congruence, over the other modes, between fits to two halves of the samples."""
    constraint, n_samples = problem.constraints[mode], problem.data.shape[mode]
    if n_samples < (2 * problem.rank if constraint and constraint.couples_rows else _MIN_SAMPLES):
        return math.nan
    loadings = []
    for half in _halves(to_host(model[mode]), problem.rng):
        try:
            part, refined = fitted(with_samples(problem.data.source, mode, half), problem, schedule)
        except NothingObserved:
            return math.nan
        others = (factor for other, factor in enumerate(refined.factors) if other != mode)
        loadings.append([problem.data.context.fetch(f, part.data.context) for f in others])
    return float(agreement(*loadings).min())


def _halves(scores: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Of some random splits, the one in which each half can best tell all the components apart."""
    scores = scores / nonzero(np.linalg.norm(scores, axis=1, keepdims=True))

    def separation(half: np.ndarray) -> float:
        products = abs(scores[:, half].conj() @ scores[:, half].T) ** 2
        sizes = np.sqrt(products.diagonal())
        return float((np.outer(sizes, sizes) - products + np.diag(sizes)).min())

    splits = (np.array_split(rng.permutation(scores.shape[1]), 2) for _ in range(_N_SPLITS))
    return list(map(np.sort, max(splits, key=lambda halves: min(map(separation, halves)))))
