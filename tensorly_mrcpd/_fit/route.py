"""Choose how to fit, once, from what is known before any model is.

The size thresholds of a fit are here and in `budgeting`. docs/method.md has them as a table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from .._base.budget import Costs
from .._base.modes import Modes, Sides, group_sizes, is_matrix
from .._data.operators.layout import compressed_shape, corrected_shape, is_small, sketch_width
from .._solvers.curvature import affords_pairs
from .._solvers.kernel import suits_kernel
from .._solvers.local_models import Curvature
from .._solvers.updates import Rules
from .budgeting import SWEEPS_SHARE, means_for
from .costs import Work
from .schedule import DEFAULTS, Schedule

HIGH_RANK = 24
"""Above this, real data have countless minima of nearly one error, and rows are costly to solve."""
ROUND = 3
"""Momentum makes single sweeps erratic, so a search judges progress over this many."""
MAX_ROUNDS = 40
"""By then, a pool has found what it will."""
STRIDE = 1.3
"""Overshooting each update crosses swamps sooner. Under full momentum, 4/3 would be unstable."""

# Settling a model takes about three times the work of finding its basin.
_SEARCH_SHARE = 1 / 4

# A large tensor converges on cores if their sweeps are this many times as quick.
_CORE_SPEED_UP = 2
# A sweep that solves for each row gains about as much as this many that impute.
_SOLVING_IS_WORTH = 3
# Imputing slows each row by its observed share, so it would leave a thin slice far behind.
_LEAST_EVENNESS = 0.5
# Up to this many entries times rank², masked sweeps are cheap enough to search with.
_SEARCHABLE = 2**22
# From this share on, a filled tensor serves a search as well.
_MOSTLY_OBSERVED = 0.75

# Entries that temporary arrays may have, if that is more than an eighth of the tensor.
_ROW_WORKSPACE, _POOL_WORKSPACE = 2**24, 2**21
# With fewer starts, some fits of real data end in a poorer minimum than `parafac`'s.
_POOL_SIZE = 6
# A search spends this share of what compiled sweeps gain on more of them, up to so many times.
_REINVESTED, _MOST_WIDENED = 1 / 2, 5
# From here on, a longer search costs little beside the passes.
_LARGE_TENSOR = 10**7
# Up to this many entries in a slice for each row of a sketch, the sketch is a burden.
_NARROW = 4


Way: TypeAlias = Literal["given", "exact", "tall", "rough", "search"]


class Mask(NamedTuple):
    mean_weight: float = 1.0
    is_weighted: bool = False
    constant: Modes = ()
    """The modes along which it is constant."""
    evenness: float = 1.0
    """The weight of the thinnest slice over its mode's mean. See `needs_evenness`."""


class Storage(NamedTuple):
    sides: Sides
    in_memory: bool = True
    is_dask: bool = False
    is_resident: bool = False
    """Whether it is real, and lies whole in the host's memory."""
    is_complex: bool = False


class Search(NamedTuple):
    on: Literal["core", "sketch", "observed"]
    pool_size: int
    n_sweeps: int
    """Of each place in the pool, unless the rank shows. With none, one start descends alone."""
    share: float
    """Of the budget that is left."""
    work: Work
    """Of the compressed tensor."""


@dataclass(frozen=True)
class Route:
    start: Way
    """Where a special way does not suit the values or the method, the search takes over."""
    search: Search
    curvature: Curvature
    passes_are_expensive: bool
    converges_first: bool
    """Whether the penalty is chosen and the model settled before the user's sweeps."""
    checks_cancellation: bool
    checks_gaps: bool
    stride: float
    """Of the sweeps before the user's own."""
    budget: float
    costs: Costs
    core_costs: Costs | None
    """Of the cores on which the fit converges, unless it does so on the tensor itself."""
    core_curvature: Curvature
    work: Work


