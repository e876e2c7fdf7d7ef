"""Fit each rank to the whole tensor, from a rough model and from starts that owe nothing to it."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._base import Factors, agreement, balanced, batch_of, squared_norm, to_host
from ..._base.linalg import least_squares, transposed
from ..._base.models import is_degenerate
from ..._data import Streamed, is_small
from ..._data.operators.core import masked_core
from ..._fit import Estimate, Problem
from ..._fit.alternatives import lacking
from ..._fit.budget import Budget
from ..._fit.fit import settle, verify
from ..._fit.search import MOSTLY_OBSERVED
from ..._fit.starts import Starts, vanished
from ..._solvers import suits_kernel
from ..report.verdict import is_worse, without_penalty
from ..tasks import run_all
from .path import Compression, ends_of, resized, still_exact

# A fit from a rough model needs no search, and components that fit only noise need not settle.
_SHARE_TO_FIT, _SHARE_FOR_NOISE = 1 / 2, 1 / 8
# The core behind the consistency has rank ** order entries.
_MAX_CORE_ENTRIES = 2**22
_Rough = Mapping[int, Estimate]


def fits_by_rank(
    highest: Problem, compression: Compression, rough: _Rough, n_starts: int, last_useful: int
) -> dict[int, RankFit]:
    """Ranks above an exact rough model wait, since they need no fit if it is exact here too."""
    signal = rough[last_useful].factors if last_useful else []
    ranks = [_Rank(r, rough[r], n_starts, signal if r > last_useful else None) for r in rough]
    exact = min((rank for rank in rough if rough[rank].status == "exact"), default=highest.rank)
    fits = _side_by_side(highest, compression, [one for one in ranks if one.rank <= exact])
    if len(fits) < len(ranks) and not still_exact(highest, fits[-1].end):
        fits += _side_by_side(highest, compression, ranks[len(fits) :])
    highest.monitor.advance(len(ranks) - len(fits))
    for at, one in enumerate(ranks[1:], 1):
        if padded := still_exact(one.problem(highest), fits[at - 1].end):
            tied: list[Factors] | None = [] if n_starts > 1 else None
            fits[at : at + 1] = [measured(one.problem(highest), padded, tied)]
    return dict(zip(rough, fits, strict=True))


def _side_by_side(highest: Problem, compression: Compression, ranks: list[_Rank]) -> list[RankFit]:
    """The costliest go first, so that none is left to run alone."""
    ranks = ranks[::-1]
    ends = run_all([one.ends_of_starts for one in ranks], highest, compression)
    best = [own[0] for own in ends]
    tasks = [
        partial(one.fit, ends=ends[at], beside=best[max(at - 1, 0) : at] + best[at + 1 :][:1])
        for at, one in enumerate(ranks)
    ]
    return run_all(tasks, highest, compression, count=lambda _: 1)[::-1]


class _Rank(NamedTuple):
    rank: int
    rough: Estimate
    n_starts: int
    signal: Factors | None
    """At a rank that only adds noise, the components that predict. Every start then has those."""

    def problem(self, highest: Problem) -> Problem:
        share = _SHARE_TO_FIT if self.signal is None else _SHARE_FOR_NOISE
        return replace(highest, rank=self.rank, share=share)

    def ends_of_starts(self, highest: Problem, compression: Compression) -> list[Factors]:
        """The best comes first."""
        problem = self.problem(highest)
        starts, first = compression.starts(problem), [self.rough.factors]
        if self.signal:
            first += [resized(starts, self.signal) for _ in range(self.n_starts)]
        else:
            first += compression.reduced(starts)
        return self._descended(problem, starts, starts.batch(first, 1 + self.n_starts))

    def fit(
        self, highest: Problem, compression: Compression, ends: list[Factors], beside: list[Factors]
    ) -> RankFit:
        """A neighbouring rank may have found a basin that all these starts have missed."""
        problem, (best, *others) = self.problem(highest), ends
        starts, budget = compression.starts(problem), problem.new_budget()
        if beside:
            batch = batch_of(best, *(resized(starts, one) for one in beside))
            best = self._descended(problem, starts, batch)[0]
        end = verify(problem, settle(problem, compression.start_at(problem, best), budget), budget)
        if self.signal is None:
            # A start that has ended in a worse minimum says nothing against the best.
            others = [one for one in others if not is_poorer(problem.data, one, best)]
        return measured(problem, end, others if self.n_starts > 1 else None)

    def _descended(self, problem: Problem, starts: Starts, batch: Factors) -> list[Factors]:
        """They end on the observed entries, as an imputation favours its own model. As in one
        fit's search, a large tensor that is mostly observed is spared those passes."""
        data, rank = problem.data, problem.rank
        rules = problem.relaxed_rules.under(problem.noise_ridge(self.rough.error**2))
        budget = Budget(math.inf) if self.signal is None else problem.new_budget()
        is_filled = data.mean_weight >= MOSTLY_OBSERVED
        if not data.masked or (is_filled and not is_small(data.shape)):
            return ends_of(problem, starts.core(), batch, rules, budget)
        is_compiled, bases = suits_kernel(data, rank, rules), starts.compressed.bases
        core = masked_core(data, bases, rank + 2, rules.whole_modes) if is_compiled else None
        if is_filled and not core:
            batch = batch_of(*ends_of(problem, starts.core(), batch, rules, budget))
        return ends_of(problem, core or data, batch, rules, budget)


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
    inverses = [least_squares(factor, factor.conj()) for factor in balanced(factors)]
    side = data.short_side
    core = data.contract(side, functools.reduce(tl.kron, (inverses[m] for m in data.sides[side])))
    for mode in reversed(data.sides[1 - side]):
        core = inverses[mode] @ transposed(core.reshape((-1, data.shape[mode])))
    diagonal = to_host(core.reshape((-1,))[np.arange(rank) * sum(rank**k for k in range(order))])
    return float(100 * (1 - (squared_norm(core) - 2 * diagonal.real.sum() + rank) / rank))
