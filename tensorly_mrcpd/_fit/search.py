"""Look for the best basin, on a compression of the tensor: a multistart, in rounds.

Where the spectrum shows the rank, the true model's error is known, and mode reduction alone usually
reaches it. Otherwise a batch of starts descends under a light ridge, and each further round begins
from the best model so far with some components redrawn. At a high rank, real data have countless
minima of nearly the same error, so one start is as good as many.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from .._base import SMALL_TENSOR, Factors, batch_of, nonzero, to_host
from .._base.linalg import gram, product
from .._data import Compressed, Streamed, Unfolding, is_small
from .._data.operators.compression import shows_rank
from .._data.operators.core import masked_core
from .._reduction.method import Method
from .._reduction.plan import as_run
from .._solvers import Descent, Rules, Stop, Sweeper, suits_kernel, swept_once
from .alternatives import OBJECTIVE, Alternatives, Candidate
from .budget import CALLS, Budget, sweep_cost
from .converge import converge
from .estimate import Estimate, Ridge
from .problem import HIGH_RANK, Problem
from .stability import Stability
from .starts import Start, Starts, compress_and_plan, grown, without_reduction
from .task import Task

N_STARTS = 6
"""In a round. With fewer, some fits of real data end in a poorer minimum than `parafac`'s."""
# A start makes at most so many sweeps in a round. A new component needs the fewest to catch up.
_MOST_SWEEPS, _FEWEST_SWEEPS = 90, 9
# The share of the objective that makes a lead count.
_WORTHWHILE = 1e-3
# From this share on, an imputed tensor serves a search as well as the observed entries do.
MOSTLY_OBSERVED = 0.75
# A penalty of this share of the squared error steers a start past diverging models. A smooth
# function is a limit of such models, and needs more.
_STEERING, _STEERING_IF_SMOOTH = 0.3, 2.0


def search(
    problem: Problem, method: Method, data: Streamed, budget: Budget, known: Estimate | None = None
) -> Start:
    """``data`` is complete. Any gaps hold the mean, or the values of a ``known`` model."""
    compressed, plan = compress_and_plan(problem, data, method.groups)
    is_plain = problem.rules.is_least_squares and not (known or method.random_init)
    if not data.energy or (method.skips_reduction(data.shape) and is_plain):
        is_white = not data.energy or shows_rank(compressed.spectrum, problem.rank)
        model = Estimate(without_reduction(problem, compressed), is_white=is_white)
        return Start(model, plan, compressed=compressed)
    starts = Starts(problem, method, data, compressed, plan.groups)
    multistart = _Multistart(problem, starts, known, budget)
    model, reduction = multistart.run(method), starts.reduction
    plan = as_run(plan, method) if reduction else plan
    return Start(model, plan, reduction, compressed, multistart.alternatives)


def descend(
    data: Unfolding, batch: Factors, rules: Rules, budget: Budget, stop: Stop
) -> list[Candidate]:
    """Let each start descend until it is flat or cannot hope to win. The best comes first."""
    n_starts, rank = batch[0].shape[:2]
    cost, small = sweep_cost(data, rank, rules, n_starts), data.lowered(batch)
    with data.context.activated():
        descent = Descent(Sweeper(data, rank, rules), small)
        # Momentum makes single sweeps erratic, so progress is judged over three. Compiled sweeps
        # can afford to wait longer for a lead, and among gaps a new component needs that.
        horizon = 12 if descent.is_compiled or data.masked else 4
        n_sweeps = max(budget.cap(stop.n_sweeps, cost), _FEWEST_SWEEPS)
        made = descent.run(Stop(n_sweeps, 3, _WORTHWHILE, horizon, stop.target)).n_sweeps
    budget.spend(cost * (made.mean() if descent.is_compiled else made.max()))
    models, state = map(descent.model, range(n_starts)), descent.state
    return sorted(map(Candidate, state.objectives, state.squared_errors, models), key=OBJECTIVE)


