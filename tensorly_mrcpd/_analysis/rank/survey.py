"""Fit many ranks along one path, and test each on data that its fit has not seen."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from ..._base.arrays import conj, squared_norm, to_host
from ..._base.linalg import Factors, balanced, least_squares, transposed
from ..._base.models import agreement, is_degenerate
from ..._data.operators.parts import Samples
from ..._data.operators.streamed import Streamed
from ..._fit.converge import converge
from ..._fit.estimate import Estimate
from ..._fit.output import Output
from ..._fit.problem import Problem
from ..._fit.stability import Stability
from ..._fit.starts import vanished
from ..._fit.task import Task
from ..report.doubts import negative_share
from .choice import contenders, with_best_rank
from .path import RankFit, RankPath
from .split_half import split_half
from .sweep import RankSweep
from .validation import held_out_errors

# A fit on the path needs no search, and one that only tests a rank need not settle.
_SHARE_TO_FIT, _SHARE_TO_TEST = 1 / 2, 1 / 8
# A fit that ends under the ridge unjudged goes on without, until it settles or degenerates.
_BUDGETS_FOR_VERDICT = 10
# The core behind the consistency has rank ** order entries.
_MAX_CORE_ENTRIES = 2**22


def survey_ranks(
    problem: Problem, ranks: tuple[int, ...], n_starts: int, samples: Samples
) -> RankSweep:
    """``problem`` has the highest of the ranks."""
    data, monitor = problem.data, problem.monitor
    if not data.energy:
        raise ValueError("The tensor is all zeros, so there is no rank to choose.")
    path = RankPath(replace(problem, share=_SHARE_TO_FIT), n_starts)
    fits = [path.advance(rank) for rank in ranks]
    models, tester = [fit.end.factors for fit in fits], _tester(problem)
    with monitor.stage("hold out"):
        predicted, n_held_out = held_out_errors(tester, ranks, samples)
    sweep = RankSweep(
        ranks,
        models=dict(zip(ranks, map(Output(data, problem.given_rules).model, models), strict=True)),
        errors=tuple(fit.end.error for fit in fits),
        core_consistency=tuple(_core_consistency(data, model) for model in models),
        agreement=tuple(_agreement(fit) if n_starts > 1 else math.nan for fit in fits),
        degenerate=tuple(map(_degenerates, fits)),
        converged=tuple(fit.end.converged for fit in fits),
        mode_names=data.source.mode_names,
        held_out_errors=predicted,
    )
    with monitor.stage("split in halves"):
        to_test = contenders(sweep, n_held_out, samples.n_groups, data.eps, sum(data.shape))
        sweep = replace(sweep, split_half=split_half(tester, ranks, samples, to_test))
    negative = negative_share(problem, min(sweep.errors))
    return with_best_rank(sweep, n_held_out, samples.n_groups, data.eps, sum(data.shape), negative)


def _tester(problem: Problem) -> Problem:
    return replace(problem, share=_SHARE_TO_TEST, schedule=problem.schedule._replace(settles=False))


def _agreement(fit: RankFit) -> float:
    return float(np.mean([agreement(fit.end.factors, other) for other in fit.others]))


def _degenerates(fit: RankFit) -> bool:
    """Whether the plain fit does, even if a ridge has made the model stable."""
    model, cause, schedule = fit.end.factors, fit.end.ridge.cause, fit.problem.schedule
    if cause == "unreached":
        n_iter_max = _BUDGETS_FOR_VERDICT * schedule.n_iter_max
        problem = replace(fit.problem, schedule=schedule._replace(n_iter_max=n_iter_max))
        task = Task.of(problem, problem.relaxed_rules, problem.schedule.hidden)
        cause = converge(task._replace(stability=Stability.of(problem)), Estimate(model)).flaw
    return cause == "cancellation" or is_degenerate(model)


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
