"""Choose how to fit, once, from what is known before any model is.

Every size threshold of a fit is here. docs/method.md has the same choices as a table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .._base.budget import Costs
from .._base.modes import Modes, Sides, group_sizes
from .._data.layout import compressed_shape, is_small, sketch_width
from .._optimize.curvature import affords_pairs
from .._optimize.newton_als import NEGLIGIBLE, Curvature
from .._optimize.updates import Rules
from .costs import CALL, Work, tensorly_call
from .schedule import Schedule

MAX_SOLVED_RANK = 24
"""Up to this, the gaps are never imputed for the sake of speed."""
# A sweep that solves for each row gains about as much as this many that impute.
_SOLVING_IS_WORTH = 3
# Imputing slows each row by its observed share, so it would leave a thin slice far behind.
_LEAST_EVENNESS = 0.5
# Nobody waits for less than this, and a small tensor's search and Newton steps may need it.
_LEAST_BUDGET = 20_000 * CALL
# Newton steps are worth starting on if the budget pays for this many.
_N_STEPS = 12
# With this share of the budget, sweeps alone end below `parafac`'s error.
_SWEEPS_SHARE = 1 / 2
ROUND = 3
"""Momentum makes single sweeps erratic, so a search judges progress over this many."""
STRIDE = 1.3
"""Overshooting each update crosses swamps sooner, though it slows the last digits of an easy fit.
Under full momentum, 4/3 or more would be unstable."""
# Beyond this cost for each unit of `n_iter_max`, a factorisation is too slow for any tensor.
_MAX_FACTORISATION = 100 * CALL
# Entries that temporary arrays may have, if that is more than an eighth of the tensor.
_ROW_WORKSPACE, _POOL_WORKSPACE = 2**24, 2**21
_POOL_SIZE, _MAX_ROUNDS = 6, 40
# Above this rank, real data have countless minima of nearly the same error.
_HIGH_RANK = 24
# From here on, a longer search costs little beside the passes.
_LARGE_TENSOR = 10**7
# Up to this many entries times rank², masked sweeps are cheap enough to search with.
_SEARCHABLE = 2**22
# From this share on, a filled tensor serves a search as well.
_MOSTLY_OBSERVED = 0.75
# Up to this many entries in a slice for each row of a sketch, the sketch is a burden.
_NARROW = 4


class Mask(NamedTuple):
    mean_weight: float = 1.0
    is_weighted: bool = False
    evenness: float = 1.0
    """The weight of the thinnest slice over its mode's mean. It matters at high ranks alone."""


class Storage(NamedTuple):
    sides: Sides
    in_memory: bool = True
    is_dask: bool = False


@dataclass(frozen=True)
class Route:
    start: Literal["given", "exact", "tall", "search"]
    """Where "exact" or "tall" fails on the values, the search takes over."""
    search_on: Literal["core", "sketch", "observed"]
    pool_size: int
    n_rounds: int
    """Of a search where the spectrum shows no rank. With none, one start descends by sweeps."""
    search_share: float
    """Of the budget that is left."""
    hessian: Curvature
    passes_are_expensive: bool
    converges_first: bool
    """Whether the penalty is chosen and the model settled before the user's sweeps."""
    checks_cancellation: bool
    checks_gaps: bool
    stride: float
    """Of the sweeps before the user's own."""
    flat: float
    """Where Newton steps fail, the share of the objective that is worth a sweep."""
    budget: float
    costs: Costs
    work: Work
    search_work: Work
    max_rounds: int = _MAX_ROUNDS


def choose_route(
    shape: Modes, rank: int, mask: Mask, rules: Rules, storage: Storage, schedule: Schedule
) -> Route:
    n_constrained, n_entries = sum(map(bool, rules.constraints)), math.prod(shape)
    work = _with_gaps(Work(shape, storage.sides, rank, n_entries, n_constrained), mask)
    n_free = len(shape) - len(rules.fixed)
    n_iterations = schedule.n_iter_max or Schedule.n_iter_max
    budget = max(tensorly_call(work, n_iterations), _LEAST_BUDGET)
    costs = _affordable(work, budget, n_iterations)
    sweeps_only = not costs.uniform.can_factorise
    search_share = 1 / 2 if sweeps_only else max(1 / 4, 1 - mask.mean_weight)
    search_on, search_work = _search(work, mask, storage, search_share * budget)
    pool_size, n_rounds = _pool_size(search_work, n_entries), _n_rounds(work, search_on)
    if sweeps_only:
        budget = _for_sweeps(work, budget, n_iterations)
        pool_cost = ROUND * n_rounds * search_work.sweep(pool_size)
        n_rounds *= rank <= _HIGH_RANK or pool_cost <= budget / 4
    return Route(
        start=_start(work, mask, rules, storage, schedule),
        search_on=search_on,
        pool_size=pool_size,
        n_rounds=n_rounds,
        search_share=search_share,
        hessian=_hessian(work, mask),
        passes_are_expensive=not is_small(shape),
        converges_first=not schedule.is_warm and (is_small(shape) or sweeps_only),
        checks_cancellation=schedule.stabilize and not schedule.is_warm and _can_cancel(rules),
        # One free factor is a linear problem, which has nowhere to diverge to.
        checks_gaps=schedule.stabilize and mask.mean_weight < 1 and n_free > 1,
        stride=STRIDE if sweeps_only else 1.0,
        flat=NEGLIGIBLE * min(Schedule.n_iter_max / n_iterations, 1.0),
        budget=budget,
        costs=costs,
        work=work,
        search_work=search_work,
    )


