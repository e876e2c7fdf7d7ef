"""Fit two random halves of the samples, and see whether they give the same components.

No fit here has seen the model of all the samples, since that would lead both halves to it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base.arrays import to_host
from ..._base.backends import switched_to
from ..._base.backends.numpy import HOST
from ..._base.errors import NothingObserved
from ..._base.models import SAME_COMPONENTS, agreement
from ..._data.operators.parts import Samples, with_samples
from ..._fit.fit import default_fit
from ..._fit.problem import Problem
from ..resampling.designs import MIN_SAMPLES, drawn
from .path import RankFit, fits_by_rank

# One split may be lucky or unlucky. More are drawn until so many more speak for a rank than
# against it, or the reverse.
_LEAD, _MAX_SPLITS = 4, 21


def split_half(
    problem: Problem, ranks: Sequence[int], samples: Samples, contenders: Sequence[int]
) -> tuple[float, ...]:
    """For each rank, the halves' worst congruence, in the median of splits.

    For a rank that is not among the ``contenders``, one split is enough.
    """
    found: dict[int, list[float]] = {rank: [] for rank in ranks}
    design = drawn("split_half", samples.mode, samples.groups, _MAX_SPLITS, problem.rng)
    splits, highest = design.counts.reshape((_MAX_SPLITS, 2, -1)), ranks[-1]
    for split in splits if samples.n_groups >= MIN_SAMPLES else ():
        path = [rank for rank in ranks if rank <= highest]
        with contextlib.suppress(NothingObserved):
            for first, second in _fits_of_halves(problem, path, samples.mode, split):
                rank = first.problem.rank
                found[rank].append(_congruence(first, second, samples.mode, rank in contenders))
        if not (highest := _highest_undecided({rank: found[rank] for rank in contenders})):
            break
    return tuple(float(np.median(some)) if some else math.nan for some in found.values())


def _highest_undecided(found: dict[int, list[float]]) -> int:
    """None is left to decide below a rank that has passed."""
    for rank in sorted(found, reverse=True):
        lead = sum(1 if one >= SAME_COMPONENTS else -1 for one in found[rank])
        if lead > -_LEAD:
            return rank if lead < _LEAD else 0
    return 0


def _fits_of_halves(
    problem: Problem, ranks: Sequence[int], mode: int, split: np.ndarray
) -> list[tuple[RankFit, RankFit]]:
    constraint, halves = problem.constraints[mode], list(map(np.flatnonzero, split))
    most = min(map(len, halves)) if constraint and constraint.couples_rows else math.inf
    parts = (problem.on(with_samples(problem.data.source, mode, half)) for half in halves)
    first, second = (fits_by_rank(part, [rank for rank in ranks if rank <= most]) for part in parts)
    return list(zip(first, second, strict=True))


def _congruence(first: RankFit, second: RankFit, mode: int, is_contender: bool) -> float:
    """A path may have led a half to a poor minimum, so a contender gets a search of its own too."""
    found = _worst_agreement(first, second, mode)
    if found >= SAME_COMPONENTS or not is_contender:
        return found
    return _worst_agreement(_searched_again(first), _searched_again(second), mode)


def _searched_again(fit: RankFit) -> RankFit:
    end = default_fit(replace(fit.problem, share=1.0))
    return fit._replace(end=end) if end.error < fit.end.error else fit


def _worst_agreement(first: RankFit, second: RankFit, mode: int) -> float:
    loadings = [
        [to_host(factor) for other, factor in enumerate(fit.end.factors) if other != mode]
        for fit in (first, second)
    ]
    with switched_to(HOST):
        return float(agreement(*loadings).min())
