"""One fit, as its algorithm.

    compress   the tensor to a core
    start      by mode reduction (plan, reduce, solve, project), and search from other starts
    converge   under the lightest ridge that keeps the model stable, or under none
    verify     with the user's own iterations on the tensor; this is the stage "refine"

A warm start replaces all but the last, and the published algorithm ends before the search. All of
them run with the context of ``problem.data`` active.
"""

from __future__ import annotations

import math
from dataclasses import replace

from .._base.models import is_degenerate
from .._reduction.method import Method
from .._solvers.als import balanced_within
from .._solvers.feasible import projected, within_radii
from .._solvers.kernel import suits_kernel
from .budget import Budget
from .converge import on_core
from .divergence import with_checked_status
from .estimate import Estimate, Reason
from .exact_model import exact_model
from .imputation import search_over_gaps
from .output import Observer, Output
from .problem import Problem
from .published import published
from .revival import revived, turned_round, vanished
from .ridge import LIGHTEST, approach, climb, drop_ridge
from .search import search
from .slice_weights import reweighted, unweighted
from .stability import UNCHECKED, Stability
from .starts import Start, plan_of_shape, warm_start
from .subspace import cores_pay
from .tall import lengthened, shortened
from .task import Task

# The minimum under the lightest ridge may not be the last, so at first this distance will do.
_ROUGHLY = 0.1
K = dict(m=1, w=0)
# Below this error, data are a smooth function, on which sweeps go on gaining at any rank.
_NOISE_FREE = 1e-2


def fit(problem: Problem, method: Method, output: Output) -> tuple[Start, Estimate]:
    observer, budget = output.observer, problem.new_budget()
    if output.given is not None:
        start = warm_start(problem, method, output.given)
    elif exact := exact_model(problem):
        start = Start(Estimate(problem.tidied(exact)), plan_of_shape(problem, method))
        return start, _unrefined(problem, start, observer)._replace(reason="exact")
    elif not method.refine:
        start = published(problem, method)
        return start, _unrefined(problem, start, observer)
    else:
        start = settle(problem, cold_start(problem, method, budget), budget)
    return start, verify(problem, start, budget, observer)


def default_fit(problem: Problem) -> Estimate:
    """A cold fit by the default method, for a problem that has no fixed modes."""
    with problem.data.context.activated():
        budget = problem.new_budget()
        start = cold_start(problem, Method(problem.data.source.home), budget)
        return verify(problem, settle(problem, start, budget), budget)


def cold_start(problem: Problem, method: Method, budget: Budget) -> Start:
    data = problem.data
    if small := shortened(problem):
        return lengthened(problem, method, small, _settled_start(small, method, is_exact=False))
    if plain := unweighted(problem):
        return reweighted(problem, plain, _settled_start(plain, method, is_exact=True))
    if data.masked and data.energy and problem.schedule.n_imputations:
        return search_over_gaps(problem, method, budget)
    return search(problem, method, data.completed(), budget)


def _settled_start(stand_in: Problem, method: Method, is_exact: bool) -> Start:
    """Of a simpler problem with the same minimum. Only an exact one has the tensor's noise."""
    with stand_in.data.context.activated():
        budget = stand_in.new_budget()
        start = cold_start(stand_in, method, budget)
        model = start.model._replace(is_white=is_exact and start.model.is_white)
        return settle(stand_in, start._replace(model=model), budget)


def settle(problem: Problem, start: Start, budget: Budget) -> Start:
    """Choose the ridge and find its minimum, so that the user's sweeps all share one objective."""
    schedule, model = problem.schedule, start.model
    if (
        model.is_white
        or model.converged
        or problem.is_svd
        or schedule.is_rough
        or not schedule.n_iter_max
    ):
        return start
    # However long the search was, its model is of little use before it has settled.
    budget.keep(1 / 2)
    if model.error < _NOISE_FREE and not problem.can_settle:
        budget.spend(budget.left)
        problem = replace(problem, is_noise_free=True)
        budget = problem.new_budget()
    rules, stability = problem.relaxed_rules, Stability.of(problem)
    task = Task(problem, problem.data, rules, schedule.hidden, budget, stability, start.compressed)
    with problem.monitor.stage("converge") as stage:
        can_cancel = stability.max_degeneracy < math.inf and rules.is_smooth
        can_cancel &= not model.has_own_flaws
        model = _from_lightest_ridge(task, model) if can_cancel else climb(task, model)
        stage.error = model.error
    return start._replace(model=model._replace(has_own_flaws=True))


def _from_lightest_ridge(task: Task, start: Estimate) -> Estimate:
    """Descend under a ridge and then drop it, so that nothing chases a divergence."""
    model = _approach(task, start.under(LIGHTEST))
    is_lightest = model.converged and model.ridge.multiple == LIGHTEST.multiple and not model.flaw
    if is_tried := is_lightest and not is_degenerate(model.factors):
        model = drop_ridge(task._replace(budget=task.budget.part(1 / 2)), model)
    if model.ridge.multiple:
        model = climb(task, model.under(model.ridge))
    is_untried = model.status == "settled" and model.ridge.cause == "unreached" and not is_tried
    return drop_ridge(task, model) if is_untried else model


