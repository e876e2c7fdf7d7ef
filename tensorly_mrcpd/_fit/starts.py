"""Ways to make a start: from the user's model, by mode reduction, by SVD and at random."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.linalg import Factors, balanced, gram, product, unit_rows
from .._base.modes import Groups
from .._data.inputs.given_models import WarmStart
from .._data.operators.compression import Compressed, compress
from .._data.operators.layout import is_small
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import Unfolding
from .._reduction.algorithm import Projected, projection_loss
from .._reduction.method import Method
from .._reduction.plan import Plan, Planner
from .._solvers.feasible import accommodated, made_feasible, projected, within_radii
from .._solvers.newton_als import Hints
from .minimum import Flaw, Model, Ridge
from .problem import Problem
from .rivals import Rivals

POOR_PROJECTION_FIT = 0.9
"""Below this, the groups' merged factors are far from Khatri-Rao products."""
# Redrawing one component at a time would miss minima that differ in two.
_ALSO_RENEWED = 0.2


class Start(NamedTuple):
    """A model to refine, how it was found, and what is known of it."""

    factors: Factors
    plan: Plan
    reduction: Projected | None = None
    compressed: Compressed | None = None
    hints: Hints = Hints()
    ridge: Ridge = Ridge()
    own_flaws: tuple[Flaw, ...] = ()
    """Those that, if it has them, are known to be the data's own."""
    is_complete: bool = False
    """Whether the gaps acted as white noise, and every component stood out of it."""
    rivals: Rivals | None = None

    @property
    def model(self) -> Model:
        return Model(self.factors, self.ridge, self.hints)

    def as_easy(self) -> Start:
        """For a model that needs no more than a step. However it cancels, the data do so too."""
        return self._replace(hints=self.hints._replace(is_easy=True), own_flaws=("cancellation",))


def compressed_and_planned(
    problem: Problem, data: Streamed, groups: Groups | None
) -> tuple[Compressed, Planner]:
    with problem.monitor.stage("compress") as stage:
        compressed = compress(data, problem.rank, problem.rng)
        stage.error = math.sqrt(compressed.lost)
    with problem.monitor.stage("plan"):
        return compressed, Planner.of_data(compressed, problem.rank, groups, data.source.mode_names)


def without_reduction(problem: Problem, compressed: Compressed) -> Factors:
    """The model of a zero tensor or of a matrix, where there is nothing to reduce."""
    if not compressed.energy:
        return [problem.data.context.zeros((problem.rank, size)) for size in problem.data.shape]
    return made_feasible(problem.tidied(compressed.truncated(problem.rank)), problem.constraints)


def warm_start(problem: Problem, method: Method, given: WarmStart) -> Start:
    data, fixed = problem.data, problem.given_rules.fixed
    factors = [factor / data.unit for factor in given.rows]
    if given.weights is not None:
        factors[0] = factors[0] * given.weights[:, None]
    if not data.energy and problem.schedule.n_iter_max:
        factors = [f if mode in fixed else f * 0 for mode, f in enumerate(factors)]
    constraints = tuple(None if m in fixed else one for m, one in enumerate(problem.constraints))
    factors = within_radii(factors, constraints, fixed)
    factors = (projected if fixed else made_feasible)(factors, constraints)
    return Start(factors, plan_of_shape(problem, method))


def plan_of_shape(problem: Problem, method: Method) -> Plan:
    data, names = problem.data, problem.data.source.mode_names
    return Planner.of_shape(data.shape, problem.rank, data.sides, method.groups, names).plan(method)


def small_length(rank: int, n_modes: int) -> float:
    """Of a start's vectors: so small that the first updates under a constraint do not zero them."""
    return float((0.1 / rank) ** (1 / n_modes))