class _Multistart:
    def __init__(
        self, problem: Problem, starts: Starts, known: Estimate | None, budget: Budget
    ) -> None:
        data, compressed = problem.data, starts.compressed
        self._problem, self._starts, self._known = problem, starts, known
        # Settling a model takes about three times the work of finding its basin.
        share = max(1 / 4, 1 - data.mean_weight) * min(problem.schedule.effort, 1)
        self._budget, self._holds_mean = budget.part(share), data.masked and not known
        own = None if self._holds_mean else _own_entries(problem, compressed)
        self._data: Unfolding = own or starts.core()
        self._lost = 0.0 if own else max(compressed.energy - self._data.energy, 0.0)
        self._shows_rank = not own and shows_rank(compressed.spectrum, problem.rank)
        floor = _noise_floor(compressed, problem.rank, self._holds_mean) if self._shows_rank else 0
        self._floor = max((1 + _WORTHWHILE) * floor - self._lost, 1e-20, (4 * compressed.eps) ** 2)
        self._rules = replace(problem.relaxed_rules.under(self._ridge()), imputes=False)
        is_imputed = data.masked and not own and is_small(data.shape)
        self.alternatives = Alternatives(self._data, self._lost, self._rules, is_imputed)
        problem.monitor.ran_compiled |= suits_kernel(self._data, problem.rank, self._rules)

    def run(self, method: Method) -> Estimate:
        problem, starts = self._problem, self._starts
        known = [self._known.factors] if self._known else []
        if method == Method(method.home, random_init=True, n_starts=1):
            # Mode reduction would lead every seed to one minimum, and hide that there are others.
            best = self._best_of(1, known or [starts.random()])
        elif method.n_starts is not None:
            best = self._best_of(method.n_starts, [starts.by_mode_reduction(), *known])
        elif self._shows_rank:
            best = self._rounds(batch_of(starts.by_mode_reduction(), *known), problem.start_rules)
            if best.squared_error > self._floor:
                if not problem.data.masked:
                    # A far better model is known to exist, so this search gets ten fits' budgets.
                    self._budget = problem.new_budget().part(10)
                best = self._explore([self._data.lifted(best.factors)])
        elif self._needs_rounds():
            is_brief = problem.schedule.is_rough and method.random_init and method.is_default
            first = [] if is_brief or self._holds_mean else [starts.by_mode_reduction()]
            best = self._explore(first + known)
        else:
            fresh = starts.random if method.is_default else starts.by_mode_reduction
            best = self._anneal(known[0] if known else fresh(), self._budget, _STEERING)
        if method.n_starts is None and self._is_smooth(best):
            best = min(best, self._grow(), key=lambda one: one.squared_error)
        is_white = best.squared_error <= self._floor
        if is_white and self._holds_mean:
            is_white = self._shows_rank and _has_every_direction(starts.compressed, best.factors)
        elif self._known and (ties := self.alternatives.tied_with(best, self._known.error**2)):
            # An imputation favours the model that made it, so the observed entries decide a tie.
            finalists = self._data.lifted(batch_of(best.factors, *ties))
            best = descend(problem.data, finalists, self._rules, self._budget, Stop(12))[0]
            return Estimate(best.factors)
        error = self._overall(best) if self._data.masked == problem.data.masked else math.inf
        return Estimate(self._data.lifted(best.factors), error=error, is_white=is_white)

    def _best_of(self, n_starts: int, first: list[Factors]) -> Candidate:
        """So many starts, and none redrawn. A ridge would hold them back from the noise floor."""
        rules = self._problem.start_rules if self._shows_rank else self._rules
        self._budget, starts = Budget(math.inf), self._starts
        # Many compiled starts go in larger batches, which threads can share.
        most = min(n_starts // 4, SMALL_TENSOR // (starts.rank * sum(self._problem.data.shape)))
        most = max(N_STARTS, most * suits_kernel(self._data, starts.rank, rules))
        sizes = [min(most, n_starts - done) for done in range(0, n_starts, most)]
        others = (starts.random(size, starts.rank) for size in sizes[1:])
        batches = itertools.chain([starts.batch(first, sizes[0])], others)
        return min((self._rounds(batch, rules) for batch in batches), key=OBJECTIVE)

    def _explore(self, first: list[Factors]) -> Candidate:
        problem, schedule = self._problem, self._problem.schedule
        if self._holds_mean:
            # The mean in the gaps distorts the minima, so a long search would be wasted.
            self._budget = Budget(0)
            return self._rounds(self._starts.batch(first, 2), self._rules)
        # Local minima multiply with the rank, and as less is observed.
        patience = (1 + problem.rank // N_STARTS) * (1 + math.log10(schedule.effort))
        patience /= math.sqrt(problem.data.observed_share if self._data.masked else 1)
        batch = self._starts.batch(first, N_STARTS // (1 + schedule.is_rough))
        return self._rounds(batch, self._rules, round(patience) + 2 * self._shows_rank)

    def _rounds(self, batch: Factors, rules: Rules, patience: int = 0) -> Candidate:
        """Until most of the first starts agree, or ``patience`` rounds in a row find no better."""
        monitor, size, n_failures = self._problem.monitor, len(batch[0]), 0
        best = Candidate(math.inf, math.inf, [])
        with monitor.stage("search") as stage:
            while True:
                stop = Stop(_MOST_SWEEPS, target=best.objective)
                ends = descend(self._data, batch, rules, self._budget, stop)
                self.alternatives.add(ends)
                lead, margin = ends[0].objective, _WORTHWHILE * (ends[0].objective + self._lost)
                is_agreed = not best.factors and ends[size // 2].objective <= lead + margin / 4
                n_failures = 0 if lead < best.objective - margin else n_failures + 1
                best = min(ends[0], best, key=OBJECTIVE)
                stage.error = self._overall(best)
                monitor.note(stage.error)
                is_done = is_agreed or best.squared_error <= self._floor or self._budget.is_spent
                if is_done or n_failures >= patience:
                    return best
                turns = n_failures * size + np.arange(size)
                batch = self._starts.renewed(self._data.lifted(best.factors), turns)

    def _needs_rounds(self) -> bool:
        """Data that show a lower rank above noise have a true model, which one start may miss."""
        rank, compressed = self._problem.rank, self._starts.compressed
        lower = [one for one in range(rank // 2, rank) if shows_rank(compressed.spectrum, one)]
        has_model = any(10 * compressed.spectrum[one] < _tail(compressed, one) for one in lower)
        return has_model or (rank <= HIGH_RANK and self._problem.can_settle)

    def _is_smooth(self, best: Candidate) -> bool:
        """Whether only the rank limits the error. Random starts then end far above the best."""
        error, rank = self._overall(best), self._problem.rank
        is_open = rank > N_STARTS and best.squared_error > self._floor and not self._holds_mean
        return is_open and 10 * _tail(self._starts.compressed, rank) < error**2 < 1e-4

    def _grow(self) -> Candidate:
        """Add a quarter more components at a time, and fit them with the others."""
        # The stream starts over, so that fits of every rank pass through the same lower ones.
        rng = np.random.default_rng(self._problem.rng.bit_generator.seed_seq)  # type: ignore[arg-type]
        problem, data, rank = replace(self._problem, rng=rng), self._data, 0
        factors = [problem.data.context.zeros((0, size)) for size in problem.data.shape]
        while rank < problem.rank:
            rank = min(max(rank + 1 + rank // 4, N_STARTS), problem.rank)
            cost = 3 * _MOST_SWEEPS * problem.schedule.effort * sweep_cost(data, rank, self._rules)
            factors = grown(problem, factors, rank, problem.start_rules)
            best = self._anneal(factors, Budget(cost), _STEERING_IF_SMOOTH)
            factors = data.lifted(best.factors)
        return best

    def _anneal(self, factors: Factors, budget: Budget, steering: float) -> Candidate:
        """One start, of any rank, under a ridge that falls with its error."""
        problem, data = replace(self._problem, rank=len(factors[0])), self._data
        multiple = max(_steering_ridge(problem, steering) / problem.noise_ridge(1.0), 1)
        ridge = Ridge(multiple * Stability.of(problem).checks_cancellation)
        schedule, small = problem.schedule.hidden._replace(settles=False), data.lowered(factors)
        with problem.monitor.stage("search") as stage, data.context.activated():
            # A ridge would shrink a start of arbitrary scale to nothing.
            small = swept_once(data, small, replace(self._rules, ridge=0.0, relaxation=1.0))
            task = Task(problem, data, problem.relaxed_rules, schedule, budget)
            end = converge(task, Estimate(small, ridge))
            best = Candidate(math.inf, end.error**2, end.factors)
            stage.error = self._overall(best)
        return best

    def _overall(self, candidate: Candidate) -> float:
        """About what its error would be on the user's tensor."""
        return math.sqrt(max(self._lost + candidate.squared_error, 0.0))

    def _ridge(self) -> float:
        """Without one, a model that diverges or runs away in the gaps would win by its error."""
        problem, known = self._problem, self._known.error**2 if self._known else 1.0
        if self._data.masked:
            return problem.noise_ridge(known) * problem.schedule.stabilize
        # With one, a large tensor's search would miss components that its start has lost.
        is_plain = self._holds_mean or (self._shows_rank and not is_small(problem.data.shape))
        if is_plain or not Stability.of(problem).checks_cancellation:
            return 0.0
        least = max(_tail(self._starts.compressed, problem.rank), self._lost)
        if self._shows_rank and not problem.data.masked:
            return _steering_ridge(problem, _STEERING * least)
        return problem.noise_ridge(min(least, known))


def _steering_ridge(problem: Problem, penalty: float) -> float:
    order = len(problem.data.shape)
    return float(penalty / order / problem.rank ** (1 - 1 / order))


def _own_entries(problem: Problem, compressed: Compressed) -> Unfolding | None:
    """The tensor itself, where a compression would mislead and the effort allows.

    It does if much is missing, or if a component may be as faint as what it dropped.
    """
    data, rank, rules = problem.data, problem.rank, problem.start_rules
    effort, spectrum = problem.schedule.effort, compressed.spectrum
    if not data.masked:
        is_faint = len(spectrum) > rank and spectrum[rank - 1] < 2 * spectrum[-1]
        return data if is_faint and effort > 1 and data.source.in_memory else None
    if data.mean_weight >= MOSTLY_OBSERVED or rules.imputes or not data.source.in_memory:
        return None
    is_compiled = suits_kernel(data, rank, rules)
    core = is_compiled and masked_core(data, compressed.bases, rank + 2, rules.whole_modes)
    limit = CALLS * effort * (1 - data.mean_weight) * (2 if core else 1 if is_compiled else 8)
    return core or data if sweep_cost(core or data, rank, rules) <= limit else None


def _tail(compressed: Compressed, rank: int) -> float:
    """No model beats the truncated SVD of the unfolding."""
    return float(max(compressed.energy - compressed.spectrum[:rank].sum(), 0.0))


def _noise_floor(compressed: Compressed, rank: int, gaps_hold_mean: bool) -> float:
    """The most that the true model's squared error is likely to be, under white noise.

    It differs from the truncated SVD's just by the degrees of freedom that each has left.
    """
    spectrum, sketch = compressed.spectrum, compressed.sketch
    tail = _tail(compressed, rank)
    left_by_svd = (sketch.size(0) - rank) * (sketch.size(1) - rank)
    left_by_cp = sketch.n_entries - rank * (sum(sketch.shape) - len(sketch.shape) + 1)
    scatter = 3 * math.sqrt(2 * abs(left_by_cp - left_by_svd)) / left_by_svd
    # The sketch misses this share of the signal (Halko, Martinsson and Tropp, 2011), and
    # the true model pays for having it. That must not hide the loss of a component, unless
    # `_has_every_direction` is there to check.
    missed = np.sum(spectrum[rank] / nonzero(spectrum[:rank])) / max(len(spectrum) - rank - 1, 1)
    allowance = min(2 * missed * tail, math.inf if gaps_hold_mean else 0.1 * spectrum[rank - 1])
    return float(tail * left_by_cp / left_by_svd * (1 + scatter) + allowance)


def _has_every_direction(compressed: Compressed, model: Factors) -> bool:
    """Whether the model's weakest singular value lies above the gap in the spectrum."""
    spectrum, rank = compressed.spectrum, len(model[0])
    sides = compressed.sketch.sides
    left, right = (to_host(product(gram(model[mode]) for mode in side)) for side in sides)
    weakest = np.linalg.eigvals(left @ right.T).real.min()
    return bool(weakest > math.sqrt(spectrum[rank - 1] * spectrum[rank]))
