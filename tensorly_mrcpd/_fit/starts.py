"""Ways to make a start: from the user's model, by mode reduction, by SVD and at random."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.linalg import Factors, balanced, gram, product, unit_rows
from .._base.models import batch_of
from .._base.modes import Groups
from .._data.inputs.given_models import WarmStart
from .._data.operators.compression import Compressed, compress
from .._data.operators.core import Core
from .._data.operators.layout import is_small
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import Stored
from .._reduction.algorithm import Projected, projection_loss
from .._reduction.method import Method
from .._reduction.plan import Plan, Planner
from .._solvers.feasible import accommodated, made_feasible, projected, within_radii
from .._solvers.kernel import suits_kernel
from .alternatives import Alternatives
from .estimate import Estimate
from .problem import Problem
from .revival import redrawn

POOR_PROJECTION_FIT = 0.9
"""Below this, the groups' merged factors are far from Khatri-Rao products."""
# Redrawing one component at a time would miss minima that differ in two.
_ALSO_RENEWED = 0.2


class Start(NamedTuple):
    """A model to go on from, and how it was found."""

    model: Estimate
    plan: Plan
    reduction: Projected | None = None
    compressed: Compressed | None = None
    alternatives: Alternatives | None = None

    def with_factors(self, factors: Factors) -> Start:
        return self._replace(model=self.model._replace(factors=factors))


def compress_and_plan(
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
    """A model of a lower rank gets further components, which start small and random."""
    data, fixed = problem.data, problem.given_rules.fixed
    factors = [factor / data.unit for factor in given.rows]
    if given.weights is not None:
        factors[0] = factors[0] * given.weights[:, None]
    if not data.energy and problem.schedule.n_iter_max:
        factors = [f if mode in fixed else f * 0 for mode, f in enumerate(factors)]
    constraints = tuple(None if m in fixed else one for m, one in enumerate(problem.constraints))
    factors = within_radii(factors, constraints, fixed)
    factors = (projected if fixed else made_feasible)(factors, constraints)
    if n_missing := problem.rank - len(factors[0]):
        factors = [
            tl.concatenate([f, data.context.zeros((n_missing, f.shape[1]))]) for f in factors
        ]
        is_new = np.arange(problem.rank) >= problem.rank - n_missing
        factors = redrawn(data, problem.rng, factors, is_new, problem.rules)
    return Start(Estimate(factors), plan_of_shape(problem, method))


def plan_of_shape(problem: Problem, method: Method) -> Plan:
    data, names = problem.data, problem.data.source.mode_names
    return Planner.of_shape(data.shape, problem.rank, data.sides, method.groups, names).plan(method)


class Starts:
    """Makes models at full size, within the span of a compression."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        original: Stored,
        compressed: Compressed,
        groupings: Sequence[Groups],
    ) -> None:
        self.compressed, self.rank = compressed, problem.rank
        self.reductions: list[Projected] = []
        """Each mode reduction so far, with its errors as they are on the user's tensor."""
        self._problem, self._method, self._original = problem, method, original
        self._constraints, self._core = problem.start_rules.constraints, compressed.as_core()
        self._groupings = itertools.cycle(groupings)
        self._n_groupings, self._groups = len(groupings), next(self._groupings)
        self._is_compiled = suits_kernel(compressed.core, problem.rank, problem.start_rules)

    def core(self) -> Core:
        """To search on. In the array code, whole modes are quicker without their bases."""
        whole, sketch = self._problem.start_rules.whole_modes, self.compressed.sketch
        if self._is_compiled or not whole:
            return self.compressed.as_core(whole)
        return Core(sketch, {}, sketch.context)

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

    def random(self, *counts: int) -> Factors:
        """Random components: a model, so many ``(components,)``, or ``(starts, components)``."""
        core, counts = self._core, counts or (self._problem.rank,)
        draws = [core.context.normal(self._problem.rng, (*counts, size)) for size in core.shape]
        return self._from_directions(draws)

    def batch(self, first: list[Factors], size: int, regroups: bool = False) -> Factors:
        """These models, `parafac`'s start, another grouping if one did poorly, and random ones."""
        models = list(first)
        if len(models) < size and not (models and self._method.random_init):
            models.append(self.by_svd())
        # Beside compiled sweeps, a second grouping costs as much as all the other starts.
        regroups |= not self._is_compiled
        if len(models) < size and regroups and self._projected_poorly() and self._n_groupings > 1:
            models.append(self.by_mode_reduction())
        rest = self.random(max(size - len(models), 0), self._problem.rank)
        return [tl.concatenate(pair) for pair in zip(batch_of(*models), rest, strict=True)]

    def renewed(self, factors: Factors, turns: np.ndarray) -> Factors:
        """A batch of copies of a model, each with a component drawn afresh, and by chance others.

        The residual pulls them to wherever they explain most. Turn 0 is the most dispensable's.
        """
        order = _most_dispensable_first(factors)
        is_renewed = order[turns % len(order), None] == np.arange(len(order))
        is_renewed |= self._problem.rng.random(is_renewed.shape) < _ALSO_RENEWED
        flags = self._original.context.real.cast(is_renewed[:, :, None]) != 0
        fresh = self.random(*is_renewed.shape)
        return [tl.where(flags, new, old) for new, old in zip(fresh, factors, strict=True)]

    def _projected_poorly(self) -> bool:
        return bool(self.reductions) and self.reductions[-1].projection_fit < POOR_PROJECTION_FIT

    def _from_directions(self, factors: Factors) -> Factors:
        """So small that the first updates under a constraint do not zero them."""
        length = (0.1 / self._problem.rank) ** (1 / len(factors))
        with self._core.context.activated():
            factors = [unit_rows(factor) * length for factor in factors]
        with self._original.context.activated():
            return made_feasible(self._core.lifted(factors), self._constraints)

    def _of_core(self) -> Projected:
        compressed, core = self.compressed, self.compressed.core
        reduce = self._problem.reducer(self._method, compressed.lost)
        if self._is_compiled and is_small(self._original.shape):
            # Each further pencil would cost more than a further start in the search.
            reduce = replace(reduce, n_pencils=1)
        result = reduce(core, self._groups, (None,) * len(core.shape))
        with core.context.activated():
            free = balanced(result.factors)
        factors = free = self._core.lifted(free)
        bound = result.error_bound
        if any(self._constraints):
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
        core = self.core()
        with core.context.activated():
            on_core = core.error_of(core.lowered(result.factors))
        # The search lowers the error on the compression, so that is the one to carry over.
        bound = max(result.error_bound, self.compressed.error_bound(on_core))
        return result._replace(error_bound=bound)


def _most_dispensable_first(factors: Factors) -> np.ndarray:
    """Order the components by the error of dropping each and refitting the others' weights."""
    products = to_host(product(map(gram, factors)))
    ridge = 1e-12 * np.trace(products).real + np.finfo(float).tiny ** 0.5
    return np.argsort(-np.linalg.inv(products + ridge * np.eye(len(products))).diagonal().real)
