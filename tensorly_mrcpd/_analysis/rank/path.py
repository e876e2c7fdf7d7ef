"""Fit rising ranks roughly, each from the model of the one before plus random components.

All ranks share one compression. Under a mask it is of the tensor with the last model in its gaps,
so the path is also the imputation that a single fit would begin with.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import tensorly as tl

from ..._base import Factors, padded, taken
from ..._base.models import dispensable_first
from ..._data import Unfolding
from ..._data.operators.compression import shows_rank
from ..._fit import Estimate, Problem, Start, Task
from ..._fit.budget import Budget
from ..._fit.estimate import Ridge
from ..._fit.fit import cold_start, settle, verify
from ..._fit.imputation import ROUGH_MULTIPLE, unbiased
from ..._fit.ridge import climb
from ..._fit.search import N_STARTS, descend
from ..._fit.stability import Stability
from ..._fit.starts import Starts, compress_and_plan, revived
from ..._reduction.method import Method
from ..._solvers import Rules, Stop


class Compression:
    """For every rank up to the problem's. Any gaps hold the ``imputation``, or else the mean."""

    def __init__(self, problem: Problem, imputation: Factors | None = None) -> None:
        data = problem.data
        complete = unbiased(data, imputation) if imputation and data.masked else data.completed()
        self._compressed, self._plan = compress_and_plan(problem, complete, None)
        self._holds_mean = data.masked and not imputation

    def starts(self, problem: Problem) -> Starts:
        method = Method(problem.data.source.home)
        return Starts(problem, method, problem.data, self._compressed, self._plan.groups)

    def shows(self, rank: int) -> bool:
        return shows_rank(self._compressed.spectrum, rank)

    def reduced(self, starts: Starts) -> list[Factors]:
        """A start by mode reduction, which is worth its calls where the spectrum shows the rank."""
        return [starts.by_mode_reduction()] if starts.rank > 1 and self.shows(starts.rank) else []

    def start_at(self, problem: Problem, factors: Factors) -> Start:
        """With the mean in the gaps, the compression would mislead a descent."""
        model = Estimate(revived(problem.data, problem.rng, factors, problem.start_rules))
        return Start(model, self._plan, compressed=None if self._holds_mean else self._compressed)


def rough_path(highest: Problem, ranks: Sequence[int]) -> list[Estimate]:
    with highest.data.context.activated():
        compression, path = Compression(highest), list[Estimate]()
        for rank in ranks:
            problem, last = replace(highest, rank=rank), path[-1] if path else None
            if last and (padded := still_exact(problem, last)):
                path.append(padded)
                continue
            if last and problem.data.masked:
                compression = Compression(problem, last.factors)
            path.append(_advanced(problem, compression, last))
            if last:
                path[-2] = _mended(highest, compression, last, path[-1])
        return path


def _mended(highest: Problem, compression: Compression, end: Estimate, above: Estimate) -> Estimate:
    """A rank that has missed a component would credit it to the next, which has one to spare."""
    problem = replace(highest, rank=len(end.factors[0]))
    fewer = resized(compression.starts(problem), above.factors)
    if problem.data.error_of(fewer) >= end.error:
        return end
    return _refined(problem, compression.start_at(problem, fewer), problem.new_budget())


def _advanced(problem: Problem, compression: Compression, last: Estimate | None) -> Estimate:
    """Two grown starts race two that can leave a poor minimum of the rank before behind."""
    budget = problem.new_budget()
    if not last and problem.rank > 1:
        best = cold_start(problem, Method(problem.data.source.home), budget).model.factors
    else:
        starts = compression.starts(problem)
        noise = problem.noise_ridge(last.error**2 if last else 0)
        first = [resized(starts, last.factors) for _ in range(2)] if last else []
        first += compression.reduced(starts)
        batch, rules = starts.batch(first, len(first) + 2), problem.relaxed_rules
        best = ends_of(problem, starts.core(), batch, rules.under(ROUGH_MULTIPLE * noise))[0]
    return _refined(problem, compression.start_at(problem, best), budget)


def _refined(problem: Problem, start: Start, budget: Budget) -> Estimate:
    """Components that cancel still predict, so the lightest ridge will do for them."""
    if not (problem.rules.is_smooth and problem.schedule.n_iter_max):
        return verify(problem, settle(problem, start, budget), budget)
    stability, schedule = Stability.of(problem), problem.schedule.hidden
    in_gaps = stability._replace(max_degeneracy=math.inf)
    data, rules = problem.data, problem.relaxed_rules
    task = Task(problem, data, rules, schedule, budget, in_gaps, start.compressed)
    return climb(task, start.model.under(Ridge(int(stability.checks_cancellation))))


def resized(starts: Starts, model: Factors) -> Factors:
    """To the rank of the starts: with random components, or without the most dispensable."""
    if len(model[0]) > starts.rank:
        return taken(model, dispensable_first(model)[-starts.rank :])
    fresh = starts.random(starts.rank - len(model[0]))
    return list(map(tl.concatenate, zip(model, fresh, strict=True)))


def still_exact(problem: Problem, lower: Estimate) -> Estimate | None:
    """Beside an exact model, a further component could fit only rounding, so it is zero."""
    if lower.status != "exact" or not all(not one or one.scale_free for one in problem.constraints):
        return None
    return lower._replace(factors=[padded(factor, problem.rank) for factor in lower.factors])


def ends_of(
    problem: Problem, data: Unfolding, batch: Factors, rules: Rules, budget: Budget | None = None
) -> list[Factors]:
    """Take every start to its end, or as far as a budget allows. The best comes first."""
    stop, budget = Stop(problem.schedule.n_iter_max), budget or Budget(math.inf)
    parts = ([f[at : at + N_STARTS] for f in batch] for at in range(0, len(batch[0]), N_STARTS))
    ends = (end for part in parts for end in descend(data, part, rules, budget, stop))
    return [data.lifted(end.factors) for end in sorted(ends, key=lambda end: end.objective)]
