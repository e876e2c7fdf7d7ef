"""Refit a model to many selections of its samples.

Refits descend as batches, from the model. A few go ahead, and are finished closely: they show how
many sweeps the others need. Any that does not come to rest in its batch is finished likewise.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._base import Factors, Monitor, NothingObserved, Rng, taken, to_host
from ..._data.operators.parts import with_samples
from ..._fit import DEFAULTS, Estimate, Problem, Schedule, Task, default_fit
from ..._fit.budget import CALLS, sweep_cost
from ..._fit.ridge import climb_past_saddle
from ..._solvers import Sweeper, suits_kernel
from ..._solvers.als import penalties
from ..tasks import run_all
from .batches import Directions, Route, batch_size

Scheme: TypeAlias = Literal["bootstrap", "jackknife", "split_half"]

MIN_SAMPLES = 4
_N_PILOTS = 3
# Sweeps over the tensor that cost more than this are worth a core for each refit.
_OWN_CORE = 3 * CALLS
# The refits of a jackknife differ by less than a settled fit may be off. No change of the error
# shows the end, since components can rotate far at almost none.
_CLOSELY = DEFAULTS.hidden._replace(distance=1e-4, is_warm=True)
# Without Newton steps, the error is all that there is to go by.
_FOR_DIGITS = Schedule(tol=1e-9, is_warm=True)
_MAX_SCORE_ROUNDS, _SCORES_SETTLED = 100, 1e-5


class Design(NamedTuple):
    method: Scheme
    mode: int
    counts: np.ndarray
    """For each refit, how often it has each sample."""
    n_groups: int


def drawn(method: Scheme, mode: int, groups: np.ndarray, n_resamples: int, rng: Rng) -> Design:
    """``groups`` numbers the samples' groups from zero. A split gives two refits in a row."""
    n_groups = int(groups.max()) + 1
    if method == "bootstrap":
        counts = rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), n_resamples)
    elif method == "jackknife":
        counts = 1 - np.eye(n_groups, dtype=int)
    else:
        first = rng.permuted(np.tile(np.arange(n_groups) % 2, (n_resamples, 1)), axis=1)
        counts = np.stack([first, 1 - first], axis=1).reshape((-1, n_groups))
    return Design(method, mode, counts[:, groups], n_groups)


def spread(method: Scheme, values: np.ndarray) -> np.ndarray:
    """The standard error of the full fit, from the refits' ``values`` along the first axis.

    A half has twice the variance of the full fit, and half of that is shared with it.
    """
    if method == "jackknife":
        return np.asarray(math.sqrt(len(values) - 1) * values.std(axis=0))
    return np.asarray(values.std(axis=0, ddof=int(method == "bootstrap")))


class Refits(NamedTuple):
    factors: list[np.ndarray]
    """On the host and in the user's units, of shape ``(refits, rank, size)``."""
    converged: np.ndarray


class _Refitter(NamedTuple):
    model: Factors
    """Like all refits on their way: on the host, in the units of the scaled tensor."""
    mode: int
    searches: bool
    route: Route | None


def refitted(problem: Problem, model: Factors, design: Design) -> Refits:
    quiet, rules, mode = replace(problem, monitor=Monitor()), problem.rules, design.mode
    model, route = _best_fit(quiet, model).factors, None
    # A half tests whether the components can be found again, so it gets a search of its own.
    searches = design.method == "split_half" and not rules.fixed
    if rules.is_smooth and not (rules.imputes or searches):
        route = _route(quiet, model, mode, design.counts[:_N_PILOTS])
    refitter = _Refitter(list(map(to_host, model)), mode, searches, route)
    size = batch_size(problem) if route else 1
    batches = np.array_split(design.counts, math.ceil(len(design.counts) / size))
    tasks = [partial(_batch, counts=counts) for counts in batches]
    parts = run_all(tasks, problem, refitter, batch_size=size, count=lambda one: len(one.converged))
    factors = [np.concatenate(some) for some in zip(*(part.factors for part in parts), strict=True)]
    converged = np.concatenate([part.converged for part in parts])
    return Refits([problem.data.unit * factor for factor in factors], converged)


