"""The stages of a fit, in order.

    compress -> plan -> reduce -> solve -> project -> search -> refine

The first six find a start. A warm start replaces them, and the published algorithm ends before
the search. All of them run with the context of ``problem.data`` active.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._base.linalg import Factors
from .._base.modes import Groups
from .._base.warn import warn
from .._data.compression import Compressed, compress
from .._data.given_models import WarmStart
from .._data.streamed import Streamed
from .._optimize.constraints import made_feasible, projected
from .._reduction.algorithm import Projected
from .._reduction.method import Method
from .._reduction.plan import Plan, Planner
from .impute import can_search_directly, imputing_model
from .output import Output
from .problem import Problem
from .refine import Refined, Schedule, refine
from .search import Search
from .starts import POOR_PROJECTION_FIT, Starts


class Start(NamedTuple):
    """Models to refine, best first, and how they were found."""

    models: list[Factors]
    plan: Plan
    reduction: Projected | None = None


def fit(
    problem: Problem, method: Method, schedule: Schedule, output: Output
) -> tuple[Start, Refined]:
    if output.given is not None:
        start = _warm_start(problem, method, output.given, schedule)
    elif method.refine:
        start = _searched(problem, method, *imputed(problem, method, schedule.n_imputations))
    else:
        start = _published(problem, method, schedule.n_imputations)
        return start, _unrefined(problem, start, output)
    with problem.monitor.stage("refine") as stage:
        refined = refine(
            problem.data, start.models, problem.rules, schedule, problem.monitor, output.observer
        )
        stage.error = refined.error
    return start, refined


def imputed(problem: Problem, method: Method, n_sweeps: int) -> tuple[Streamed, list[Factors]]:
    """The tensor with any gaps filled, and the model that fills them if there is one."""
    completed = problem.data.completed()
    if not problem.data.masked or not n_sweeps:
        return completed, []
    models = _searched(problem, method, completed).models
    with problem.monitor.stage("impute") as stage:
        model, stage.error = imputing_model(
            problem.data, models, problem.start_rules, n_sweeps, problem.rng
        )
    return problem.data.filled(model), [model]


def compressed_and_planned(
    problem: Problem, data: Streamed, groups: Groups | None
) -> tuple[Compressed, Planner]:
    with problem.monitor.stage("compress") as stage:
        compressed = compress(data, problem.rank, problem.rng)
        stage.error = math.sqrt(compressed.lost)
    with problem.monitor.stage("plan"):
        return compressed, Planner.of_data(compressed, problem.rank, groups, data.source.mode_names)


def _searched(
    problem: Problem, method: Method, data: Streamed, known: Sequence[Factors] = ()
) -> Start:
    """Search the compression of ``data``, from starts by mode reduction and ``known`` ones."""
    compressed, planner = compressed_and_planned(problem, data, method.groups)
    # A compression would hold on to its filling, so a small masked tensor is searched itself.
    direct = problem.data if known and can_search_directly(problem.data, problem.rank) else None
    is_plain = problem.rules.is_least_squares and not (direct or method.random_init)
    if not data.energy or (len(data.shape) == 2 and is_plain):
        return Start([without_reduction(problem, compressed)], planner.plan(method))
    starts = Starts(problem, method, data, compressed, planner.groupings, direct)
    finalists = Search(starts, problem, method.n_starts).finalists(known)
    reduction = min(starts.reductions, key=lambda one: one.error_bound, default=None)
    # With a long mode, the compression and the copies made in tidying would be the peak of memory.
    del starts, compressed
    plan = planner.plan(method, reduction and reduction.groups)
    return Start([problem.tidied(factors) for factors in finalists], plan, reduction)


def _published(problem: Problem, method: Method, n_imputations: int) -> Start:
    """The paper's algorithm. With a mask, each run fills the gaps for the next."""
    data = problem.data.completed()
    compressed, planner = compressed_and_planned(problem, data, method.groups)
    if len(data.shape) == 2 or not data.energy:
        return Start([without_reduction(problem, compressed)], planner.plan(method))
    for _ in range(1 + n_imputations * problem.data.masked):
        reduction = problem.reducer(method)(data, planner.groupings[0], problem.constraints)
        factors = problem.tidied(reduction.factors)
        data = problem.data.filled(factors)
    if reduction.projection_fit < POOR_PROJECTION_FIT:
        warn(
            f"The Khatri-Rao projection fits only {reduction.projection_fit:.2f} with groups "
            f"{reduction.groups}, so the model may be far from the best; use refine=True, "
            "or try other groups."
        )
    return Start([factors], planner.plan(method, reduction.groups), reduction)


def without_reduction(problem: Problem, compressed: Compressed) -> Factors:
    """The model of a zero tensor or of a matrix, where there is nothing to reduce."""
    if not compressed.energy:
        return [problem.data.context.zeros((problem.rank, size)) for size in problem.data.shape]
    return made_feasible(problem.tidied(compressed.truncated(problem.rank)), problem.constraints)


def _warm_start(problem: Problem, method: Method, given: WarmStart, schedule: Schedule) -> Start:
    data, fixed = problem.data, problem.given_rules.fixed
    factors = [factor / data.unit for factor in given.rows]
    if given.weights is not None:
        factors[0] = factors[0] * given.weights[:, None]
    if not data.energy and schedule.n_iter_max:
        factors = [f if mode in fixed else f * 0 for mode, f in enumerate(factors)]
    constraints = tuple(None if m in fixed else one for m, one in enumerate(problem.constraints))
    factors = (projected if fixed else made_feasible)(factors, constraints)
    planner = Planner.of_shape(
        data.shape, problem.rank, data.sides, method.groups, data.source.mode_names
    )
    return Start([factors], planner.plan(method))


def _unrefined(problem: Problem, start: Start, output: Output) -> Refined:
    (factors,) = start.models
    error = problem.data.error_of(factors)
    error = output.observer(factors, error)[0] if output.observer else error
    return Refined(factors, [error], error, start.reduction is None or start.reduction.converged)
