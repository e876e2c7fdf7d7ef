"""Test a rank on data that its fit has not seen. No fit here starts from the full model."""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import to_host
from .._base.errors import NothingObserved
from .._base.linalg import Factors, nonzero, unit_rows
from .._base.models import agreement, component_weights
from .._data.parts import split_entries, with_samples
from .._data.streamed import Streamed
from .._fit.pipeline import fit_like
from .._fit.problem import Problem

# With few samples, the split matters much, and trying most of them takes chance out of it.
_MAX_SPLITS = 4096
_SPLIT_BUDGET = 2**20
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

    def error(self, problem: Problem) -> float:
        if not (self._is_possible and self._held_out.energy):
            return math.nan
        trained, refined = fit_like(self._training, problem, settles=False)
        data, scale = self._held_out, trained.data.unit / self._held_out.unit
        return data.error_of(
            [data.context.fetch(f, trained.data.context) * scale for f in refined.factors]
        )


def split_half(problem: Problem, model: Factors, mode: int) -> float:
    """The worst congruence, over the other modes, between fits to two halves of the samples."""
    constraint, n_samples = problem.constraints[mode], problem.data.shape[mode]
    if n_samples < (2 * problem.rank if constraint and constraint.couples_rows else _MIN_SAMPLES):
        return math.nan
    scores, loadings = to_host(unit_rows(model[mode])) * component_weights(model)[:, None], []
    for half in _halves(scores, problem.rng):
        try:
            part, refined = fit_like(with_samples(problem.data.source, mode, half), problem)
        except NothingObserved:
            return math.nan
        others = (factor for other, factor in enumerate(refined.factors) if other != mode)
        loadings.append([problem.data.context.fetch(f, part.data.context) for f in others])
    return float(agreement(*loadings).min())


def _halves(scores: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Of many random splits, the one whose halves both show their faintest component best.

    ``scores`` carry the weights. What a half shows of a component is the energy of its scores
    there, less what the most similar other component could account for.
    """
    (rank, n_samples), pairs = scores.shape, scores.conj()[:, None] * scores
    n_splits = min(max(_SPLIT_BUDGET // max(n_samples, rank**2), 1), _MAX_SPLITS)
    in_first = rng.permuted(np.tile(np.arange(n_samples) % 2 == 0, (n_splits, 1)), axis=1)

    def faintest(halves: np.ndarray) -> np.ndarray:
        products = abs(pairs @ halves.T)
        energies = np.einsum("rrs->rs", products)
        shared = products**2 / nonzero(energies) * (1 - np.eye(rank))[..., None]
        return np.asarray((energies - shared.max(axis=1)).min(axis=0))

    best = in_first[np.argmax(np.minimum(faintest(in_first), faintest(~in_first)))]
    return [np.flatnonzero(best), np.flatnonzero(~best)]