def choose_route(
    shape: Modes, rank: int, mask: Mask, rules: Rules, storage: Storage, schedule: Schedule
) -> Route:
    # Compiled sweeps change the plan only before the user's own, and so under the search's rules.
    swept_by, is_cold = rules.for_search(), not schedule.is_warm
    work = Work(shape, storage.sides, rank, math.prod(shape), sum(map(bool, rules.constraints)))
    is_suited = suits_kernel(shape, work.n_stored, rank, mask.mean_weight < 1, swept_by)
    work = _with_gaps(
        work._replace(is_compiled=is_cold and is_suited and storage.is_resident), mask
    )
    core = _corrected(work, mask, swept_by, storage) if is_cold else None
    # With no iterations, the user asks for the start that the default would have.
    n_iterations = schedule.n_iter_max or DEFAULTS.n_iter_max
    budget, costs, core_costs = means_for(work, core, swept_by, n_iterations)
    search = _search(work, mask, swept_by, storage, budget, costs.can_settle, schedule)
    # After a pool's search, a large tensor's sweeps have little of the way left.
    has_far_to_go = not costs.can_settle and (is_small(shape) or not search.n_sweeps)
    n_free = len(shape) - len(rules.fixed)
    return Route(
        start=_start(work, mask, rules, storage, schedule),
        search=search,
        curvature=_curvature(work, mask),
        passes_are_expensive=not is_small(shape),
        converges_first=is_cold and not schedule.is_rough,
        checks_cancellation=is_cold and schedule.stabilize and _can_cancel(shape, rules),
        # One free factor is a linear problem, which has nowhere to diverge to.
        checks_gaps=schedule.stabilize and mask.mean_weight < 1 and n_free > 1,
        stride=STRIDE if has_far_to_go or work.is_compiled else 1.0,
        budget=budget,
        costs=costs,
        core_costs=core_costs,
        core_curvature=_curvature(core, Mask()) if core else "none",
        work=work,
    )


def needs_evenness(shape: Modes, rank: int) -> bool:
    """Whether a masked fit may have to treat its gaps as evenly spread. Measuring takes a pass."""
    return rank > HIGH_RANK or not affords_pairs(shape, rank**2, math.prod(shape))


