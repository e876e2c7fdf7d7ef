"""Take the search's finalists to their minima, and choose one.

The compressed tensor's minima are not quite the user's, so this runs on the user's tensor unless
passes are dear. In a swamp, the pool cannot tell neighbouring basins apart. So if the best model
moves far, the next get their turn, until two meet in the best minimum. If it diverges, the search
is run afresh.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

from .._base.linalg import Factors
from .._base.models import agreement, is_degenerate
from .._data.layout import LARGE_TENSOR, is_small
from .._data.unfolding import Unfolding
from .._optimize.approach import Guide
from .._optimize.newton import is_cheap
from .pool import WORTHWHILE
from .problem import Problem
from .refine import Refined, Refinement
from .search import Search
from .starts import Starts
from .stopping import Schedule

_SCHEDULE = Schedule(n_iter_max=50)
# Unless the tensor is small, this many Newton steps take their curvature from the sketch.
_N_GUIDED = 12
# A model this congruent with where another ended is on its way there.
_MET = 0.9
_N_AFRESH = 3

_Run: TypeAlias = Callable[[list[Factors], Callable[[Factors], bool] | None], Refined]


def chosen_start(problem: Problem, starts: Starts, search: Search) -> tuple[list[Factors], Guide]:
    """Models to refine, in the original modes, and what is known of them."""
    data = problem.data
    with starts.data.context.activated():
        heats = search.heats()
    is_dear = math.prod(data.shape) >= LARGE_TENSOR or not data.source.in_memory
    guide = Guide(0 if is_small(data.shape) else _N_GUIDED, starts.compressed.sketch)
    if search.is_solved:
        guide = Guide(1, is_settled=True)
    elif not (data.masked or is_cheap(len(data.shape), problem.rank)):
        guide = Guide(is_in_reach=False)
    if (
        data.masked
        or not guide.is_in_reach
        or (search.is_solved and (search.has_settled or not is_dear))
    ):
        return list(map(starts.lifted, heats[0])), guide
    with problem.monitor.stage("converge") as stage:
        if is_dear:
            end = _on_compression(problem, starts, heats, search)
        else:
            lifted = [list(map(starts.lifted, heat)) for heat in heats]
            end = _winner(
                _runner(problem, data, guide, 0.0),
                lifted,
                lambda: list(map(starts.lifted, search.afresh())),
            )
        stage.error = end.error
    distance = end.distance if end.converged and not is_dear else math.inf
    is_in_reach = end.finding != "out of reach"
    return [end.factors], guide._replace(
        is_settled=end.converged, is_in_reach=is_in_reach, distance=distance
    )


def _on_compression(
    problem: Problem, starts: Starts, heats: list[list[Factors]], search: Search
) -> Refined:
    """A degenerate winner is followed here, where that is cheap."""
    run = _runner(problem, starts.data, Guide(), starts.lost)
    with starts.data.context.activated():
        end = _winner(run, heats, search.afresh)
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


def _winner(run: _Run, heats: list[list[Factors]], afresh: Callable[[], list[Factors]]) -> Refined:
    """A model is set aside once it is degenerate, and then wins only by a worthwhile margin."""
    ends = [run(heats[0], is_degenerate)]
    others: Iterable[list[Factors]] = heats[1:]
    if ends[0].reason == "strayed":
        # The other finalists descend from the same model, and would mostly go its way.
        others = (afresh() for _ in range(_N_AFRESH))
    elif ends[0].errors[1] <= (1 + WORTHWHILE) * ends[0].error:
        # The first had little left to gain, so the pool's ranking was sound.
        others = []

    def met(model: Factors) -> Refined | None:
        return next((end for end in ends if agreement(model, end.factors).min() > _MET), None)

    for heat in others:
        end = run(heat, lambda model: is_degenerate(model) or bool(met(model)))
        known = met(end.factors)
        ends += [] if known else [end]
        best = min(ends, key=_handicapped)
        if best.converged and (known is best or ends[0].reason == "strayed"):
            break
    return min(ends, key=_handicapped)


def _handicapped(end: Refined) -> float:
    return end.objective * (1 + WORTHWHILE * (end.reason == "strayed"))