def _batch(problem: Problem, refitter: _Refitter, counts: np.ndarray) -> Refits:
    if refitter.route:
        factors, is_done = refitter.route.descended(problem, counts)
    else:
        factors = [np.repeat(factor[None], len(counts), axis=0) for factor in refitter.model]
        is_done = np.zeros(len(counts), bool)
    for at in np.flatnonzero(~is_done).tolist():
        start = taken(factors, at)
        model, is_done[at] = _alone(problem, start, refitter.mode, counts[at], refitter.searches)
        for stack, factor in zip(factors, model, strict=True):
            stack[at] = factor
    return Refits(_with_all_scores(problem, factors, refitter.mode), is_done)


def _route(problem: Problem, model: Factors, mode: int, counts: np.ndarray) -> Route | None:
    """The cheapest that takes the pilots to their minima; None if only Newton steps do."""
    data, directions = problem.data, Directions.near(problem, model)
    route = Route(list(map(to_host, model)), mode, directions.shared_core(problem, model, mode))
    on_core = route.on_core(problem, counts)
    starts = route.with_true_scores(on_core, counts)
    ends = [_alone(problem, taken(starts, at), mode, own) for at, own in enumerate(counts)]
    # One that diverges has no minimum to be compared with.
    settled = np.array([at for at, end in enumerate(ends) if end[1]] or range(len(ends)))
    minima = [np.array(some)[settled] for some in zip(*(end for end, _ in ends), strict=True)]
    counts, on_core = counts[settled], taken(on_core, settled)
    is_shared = mode in data.constant_modes and mode in directions.bases
    if is_shared and suits_kernel(data, problem.rank, problem.rules):
        most = _OWN_CORE / sweep_cost(data, problem.rank, problem.rules)
        if found := route.checked(problem, on_core, counts, minima, most):
            return found
        route = route._replace(core=directions.bases[mode])
        on_core = route.on_core(problem, counts)
    return route.checked(problem, on_core, counts, minima, math.inf)


def _alone(
    problem: Problem, start: Factors, mode: int, counts: np.ndarray, searches: bool = False
) -> tuple[Factors, bool]:
    """One refit, and whether it converged. Samples that it lacks keep their scores."""
    data, indices = problem.data, np.repeat(np.arange(len(counts)), counts)
    part = problem.on(with_samples(data.source, mode, indices), stabilize=False)
    try:
        scale = data.unit / part.data.unit
    except NothingObserved:
        return start, False
    rows = [scale * (f[:, indices] if m == mode else f) for m, f in enumerate(start)]
    end = _best_fit(part, list(map(part.data.context.cast, rows)), searches)
    model, scores = [to_host(factor) / scale for factor in end.factors], start[mode].copy()
    scores[:, indices], model[mode] = model[mode], scores
    return model, end.converged


def _with_all_scores(problem: Problem, factors: Factors, mode: int) -> Factors:
    rules = replace(problem.rules, fixed=frozenset(range(len(factors))) - {mode})
    sweeper = Sweeper(problem.data, problem.rank, rules)
    batch = list(map(problem.data.context.cast, factors))
    # With the loadings held, only the first round takes a pass.
    for _ in range(_MAX_SCORE_ROUNDS):
        before, batch = to_host(batch[mode]), sweeper(batch)[0]
        if abs(to_host(batch[mode]) - before).max() <= _SCORES_SETTLED * abs(before).max():
            break
    return list(map(to_host, batch))


def _best_fit(part: Problem, start: Factors, searches: bool = False) -> Estimate:
    with part.data.context.activated():
        task = Task.of(part, part.rules, _CLOSELY if part.rules.is_smooth else _FOR_DIGITS)
        ends = [climb_past_saddle(task, Estimate(start))]
        ends += [default_fit(part)] if searches else []
        paid = [np.sum(penalties([f[None] for f in end.factors], part.rules)) for end in ends]
    return ends[int(np.argmin([end.error**2 + cost for end, cost in zip(ends, paid, strict=True)]))]