def _approach(task: Task, start: Estimate) -> Estimate:
    """The long way through a swamp is made on the search's core, if that is of the data alone."""
    data, rules, compressed = task.data, task.rules, task.compressed
    roughly = task.schedule._replace(distance=_ROUGHLY)
    task = task._replace(schedule=roughly, budget=task.budget.part(1 / 2))
    pays = cores_pay(task, suits_kernel(data, task.problem.rank, rules))
    if not (pays and compressed) or rules.whole_modes or (data.masked and (not K["m"] or start.error == math.inf or data.mean_weight < K["w"])):
        return approach(task, start)
    core = compressed.as_core()
    core.lost = compressed.lost
    if data.masked:
        from .._data.operators.unfolding import Dense
        core.values = Dense(core.values.to_matrix() * data.mean_weight**0.5, core.shape, core.sides)
        core.gain, core.lost = data.mean_weight ** (1 / 2 / len(core.shape)), 0.0
        core.lost = start.error**2 - core.squared_error_of(core.lowered(start.factors))
    end = on_core(core, task, start, approach)
    # This core's errors are too rough to tell what the ridge costs.
    return end._replace(ridge=end.ridge._replace(plain_error=math.inf))


def verify(
    problem: Problem, start: Start, budget: Budget, observer: Observer | None = None
) -> Estimate:
    """The iterations that the user's options steer, and that a callback sees."""
    rules, schedule = problem.rules, problem.schedule
    model = start.model if schedule.is_warm else _under_own_rules(problem, start.model)
    tidied = (lambda factors: factors) if schedule.is_warm or rules.fixed else problem.tidied
    observe = observer and (lambda factors, error: observer(tidied(factors), error))
    is_fixed = len(rules.fixed) == len(model.factors)
    with problem.monitor.stage("refine") as stage:
        if observe or is_fixed or not schedule.n_iter_max:
            error = problem.data.error_of(model.factors)
            error = observe(model.factors, error)[0] if observe else error
        if is_fixed or not schedule.n_iter_max:
            status: Reason | None = "settled" if is_fixed else None
            end = Estimate(model.factors, error=error, reason=status or "limit", status=status)
        else:
            stability = _stability_from(problem, model)
            task = Task(problem, problem.data, rules, schedule, budget, stability, start.compressed)
            end = climb_past_saddle(task._replace(observer=observe), model)
            end = with_checked_status(task, end)
        stage.error = end.error
    return end._replace(factors=tidied(end.factors))


def climb_past_saddle(task: Task, start: Estimate) -> Estimate:
    """The first stable minimum at which no component has vanished without need."""
    end, rules = climb(task, start), task.rules
    has_stopped = end.reason in ("settled", "tolerance", "out of reach") and not task.is_over(end)
    is_plain = not (rules.is_penalised or end.ridge.multiple or end.status == "exact")
    n_free = len(end.factors) - len(rules.fixed)
    if not (has_stopped and is_plain and n_free > 1 and vanished(end.factors).any()):
        return end
    factors = turned_round(task.data, start.factors, end.factors, rules)
    factors = revived(task.data, task.problem.rng, factors, rules)
    return climb(task, Estimate(factors, end.ridge, errors=end.errors))


def _unrefined(problem: Problem, start: Start, observer: Observer | None) -> Estimate:
    factors = start.model.factors
    error = problem.data.error_of(factors)
    error = observer(factors, error)[0] if observer else error
    has_settled = start.reduction is None or start.reduction.converged
    status: Reason | None = "settled" if has_settled else None
    return Estimate(factors, error=error, errors=(error,), reason="unrefined", status=status)


def _stability_from(problem: Problem, model: Estimate) -> Stability:
    """However a model cancels that leaves only white noise, the data do so too."""
    if model.has_own_flaws and model.converged:
        return UNCHECKED
    stability = Stability.of(problem)
    if model.has_own_flaws:
        stability = stability.allowing(model.factors, "gaps")._replace(checks_rows=False)
    is_own = model.has_own_flaws or model.is_white
    return stability.allowing(model.factors, "cancellation") if is_own else stability


def _under_own_rules(problem: Problem, model: Estimate) -> Estimate:
    """The search knows no fixed modes, and replaces some constraints by cheaper ones."""
    rules, factors = problem.rules, model.factors
    if rules.constraints != problem.start_rules.constraints:
        factors = balanced_within(factors, problem.start_rules)
        factors = projected(
            within_radii(factors, rules.constraints, rules.fixed), rules.constraints
        )
        model = Estimate(factors, model.ridge, has_own_flaws=model.has_own_flaws)
    return model._replace(factors=problem.tidied(factors) if rules.fixed else factors)
