"""One fit, as its algorithm.

    compress   the tensor to a core
    start      by mode reduction (plan, reduce, solve, project), and search from other starts
    converge   under the lightest ridge that keeps the model stable, or under none
    verify     with the user's own iterations on the tensor; this is the stage "refine"

A warm start replaces all but the last, and the published algorithm ends before the search. All of
them run with the context of ``problem.data`` active.
"""

from .._reduction.method import Method
from .._reduction.plan import plan_for
from .._solvers import balanced_within, projected
from .._solvers.constraints import within_radii
from .budget import Budget
from .estimate import Estimate, Reason
from .imputation import search_over_gaps
from .output import Observer, Output
from .problem import Problem
from .ridge import check_status, climb, climb_past_saddle, descend_from_lightest
from .search import search
from .special_cases import exact_model, published, tall_start, unweighted_start
from .stability import Stability
from .starts import Start, warm_start
from .task import Task


def fit(problem: Problem, method: Method, output: Output) -> tuple[Start, Estimate]:
    observer, budget = output.observer, problem.new_budget()
    if output.given is not None:
        start = warm_start(problem, method, output.given)
    elif exact := exact_model(problem):
        plan = plan_for(problem.data, problem.rank, method.groups)
        start = Start(Estimate(problem.tidied(exact)), plan)
        return start, _as_it_is(problem, start, observer, "exact")
    elif not method.refine:
        start = published(problem, method)
        return start, _as_it_is(problem, start, observer, "unrefined")
    else:
        start = settle(problem, cold_start(problem, method, budget), budget)
    return start, verify(problem, start, budget, observer)


def default_fit(problem: Problem) -> Estimate:
    """A cold fit by the default method, for a problem that has no fixed modes."""
    with problem.data.context.activated():
        method = Method(problem.data.source.home)
        return fit(problem, method, Output(problem.data, problem.given_rules))[1]


def cold_start(problem: Problem, method: Method, budget: Budget) -> Start:
    """Compress, and search."""

    def solve(stand_in: Problem) -> Start:
        with stand_in.data.context.activated():
            own = stand_in.new_budget()
            start = _search(stand_in, method, own)
            # One that only stands for a tall tensor has nothing like white noise.
            model = start.model._replace(is_white=start.model.is_white and not stand_in.stands_for)
            return settle(stand_in, start._replace(model=model), own)

    start = tall_start(problem, method, solve) or unweighted_start(problem, solve)
    return start or _search(problem, method, budget)


def _search(problem: Problem, method: Method, budget: Budget) -> Start:
    if problem.data.masked and problem.data.energy and problem.schedule.n_imputations:
        return search_over_gaps(problem, method, budget)
    return search(problem, method, problem.data.completed(), budget)


def settle(problem: Problem, start: Start, budget: Budget) -> Start:
    """Choose the ridge and find its minimum, so that the user's sweeps all share one objective."""
    schedule, model = problem.schedule, start.model
    is_done = model.is_white or model.converged or problem.is_svd
    if is_done or schedule.is_rough or not schedule.n_iter_max:
        return start
    # However long the search was, its model is of little use before it has settled.
    budget.keep(1 / 2)
    rules, stability = problem.relaxed_rules, Stability.of(problem)
    task = Task(problem, problem.data, rules, schedule.hidden, budget, stability, start.compressed)
    with problem.monitor.stage("converge") as stage:
        may_cancel = stability.checks_cancellation and rules.is_smooth and not model.has_own_flaws
        model = descend_from_lightest(task, model) if may_cancel else climb(task, model)
        stage.error = model.error
    return start._replace(model=model._replace(has_own_flaws=True))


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
            end = _as_it_is(problem, Start(model, start.plan), observe, "settled")
        if is_fixed or not schedule.n_iter_max:
            end = end._replace(errors=()) if is_fixed else Estimate(end.factors, error=end.error)
        else:
            stability = Stability.of(problem).after(model)
            task = Task(problem, problem.data, rules, schedule, budget, stability, start.compressed)
            end = check_status(task, climb_past_saddle(task._replace(observer=observe), model))
        stage.error = end.error
    return end._replace(factors=tidied(end.factors))


def _as_it_is(problem: Problem, start: Start, observe: Observer | None, reason: Reason) -> Estimate:
    factors, has_settled = start.model.factors, not start.reduction or start.reduction.converged
    error = problem.data.error_of(factors)
    error = observe(factors, error)[0] if observe else error
    status: Reason | None = "settled" if has_settled else None
    return Estimate(factors, error=error, errors=(error,), reason=reason, status=status)


def _under_own_rules(problem: Problem, model: Estimate) -> Estimate:
    """The search knows no fixed modes, and replaces some constraints by cheaper ones."""
    rules, factors = problem.rules, model.factors
    if rules.constraints != problem.start_rules.constraints:
        factors, constraints = balanced_within(factors, problem.start_rules), rules.constraints
        factors = projected(within_radii(factors, constraints, rules.fixed), constraints)
        model = Estimate(factors, model.ridge, has_own_flaws=model.has_own_flaws)
    return model._replace(factors=problem.tidied(factors) if rules.fixed else factors)
