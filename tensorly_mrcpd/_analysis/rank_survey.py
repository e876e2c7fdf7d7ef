"""Fit many ranks, each from several starts on one compression, and test each on other data."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import tensorly as tl

from .._base.arrays import conj, squared_norm, to_host
from .._base.linalg import Factors, balanced, least_squares, transposed
from .._base.models import agreement, is_degenerate
from .._data.streamed import Streamed
from .._data.unfolding import Unfolding
from .._fit.finish import converged, refined
from .._fit.minimize import Minimum
from .._fit.missing import ROUGH_MULTIPLE
from .._fit.output import Output
from .._fit.pipeline import cold_start
from .._fit.pool import Pool
from .._fit.problem import Problem
from .._fit.starts import Start, Starts, compressed_and_planned, plan_of_shape
from .._optimize.updates import Rules
from .._reduction.method import Method
from .best_rank import with_best_rank
from .rank_sweep import RankSweep
from .validation import HeldOut, split_half

_SWEEPS_ON_COMPRESSION = 200
_BATCH = 8
# A fit whose budget ended under the ridge gets this many more, to show whether it needs one.
_BUDGETS_FOR_VERDICT = 10
# The core behind the consistency has rank ** order entries.
_MAX_CORE_ENTRIES = 2**22


def survey_ranks(
    problem: Problem, ranks: tuple[int, ...], method: Method, sample_mode: int
) -> RankSweep:
    """``problem`` has the highest of the ranks."""
    data, fits = problem.data, list(_fits(problem, ranks, method))
    held_out, output = HeldOut(problem), Output(data, problem.given_rules)
    sweep = RankSweep(
        ranks,
        models={one.rank: output.model(end.factors) for one, end, _ in fits},
        errors=tuple(end.error for _, end, _ in fits),
        core_consistency=tuple(_core_consistency(data, end.factors) for _, end, _ in fits),
        agreement=tuple(agreed for _, _, agreed in fits),
        degenerate=tuple(_degenerates(one, end) for one, end, _ in fits),
        converged=tuple(end.converged for _, end, _ in fits),
        mode_names=data.source.mode_names,
        held_out_errors=tuple(held_out.error(one) for one, _, _ in fits),
        split_half=tuple(split_half(one, end.factors, sample_mode) for one, end, _ in fits),
    )
    return with_best_rank(sweep, held_out.count, data.shape[sample_mode], data.eps)


def _fits(
    highest: Problem, ranks: tuple[int, ...], method: Method
) -> Iterator[tuple[Problem, Minimum, float]]:
    """For each rank, its best model, and how well the other starts agree with that."""
    data, completed = highest.data, highest.data.completed()
    compressed, planner = compressed_and_planned(highest, completed, None)
    if not compressed.energy:
        raise ValueError("The tensor is all zeros, so there is no rank to choose.")
    best, n_starts = None, method.n_starts or 1
    for rank in ranks:
        problem = replace(highest, rank=rank)
        starts, rules = (
            Starts(problem, method, completed, compressed, planner.groupings),
            problem.start_rules,
        )
        with starts.data.context.activated():
            models = [
                starts.by_mode_reduction(),
                *itertools.islice(starts.assorted(), n_starts - 1),
            ]
            models += [] if best is None else [starts.extended(starts.lowered(best))]
            models = _ends(starts.data, models, rules, _SWEEPS_ON_COMPRESSION)
        models = list(map(starts.lifted, models))
        if data.masked:
            # A compression that has the mean in its gaps is a poor guide.
            models = [cold_start(problem, Method(method.home)).factors, *models]
            noise = problem.noise_ridge(data.error_of(models[0]) ** 2)
            rules = replace(rules, ridge=ROUGH_MULTIPLE * noise)
        with problem.monitor.stage(f"rank {rank}"):
            ends = _ends(data, models, rules, problem.schedule.n_iter_max)
            end = refined(problem, converged(problem, Start(ends[0], planner.plan())))
        best = end.factors
        scores = [agreement(best, other) for other in ends[1:]]
        yield problem, end, float(np.mean(scores)) if n_starts > 1 else math.nan


def _ends(data: Unfolding, models: list[Factors], rules: Rules, n_sweeps: int) -> list[Factors]:
    """Take every start to its end, best first."""
    if not n_sweeps:
        return models
    pools = (Pool(data, models[at : at + _BATCH], rules) for at in range(0, len(models), _BATCH))
    ends = (end for pool in pools for end in pool.drained(n_sweeps))
    return [end.factors for end in sorted(ends, key=lambda end: end.objective)]


def _degenerates(problem: Problem, end: Minimum) -> bool:
    """Whether the plain fit does, even if a ridge has made the model sound."""
    cause, schedule = end.ridge.cause, problem.schedule
    if cause == "unreached":
        n_iter_max = _BUDGETS_FOR_VERDICT * schedule.n_iter_max
        longer = replace(problem, schedule=replace(schedule, n_iter_max=n_iter_max))
        start = Start(end.factors, plan_of_shape(longer, Method(longer.data.source.home)))
        cause = converged(longer, start).ridge.cause
    return cause == "cancellation" or is_degenerate(end.factors)


def _core_consistency(data: Streamed, factors: Factors) -> float:
    """How near the least-squares Tucker core on these factors is to a superdiagonal of ones."""
    rank, order = factors[0].shape[0], len(factors)
    if rank**order > _MAX_CORE_ENTRIES:
        return math.nan
    data = data.filled(factors) if data.masked else data
    inverses = [least_squares(factor, conj(factor)) for factor in balanced(factors)]
    side = data.short_side
    core = data.contract(side, functools.reduce(tl.kron, (inverses[m] for m in data.sides[side])))
    for mode in reversed(data.sides[1 - side]):
        core = inverses[mode] @ transposed(core.reshape((-1, data.shape[mode])))
    diagonal = to_host(core.reshape((-1,))[np.arange(rank) * sum(rank**k for k in range(order))])
    return float(100 * (1 - (squared_norm(core) - 2 * diagonal.real.sum() + rank) / rank))