class Starts:
    """Makes models of `data`, the tensor on which the search runs.

    By default that is the core, unless there are constraints: they speak of the original
    modes, so the search then runs on the sketch, whose modes are whole.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        original: Unfolding,
        compressed: Compressed,
        groupings: Sequence[Groups],
        is_direct: bool = False,
    ) -> None:
        self.compressed = compressed
        self.reductions: list[Projected] = []
        """Each mode reduction so far, with its errors as they are on the user's tensor."""
        self._problem, self._method, self._original = problem, method, original
        self._constraints = problem.start_rules.constraints
        self._constrained = any(self._constraints)
        self._groupings = itertools.cycle(groupings)
        self._n_groupings = len(groupings)
        self._groups = next(self._groupings)
        complete = compressed.sketch if self._constrained else compressed.core
        self.data = problem.data if is_direct else complete
        self._is_on_core = self.data is compressed.core
        kept = compressed.core_energy if self._is_on_core else self.data.energy
        self.lost = 0.0 if is_direct else max(compressed.energy - kept, 0.0)

    def overall(self, squared_error: float) -> float:
        """About what a model's error would be on the user's tensor."""
        return math.sqrt(self.lost + squared_error)

    def lifted(self, factors: Factors) -> Factors:
        return self.compressed.lifted(factors) if self._is_on_core else factors

    def lowered(self, factors: Factors) -> Factors:
        return self.compressed.lowered(factors) if self._is_on_core else factors

    def by_mode_reduction(self) -> Factors:
        """The paper's algorithm. After a poor projection, it tries the next grouping."""
        if self._method.skips_reduction(self._original.shape):
            return self.random() if self._method.random_init else self.by_svd()
        if self._projected_poorly():
            self._groups = next(self._groupings)
        result = self._of_core() if self._method.starts_from_core else self._of_original()
        self.reductions.append(result)
        return result.factors

    def by_svd(self) -> Factors:
        """`parafac`'s own start, so that the basin it would find is among those searched."""
        rank, context = self._problem.rank, self.compressed.core.context
        factors = []
        for size in self.compressed.core.shape:
            spare = self._problem.rng.random((max(rank - size, 0), size))
            factors.append(context.cast(np.concatenate([np.eye(size)[:rank], spare])))
        return self._from_directions(factors)

    def random(self) -> Factors:
        return self.random_rows((self._problem.rank,))

    def random_rows(self, counts: tuple[int, ...]) -> Factors:
        """Random components: ``(rank,)`` for a model, or ``(starts, rank)`` for a batch."""
        context, rng = self.compressed.core.context, self._problem.rng
        rows = [context.normal(rng, (*counts, size)) for size in self.compressed.core.shape]
        return self._from_directions(rows)

    def extended(self, factors: Factors) -> Factors:
        """Fill a model of lower rank up with random components."""
        fresh = self.random_rows((self._problem.rank - factors[0].shape[0],))
        return [tl.concatenate(pair) for pair in zip(factors, fresh, strict=True)]

    def assorted(self, regroups: bool = True) -> Iterator[Factors]:
        """Starts to follow a first by mode reduction; another grouping if that projected poorly."""
        if not self._method.random_init:
            yield self.by_svd()
        if regroups and self._projected_poorly() and self._n_groupings > 1:
            yield self.by_mode_reduction()
        while True:
            yield self.random()

    def renewed(self, factors: Factors, turns: np.ndarray) -> Factors:
        """A batch of copies of a model, each with a component drawn afresh, and by chance others.

        The residual pulls them to wherever they explain most. Turn 0 is the most dispensable's.
        """
        order = _most_dispensable_first(factors)
        is_renewed = order[turns % len(order), None] == np.arange(len(order))
        is_renewed |= self._problem.rng.random(is_renewed.shape) < _ALSO_RENEWED
        flags = self.data.context.real.cast(is_renewed[:, :, None]) != 0
        fresh = self.random_rows(is_renewed.shape)
        return [tl.where(flags, new, old) for new, old in zip(fresh, factors, strict=True)]

    def _projected_poorly(self) -> bool:
        return bool(self.reductions) and self.reductions[-1].projection_fit < POOR_PROJECTION_FIT

    def _from_directions(self, factors: Factors) -> Factors:
        length = small_length(self._problem.rank, len(factors))
        with self.compressed.core.context.activated():
            factors = [unit_rows(factor) * length for factor in factors]
        return made_feasible(self._from_core(factors), self._constraints)

    def _from_core(self, factors: Factors) -> Factors:
        return factors if self._is_on_core else self.compressed.lifted(factors)

    def _of_core(self) -> Projected:
        compressed, core = self.compressed, self.compressed.core
        reduce = self._problem.reducer(self._method, compressed.lost)
        if self._problem.route.search.work.is_compiled and is_small(self._original.shape):
            # Each further pencil would cost more than a further start in the search.
            reduce = replace(reduce, n_pencils=1)
        result = reduce(core, self._groups, (None,) * len(core.shape))
        with core.context.activated():
            free = self._from_core(balanced(result.factors))
        factors, bound = free, result.error_bound
        if self._constrained:
            free = accommodated(free, self._constraints)
            factors = projected(free, self._constraints)
            bound += projection_loss(free, factors)[1]
        return result._replace(
            factors=factors,
            reduced_error=math.sqrt(compressed.lost + result.reduced_error**2),
            error_bound=compressed.error_bound(bound),
        )

    def _of_original(self) -> Projected:
        reduce = self._problem.reducer(self._method)
        result = reduce(self._original, self._groups, self._constraints)
        factors = self.lowered(result.factors)
        # The search lowers the error on the compression, so that is the one to carry over.
        bound = max(result.error_bound, self.compressed.error_bound(self.data.error_of(factors)))
        return result._replace(factors=factors, error_bound=bound)


def _most_dispensable_first(factors: Factors) -> np.ndarray:
    """Order the components by the error of dropping each and refitting the others' weights."""
    products = to_host(product(map(gram, factors)))
    ridge = 1e-12 * np.trace(products).real + np.finfo(float).tiny ** 0.5
    return np.argsort(-np.linalg.inv(products + ridge * np.eye(len(products))).diagonal().real)
