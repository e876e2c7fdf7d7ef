"""Between the search and refinement: follow the best model to its minimum, where that pays.

Where passes are dear, the long way along a valley is made on the compressed tensor. Where they
cost next to nothing, it is made here on the user's, which leaves room for a second attempt: in a
flat valley, the search cannot tell a model that will diverge from one that will not.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._base.linalg import Factors
from .._base.models import is_degenerate
from .._data.layout import LARGE_TENSOR, is_small
from .._data.unfolding import Unfolding
from .._optimize.approach import Guide
from .._optimize.newton import is_cheap
from .problem import Problem
from .refine import Refined, Refinement
from .search import Search
from .starts import Starts
from .stopping import Schedule

_SCHEDULE = Schedule(n_iter_max=50)
# Unless the tensor is small, this many Newton steps take their curvature from the sketch.
_N_GUIDED = 12
_N_AFRESH = 3


def chosen_start(problem: Problem, starts: Starts, search: Search) -> tuple[list[Factors], Guide]:
    """Models to refine, in the original modes, and what is known of them."""
    data, guide, models = problem.data, _guide(problem, starts, search), search.finalists()
    if data.masked or not guide.is_in_reach:
        return list(map(starts.lifted, models)), guide
    is_dear = math.prod(data.shape) >= LARGE_TENSOR or not data.source.in_memory
    if is_dear and not (search.is_solved and search.has_settled):
        with starts.data.context.activated():
            end = _converged(problem, starts.data, models[:1], search.afresh, starts.overall)
        guide = after(end, guide)._replace(is_dear=not search.is_solved)
        return list(map(starts.lifted, [end.factors, *models[1:]])), guide
    models = list(map(starts.lifted, models))
    if is_small(data.shape) and not (search.is_solved or is_degenerate(models[0])):
        end = _converged(problem, data, models, lambda: starts.lifted(search.afresh()), math.sqrt)
        return [end.factors], after(end, guide)._replace(distance=end.distance)
    return models, guide


def converged_quietly(problem: Problem, models: list[Factors], guide: Guide) -> Refined:
    """Unlike refinement's, these sweeps are not the user's to count or to watch."""
    with problem.monitor.stage("converge") as stage:
        end = Refinement(problem.data, Schedule()).run(models, problem.start_rules, guide)
        stage.error = end.error
    return end


def _guide(problem: Problem, starts: Starts, search: Search) -> Guide:
    data = problem.data
    if search.is_solved:
        return Guide(1, is_settled=True)
    if not (data.masked or is_cheap(len(data.shape), problem.rank)):
        return Guide(is_in_reach=False)
    return Guide(0 if is_small(data.shape) else _N_GUIDED, starts.compressed)


def after(end: Refined, guide: Guide) -> Guide:
    """The guide for a model that has already come to this end."""
    return guide._replace(is_settled=end.converged, is_in_reach=end.finding != "out of reach")


def _converged(
    problem: Problem,
    data: Unfolding,
    models: list[Factors],
    afresh: Callable[[], Factors],
    overall: Callable[[float], float],
) -> Refined:
    """A sound model that turns degenerate is set aside, while new starts have their chance."""
    strays = None if is_degenerate(models[0]) else is_degenerate

    def run(rivals: list[Factors]) -> Refined:
        refinement = Refinement(data, _SCHEDULE, lambda e: problem.monitor.note(overall(e**2)))
        return refinement.run(rivals, problem.start_rules, Guide(), strays)

    with problem.monitor.stage("converge") as stage:
        best = run(models)
        for _ in range(_N_AFRESH):
            if best.reason == "strayed":
                best = min(best, run([afresh()]), key=lambda end: end.error)
        stage.error = overall(best.error**2)
    return best