def _with_gaps(work: Work, mask: Mask) -> Work:
    """Solve for each row from its observed entries, unless imputing the others is far cheaper."""
    if mask.mean_weight == 1:
        return work
    exceptions = 1.0 if mask.is_weighted else min(mask.mean_weight, 1 - mask.mean_weight)
    solved = work._replace(solves_rows=True, constant=mask.constant, exceptions=exceptions)
    imputed = work._replace(imputes=True, is_compiled=False)
    workspace = work.rank**2 * max(group_sizes(solved.of_mask.shape, work.sides))
    if workspace > max(_ROW_WORKSPACE, work.n_stored // 8):
        return imputed
    is_cheap = solved.array_sweep() < _SOLVING_IS_WORTH * imputed.sweep()
    is_cheap |= work.rank <= HIGH_RANK or solved.sweep() < imputed.sweep()
    return solved if is_cheap or mask.evenness < _LEAST_EVENNESS else imputed


def _start(work: Work, mask: Mask, rules: Rules, storage: Storage, schedule: Schedule) -> Way:
    if schedule.is_warm:
        return "given"
    shape = work.shape
    if rules.fixed or not rules.is_smooth:
        return "search"
    # For a matrix of full rank, the SVD is exact too, and says more.
    n_fibres = math.prod(shape) // max(shape) + is_matrix(shape)
    if work.rank >= n_fibres and not (rules.ridge or mask.is_weighted):
        return "exact"
    if schedule.is_rough and work.is_compiled:
        return "rough"
    long, *others = max(storage.sides, key=lambda side: math.prod(shape[m] for m in side))
    slice_size = math.prod(shape) // shape[long]
    is_tall = slice_size <= _NARROW * sketch_width(work.rank) and shape[long] >= slice_size**2
    is_barred = others or rules.constraints[long] or storage.is_dask or work.imputes
    return "tall" if is_tall and not (is_barred or is_small(shape)) else "search"


def _search(
    work: Work,
    mask: Mask,
    rules: Rules,
    storage: Storage,
    budget: float,
    can_settle: bool,
    schedule: Schedule,
) -> Search:
    share = max(_SEARCH_SHARE, 1 - mask.mean_weight) if can_settle else SWEEPS_SHARE
    small = _compressed(work, rules, storage)
    size = _POOL_SIZE // 2 if schedule.is_rough else _pool_size(small, work.n_stored)
    n_rounds = math.ceil(schedule.brevity * min(int(schedule.effort * _n_rounds(work)), MAX_ROUNDS))
    is_sparse = mask.mean_weight < _MOSTLY_OBSERVED and storage.in_memory
    if is_sparse and not schedule.is_rough and _can_search(work, size, share * budget):
        return Search("observed", size, sweeps_in(MAX_ROUNDS, work), share, small)
    pool_cost = ROUND * n_rounds * small.array_sweep(size)
    if work.rank > HIGH_RANK and pool_cost > _SEARCH_SHARE * budget:
        n_rounds = 0
    on: Literal["core", "sketch"] = "sketch" if work.n_constrained else "core"
    return Search(on, size, sweeps_in(n_rounds, small), share * schedule.brevity, small)


def sweeps_in(n_rounds: int, work: Work) -> int:
    gain = work.array_sweep(_POOL_SIZE) / work.sweep(_POOL_SIZE)
    return ROUND * round(n_rounds * min(max(_REINVESTED * gain, 1), _MOST_WIDENED))


def _can_search(work: Work, pool_size: int, budget: float) -> bool:
    """Whether a pool can afford to descend on the observed entries themselves."""
    n_sweeps = MAX_ROUNDS * (ROUND if work.is_compiled else 1)
    is_cheap = work.n_stored * work.rank**2 <= _SEARCHABLE
    return is_cheap and n_sweeps * work.sweep(pool_size) <= budget


def _compressed(work: Work, rules: Rules, storage: Storage) -> Work:
    """Constraints speak of the original modes, which the sketch keeps and the core does not."""
    shape = work.shape if work.n_constrained else compressed_shape(work.shape, work.rank)
    return _core(work, shape, 2 * sketch_width(work.rank), rules, storage)


def _corrected(work: Work, mask: Mask, rules: Rules, storage: Storage) -> Work | None:
    """The core to converge on, if that pays. Over a small tensor, many passes are quicker."""
    shape = corrected_shape(work.shape, work.rank, rules.whole_modes)
    core = _core(work, shape, 2 * (sketch_width(work.rank) + work.rank), rules, storage)
    is_cheap = _CORE_SPEED_UP * core.sweep() <= work.sweep() and not is_small(work.shape)
    # Neither a core nor an imputing sweep would show that a thin slice lags.
    hides_lag = work.imputes and mask.evenness < _LEAST_EVENNESS
    return core if is_cheap and rules.is_smooth and not hides_lag else None


def _core(work: Work, shape: Modes, width: int, rules: Rules, storage: Storage) -> Work:
    """One whose unfolding has a rank of ``width``."""
    n_stored = min(math.prod(shape), width * sum(group_sizes(shape, work.sides)))
    is_compiled = suits_kernel(shape, n_stored, work.rank, False, rules) and not storage.is_complex
    return Work(shape, work.sides, work.rank, n_stored, work.n_constrained, is_compiled=is_compiled)


def _pool_size(work: Work, n_entries: int) -> int:
    model = work.rank * (sum(group_sizes(work.shape, work.sides)) + work.rank * len(work.shape))
    return min(max(max(_POOL_WORKSPACE, n_entries // 8) // model, _POOL_SIZE // 2), _POOL_SIZE)


def _n_rounds(work: Work) -> int:
    """Local minima multiply with the rank, and more so under constraints."""
    if work.n_constrained:
        return 4 * work.rank
    return min(work.rank + 4, MAX_ROUNDS // 3) * (1 + (work.n_stored >= _LARGE_TENSOR))


def _curvature(work: Work, mask: Mask) -> Curvature:
    if mask.evenness < _LEAST_EVENNESS and not work.newton().masked:
        # A step that took the weights for even would crawl, and call a thin slice settled too soon.
        return "none"
    return "newton" if affords_pairs(work.shape, work.rank, work.n_stored) else "gauss-newton"


def _can_cancel(shape: Modes, rules: Rules) -> bool:
    """The components of a matrix are arbitrary, and a lasso asks for its own objective."""
    constraints = rules.constraints
    is_barred = all(one and one.is_nonnegative for one in constraints) or any(
        one and one.couples_rows for one in constraints
    )
    return not (is_matrix(shape) or is_barred or any(rules.lassos))
