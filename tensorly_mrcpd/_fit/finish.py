"""The last stage: from any start to the model that the user gets."""

from __future__ import annotations

from .._base.linalg import Factors
from .._data.layout import is_small
from .._optimize.approach import Guide
from .._optimize.feasible import projected, within_radii
from .._optimize.sweep import balanced_within
from .gaps import refined_over_gaps
from .problem import Problem
from .refine import Observer, Refined, Refinement
from .stopping import Reason, Schedule


def refined_start(
    problem: Problem,
    models: list[Factors],
    guide: Guide,
    schedule: Schedule,
    observer: Observer | None = None,
) -> Refined:
    data, rules = problem.data, problem.rules
    if not schedule.is_warm and rules.constraints != problem.start_rules.constraints:
        models, guide = [_under_own_constraints(model, problem) for model in models], Guide()
    if rules.fixed and not schedule.is_warm:
        # Fixed factors must not change hands between rivals.
        models = [problem.tidied(models[0])]
    tidied = (lambda model: model) if schedule.is_warm or rules.fixed else problem.tidied
    observe = observer and (lambda model, error: observer(tidied(model), error))
    n_free = len(data.shape) - len(rules.fixed)
    if observe or not (n_free and schedule.n_iter_max):
        error = data.error_of(models[0])
        error = observe(models[0], error)[0] if observe else error
        if not (n_free and schedule.n_iter_max):
            found: Reason | None = None if n_free else "settled"
            return Refined(tidied(models[0]), [], error, found or "limit", found, ridge=rules.ridge)
    end = _refined(problem, models, guide, schedule, observe)
    return end._replace(factors=tidied(end.factors))


def _refined(
    problem: Problem,
    models: list[Factors],
    guide: Guide,
    schedule: Schedule,
    observer: Observer | None,
) -> Refined:
    data, rules = problem.data, problem.rules
    refinement = Refinement(data, schedule, problem.monitor.count_sweep, observer)
    if data.masked and (guide.compressed or is_small(data.shape)):
        # A sketch says little of the observed residual, and only a large tensor must do without it.
        guide = Guide(is_in_reach=guide.is_in_reach)
    # One free factor is a linear problem, which has nowhere to run away to.
    if data.masked and len(data.shape) - len(rules.fixed) > 1:
        return refined_over_gaps(refinement, data, models, rules, guide)
    return refinement.run(models, rules, guide)


def _under_own_constraints(model: Factors, problem: Problem) -> Factors:
    rules = problem.rules
    model = within_radii(
        balanced_within(model, problem.start_rules), rules.constraints, rules.fixed
    )
    return projected(model, rules.constraints)
