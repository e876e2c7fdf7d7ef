"""Starting points for a search on the compressed tensor."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from ._backend import fused
from ._compress import StandIn
from ._constraints import accommodated, made_feasible, projected
from ._linalg import Factors, balanced, unit_rows
from ._mode_reduction import ModeReduction, Projected, projection_loss
from ._modes import Groups
from ._monitor import Monitor
from ._options import Options
from ._unfolding import Unfolding

POOR_PROJECTION_FIT = 0.9


class Starts:
    """Makes models of `arena`, the tensor on which the search runs.

    By default that is the core, unless there are constraints: they speak of the original
    modes, so the search then runs on the sketch, whose modes are whole.
    """

    def __init__(
        self,
        data: Unfolding,
        stand_in: StandIn,
        groupings: Sequence[Groups],
        options: Options,
        monitor: Monitor,
        arena: Unfolding | None = None,
    ) -> None:
        self.stand_in = stand_in
        self.reductions: list[Projected] = []
        """Each mode reduction so far, with its errors as they are on the user's tensor."""
        self._data, self._options, self._monitor = data, options, monitor
        self._constrained = any(options.constraints)
        self._groupings = itertools.cycle(groupings)
        self._n_groupings = len(groupings)
        self._groups = next(self._groupings)
        self.arena = arena or (stand_in.sketch if self._constrained else stand_in.core)
        self._is_on_core = self.arena is stand_in.core
        self.lost = 0.0 if arena else max(stand_in.energy - self.arena.energy, 0.0)

    def lifted(self, factors: Factors) -> Factors:
        return self.stand_in.lifted(factors) if self._is_on_core else factors

    def lowered(self, factors: Factors) -> Factors:
        return self.stand_in.lowered(factors) if self._is_on_core else factors

    def by_mode_reduction(self) -> Factors:
        """The paper's algorithm. After a poor projection, it tries the next grouping."""
        if len(self.arena.shape) == 2:
            return self.random() if self._options.random_init else self.by_svd()
        if self._projected_poorly():
            self._groups = next(self._groupings)
        result = self._of_stand_in() if self._options.reduces_stand_in else self._of_original()
        self.reductions.append(result)
        return result.factors

    def by_svd(self) -> Factors:
        """`parafac`'s own start, so that the basin it would find is among those searched."""
        rank, context = self._options.rank, self.arena.context
        factors = []
        for size in self.stand_in.core.shape:
            spare = self._options.rng.random((max(rank - size, 0), size))
            factors.append(context.from_host(np.concatenate([np.eye(size)[:rank], spare])))
        return self._from_directions(factors)

    def random(self) -> Factors:
        return self.random_rows((self._options.rank,))

    def random_rows(self, counts: tuple[int, ...]) -> Factors:
        """Random components: ``(rank,)`` for a model, or ``(starts, rank)`` for a batch."""
        context, rng = self.arena.context, self._options.rng
        rows = [context.normal(rng, (*counts, size)) for size in self.stand_in.core.shape]
        return self._from_directions(rows)

    def extended(self, factors: Factors) -> Factors:
        """Fill a model of lower rank up with random components."""
        fresh = self.random_rows((self._options.rank - factors[0].shape[0],))
        return [tl.concatenate(pair) for pair in zip(factors, fresh, strict=True)]

    def assorted(self, count: int) -> list[Factors]:
        """Starts to follow a first by mode reduction; another grouping if that projected poorly."""
        makers = [] if self._options.random_init else [self.by_svd]
        if self._projected_poorly() and self._n_groupings > 1:
            makers.append(self.by_mode_reduction)
        return [make() for make in (makers + [self.random] * count)[:count]]

    def _projected_poorly(self) -> bool:
        return bool(self.reductions) and self.reductions[-1].projection_fit < POOR_PROJECTION_FIT

    def _from_directions(self, factors: Factors) -> Factors:
        """Components so small that the first updates of a constrained sweep do not zero them."""
        factors = self._from_core(
            _with_length(factors, (0.1 / self._options.rank) ** (1 / len(factors)))
        )
        constraints = self._options.constraints
        return made_feasible(factors, constraints)

    def _from_core(self, factors: Factors) -> Factors:
        return factors if self._is_on_core else self.stand_in.lifted(factors)

    def _of_stand_in(self) -> Projected:
        stand_in, core = self.stand_in, self.stand_in.core
        shrinking = self._options.shrinking(core.shape, self._groups)
        reduce = ModeReduction(self._options, self._monitor, stand_in.lost)
        result = reduce(core, self._groups, shrinking, (None,) * len(core.shape))
        free = self._from_core(balanced(result.factors))
        factors, bound = free, result.error_bound
        if self._constrained:
            free = accommodated(free, self._options.constraints)
            factors = projected(free, self._options.constraints)
            bound += projection_loss(free, factors)[1]
        return result._replace(
            factors=factors,
            reduced_error=math.sqrt(stand_in.lost + result.reduced_error**2),
            error_bound=stand_in.error_bound(bound),
        )

    def _of_original(self) -> Projected:
        options, data = self._options, self._data
        shrinking = options.shrinking(data.shape, self._groups)
        reduce = ModeReduction(options, self._monitor)
        result = reduce(data, self._groups, shrinking, options.constraints)
        factors = self.lowered(result.factors)
        # The search lowers the error on the stand-in, so that is the one to carry over.
        bound = max(result.error_bound, self.stand_in.error_bound(self.arena.error_of(factors)))
        return result._replace(factors=factors, error_bound=bound)


@fused()
def _with_length(factors: Factors, length: float) -> Factors:
    return [unit_rows(factor) * length for factor in factors]
