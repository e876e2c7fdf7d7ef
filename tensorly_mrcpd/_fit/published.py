"""The algorithm as published (Zhou, Cichocki and Xie, 2013), with no search and no refinement."""

from __future__ import annotations

from .._base.warn import warn
from .._reduction.method import Method
from .problem import Problem
from .starts import POOR_PROJECTION_FIT, Start, compressed_and_planned, without_reduction


def published(problem: Problem, method: Method) -> Start:
    """With a mask, each run fills the gaps for the next."""
    data = problem.data.completed()
    compressed, planner = compressed_and_planned(problem, data, method.groups)
    if len(data.shape) == 2 or not data.energy:
        return Start(without_reduction(problem, compressed), planner.plan(method))
    for _ in range(1 + problem.schedule.n_imputations * problem.data.masked):
        reduction = problem.reducer(method)(data, planner.groupings[0], problem.constraints)
        factors = problem.tidied(reduction.factors)
        data = problem.data.filled(factors)
    if reduction.projection_fit < POOR_PROJECTION_FIT:
        warn(
            f"The Khatri-Rao projection fits only {reduction.projection_fit:.2f} with groups "
            f"{reduction.groups}, so the model may be far from the best; use refine=True, "
            "or try other groups."
        )
    return Start(factors, planner.plan(method, reduction.groups), reduction)
