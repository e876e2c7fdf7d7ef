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

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, gram, product
from .._data.compression import Compressed, shows_rank
from .._data.streamed import Streamed
from .._optimize.newton_als import Hints
from .._optimize.sweep import swept_once
from .._reduction.method import Method
from .minimize import Minimizer, Ridge
from .pool import WORTHWHILE, Candidate, Pool, Tally, best_of
from .problem import Problem
from .route import ROUND, STRIDE
from .schedule import Schedule
from .starts import Start, Starts, compressed_and_planned, without_reduction

_ROUNDS_TO_CATCH_UP = 3
# Where the rank shows, a sound model is to be expected. A penalty of this share of the squared
# error steers the search to it, past diverging models whose error falls sooner.
_PENALTY_IF_RANK_SHOWS = 0.2


def searched(
    problem: Problem,
    method: Method,
    data: Streamed,
    known: Factors | None = None,
    known_error: float = 1.0,
) -> Start:
    """``data`` is complete. Any gaps hold the mean, or the values of a ``known`` model."""
    compressed, planner = compressed_and_planned(problem, data, method.groups)
    is_direct = known is not None and problem.route.search_on == "observed"
    is_plain = problem.rules.is_least_squares and not (is_direct or method.random_init)
    if not data.energy or (len(data.shape) == 2 and is_plain):
        hints = Hints(at_noise_floor=True)
        return Start(without_reduction(problem, compressed), planner.plan(method), hints=hints)
    starts = Starts(problem, method, data, compressed, planner.groupings, is_direct)
    search = _Search(problem, starts, known, known_error)
    with starts.data.context.activated():
        best = search.best(method)
    reduction = min(starts.reductions, key=lambda one: one.error_bound, default=None)
    uses_sketch = problem.route.hessian == "sketch" and not search.at_noise_floor
    return Start(
        starts.lifted(best.factors),
        planner.plan(method, reduction and reduction.groups),
        reduction,
        Hints(compressed if uses_sketch else None, search.at_noise_floor),
        is_complete=search.is_complete,
    )


