"""Take the search's finalists to their minima, and choose one.

The compressed tensor's minima are not quite the user's, so this runs on the user's tensor unless
passes are dear. In a swamp, the pool cannot tell neighbouring basins apart. So if the best model
moves far or diverges, the next get their turn, until two meet in the best minimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from .._base.linalg import Factors
from .._base.models import is_degenerate
from .._data.layout import is_small
from .._data.unfolding import Unfolding
from .._optimize.approach import Guide
from .pool import WORTHWHILE
from .problem import Problem
from .refine import Refined, Refinement
from .search import Search
from .starts import Starts
from .stopping import NEGLIGIBLE, Schedule

_SCHEDULE = Schedule(n_iter_max=50)
# From here on, a pass takes longer than a Newton step on the compressed tensor.
_LARGE_TENSOR = 10**7
# Unless the tensor is small, this many Newton steps take their curvature from the sketch.
_N_GUIDED = 12

_Run: TypeAlias = Callable[[list[Factors], Callable[[Factors], bool] | None], Refined]


def chosen_start(problem: Problem, starts: Starts, search: Search) -> tuple[list[Factors], Guide]:
    """Models to refine, in the original modes, and what is known of them."""
    data = problem.data
    with starts.data.context.activated():
        heats = search.heats()
    is_dear = math.prod(data.shape) >= _LARGE_TENSOR or not data.source.in_memory
    guide = Guide(0 if is_small(data.shape) else _N_GUIDED, starts.compressed.sketch)
    guide = Guide(1, is_settled=True) if search.is_solved else guide
    if data.masked or (search.is_solved and (search.has_settled or not is_dear)):
        return list(map(starts.lifted, heats[0])), guide
    with problem.monitor.stage("converge") as stage:
        if is_dear:
            end = _on_compression(problem, starts, heats)
        else:
            lifted = [list(map(starts.lifted, heat)) for heat in heats]
            end = _winner(_runner(problem, data, guide, 0.0), lifted)
        stage.error = end.error
    distance = end.distance if end.converged and not is_dear else math.inf
    is_in_reach = end.finding != "out of reach"
    return [end.factors], guide._replace(
        is_settled=end.converged, is_in_reach=is_in_reach, distance=distance
    )


def _on_compression(problem: Problem, starts: Starts, heats: list[list[Factors]]) -> Refined:
    """A degenerate winner is followed here, where that is cheap."""
    run = _runner(problem, starts.data, Guide(), starts.lost)
    with starts.data.context.activated():
        end = _winner(run, heats)
        end = run([end.factors], None) if end.reason == "strayed" else end
    return end._replace(
        factors=starts.lifted(end.factors), error=math.sqrt(starts.lost + end.error**2)
    )


def _runner(problem: Problem, data: Unfolding, guide: Guide, lost: float) -> _Run:
    def note(error: float) -> None:
        problem.monitor.note(math.sqrt(lost + error**2))

    return lambda heat, strays: Refinement(data, _SCHEDULE, note).run(
        heat, problem.start_rules, guide, strays
    )


def _winner(run: _Run, heats: list[list[Factors]]) -> Refined:
    """A model is set aside once it is degenerate, and then wins only by a worthwhile margin."""
    best = run(heats[0], is_degenerate)
    # If the first had little left to gain, the pool's ranking was sound.
    if best.reason != "strayed" and best.errors[1] <= (1 + WORTHWHILE) * best.error:
        return best
    for heat in heats[1:]:
        end = run(heat, is_degenerate)
        is_sure = (
            end.converged and abs(end.objective - best.objective) < NEGLIGIBLE * best.objective
        )
        best = min(best, end, key=_handicapped)
        if is_sure:
            break
    return best


def _handicapped(end: Refined) -> float:
    return end.objective * (1 + WORTHWHILE * (end.reason == "strayed"))
