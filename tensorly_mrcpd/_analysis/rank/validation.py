"""Test models on entries that their fits have not seen. No fit here starts from the full model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._base.errors import NothingObserved
from ..._base.linalg import Factors
from ..._data.inputs.source import Source
from ..._data.operators.gap_shape import N_FOLDS, GapShape, gap_shape, nearly_empty_slices
from ..._data.operators.parts import Samples, folds
from ..._data.operators.streamed import Streamed
from ..._fit.problem import Problem
from .path import fits_by_rank

# Among fewer held-out fibres, a few that are hard to predict would decide.
_ENOUGH_BLOCKS, _MAX_FOLDS = 100, 3
# A gain in the held-out sum of squares counts from this many variances of the noise.
_SIGNIFICANT = 25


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
    def several(cls, problem: Problem, least: int, samples: Samples | None = None) -> list[HeldOut]:
        """Those of so many folds that are possible; of more, if a fold has few blocks."""
        gaps = gap_shape(problem.data)
        # What all samples lack, as cut scatter, nobody needs predicted. Holding out more of it
        # would hide a sharp peak from the whole fit.
        gaps = GapShape() if samples and samples.mode in gaps.modes else gaps
        needed = math.ceil(_ENOUGH_BLOCKS * N_FOLDS * gaps.share / max(gaps.n_seen, 1))
        parts = folds(
            problem.data.source, gaps, problem.rng, samples, nearly_empty_slices(problem.data)
        )
        chosen = itertools.islice(parts, max(least, min(needed, _MAX_FOLDS)))
        return [fold for pair in chosen if (fold := cls(problem, *pair)).is_possible]

    def error_of(self, model: Factors) -> float:
        """``model`` is one of the training problem."""
        data, trained = self._data, self.training.data
        scale = trained.unit / data.unit
        with data.context.activated():
            return data.error_of([data.context.fetch(f, trained.context) * scale for f in model])


def held_out_errors(
    problem: Problem, ranks: Sequence[int], samples: Samples
) -> tuple[tuple[float, ...], float]:
    """For each rank; and the least fall in the log of their squares that counts as a gain."""
    tested = HeldOut.several(problem, 1, samples)
    if not tested:
        return (math.nan,) * len(ranks), 0
    errors = [
        [one.error_of(fit.end.factors) for fit in fits_by_rank(one.training, ranks)]
        for one in tested
    ]
    n_independent = tested[0].count * samples.n_groups / len(samples.groups)
    # Fits that end in unlike minima differ by about the noise that one component takes up.
    least = max(_SIGNIFICANT, sum(problem.data.shape) / (N_FOLDS - 1)) / n_independent
    return tuple(np.sqrt(np.mean(np.square(errors), axis=0)).tolist()), least
