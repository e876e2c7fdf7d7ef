"""The algorithm as published (Zhou, Cichocki and Xie, 2013), with no search and no refinement."""

from __future__ import annotations

from .._base.warn import warn
from .._reduction.method import Method
from .estimate import Estimate
from .problem import Problem
from .starts import POOR_PROJECTION_FIT, Start, compress_and_plan, without_reduction


def published(problem: Problem, method: Method) -> Start:
    """With a mask, each run fills the gaps for the next."""
    data = problem.data.completed()
    compressed, planner = compress_and_plan(problem, data, method.groups)
    if len(data.shape) == 2 or not data.energy:
        return Start(Estimate(without_reduction(problem, compressed)), planner.plan(method))
    for _ in range(1 + problem.schedule.n_imputations * problem.data.masked):
        reduction = problem.reducer(method)(data, planner.groupings[0], problem.constraints)
        factors = problem.tidied(reduction.factors)
        data = problem.data.imputed(factors)
    if reduction.projection_fit < POOR_PROJECTION_FIT:
        warn(
            f"The Khatri-Rao projection fits only {reduction.projection_fit:.2f} with groups "
            f"{reduction.groups}, so the model may be far from the best; use refine=True, "
            "or try other groups."
        )
    return Start(Estimate(factors), planner.plan(method, reduction.groups), reduction)
