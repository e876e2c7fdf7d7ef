"""Look for the best basin, on a compression of the tensor: a multistart, in rounds.

Where the spectrum shows the rank, the true model's error is known, and mode reduction alone usually
reaches it. Otherwise a batch of starts descends under a light ridge, and each further round begins
from the best model so far with some components redrawn. At a high rank, real data have countless
minima of nearly the same error, so one start is as good as many.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from .._base.linalg import Factors
from .._base.models import batch_of, component_weights
from .._data.operators.compression import Compressed, shows_rank
from .._data.operators.core import Core, projected_on
from .._data.operators.layout import is_small
from .._data.operators.unfolding import Dense, Stored, Unfolding
from .._reduction.method import Method
from .._solvers.als import Sweeper, swept_once
from .._solvers.descent import Descent
from .._solvers.kernel import suits_kernel
from .._solvers.state import Stop
from .._solvers.updates import Rules
from .alternatives import Alternatives, Candidate
from .budget import CALLS, Budget, sweep_cost
from .converge import on_core
from .estimate import Estimate, Ridge
from .noise_floor import WORTHWHILE, has_every_direction, least_squared_error, noise_floor
from .problem import HIGH_RANK, Problem
from .revival import revived
from .stability import Stability
from .starts import Start, Starts, compress_and_plan, without_reduction
from .task import Task

N_STARTS = 6
"""In a round. With fewer, some fits of real data end in a poorer minimum than `parafac`'s."""
# A start makes at most so many sweeps in a round. A new component needs the fewest to catch up.
_MOST_SWEEPS, _FEWEST_SWEEPS = 90, 9
# A start goes on while, at its present rate, it would lead within so many sweeps.
_HORIZON = 36
# From this share on, an imputed tensor serves a search as well as the observed entries do.
_MOSTLY_OBSERVED = 0.75
# Where the rank shows, a stable model is to be expected. A penalty of this share of the squared
# error steers the search to it, past diverging models whose error falls sooner.
_PENALTY_IF_RANK_SHOWS = 0.2
K = dict(pool=1, m=0.5, race=0, share=0.25, pat=6, cons=4, extra=2)


def search(
    problem: Problem, method: Method, data: Stored, budget: Budget, known: Estimate | None = None
) -> Start:
    """``data`` is complete. Any gaps hold the mean, or the values of a ``known`` model."""
    compressed, planner = compress_and_plan(problem, data, method.groups)
    is_plain = problem.rules.is_least_squares and not (known or method.random_init)
    if not data.energy or (method.skips_reduction(data.shape) and is_plain):
        is_white = not data.energy or shows_rank(compressed.spectrum, problem.rank)
        model = Estimate(without_reduction(problem, compressed), is_white=is_white)
        return Start(model, planner.plan(method), compressed=compressed)
    starts = Starts(problem, method, data, compressed, planner.groupings)
    multistart = _Search(problem, starts, known, budget)
    model = multistart.run(method)
    reduction = min(starts.reductions, key=lambda one: one.error_bound, default=None)
    plan = planner.plan(method, reduction and reduction.groups)
    return Start(model, plan, reduction, compressed, multistart.alternatives)


def descend(
    data: Unfolding, batch: Factors, rules: Rules, budget: Budget, stop: Stop
) -> list[Candidate]:
    """Let each start descend until it is flat or cannot hope to win. The best comes first."""
    n_starts, rank = batch[0].shape[:2]
    cost, small = sweep_cost(data, rank, rules, n_starts), data.lowered(batch)
    with data.context.activated():
        descent = Descent(Sweeper(data, rank, rules), small)
        # Momentum makes single sweeps erratic, so progress is judged over three.
        horizon = _HORIZON / (3 if descent.is_compiled or data.masked else 9)
        n_sweeps = max(budget.cap(stop.n_sweeps, cost), _FEWEST_SWEEPS)
        made = descent.run(Stop(n_sweeps, 3, WORTHWHILE, horizon, stop.target)).n_sweeps
    budget.spend(cost * (made.mean() if descent.is_compiled else made.max()))
    objectives, squared_errors = descent.state.objectives, descent.state.squared_errors
    order = np.argsort(objectives, kind="stable").tolist()
    return [Candidate(objectives[at], squared_errors[at], descent.model(at)) for at in order]


