"""Take the search's finalists to their minima, and choose one.

The compressed tensor's minima are not quite the user's, so this runs on the user's tensor unless
passes are dear. In a swamp, the pool cannot tell neighbouring basins apart. So if the best model
moves far or diverges, the next get their turn, until two meet in the best minimum.
"""

from __future__ import annotations

import math

from .._base.linalg import Factors
from .._base.models import is_degenerate
from .._data.layout import is_small
from .._data.unfolding import Unfolding
from .._optimize.approach import Guide
from .._optimize.updates import Rules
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


def chosen_start(problem: Problem, starts: Starts, search: Search) -> tuple[list[Factors], Guide]:
    """Models to refine, in the original modes, and what is known of them."""
    data, sketch = problem.data, starts.compressed.sketch
    with starts.data.context.activated():
        heats = search.heats()
    lifted = [[starts.lifted(model) for model in heat] for heat in heats]
    is_dear = math.prod(data.shape) >= _LARGE_TENSOR or not data.source.in_memory
    guide = Guide(0 if is_small(data.shape) else _N_GUIDED, sketch)
    if search.is_solved:
        guide = Guide(1, is_settled=True)
    if data.masked or (search.is_solved and (search.has_settled or not is_dear)):
        return lifted[0], guide
    with problem.monitor.stage("converge") as stage:
        if is_dear:
            end = _winner_on_compression(starts.data, heats, problem.start_rules)
            model, stage.error = starts.lifted(end.factors), math.sqrt(starts.lost + end.error**2)
        else:
            end = _winner(data, lifted, problem.start_rules, guide)
            model, stage.error = end.factors, end.error
            guide = guide._replace(distance=end.distance if end.converged else math.inf)
    return [model], guide._replace(
        is_settled=end.converged, is_in_reach=end.finding != "out of reach"
    )


def _winner(data: Unfolding, heats: list[list[Factors]], rules: Rules, guide: Guide) -> Refined:
    """A model is set aside once it is degenerate, and then wins only by a worthwhile margin."""
    best = None
    for heat in heats:
        end = Refinement(data, _SCHEDULE).run(heat, rules, guide, is_degenerate)
        if best is None:
            # If the first had little left to gain, the pool's ranking was sound.
            is_sure = end.reason != "strayed" and end.errors[1] < (1 + WORTHWHILE) * end.error
        else:
            is_sure = end.converged and abs(end.objective / best.objective - 1) < NEGLIGIBLE
        best = min(best or end, end, key=_handicapped)
        if is_sure:
            break
    assert best is not None
    return best


def _handicapped(end: Refined) -> float:
    return end.objective * (1 + WORTHWHILE * (end.reason == "strayed"))


def _winner_on_compression(data: Unfolding, heats: list[list[Factors]], rules: Rules) -> Refined:
    """A degenerate winner is followed here, where that is cheap."""
    with data.context.activated():
        end = _winner(data, heats, rules, Guide())
        if end.reason == "strayed":
            return Refinement(data, _SCHEDULE).run([end.factors], rules, Guide())
    return end
