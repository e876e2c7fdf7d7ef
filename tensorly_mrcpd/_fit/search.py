"""Look for the best model of the compressed tensor, from as few starts as it takes.

Where the spectrum shows the rank, the true model's error is known, and mode reduction alone
usually reaches it. Otherwise a pool descends under a light ridge, and each model that leaves it
gives way to the best so far with some components redrawn. At a high rank, real data have countless
minima of nearly the same error, so one start is as good as many.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.budget import Budget
from .._base.linalg import Factors
from .._data.operators.compression import shows_rank
from .._data.operators.streamed import Streamed
from .._reduction.method import Method
from .._solvers.als import swept_once
from .._solvers.updates import Rules
from .costs import REDUCTION
from .minimise import minimise
from .minimum import Model, Ridge
from .noise_floor import has_every_direction, least_squared_error, noise_floor
from .policy import FLATTEN
from .pool import Candidate, Pool, Tally, best_of
from .problem import Problem
from .rivals import Rivals
from .route import MAX_ROUNDS, ROUND, STRIDE, sweeps_in
from .schedule import DEFAULTS
from .starts import Start, Starts, compressed_and_planned, without_reduction

# A redrawn model needs this many sweeps to catch up with the others.
_FEW_SWEEPS = 3 * ROUND
# Where a pool costs more than a mode reduction, that gets so many more tries first.
_N_RETRIES = 3
# Where the rank shows, a sound model is to be expected. A penalty of this share of the squared
# error steers the search to it, past diverging models whose error falls sooner.
_PENALTY_IF_RANK_SHOWS = 0.2


class Known(NamedTuple):
    """The model that fills a tensor's gaps."""

    factors: Factors
    error: float


def searched(
    problem: Problem, method: Method, data: Streamed, budget: Budget, known: Known | None = None
) -> Start:
    """``data`` is complete. Any gaps hold the mean, or the values of a ``known`` model."""
    compressed, planner = compressed_and_planned(problem, data, method.groups)
    budget.spend(problem.route.work.compression())
    is_direct = known is not None and problem.route.search.on == "observed"
    is_plain = problem.rules.is_least_squares and not (is_direct or method.random_init)
    if not data.energy or (method.skips_reduction(data.shape) and is_plain):
        return Start(without_reduction(problem, compressed), planner.plan(method)).as_easy()
    starts = Starts(problem, method, data, compressed, planner.groupings, is_direct)
    search = _Search(problem, starts, known, budget)
    with starts.data.context.activated():
        best = search.best(method)
        at_noise_floor = best.squared_error <= search.floor
        is_complete = at_noise_floor and search.gaps_hold_mean and search.shows_rank
        is_complete = is_complete and has_every_direction(compressed, best.factors)
    reduction = min(starts.reductions, key=lambda one: one.error_bound, default=None)
    plan = planner.plan(method, reduction and reduction.groups)
    start = Start(starts.lifted(best.factors), plan, reduction, compressed, is_complete=is_complete)
    start = start._replace(rivals=search.rivals)
    return start.as_easy() if at_noise_floor else start


