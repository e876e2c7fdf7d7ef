"""Fit rising ranks, each from the model of the one before plus random components.

All ranks share one compression. Under a mask it is of the tensor with the last model in its gaps,
so the path is also the imputation that a single fit would begin with.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import tensorly as tl

from ..._base.linalg import Factors
from ..._base.models import batch_of
from ..._data.operators.streamed import Streamed
from ..._data.operators.unfolding import Unfolding
from ..._fit.budget import Budget
from ..._fit.estimate import Estimate
from ..._fit.fit import cold_start, settle, verify
from ..._fit.imputation import ROUGH_MULTIPLE, unbiased
from ..._fit.problem import Problem
from ..._fit.search import N_STARTS, descend
from ..._fit.starts import Start, Starts, compress_and_plan, revived
from ..._reduction.method import Method
from ..._solvers.kernel import Stop
from ..._solvers.updates import Rules

# With less observed, a start on the imputed tensor would only find the imputation again.
_MOSTLY_DATA = 0.5


class RankFit(NamedTuple):
    problem: Problem
    end: Estimate
    others: list[Factors]
    """Where the other starts ended."""


class RankPath:
    def __init__(self, highest: Problem, n_starts: int = 0) -> None:
        """At each rank, ``n_starts`` owe nothing to the rank before, and descend to their ends."""
        self._highest, self._n_starts = highest, n_starts
        self._method = Method(highest.data.source.home)
        self._last: Estimate | None = None
        self._compress(highest, highest.data.completed())

    def advance(self, rank: int) -> RankFit:
        problem = replace(self._highest, rank=rank)
        budget = problem.new_budget()
        with problem.monitor.stage(f"rank {rank}"):
            if problem.data.masked and self._last:
                self._compress(problem, unbiased(problem.data, self._last.factors))
            best, *others = (
                self._compared(problem, budget) if self._n_starts else [self._best(problem, budget)]
            )
            best = revived(problem.data, problem.rng, best, problem.start_rules)
            # Until a model imputes the gaps, the compression is of their mean, and would mislead.
            compressed = self._compressed if self._last or not problem.data.masked else None
            start = Start(Estimate(best), self._planner.plan(), compressed=compressed)
            self._last = self._still_exact(problem) or verify(
                problem, settle(problem, start, budget), budget
            )
        return RankFit(problem, self._last, others)

    def _still_exact(self, problem: Problem) -> Estimate | None:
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
        self._compressed, self._planner = compress_and_plan(problem, complete, None)

    def _best(self, problem: Problem, budget: Budget) -> Factors:
        """Two grown starts race two that can leave a poor minimum of the rank before behind."""
        if not self._last:
            return cold_start(problem, self._method, budget).model.factors
        starts = self._starts(problem)
        grown = [*self._grown(starts), *self._grown(starts)]
        models = batch_of(*grown, starts.by_mode_reduction(), starts.by_svd())
        return _ends(problem, starts.core(), models, self._rules(problem))[0]

    def _compared(self, problem: Problem, budget: Budget) -> list[Factors]:
        """Where each start ends, the best first."""
        data, starts = problem.data, self._starts(problem)
        if data.mean_weight < _MOSTLY_DATA:
            models = [starts.random() for _ in range(self._n_starts)]
        else:
            grown = self._grown(starts)
            batch = starts.batch([starts.by_mode_reduction(), *grown], self._n_starts + len(grown))
            models = _ends(problem, starts.core(), batch, self._rules(problem))
        if not data.masked:
            return models
        if data.mean_weight < _MOSTLY_DATA or not self._last:
            models.append(self._best(problem, budget))
        rules = replace(self._rules(problem), relaxation=1.0)
        return _ends(problem, data, batch_of(*models), rules)

    def _starts(self, problem: Problem) -> Starts:
        groups = self._planner.groups
        return Starts(problem, self._method, self._complete, self._compressed, groups)

    def _grown(self, starts: Starts) -> list[Factors]:
        if not self._last:
            return []
        fresh = starts.random(starts.rank - len(self._last.factors[0]))
        return [list(map(tl.concatenate, zip(self._last.factors, fresh, strict=True)))]

    def _rules(self, problem: Problem) -> Rules:
        noise = problem.noise_ridge(self._last.error**2) if self._last else 0.0
        return problem.relaxed_rules.under(ROUGH_MULTIPLE * noise)


def fits_by_rank(highest: Problem, ranks: Sequence[int]) -> list[RankFit]:
    with highest.data.context.activated():
        path = RankPath(highest)
        return list(map(path.advance, ranks))


def _ends(problem: Problem, data: Unfolding, batch: Factors, rules: Rules) -> list[Factors]:
    """Take every start to its end, best first."""
    stop, unlimited = Stop(problem.schedule.n_iter_max), Budget(math.inf)
    parts = ([f[at : at + N_STARTS] for f in batch] for at in range(0, len(batch[0]), N_STARTS))
    ends = (end for part in parts for end in descend(data, part, rules, unlimited, stop))
    return [data.lifted(end.factors) for end in sorted(ends, key=lambda end: end.objective)]