class _Search:
    def __init__(
        self, problem: Problem, starts: Starts, known: Estimate | None, budget: Budget
    ) -> None:
        data, compressed, effort = problem.data, starts.compressed, problem.schedule.effort
        self._problem, self._starts, self._known = problem, starts, known
        # Settling a model takes about three times the work of finding its basin.
        self._budget = budget.part(max(K["share"], 1 - data.mean_weight) * min(effort, 1))
        self._holds_mean = data.masked and known is None
        observed = _observed(problem, compressed) if known else None
        self._data: Unfolding = observed or starts.core()
        self._lost = 0.0 if observed else max(compressed.energy - self._data.energy, 0.0)
        # The spectrum of an imputed tensor says little about the error on the observed entries.
        self._shows_rank = not observed and shows_rank(compressed.spectrum, problem.rank)
        floor = noise_floor(compressed, problem.rank, self._holds_mean) if self._shows_rank else 0
        self._floor = max(floor - self._lost, 1e-20, (4 * compressed.eps) ** 2)
        self._rules = replace(problem.relaxed_rules.under(self._ridge()), imputes=False)
        can_look = data.masked and not observed and is_small(data.shape)
        rules = replace(self._rules, relaxation=1.0)
        self.alternatives = Alternatives(self._data, self._lost, rules, data if can_look else None)
        problem.monitor.ran_compiled |= suits_kernel(self._data, problem.rank, rules)

    def run(self, method: Method) -> Estimate:
        problem, starts = self._problem, self._starts
        known = [self._known.factors] if self._known else []
        if method.n_starts is not None:
            best = self._best_of(method.n_starts, [starts.by_mode_reduction(), *known])
        elif self._shows_rank:
            first = batch_of(starts.by_mode_reduction(), *known)
            best = self._rounds(first, problem.start_rules, patience=0, target=self._floor)
            if best.squared_error > self._floor:
                # A far better model is known to exist, so only patience limits this search.
                self._budget = self._budget if problem.data.masked else Budget(math.inf)
                best = self._explore([self._data.lifted(best.factors)])
        elif not self._affords_rounds():
            fresh = starts.random if method.is_default else starts.by_mode_reduction
            best = self._from_one_start(known[0] if known else fresh())
        else:
            is_brief = self._holds_mean or (
                problem.schedule.is_rough and method.random_init and method.is_default
            )
            best = self._explore(known if is_brief else [starts.by_mode_reduction(), *known])
        return self._estimate(best)

    def _estimate(self, best: Candidate) -> Estimate:
        is_white = best.squared_error <= self._floor
        if is_white and self._holds_mean:
            with self._data.context.activated():
                compressed = self._starts.compressed
                is_white = self._shows_rank and has_every_direction(compressed, best.factors)
        is_measured = self._data.masked or not self._problem.data.masked
        return Estimate(
            self._data.lifted(best.factors),
            error=self._overall(best) if is_measured else math.inf,
            is_white=is_white,
        )

    def _best_of(self, n_starts: int, first: list[Factors]) -> Candidate:
        """So many starts, and none redrawn. A ridge would hold them back from the noise floor."""
        rules = self._problem.start_rules if self._shows_rank else self._rules
        self._budget, starts = Budget(math.inf), self._starts
        best = self._rounds(starts.batch(first, min(n_starts, N_STARTS), True), rules, 0)
        for done in range(N_STARTS, n_starts, N_STARTS):
            batch = starts.random(min(N_STARTS, n_starts - done), starts.rank)
            best = min(best, self._rounds(batch, rules, 0, best.objective), key=_objective)
        return best

    def _explore(self, first: list[Factors]) -> Candidate:
        problem, effort = self._problem, self._problem.schedule.effort
        if self._holds_mean:
            # The mean in the gaps distorts the minima, so a long search would be wasted.
            return self._rounds(self._starts.batch(first, 2), self._rules, 0, n_sweeps=0)
        # Local minima multiply with the rank, and as less is observed.
        share = problem.data.observed_share if self._data.masked else 1.0
        patience = (1 + problem.rank // K["pat"]) * (1 + math.log10(effort)) / math.sqrt(share)
        size = N_STARTS // 2 if problem.schedule.is_rough else N_STARTS
        batch = self._starts.batch(first, size, regroups=self._shows_rank)
        best = self._rounds(batch, self._rules, max(round(patience), 0) + 2 * self._shows_rank)
        weakest = component_weights(self._data.lifted(best.factors)).min() ** 2
        is_faint = weakest < 3 * self._starts.compressed.spectrum[-1]
        if effort > 1 and is_faint and not problem.data.masked and best.squared_error > self._floor:
            # A component may be as faint as what the compression dropped, so look at the tensor.
            batch = self._starts.renewed(self._data.lifted(best.factors), np.zeros(size, int))
            self._data, self._lost, self._floor = problem.data, 0.0, 0.0
            self.alternatives = replace(self.alternatives, core=self._data, lost=0.0, ends=[])
            best = self._rounds(batch, self._rules, round(patience))
        return best

    def _rounds(
        self,
        batch: Factors,
        rules: Rules,
        patience: int,
        target: float = math.inf,
        n_sweeps: int = _MOST_SWEEPS,
    ) -> Candidate:
        """Until most of the first starts agree, or ``patience`` rounds in a row find no better."""
        monitor, size, n_failures = self._problem.monitor, len(batch[0]), 0
        best = Candidate(math.inf, math.inf, [])
        with monitor.stage("search") as stage:
            for turn in itertools.count():
                stop = Stop(n_sweeps, target=min(target, best.objective))
                lead, *others = descend(self._data, batch, rules, self._budget, stop)
                self.alternatives.add([lead, *others])
                margin = WORTHWHILE * (lead.objective + self._lost)
                n_failures = 0 if lead.objective < best.objective - margin else n_failures + 1
                best = min(best, lead, key=_objective) if turn else lead
                stage.error = self._overall(best)
                monitor.note(stage.error)
                n_agreeing = 1 + sum(one.objective <= lead.objective + margin / 4 for one in others)
                is_agreed = not turn and n_agreeing >= K["cons"]
                is_done = best.squared_error <= self._floor or self._budget.is_spent
                if is_done or is_agreed or n_failures >= patience:
                    break
                turns = n_failures * size + np.arange(size)
                batch = self._starts.renewed(self._data.lifted(best.factors), turns)
        return best

    def _affords_rounds(self) -> bool:
        """Data that show a lower rank have a true model, which one random start may well miss."""
        rank, spectrum = self._problem.rank, self._starts.compressed.spectrum
        lower = [one for one in range(rank // 2, rank) if shows_rank(spectrum, one)]
        # The spectrum of a smooth function has gaps too, but no floor of noise below them.
        has_floor = any(spectrum[one] < 100 * spectrum[-1] + 1e-14 and spectrum[one - 1] > 1e-8 for one in lower)
        return (rank <= HIGH_RANK and self._problem.can_settle) or bool(has_floor)

    def _from_one_start(self, factors: Factors) -> Candidate:
        problem, core = self._problem, self._starts.core()
        core.lost, self._data = self._lost, core
        task = Task(
            problem,
            core,
            problem.start_rules,
            problem.schedule.hidden._replace(settles=False),
            self._budget,
        )
        with problem.monitor.stage("search") as stage:
            small = core.lowered(factors)
            with core.context.activated():
                # A ridge would shrink a start of arbitrary scale to nothing.
                small = swept_once(core, small, replace(self._rules, ridge=0.0, relaxation=1.0))
            ridge = Ridge(max(1, K["m"] * (problem.data.observed_share * problem.data.n_stored) ** (1 - 1 / len(small)) / len(small) / problem.rank) * float(Stability.of(problem).max_degeneracy < math.inf))
            end = on_core(core, task, Estimate(core.lifted(small), ridge))
            stage.error = end.error
        end = end._replace(factors=revived(problem.data, problem.rng, end.factors, problem.start_rules))
        return Candidate(math.inf, end.error**2 - self._lost, core.lowered(end.factors))

    def _overall(self, candidate: Candidate) -> float:
        """About what its error would be on the user's tensor."""
        return math.sqrt(max(self._lost + candidate.squared_error, 0.0))

    def _ridge(self) -> float:
        """Without one, a model that diverges or runs away in the gaps would win by its error."""
        problem, compressed = self._problem, self._starts.compressed
        stability, known = Stability.of(problem), self._known.error**2 if self._known else 1.0
        if self._data.masked:
            return problem.noise_ridge(known) * stability.checks_anything
        # With one, a large tensor's search would miss components that its start has lost.
        is_for_least_squares = self._shows_rank and not is_small(problem.data.shape)
        if self._holds_mean or is_for_least_squares or stability.max_degeneracy == math.inf:
            return 0.0
        least = max(least_squared_error(compressed, problem.rank), self._lost)
        if self._shows_rank and not problem.data.masked:
            order = len(problem.data.shape)
            return float(_PENALTY_IF_RANK_SHOWS * least / order / problem.rank ** (1 - 1 / order))
        return problem.noise_ridge(min(least, known))


def _objective(candidate: Candidate) -> float:
    return candidate.objective


def _observed(problem: Problem, compressed: Compressed) -> Unfolding | None:
    """The observed entries, if much is missing and sweeps over them are cheap enough to search.

    Modes along which the mask is constant can shrink, since the mask then stays as it is.
    """
    data, rank, rules = problem.data, problem.rank, problem.start_rules
    if data.mean_weight >= _MOSTLY_OBSERVED or rules.imputes or not data.source.in_memory:
        return None
    observed: Unfolding = data
    modes = [m for m in data.constant_modes if 2 * (rank + K["extra"]) <= data.shape[m]]
    if modes and suits_kernel(data, rank, rules):
        bases, (values, scale) = (
            {m: compressed.bases[m][: rank + K["extra"]] for m in modes},
            data.whole(),
        )
        small = projected_on(bases, values, data.shape, data.sides)
        small = Dense(scale * small.to_matrix(), small.shape, small.sides)
        observed = core = Core(small, bases, data.context, rules.whole_modes, data.reduced_mask)
        core.lost = data.energy - small.energy
    limit = CALLS * problem.schedule.effort * (1 - data.mean_weight) * (1 if observed is data else 2) * (1 if suits_kernel(data, rank, rules) else 8)
    return observed if sweep_cost(observed, rank, rules) <= limit else None