class _Search:
    def __init__(
        self, problem: Problem, starts: Starts, known: Known | None, budget: Budget
    ) -> None:
        self._problem, self._starts, self._plan = problem, starts, problem.route.search
        self._known = [] if known is None else [starts.lowered(known.factors)]
        self.rivals: Rivals | None = None
        self._known_error = known.error if known else 1.0
        self._budget = budget.part(self._plan.share)
        self._work = problem.route.work if starts.data.masked else self._plan.work
        self._most_sweeps = sweeps_in(MAX_ROUNDS, self._work)
        compressed, rank = starts.compressed, problem.rank
        self.gaps_hold_mean = problem.data.masked and known is None
        # The spectrum of a filled tensor says little about the error on the observed entries.
        self.shows_rank = not starts.data.masked and shows_rank(compressed.spectrum, rank)
        floor = noise_floor(compressed, rank, self.gaps_hold_mean) if self.shows_rank else 0.0
        self.floor = max(floor - starts.lost, 1e-20, (4 * compressed.eps) ** 2)

    def best(self, method: Method) -> Candidate:
        starts = self._starts
        if method.n_starts is not None:
            return self._best_of(method.n_starts)
        if self.shows_rank:
            found = self._reduced()
            is_solved = found.squared_error <= self.floor
            # A far better model is known to exist, so only patience limits this search.
            return found if is_solved else self._explored([found.factors], self._most_sweeps)
        if self.gaps_hold_mean:
            return self._explored([starts.by_svd()], _FEW_SWEEPS, size=1)
        if self._plan.n_sweeps or self._shows_lower_rank():
            models = [starts.by_mode_reduction(), *self._known]
            return self._explored(models, self._plan.n_sweeps or self._most_sweeps)
        fresh = starts.random if method.is_default else starts.by_mode_reduction
        return self._from_one_start(self._known[0] if self._known else fresh())

    def _reduced(self) -> Candidate:
        """A start by mode reduction may lose a component, and another seldom loses one too."""
        found = self._descended([self._starts.by_mode_reduction(), *self._known], self.floor)
        pool_cost = _FEW_SWEEPS * self._work.sweep(self._plan.pool_size)
        for _ in range(_N_RETRIES if pool_cost > REDUCTION else 0):
            if found.squared_error <= self.floor:
                break
            other = self._descended([self._starts.by_mode_reduction()], self.floor)
            found = min(found, other, key=lambda one: one.objective)
        return found

    def _shows_lower_rank(self) -> bool:
        """Then the data have a true model, which a single random start may well miss."""
        spectrum, rank = self._starts.compressed.spectrum, self._problem.rank
        return any(shows_rank(spectrum, lower) for lower in range(rank // 2, rank))

    def _best_of(self, n_starts: int) -> Candidate:
        others = itertools.islice(self._starts.assorted(), n_starts - 1)
        queue = itertools.chain([self._starts.by_mode_reduction()], self._known, others)
        best = None
        while batch := list(itertools.islice(queue, self._plan.pool_size)):
            best = best_of([self._descended(batch, best.objective if best else math.inf)], best)
        assert best is not None
        return best

    def _descended(self, models: list[Factors], target: float) -> Candidate:
        """A ridge would hold a model back from the noise floor."""
        ridge = 0.0 if self.shows_rank else self._ridge()
        rules = self._problem.start_rules.under(ridge)
        return self._run(models, rules, self._most_sweeps, target, redraws=False)

    def _explored(self, models: list[Factors], n_sweeps: int, size: int = 0) -> Candidate:
        problem, size = self._problem, size or self._plan.pool_size
        if self.gaps_hold_mean and self._plan.n_sweeps:
            # The mean in the gaps distorts the minima, so a long search would be wasted.
            size, n_sweeps = min(size, 2), _FEW_SWEEPS
        # Beside compiled sweeps, a second grouping would cost as much as all the other starts.
        others = self._starts.assorted(self.shows_rank or not self._plan.work.is_compiled)
        models = [*models, *itertools.islice(others, max(size - len(models), 0))]
        rules = replace(problem.start_rules.under(self._ridge()), stride=STRIDE)
        return self._run(models, rules, n_sweeps, math.inf, redraws=True)

    def _from_one_start(self, factors: Factors) -> Candidate:
        starts, problem, work = self._starts, self._problem, self._plan.work
        data = problem.to_minimise._replace(
            unfolding=starts.data,
            costs=work.newton(),
            lost=starts.lost,
        )
        policy = replace(
            FLATTEN,
            n_iter_max=problem.schedule.n_iter_max or DEFAULTS.n_iter_max,
            flat=FLATTEN.flat / problem.schedule.effort,
        )
        ridge = Ridge(float(problem.route.checks_cancellation))
        with problem.monitor.stage("search") as stage:
            # A ridge would shrink a start of arbitrary scale to nothing.
            model = Model(swept_once(starts.data, factors, problem.start_rules), ridge)
            end = minimise(data, model, problem.striding_rules, policy, self._budget)
            stage.error = end.error
        squared_error = end.error**2 - starts.lost
        return Candidate(squared_error, squared_error, end.factors)

    def _run(
        self, models: list[Factors], rules: Rules, n_sweeps: int, target: float, redraws: bool
    ) -> Candidate:
        """Run a pool until it is empty; if it ``redraws``, refill it while that promises more."""
        starts, monitor, retired = self._starts, self._problem.monitor, None
        is_limited = redraws and (self._problem.data.masked or not self.shows_rank)
        with monitor.stage("search") as stage:
            pool = Pool(starts.data, models, rules, self._work)
            monitor.ran_compiled |= pool.descent.is_compiled
            tally = Tally(len(models), self._problem.rank, starts.lost, self._persistence)
            n_made, n_left = 0, n_sweeps
            rivals = self._rivals_under(rules)
            while n_left > 0:
                leaves = pool.advance(target, n_left, self.floor)
                self._budget.spend(pool.cost)
                n_made += pool.n_sweeps
                n_left = min(n_sweeps, self._affordable(pool, n_made) if is_limited else n_sweeps)
                n_left -= n_made
                rivals.add(leavers := pool.candidates(leaves))
                retired = best_of(leavers, retired)
                best = best_of(pool.candidates(~leaves), retired)
                assert best is not None
                target = min(target, retired.objective) if retired else target
                monitor.note(starts.overall(best.squared_error))
                turns = tally.count(pool.descent.objectives, leaves)
                redraws &= tally.promises_more and best.squared_error > self.floor
                redraws &= n_left > _FEW_SWEEPS
                if leaves.all() and not redraws:
                    break
                if leaves.any() and redraws:
                    pool.descent.restart(leaves, starts.renewed(best.factors, turns))
                elif leaves.any():
                    pool.descent.keep(np.flatnonzero(~leaves))
            else:
                rivals.add(pool.candidates(np.isfinite(pool.descent.objectives)))
            assert best is not None
            stage.error = starts.overall(best.squared_error)
        return best

    def _rivals_under(self, rules: Rules) -> Rivals:
        """The pools of one search add to one collection."""
        problem, starts = self._problem, self._starts
        if self.rivals is None:
            is_filled = problem.data.masked and not starts.data.masked
            can_look = is_filled and not problem.route.passes_are_expensive
            compressed = starts.compressed if starts.data is starts.compressed.core else None
            observed = problem.data if can_look else None
            rules = replace(rules, stride=1.0)
            self.rivals = Rivals(starts.data, compressed, starts.lost, self._work, rules, observed)
        return self.rivals

    @property
    def _persistence(self) -> float:
        """Local minima multiply as less is observed."""
        return self._problem.data.observed_share**-0.5 if self._starts.data.masked else 1.0

    def _affordable(self, pool: Pool, n_made: int) -> int:
        """How many sweeps the budget allows in all, at the price of the last."""
        return max(n_made + int(self._budget.left // pool.cost) * pool.n_sweeps, _FEW_SWEEPS)

    def _ridge(self) -> float:
        """Without one, a model that diverges or runs away in the gaps would win by its error."""
        problem, starts, route = self._problem, self._starts, self._problem.route
        if starts.data.masked:
            return problem.noise_ridge(self._known_error**2) * route.checks_gaps
        # With one, a large tensor's search would miss components that its start has lost.
        is_for_least_squares = self.shows_rank and route.passes_are_expensive
        if self.gaps_hold_mean or is_for_least_squares or not route.checks_cancellation:
            return 0.0
        least = max(least_squared_error(starts.compressed, problem.rank), starts.lost)
        if self.shows_rank and not problem.data.masked:
            order = len(problem.data.shape)
            return float(_PENALTY_IF_RANK_SHOWS * least / order / problem.rank ** (1 - 1 / order))
        return problem.noise_ridge(min(least, self._known_error**2))
