"""What the table of a rank survey shows of each fit."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._base.arrays import conj, squared_norm, to_host
from ..._base.linalg import Factors, balanced, least_squares, transposed
from ..._base.models import agreement, is_degenerate
from ..._data.operators.streamed import Streamed
from ..._fit.alternatives import lacking
from ..._fit.estimate import Estimate
from ..._fit.problem import Problem
from ..._fit.starts import vanished
from ..report.trials import is_worse, without_penalty

# The core behind the consistency has rank ** order entries.
_MAX_CORE_ENTRIES = 2**22


class RankFit(NamedTuple):
    end: Estimate
    core_consistency: float
    agreement: float
    degenerates: bool


def measured(problem: Problem, end: Estimate, tied: list[Factors] | None) -> RankFit:
    """``tied`` are the ends of other starts that fit about as well; None if none were asked for."""
    data, best = problem.data, end.factors
    agreed = math.nan if tied is None else np.mean([agreement(best, one) for one in tied] or 1.0)
    return RankFit(end, _core_consistency(data, best), float(agreed), _degenerates(problem, end))


def is_poorer(data: Streamed, model: Factors, than: Factors) -> bool:
    return bool(lacking(than, model).any()) and is_worse(data, model, than)


def _degenerates(problem: Problem, end: Estimate) -> bool:
    """Whether the plain fit does, even if a ridge has made the model stable."""
    if end.ridge.cause == "unreached":
        return is_degenerate(without_penalty(problem, end, None))
    return end.ridge.cause == "cancellation" or is_degenerate(end.factors)


def _core_consistency(data: Streamed, factors: Factors) -> float:
    """How near the least-squares Tucker core on these factors is to a superdiagonal of ones."""
    rank, order = factors[0].shape[0], len(factors)
    if rank**order > _MAX_CORE_ENTRIES:
        return math.nan
    # A component that has all but vanished would have a huge inverse.
    counts = data.context.real.cast(~vanished(factors)[:, None])
    factors = [factor * counts for factor in factors]
    data = data.imputed(factors) if data.masked else data
    inverses = [least_squares(factor, conj(factor)) for factor in balanced(factors)]
    side = data.short_side
    core = data.contract(side, functools.reduce(tl.kron, (inverses[m] for m in data.sides[side])))
    for mode in reversed(data.sides[1 - side]):
        core = inverses[mode] @ transposed(core.reshape((-1, data.shape[mode])))
    diagonal = to_host(core.reshape((-1,))[np.arange(rank) * sum(rank**k for k in range(order))])
    return float(100 * (1 - (squared_norm(core) - 2 * diagonal.real.sum() + rank) / rank))