class _Search:
    def __init__(
        self, problem: Problem, starts: Starts, known: Factors | None, known_error: float
    ) -> None:
        self._problem, self._starts, self._route = problem, starts, problem.route
        self._known = [] if known is None else [starts.lowered(known)]
        self._gaps_hold_mean = problem.data.masked and known is None
        self._budget = problem.budget.part(problem.route.search_share)
        self._best: Candidate | None = None
        compressed, rank = starts.compressed, problem.rank
        # The spectrum of a filled tensor says little about the error on the observed entries.
        self._shows_rank = not starts.data.masked and shows_rank(compressed.spectrum, rank)
        floor = _noise_floor(compressed, rank, self._gaps_hold_mean) if self._shows_rank else 0.0
        self._floor = max(floor - starts.lost, 1e-20, (4 * compressed.eps) ** 2)
        self._known_error = known_error

    def best(self, method: Method) -> Candidate:
        starts, size = self._starts, self._route.pool_size
        if method.n_starts is not None:
            others = itertools.islice(starts.assorted(), method.n_starts - 1)
            queue = itertools.chain([starts.by_mode_reduction()], self._known, others)
            while batch := list(itertools.islice(queue, size)):
                self._descend(batch, self._route.max_rounds)
        elif self._shows_rank:
            self._by_mode_reduction()
        elif self._gaps_hold_mean:
            # The mean in the gaps distorts the minima, so a search among them would be wasted.
            self._descend([starts.by_svd()], _ROUNDS_TO_CATCH_UP, explores=True)
        elif not (self._route.n_rounds or self._shows_lower_rank()):
            self._from_one_start(method)
        else:
            self._explore(
                [starts.by_mode_reduction(), *self._known],
                self._route.n_rounds or self._route.max_rounds,
            )
        assert self._best is not None
        return self._best

    @property
    def at_noise_floor(self) -> bool:
        """Whether what the best model leaves is as small as white noise would be."""
        return self._best is not None and self._best.squared_error <= self._floor

    @property
    def is_complete(self) -> bool:
        """Whether, with the mean in the gaps, it has every direction that the spectrum shows."""
        if not (self._best and self._gaps_hold_mean and self._shows_rank and self.at_noise_floor):
            return False
        factors, spectrum = self._best.factors, self._starts.compressed.spectrum
        with self._starts.data.context.activated():
            sides = self._starts.data.sides
            left, right = (to_host(product(gram(factors[m]) for m in side)) for side in sides)
        weakest, rank = np.linalg.eigvals(left @ right.T).real.min(), self._problem.rank
        return bool(weakest > math.sqrt(spectrum[rank - 1] * spectrum[rank]))

    def _shows_lower_rank(self) -> bool:
        """Then the data have a true model, which a single random start may well miss."""
        spectrum, rank = self._starts.compressed.spectrum, self._problem.rank
        return any(shows_rank(spectrum, lower) for lower in range(rank // 2, rank))

    def _ridge(self) -> float:
        """Without one, a model that diverges or runs away in the gaps would win by its error."""
        problem, compressed, known_error = self._problem, self._starts.compressed, self._known_error
        if self._starts.data.masked:
            return problem.noise_ridge(known_error**2) * self._route.checks_gaps
        # A large tensor goes on without one, so its start should have none.
        is_for_least_squares = self._shows_rank and self._route.passes_are_expensive
        if self._gaps_hold_mean or is_for_least_squares or not self._route.checks_cancellation:
            return 0.0
        # No CP model beats the truncated SVD, so this never overstates the noise.
        tail = max(compressed.energy - compressed.spectrum[: problem.rank].sum(), self._starts.lost)
        if self._shows_rank and not problem.data.masked:
            order = len(problem.data.shape)
            squared_lengths: float = order * problem.rank ** (1 - 1 / order)
            return float(_PENALTY_IF_RANK_SHOWS * tail / squared_lengths)
        return problem.noise_ridge(min(tail, known_error**2))

    def _by_mode_reduction(self) -> None:
        """A pool is needed only if the paper's algorithm misses the noise floor."""
        models, n_rounds = [self._starts.by_mode_reduction(), *self._known], self._route.max_rounds
        self._descend(models, n_rounds, target=self._floor)
        if self._best and not self.at_noise_floor:
            best, self._best = self._best, None
            self._explore([best.factors], n_rounds)

    def _explore(self, models: list[Factors], n_rounds: int) -> None:
        route, size = self._route, self._route.pool_size
        if self._gaps_hold_mean and route.n_rounds:
            # The mean in the gaps distorts the minima, so a long search would be wasted.
            size, n_rounds = 2, _ROUNDS_TO_CATCH_UP
        # On large real data, every grouping projects poorly, and a second finds nothing new.
        others = self._starts.assorted(regroups=self._shows_rank or not route.passes_are_expensive)
        self._descend(
            [*models, *itertools.islice(others, max(size - len(models), 0))],
            n_rounds,
            explores=True,
        )

    def _from_one_start(self, method: Method) -> None:
        starts, problem = self._starts, self._problem
        (model,) = self._known or [
            starts.random() if method.is_default else starts.by_mode_reduction()
        ]
        minimizer = replace(
            Minimizer.for_start(problem),
            data=starts.data,
            schedule=Schedule(problem.schedule.n_iter_max or Schedule.n_iter_max, settles=False),
            costs=self._route.search_work.newton(),
            budget=self._budget,
            is_fitting=False,
            on_iteration=lambda error: problem.monitor.note(starts.overall(error**2)),
            lost=starts.lost,
        )
        with problem.monitor.stage("search") as stage:
            # A ridge would shrink a start of arbitrary scale to nothing.
            model = swept_once(starts.data, model, problem.start_rules)
            minimizer.start_from(model, Hints(), Ridge(1.0 * self._route.checks_cancellation))
            end = minimizer.run()
            self._best = Candidate(end.error**2, end.error**2, end.factors)
            stage.error = starts.overall(end.error**2)

    def _descend(
        self, models: list[Factors], n_rounds: int, target: float = math.inf, explores: bool = False
    ) -> None:
        """Run a pool until it is empty; if it ``explores``, refill it while that promises more."""
        starts, monitor = self._starts, self._problem.monitor
        with monitor.stage("search") as stage:
            rules = self._problem.start_rules
            # A model that may reach the noise floor must not be held back from it.
            ridge = 0.0 if self._shows_rank and not explores else self._ridge()
            rules = replace(rules, ridge=max(rules.ridge, ridge), stride=STRIDE if explores else 1)
            pool = Pool(starts.data, models, rules)
            tally = Tally(len(models), self._problem.rank, starts.lost)
            # Where the data show their rank, a far better model is known to exist.
            if explores and (self._problem.data.masked or not self._shows_rank):
                n_rounds = min(
                    n_rounds, max(int(self._budget.left / self._cost(pool)), _ROUNDS_TO_CATCH_UP)
                )
            for rounds_left in reversed(range(n_rounds)):
                bar = min(target, self._best.objective if self._best else math.inf)
                self._budget.spend(self._cost(pool))
                leaves = pool.advance(bar, pool.descent.squared_errors.max() <= self._floor)
                self._best = best_of(pool.candidates(leaves), self._best)
                leader = best_of(pool.candidates(~leaves), self._best)
                assert leader is not None
                monitor.note(starts.overall(leader.squared_error))
                turns = tally.count(pool.descent.objectives, leaves)
                explores &= tally.promises_more and leader.squared_error > self._floor
                explores &= rounds_left > _ROUNDS_TO_CATCH_UP
                if leaves.all() and not explores:
                    break
                if leaves.any() and explores:
                    pool.descent.restart(leaves, starts.renewed(leader.factors, turns))
                elif leaves.any():
                    pool.descent.keep(np.flatnonzero(~leaves))
            assert leader is not None
            self._best, stage.error = leader, starts.overall(leader.squared_error)

    def _cost(self, pool: Pool) -> float:
        work = self._route.work if self._starts.data.masked else self._route.search_work
        return ROUND * work.sweep(len(pool.descent))


def _noise_floor(compressed: Compressed, rank: int, gaps_hold_mean: bool) -> float:
    """The squared error of the true model, if the tensor is one of this rank plus white noise.

    No CP model beats the truncated SVD of the unfolding, and under white noise the two
    errors differ just by the degrees of freedom that each has left.
    """
    spectrum, sketch = compressed.spectrum, compressed.sketch
    tail = max(compressed.energy - spectrum[:rank].sum(), 0.0)
    left_by_svd = (sketch.size(0) - rank) * (sketch.size(1) - rank)
    left_by_cp = math.prod(sketch.shape) - rank * (sum(sketch.shape) - len(sketch.shape) + 1)
    scatter = 3 * math.sqrt(2 * abs(left_by_cp - left_by_svd)) / left_by_svd
    # The sketch misses this share of the signal (Halko, Martinsson and Tropp, 2011), and
    # the true model pays for having it. That must not hide the loss of a component, unless
    # `is_complete` is there to check.
    missed = np.sum(spectrum[rank] / spectrum[:rank]) / max(len(spectrum) - rank - 1, 1)
    allowance = min(2 * missed * tail, math.inf if gaps_hold_mean else 0.1 * spectrum[rank - 1])
    return float(tail * left_by_cp / left_by_svd * (1 + scatter + WORTHWHILE) + allowance)
