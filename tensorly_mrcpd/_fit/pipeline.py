"""One fit: a start, by the route's way, and then its minimum.

    compress -> plan -> reduce -> solve -> project -> search -> converge -> refine

A warm start replaces all but the last stage, and the published algorithm ends before the search.
All of them run with the context of ``problem.data`` active.
"""

from __future__ import annotations

from .._reduction.method import Method
from .exact_model import exact_model
from .finish import converged, refined, unrefined
from .minimize import Minimum
from .missing import start_over_gaps
from .output import Output
from .problem import Problem
from .published import published
from .search import searched
from .starts import Start, plan_of_shape, warm_start
from .tall import tall_start


def fit(problem: Problem, method: Method, output: Output) -> tuple[Start, Minimum]:
    if output.given is not None:
        start = warm_start(problem, method, output.given)
    elif problem.route.start == "exact" and (exact := exact_model(problem)):
        start = Start(problem.tidied(exact), plan_of_shape(problem, method))
        return start, unrefined(problem, start, output.observer)._replace(reason="exact")
    elif not method.refine:
        start = published(problem, method)
        return start, unrefined(problem, start, output.observer)
    else:
        start = converged(problem, cold_start(problem, method))
    return start, refined(problem, start, output.observer)


def cold_start(problem: Problem, method: Method) -> Start:
    data = problem.data
    if problem.route.start == "tall" and (start := tall_start(problem, method)):
        return start
    if data.masked and data.energy and problem.schedule.n_imputations:
        return start_over_gaps(problem, method)
    return searched(problem, method, data.completed())


def default_fit(problem: Problem) -> Minimum:
    """A cold fit by the default method, for a problem that has no fixed modes."""
    with problem.data.context.activated():
        start = cold_start(problem, Method(problem.data.source.home))
        return refined(problem, converged(problem, start))
