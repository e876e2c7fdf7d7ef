"""Fit two random halves of the samples, and see whether they give the same components.

No fit here has seen the model of all the samples, since that would lead both halves to it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base.context import Context
from ..._base.errors import NothingObserved
from ..._base.linalg import Factors
from ..._base.models import SAME_COMPONENTS, agreement
from ..._data.operators.parts import Samples, with_samples
from ..._fit.fit import default_fit
from ..._fit.problem import Problem
from ..resampling.designs import MIN_SAMPLES, drawn
from .path import fits_by_rank

# One split may be lucky or unlucky. More are drawn until so many more speak for a rank than
# against it, or the reverse.
_LEAD, _MAX_SPLITS = 4, 21


class Halves:
    """A result is the worst component's congruence, or NaN if the halves cannot be fitted."""

    def __init__(self, problem: Problem, samples: Samples) -> None:
        self._problem, self._mode = problem, samples.mode
        design = drawn("split_half", samples.mode, samples.groups, _MAX_SPLITS, problem.rng)
        splits = design.counts.reshape((_MAX_SPLITS, 2, -1))
        self._splits = splits if samples.n_groups >= MIN_SAMPLES else splits[:0]

    def by_one_split(self, ranks: Sequence[int]) -> dict[int, float]:
        """Along a path, which is quick but may lead a half to a poor minimum."""
        found, constraint = dict.fromkeys(ranks, math.nan), self._problem.constraints[self._mode]
        for split in self._splits[:1]:
            most = split.sum(axis=1).min() if constraint and constraint.couples_rows else math.inf
            possible = [rank for rank in ranks if rank <= most]
            with contextlib.suppress(NothingObserved):
                paths = [fits_by_rank(half, possible) for half in self._of(split)]
                for rank, first, second in zip(ranks, *paths, strict=False):
                    found[rank] = self._congruence(first.end.factors, second.end.factors)
        return found

    def by_many_splits(self, rank: int) -> float:
        """The median, with a search of its own for each half."""
        found: list[float] = []
        for split in self._splits:
            with contextlib.suppress(NothingObserved):
                halves = (replace(half, rank=rank, share=1.0) for half in self._of(split))
                found.append(self._congruence(*(default_fit(half).factors for half in halves)))
            if abs(sum(1 if one >= SAME_COMPONENTS else -1 for one in found)) >= _LEAD:
                break
        return float(np.median(found)) if found else math.nan

    def _of(self, split: np.ndarray) -> list[Problem]:
        source, halves = self._problem.data.source, map(np.flatnonzero, split)
        return [self._problem.on(with_samples(source, self._mode, half)) for half in halves]

    def _congruence(self, *models: Factors) -> float:
        context, mode = self._problem.data.context, self._mode
        loadings = (one[:mode] + one[mode + 1 :] for one in models)
        moved = ([context.fetch(factor, Context.of(factor)) for factor in one] for one in loadings)
        return float(agreement(*moved).min())
