"""One fit: a start, by the route's way, and then its minimum.

    compress   to a core
    start      by mode reduction (plan, reduce, solve, project), and search from other starts
    converge   on corrected cores; a small tensor is its own core
    refine     on the tensor, which verifies the model

A warm start replaces all but the last stage, and the published algorithm ends before the search.
All of them run with the context of ``problem.data`` active.
"""

from __future__ import annotations

from .._base.budget import Budget
from .._reduction.method import Method
from .exact_model import exact_model
from .finish import converged, refined, unrefined
from .minimum import Minimum
from .missing import start_over_gaps
from .output import Output
from .problem import Problem
from .published import published
from .rough import rough_start
from .search import searched
from .starts import Start, plan_of_shape, warm_start
from .tall import tall_start


def fit(problem: Problem, method: Method, output: Output) -> tuple[Start, Minimum]:
    observer = output.observer
    if output.given is not None:
        start = warm_start(problem, method, output.given)
        return start, refined(problem, start, problem.new_budget(), observer)
    if problem.route.start == "exact" and (exact := exact_model(problem)):
        start = Start(problem.tidied(exact), plan_of_shape(problem, method))
        return start, unrefined(problem, start, observer)._replace(reason="exact")
    if not method.refine:
        start = published(problem, method)
        return start, unrefined(problem, start, observer)
    budget = problem.new_budget()
    start = converged(problem, cold_start(problem, method, budget), budget)
    return start, refined(problem, start, budget, observer)


def cold_start(problem: Problem, method: Method, budget: Budget) -> Start:
    data = problem.data
    if problem.route.start == "tall" and (start := tall_start(problem, method)):
        return start
    if problem.route.start == "rough" and method.random_init and method.is_default and data.energy:
        return rough_start(problem, method)
    if data.masked and data.energy and problem.schedule.n_imputations:
        return start_over_gaps(problem, method, budget)
    return searched(problem, method, data.completed(), budget)


def default_fit(problem: Problem) -> Minimum:
    """A cold fit by the default method, for a problem that has no fixed modes."""
    with problem.data.context.activated():
        budget = problem.new_budget()
        start = cold_start(problem, Method(problem.data.source.home), budget)
        return refined(problem, converged(problem, start, budget), budget)