def _with_gaps(work: Work, mask: Mask) -> Work:
    """Solve for each row from its observed entries, unless imputing the others is far cheaper."""
    if mask.mean_weight == 1:
        return work
    solved, imputed = work._replace(solves_rows=True), work._replace(imputes=True)
    workspace = work.rank**2 * max(group_sizes(work.shape, work.sides))
    if workspace > max(_ROW_WORKSPACE, work.n_stored // 8):
        return imputed
    is_cheap = work.rank <= MAX_SOLVED_RANK or solved.sweep() < _SOLVING_IS_WORTH * imputed.sweep()
    return solved if is_cheap or mask.evenness < _LEAST_EVENNESS else imputed


def _affordable(work: Work, budget: float, n_iterations: int) -> Costs:
    costs = work.newton()
    is_slow = costs.uniform.factorisation > _MAX_FACTORISATION * max(
        n_iterations, Schedule.n_iter_max
    )
    if not is_slow and _N_STEPS * (costs.uniform.usual + costs.sweep) <= budget:
        return costs
    masked = costs.masked and costs.masked._replace(factorisation=math.inf)
    return Costs(costs.sweep, costs.uniform._replace(factorisation=math.inf), masked)


def _for_sweeps(work: Work, budget: float, n_iterations: int) -> float:
    """Sweeps alone will not settle a hard fit, and soon gain little."""
    own = work.compression() + n_iterations * work.sweep()
    return max(min(_SWEEPS_SHARE * budget, own), _LEAST_BUDGET)


def _start(
    work: Work, mask: Mask, rules: Rules, storage: Storage, schedule: Schedule
) -> Literal["given", "exact", "tall", "search"]:
    if schedule.is_warm:
        return "given"
    shape = work.shape
    if rules.fixed or not rules.is_smooth:
        return "search"
    # For a matrix of full rank, the SVD is exact too, and says more.
    n_fibres = math.prod(shape) // max(shape) + (len(shape) == 2)
    if work.rank >= n_fibres and not (rules.ridge or mask.is_weighted):
        return "exact"
    long, *others = max(storage.sides, key=lambda side: math.prod(shape[m] for m in side))
    slice_size = math.prod(shape) // shape[long]
    is_tall = slice_size <= _NARROW * sketch_width(work.rank) and shape[long] >= slice_size**2
    is_barred = others or rules.constraints[long] or storage.is_dask or work.imputes
    return "tall" if is_tall and not (is_barred or is_small(shape)) else "search"


def _search(
    work: Work, mask: Mask, storage: Storage, budget: float
) -> tuple[Literal["core", "sketch", "observed"], Work]:
    """Constraints speak of the original modes, which the sketch keeps and the core does not."""
    is_cheap = storage.in_memory and work.n_stored * work.rank**2 <= _SEARCHABLE
    is_cheap &= _MAX_ROUNDS * work.sweep(_POOL_SIZE) <= budget
    if is_cheap and mask.mean_weight < _MOSTLY_OBSERVED:
        where: Literal["core", "sketch", "observed"] = "observed"
    else:
        where = "sketch" if work.n_constrained else "core"
    shape = work.shape if work.n_constrained else compressed_shape(work.shape, work.rank)
    factored = 2 * sketch_width(work.rank) * sum(group_sizes(shape, work.sides))
    return where, Work(
        shape, work.sides, work.rank, min(math.prod(shape), factored), work.n_constrained
    )


def _pool_size(work: Work, n_entries: int) -> int:
    model = work.rank * (sum(group_sizes(work.shape, work.sides)) + work.rank * len(work.shape))
    return min(max(max(_POOL_WORKSPACE, n_entries // 8) // model, _POOL_SIZE // 2), _POOL_SIZE)


def _n_rounds(work: Work, search_on: str) -> int:
    """Local minima multiply with the rank, and more so under constraints and gaps."""
    if search_on != "core":
        return _MAX_ROUNDS if search_on == "observed" else min(4 * work.rank, _MAX_ROUNDS)
    doubles = work.n_stored >= _LARGE_TENSOR
    return min(work.rank + 4, _MAX_ROUNDS // 3) * (1 + doubles)


def _hessian(work: Work, mask: Mask) -> Curvature:
    if work.imputes and mask.evenness < _LEAST_EVENNESS:
        # A step that took the weights for even would call a thin slice settled too soon.
        return "none"
    # A sketch says little of the observed residual.
    if mask.mean_weight == 1 and not is_small(work.shape):
        return "sketch"
    return "pairs" if affords_pairs(work.shape, work.rank, work.n_stored) else "last sweep"


def _can_cancel(rules: Rules) -> bool:
    """The components of a matrix are arbitrary, and a user's own ridge already bounds them."""
    constraints = rules.constraints
    is_barred = all(one and one.is_nonnegative for one in constraints) or any(
        one and one.couples_rows for one in constraints
    )
    return len(constraints) > 2 and not (is_barred or rules.is_penalised)
