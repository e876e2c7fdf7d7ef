"""The stages of a fit, in order.

    compress -> plan -> reduce -> solve -> project -> search -> converge -> refine

All but the last find a start. A warm start replaces them, and the published algorithm ends before
the search. All of them run with the context of ``problem.data`` active.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from .._base.linalg import Factors
from .._base.modes import Groups
from .._base.warn import warn
from .._data.compression import Compressed, compress
from .._data.given_models import WarmStart
from .._data.source import Source
from .._data.streamed import Streamed
from .._optimize.approach import Guide
from .._optimize.feasible import made_feasible, projected, within_radii
from .._optimize.updates import Rules
from .._reduction.algorithm import Projected
from .._reduction.method import Method
from .._reduction.plan import Plan, Planner
from .converge import after, chosen_start, converged_quietly
from .finish import refined_start
from .gaps import held
from .impute import (
    can_search_directly,
    imputing_model,
    phantoms,
    revived,
    unbiased,
    undiluted,
    without_phantoms,
)
from .output import Output
from .problem import Problem
from .refine import Refined
from .search import Search
from .starts import POOR_PROJECTION_FIT, Starts
from .stopping import Schedule
from .tall import is_tall, lengthened, shortened
from .written_down import can_write_down, written_down

# Under a mask, the search is repeated while it brings the error below this share of the last.
_FALLEN = 0.9
_MAX_ROUNDS = 6
_FEW_COMPONENTS = 12


class Start(NamedTuple):
    """Models to refine, best first, and how they were found."""

    models: list[Factors]
    plan: Plan
    reduction: Projected | None = None
    guide: Guide = Guide()
    is_complete: bool = False
    """Whether the search found all that stands out of the noise."""


def fit(
    problem: Problem, method: Method, schedule: Schedule, output: Output
) -> tuple[Start, Refined]:
    if output.given is not None:
        start = _warm_start(problem, method, output.given, schedule)
    elif can_write_down(problem) and (exact := written_down(problem)):
        start = Start([problem.tidied(exact)], _plan_of_shape(problem, method))
        return start, _unrefined(problem, start, output)._replace(reason="exact")
    elif not method.refine:
        start = _published(problem, method, schedule.n_imputations)
        return start, _unrefined(problem, start, output)
    else:
        start = cold_start(problem, method, schedule.n_imputations)
    with problem.monitor.stage("refine") as stage:
        refined = refined_start(problem, start.models, start.guide, schedule, output.observer)
        stage.error = refined.error
    return start, refined


def cold_start(problem: Problem, method: Method, n_imputations: int) -> Start:
    if is_tall(problem) and (small := shortened(problem)):
        return _by_way_of(small, problem, method)
    if problem.data.masked and problem.data.energy and n_imputations:
        return _searched_over_gaps(problem, method, n_imputations)
    return _searched(problem, method, problem.data.completed())


def fitted(
    source: Source, like: Problem, schedule: Schedule, converges: bool = True
) -> tuple[Problem, Refined]:
    """A default fit of another tensor. Unless it ``converges``, a flat error ends it."""
    problem = Problem.of(source, like.rank, like.given_rules, like.rng, like.monitor)
    with problem.data.context.activated():
        start = cold_start(problem, Method(source.home), schedule.n_imputations)
        guide = start.guide if converges else Guide(is_in_reach=False)
        return problem, refined_start(problem, start.models, guide, schedule)


def imputed(problem: Problem, method: Method, n_sweeps: int) -> tuple[Factors, float]:
    """A model good enough to fill the gaps, and its error."""
    return _imputed_from(problem, _searched_with_mean(problem, method), n_sweeps)


def _by_way_of(small: Problem, problem: Problem, method: Method) -> Start:
    """Unless gaps make it an estimate, the small problem's minimum is the tall one's."""
    with small.data.context.activated():
        start = _searched(small, method, small.data)
        end = converged_quietly(small, start.models, start.guide)
    guide = after(end, Guide(distance=end.distance))
    if problem.data.masked:
        start = start._replace(reduction=None)
        guide = guide._replace(distance=math.inf, first_side=1 - problem.data.short_side)
    plan = _plan_of_shape(problem, replace(method, groups=start.plan.groups))
    return Start([lengthened(problem, small, end.factors)], plan, start.reduction, guide)


def _searched_with_mean(problem: Problem, method: Method) -> Start:
    if method.n_starts is None and problem.rank <= _FEW_COMPONENTS:
        # The mean in the gaps distorts the minima, so a search among few would be wasted.
        method = replace(method, n_starts=2)
    return _searched(problem, method, problem.data.completed())


def _imputed_from(problem: Problem, crude: Start, n_sweeps: int) -> tuple[Factors, float]:
    """A component of the mean in the gaps may show as a phantom before the sweeps, or after."""
    data, rules, rng = problem.data, problem.start_rules, problem.rng
    with problem.monitor.stage("impute") as stage:
        model = without_phantoms(data, crude.models[0], rules, rng)
        model, stage.error = imputing_model(data, model, rules, n_sweeps, rng)
        return without_phantoms(data, model, rules, rng), stage.error


def _searched_over_gaps(problem: Problem, method: Method, n_sweeps: int) -> Start:
    """Each search improves the filling and the estimate of the noise, for the next."""
    data, rules, start = problem.data, problem.start_rules, _searched_with_mean(problem, method)
    if start.is_complete and not phantoms(data, start.models[0]).any():
        # The gaps acted as white noise, and every component stood out of it.
        return start._replace(models=[undiluted(data, start.models[0], rules)])
    model, error = _imputed_from(problem, start, n_sweeps)
    is_direct = can_search_directly(data, problem.rank)
    for _ in range(_MAX_ROUNDS):
        # Without a penalty, a start that runs away in the gaps would win by its low error.
        direct = held(data, model, rules, error) if is_direct else None
        start = _searched(problem, method, unbiased(data, model), [model], direct)
        if not math.sqrt(data.eps) < data.error_of(start.models[0]) < _FALLEN * error:
            break
        with problem.monitor.stage("impute") as stage:
            model, error = imputing_model(data, start.models[0], rules, n_sweeps, problem.rng)
            stage.error = error
    return start._replace(models=[revived(data, one, rules, problem.rng) for one in start.models])


def compressed_and_planned(
    problem: Problem, data: Streamed, groups: Groups | None
) -> tuple[Compressed, Planner]:
    with problem.monitor.stage("compress") as stage:
        compressed = compress(data, problem.rank, problem.rng)
        stage.error = math.sqrt(compressed.lost)
    with problem.monitor.stage("plan"):
        return compressed, Planner.of_data(compressed, problem.rank, groups, data.source.mode_names)


def _searched(
    problem: Problem,
    method: Method,
    data: Streamed,
    known: Sequence[Factors] = (),
    direct: Rules | None = None,
) -> Start:
    """Search the compression of ``data``, or with ``direct`` rules the masked tensor itself."""
    compressed, planner = compressed_and_planned(problem, data, method.groups)
    is_plain = problem.rules.is_least_squares and not (direct or method.random_init)
    if not data.energy or (len(data.shape) == 2 and is_plain):
        return Start(
            [without_reduction(problem, compressed)],
            planner.plan(method),
            guide=Guide(1, None, True),
        )
    starts = Starts(
        problem, method, data, compressed, planner.groupings, problem.data if direct else None
    )
    is_crude = problem.data.masked and not known
    search = Search(starts, problem, direct or problem.start_rules, is_crude)
    search.explore(method.n_starts, known)
    models, guide = chosen_start(problem, starts, search)
    reduction = min(starts.reductions, key=lambda one: one.error_bound, default=None)
    plan = planner.plan(method, reduction and reduction.groups)
    return Start(models, plan, reduction, guide, is_crude and search.is_complete)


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
    factors = within_radii(factors, constraints, fixed)
    factors = (projected if fixed else made_feasible)(factors, constraints)
    return Start([factors], _plan_of_shape(problem, method))


def _plan_of_shape(problem: Problem, method: Method) -> Plan:
    data, names = problem.data, problem.data.source.mode_names
    return Planner.of_shape(data.shape, problem.rank, data.sides, method.groups, names).plan(method)


def _unrefined(problem: Problem, start: Start, output: Output) -> Refined:
    (factors,) = start.models
    error = problem.data.error_of(factors)
    error = output.observer(factors, error)[0] if output.observer else error
    has_settled = start.reduction is None or start.reduction.converged
    return Refined(factors, [error], error, "unrefined", "settled" if has_settled else None)
