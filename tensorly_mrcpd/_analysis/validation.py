"""Test models on data that their fits have not seen. No fit here starts from the full model."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._base.arrays import to_host
from .._base.errors import NothingObserved
from .._base.linalg import Factors, nonzero, unit_rows
from .._base.models import agreement, component_weights
from .._data.gap_shape import gap_shape
from .._data.parts import N_FOLDS, folds, with_samples
from .._data.source import Source
from .._data.streamed import Streamed
from .._fit.problem import Problem
from .rank_path import models_by_rank

# With few samples, the split matters much, and trying most of them takes chance out of it.
_MAX_SPLITS = 4096
_SPLIT_BUDGET = 2**20
MIN_SAMPLES = 4
# Among fewer held-out fibres, a few that are hard to predict would decide.
_ENOUGH_BLOCKS, _MAX_FOLDS = 100, 3


class HeldOut:
    """A tenth of the observed entries, shaped like the gaps, and the problem without them."""

    def __init__(self, problem: Problem, training: Source, held_out: Source) -> None:
        data = problem.data
        # Only predictions matter, so a flat error may end a fit.
        self.training = problem.on(training, settles=False)
        self._data = Streamed(held_out, data.sides, data.context, problem.monitor.count_passes)
        try:
            self.count = self._data.observed_share * math.prod(data.shape)
        except NothingObserved:
            self.count = 0
        is_part = 0 < self.count < data.observed_share * math.prod(data.shape) - 0.5
        self.is_possible = bool(is_part and self._data.energy)

    @classmethod
    def several(cls, problem: Problem, least: int) -> list[HeldOut]:
        """Those of so many folds that are possible; of more, if a fold has few blocks."""
        gaps = gap_shape(problem.data)
        needed = math.ceil(_ENOUGH_BLOCKS * N_FOLDS * gaps.share / max(gaps.n_seen, 1))
        parts = folds(problem.data.source, gaps, problem.rng)
        chosen = itertools.islice(parts, max(least, min(needed, _MAX_FOLDS)))
        return [fold for pair in chosen if (fold := cls(problem, *pair)).is_possible]

    def error_of(self, model: Factors) -> float:
        """``model`` is one of the training problem."""
        data, trained = self._data, self.training.data
        scale = trained.unit / data.unit
        with data.context.activated():
            return data.error_of([data.context.fetch(f, trained.context) * scale for f in model])


def held_out_errors(problem: Problem, ranks: Sequence[int]) -> tuple[tuple[float, ...], float]:
    """For each rank; and the number of entries in a fold."""
    tested = HeldOut.several(problem, 1)
    if not tested:
        return (math.nan,) * len(ranks), 0
    errors = [list(map(one.error_of, models_by_rank(one.training, ranks))) for one in tested]
    return tuple(np.sqrt(np.mean(np.square(errors), axis=0)).tolist()), tested[0].count


def split_half(problem: Problem, models: Sequence[Factors], mode: int) -> tuple[float, ...]:
    """For each model's rank, the worst congruence between fits to two halves of the samples."""
    constraint, data = problem.constraints[mode], problem.data
    most = data.shape[mode] // 2 if constraint and constraint.couples_rows else math.inf
    ranks = [len(model[0]) for model in models if len(model[0]) <= most]
    found = []
    if ranks and data.shape[mode] >= MIN_SAMPLES:
        halves = _halves([_scores(model, mode) for model in models], problem.rng)
        with contextlib.suppress(NothingObserved):
            first, second = (_loadings(problem, mode, half, ranks) for half in halves)
            found = [float(one.min()) for one in map(agreement, first, second)]
    return (*found, *[math.nan] * (len(models) - len(found)))


def _loadings(problem: Problem, mode: int, half: np.ndarray, ranks: list[int]) -> list[Factors]:
    part, context = problem.on(with_samples(problem.data.source, mode, half)), problem.data.context
    return [
        [context.fetch(f, part.data.context) for other, f in enumerate(model) if other != mode]
        for model in models_by_rank(part, ranks)
    ]


def _scores(model: Factors, mode: int) -> np.ndarray:
    return np.asarray(to_host(unit_rows(model[mode])) * component_weights(model)[:, None])


def _halves(all_scores: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """Of many random splits, the one whose halves show each model's faintest component best."""
    rank, n_samples = all_scores[-1].shape
    n_splits = min(max(_SPLIT_BUDGET // max(n_samples, rank**2), 1), _MAX_SPLITS)
    in_first = rng.permuted(np.tile(np.arange(n_samples) % 2 == 0, (n_splits, 1)), axis=1)
    shown = np.array(
        [np.minimum(_faintest(one, in_first), _faintest(one, ~in_first)) for one in all_scores]
    )
    best = in_first[np.argmax((shown / nonzero(shown.max(axis=1, keepdims=True))).min(axis=0))]
    return [np.flatnonzero(best), np.flatnonzero(~best)]


def _faintest(scores: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """A half shows the energy of a component's scores, less what the most similar one explains."""
    products = abs((scores.conj()[:, None] * scores) @ halves.T)
    energies = np.einsum("rrs->rs", products)
    shared = products**2 / nonzero(energies) * (1 - np.eye(len(scores)))[..., None]
    return np.asarray((energies - shared.max(axis=1)).min(axis=0))
