"""Fit rising ranks, each from the model of the one before plus random components.

All ranks share one compression. Under a mask it is of the tensor with the last model in its gaps,
so the path is also the imputation that a single fit would begin with.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import tensorly as tl

from .._base.budget import Budget
from .._base.linalg import Factors
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import Unfolding
from .._fit.costs import Work
from .._fit.finish import converged, refined
from .._fit.minimum import Minimum
from .._fit.missing import ROUGH_MULTIPLE, unbiased
from .._fit.pipeline import cold_start
from .._fit.pool import Pool
from .._fit.problem import Problem
from .._fit.revival import revived
from .._fit.route import STRIDE
from .._fit.starts import Start, Starts, compressed_and_planned
from .._reduction.method import Method
from .._solvers.updates import Rules

_BATCH = 8
# With less observed, a start on the filled tensor would only find the filling again.
_MOSTLY_DATA = 0.5


class RankFit(NamedTuple):
    problem: Problem
    end: Minimum
    others: list[Factors]
    """Where the other starts ended."""


class RankPath:
    def __init__(self, highest: Problem, n_starts: int = 0) -> None:
        """At each rank, ``n_starts`` owe nothing to the rank before, and descend to their ends."""
        self._highest, self._n_starts = highest, n_starts
        self._method = Method(highest.data.source.home)
        self._last: Minimum | None = None
        self._compress(highest, highest.data.completed())

    def advance(self, rank: int) -> RankFit:
        problem = replace(self._highest, rank=rank)
        budget = problem.new_budget()
        with problem.monitor.stage(f"rank {rank}"):
            if problem.data.masked and self._last:
                self._compress(problem, unbiased(problem.data, self._last.factors))
                budget.spend(problem.route.work.compression())
            best, *others = (
                self._compared(problem, budget) if self._n_starts else [self._best(problem, budget)]
            )
            best = revived(problem.data, problem.rng, best, problem.start_rules)
            # Until a model fills the gaps, the compression is of their mean, and would mislead.
            compressed = self._compressed if self._last or not problem.data.masked else None
            start = Start(best, self._planner.plan(), compressed=compressed)
            self._last = self._still_exact(problem) or refined(
                problem, converged(problem, start, budget), budget
            )
        return RankFit(problem, self._last, others)

    def _still_exact(self, problem: Problem) -> Minimum | None:
        """Beside an exact model, a further component could fit only rounding, so it is zero."""
        last, context = self._last, problem.data.context
        allows_zero = all(not one or one.scale_free for one in problem.constraints)
        if not (last and last.status == "exact" and allows_zero):
            return None
        zeros = (context.zeros((problem.rank - len(f), f.shape[1])) for f in last.factors)
        return last._replace(
            factors=list(map(tl.concatenate, zip(last.factors, zeros, strict=True)))
        )

    def _compress(self, problem: Problem, complete: Streamed) -> None:
        self._complete = complete
        self._compressed, self._planner = compressed_and_planned(problem, complete, None)

    def _best(self, problem: Problem, budget: Budget) -> Factors:
        """Two grown starts race two that can leave a poor minimum of the rank before behind."""
        if not self._last:
            return cold_start(problem, self._method, budget).factors
        starts = self._starts(problem)
        with starts.data.context.activated():
            models = [
                *self._grown(starts),
                *self._grown(starts),
                starts.by_mode_reduction(),
                starts.by_svd(),
            ]
            pool = Pool(starts.data, models, self._rules(problem), problem.route.search.work)
            best = min(pool.drained(_n_sweeps(problem), races=True), key=lambda end: end.objective)
        return starts.lifted(best.factors)

    def _compared(self, problem: Problem, budget: Budget) -> list[Factors]:
        """Where each start ends, the best first."""
        data, starts, rules = problem.data, self._starts(problem), self._rules(problem)
        with starts.data.context.activated():
            if data.mean_weight < _MOSTLY_DATA:
                models = [starts.random() for _ in range(self._n_starts)]
            else:
                others = itertools.islice(starts.assorted(regroups=False), self._n_starts - 1)
                models = [starts.by_mode_reduction(), *others, *self._grown(starts)]
                models = _ends(
                    starts.data, models, rules, problem.route.search.work, _n_sweeps(problem)
                )
        models = list(map(starts.lifted, models))
        if not data.masked:
            return models
        if data.mean_weight < _MOSTLY_DATA or not self._last:
            models.append(self._best(problem, budget))
        return _ends(
            data, models, replace(rules, stride=1.0), problem.route.work, _n_sweeps(problem)
        )

    def _starts(self, problem: Problem) -> Starts:
        groupings = self._planner.groupings
        return Starts(problem, self._method, self._complete, self._compressed, groupings)

    def _grown(self, starts: Starts) -> list[Factors]:
        return [starts.extended(starts.lowered(self._last.factors))] if self._last else []

    def _rules(self, problem: Problem) -> Rules:
        noise = problem.noise_ridge(self._last.error**2) if self._last else 0.0
        return replace(problem.start_rules.under(ROUGH_MULTIPLE * noise), stride=STRIDE)


def fits_by_rank(highest: Problem, ranks: Sequence[int]) -> list[RankFit]:
    with highest.data.context.activated():
        path = RankPath(highest)
        return list(map(path.advance, ranks))


def _n_sweeps(problem: Problem) -> int:
    return max(problem.schedule.n_iter_max, 1)


def _ends(
    data: Unfolding, models: list[Factors], rules: Rules, work: Work, n_sweeps: int
) -> list[Factors]:
    """Take every start to its end, best first."""
    pools = (
        Pool(data, models[at : at + _BATCH], rules, work) for at in range(0, len(models), _BATCH)
    )
    ends = (end for pool in pools for end in pool.drained(n_sweeps))
    return [end.factors for end in sorted(ends, key=lambda end: end.objective)]
