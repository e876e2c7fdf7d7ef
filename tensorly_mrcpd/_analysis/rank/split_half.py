"""Fit two random halves of the samples, and see whether they give the same components.

No fit here has seen the model of all the samples, since that would lead both halves to it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import SAME_COMPONENTS, Factors, NothingObserved, Rng, agreement, to_host
from ..._data.operators.parts import Samples, with_samples
from ..._fit import Problem, default_fit
from ..resampling.refits import MIN_SAMPLES, drawn
from ..tasks import run_all
from .path import rough_path

# One split may be lucky or unlucky. More are drawn until so many more speak for a rank than
# against it, or the reverse.
_LEAD, _MAX_SPLITS = 4, 21


class Half(NamedTuple):
    """Its fits give the loadings alone, on the host; or none, if it has nothing observed."""

    mode: int
    indices: np.ndarray

    def path(self, problem: Problem, ranks: Sequence[int]) -> list[Factors]:
        """For each rank that it can have. This is quick, but may end in poor minima."""
        constraint = problem.constraints[self.mode]
        most = len(self.indices) if constraint and constraint.couples_rows else math.inf
        try:
            path = rough_path(self._of(problem), [rank for rank in ranks if rank <= most])
        except NothingObserved:
            return []
        return [self._loadings(end.factors) for end in path]

    def searched(self, problem: Problem, rank: int) -> Factors:
        own = self._of(replace(problem, rank=rank, share=1.0))
        try:
            return self._loadings(default_fit(own).factors)
        except NothingObserved:
            return []

    def _of(self, problem: Problem) -> Problem:
        return problem.on(with_samples(problem.data.source, self.mode, self.indices))

    def _loadings(self, model: Factors) -> Factors:
        return [to_host(factor) for mode, factor in enumerate(model) if mode != self.mode]


Split = tuple[Half, Half]


def splits_of(samples: Samples, rng: Rng) -> list[Split]:
    if samples.n_groups < MIN_SAMPLES:
        return []
    counts = drawn("split_half", samples.mode, samples.groups, _MAX_SPLITS, rng).counts
    halves = [Half(samples.mode, np.flatnonzero(one)) for one in counts]
    return list(zip(halves[::2], halves[1::2], strict=True))


def congruence(first: Factors, second: Factors) -> float:
    """That of the worst component."""
    return float(agreement(first, second).min())


def by_many_splits(problem: Problem, rank: int, splits: list[Split], by_paths: float) -> float:
    """The median congruence, with a search of its own for each half; NaN if none can be fitted.

    The first split's paths count if they agree, since only a disagreement may be their own fault.
    """
    found = [by_paths] if by_paths >= SAME_COMPONENTS else []
    splits = splits[len(found) :]
    # No fewer splits could decide, so none is fitted in vain.
    while splits and (count := _LEAD - abs(sum(1 if c >= SAME_COMPONENTS else -1 for c in found))):
        halves, splits = (half for split in splits[:count] for half in split), splits[count:]
        ends = run_all([partial(half.searched, rank=rank) for half in halves], problem)
        found += [congruence(*two) for two in zip(ends[::2], ends[1::2], strict=True) if all(two)]
    return float(np.median(found)) if found else math.nan
