"""Ways to make a start: from the user's model, by mode reduction, by SVD and at random."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base import Factors, Groups, Rng, balanced, batch_of, is_alive, padded, to_host
from .._base.linalg import unit_rows
from .._base.models import component_weights, dispensable_first
from .._data import Compressed, Core, Stored, Streamed, Unfolding, WarmStart, compress, is_small
from .._reduction.algorithm import Projected, projection_loss
from .._reduction.method import Method
from .._reduction.plan import Plan, plan_for
from .._solvers import Rules, Sweeper, projected, suits_kernel
from .._solvers.constraints import accommodated, made_feasible, within_radii
from .alternatives import Alternatives
from .estimate import Estimate
from .problem import Problem

# Redrawing one component at a time would miss minima that differ in two.
_ALSO_RENEWED = 0.2
# Small beside the tensor's norm of one, so that the others hardly notice it.
_SEED_WEIGHT = 1e-3


class Start(NamedTuple):
    """A model to go on from, and how it was found."""

    model: Estimate
    plan: Plan
    reduction: Projected | None = None
    compressed: Compressed | None = None
    alternatives: Alternatives | None = None
    scales: Factors | None = None
    """What multiplies the factors, for the tensor on which the alternatives were found."""


def compress_and_plan(
    problem: Problem, data: Streamed, groups: Groups | None
) -> tuple[Compressed, Plan]:
    with problem.monitor.stage("compress") as stage:
        compressed = compress(data, problem.rank, problem.rng)
        stage.error = math.sqrt(compressed.lost)
    with problem.monitor.stage("plan"):
        return compressed, plan_for(data, problem.rank, groups, compressed)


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
    if len(factors[0]) < problem.rank:
        factors = grown(problem, factors, problem.rank, problem.rules)
    return Start(Estimate(factors), plan_for(data, problem.rank, method.groups))


def grown(problem: Problem, factors: Factors, rank: int, rules: Rules) -> Factors:
    """With further components up to the rank, which start small and random."""
    is_new = np.arange(rank) >= len(factors[0])
    return revived(problem.data, problem.rng, [padded(f, rank) for f in factors], rules, is_new)


class Starts:
    """Makes models at full size, within the span of a compression of ``original``."""

    def __init__(
        self, problem: Problem, method: Method, original: Stored, of: Compressed, groups: Groups
    ) -> None:
        self.compressed, self.rank, self._core = of, problem.rank, of.as_core()
        self.reduction: Projected | None = None
        """The last, with its errors as they are on the user's tensor."""
        self._problem, self._method, self._original = problem, method, original
        self._groups, self._constraints = groups, problem.start_rules.constraints
        self._is_compiled = suits_kernel(of.core, problem.rank, problem.start_rules)

    def core(self) -> Core:
        """To search on. In the array code, whole modes are quicker without their bases."""
        whole, sketch = self._problem.start_rules.whole_modes, self.compressed.sketch
        if self._is_compiled or not whole:
            return self.compressed.as_core(whole)
        return Core(sketch, {}, sketch.context)

    def by_mode_reduction(self) -> Factors:
        """The paper's algorithm."""
        if self._method.skips_reduction(self._original.shape):
            return self.random() if self._method.random_init else self.by_svd()
        self.reduction = self._of_core() if self._method.starts_from_core else self._of_original()
        return self.reduction.factors

    def by_svd(self) -> Factors:
        """`parafac`'s own start, so that the basin it would find is among those searched."""
        rank, rng = self.rank, self._problem.rng
        rows = ([np.eye(n)[:rank], rng.random((max(rank - n, 0), n))] for n in self._core.shape)
        return self._from_directions([self._core.context.cast(np.concatenate(r)) for r in rows])

    def random(self, *counts: int) -> Factors:
        """Random components: a model, so many ``(components,)``, or ``(starts, components)``."""
        core, counts = self._core, counts or (self.rank,)
        draws = [core.context.normal(self._problem.rng, (*counts, size)) for size in core.shape]
        return self._from_directions(draws)

    def batch(self, first: list[Factors], size: int) -> Factors:
        """These models, `parafac`'s start, and random ones."""
        if len(first) < size and not (first and self._method.random_init):
            first = [*first, self.by_svd()]
        if len(first) >= size:
            return batch_of(*first)
        rest = self.random(size - len(first), self.rank)
        return [tl.concatenate(pair) for pair in zip(batch_of(*first), rest, strict=True)]

    def renewed(self, factors: Factors, turns: np.ndarray) -> Factors:
        """A batch of copies of a model, each with a component drawn afresh, and by chance others.

        The residual pulls them to wherever they explain most. Turn 0 is the most dispensable's.
        """
        is_renewed = dispensable_first(factors)[turns % self.rank, None] == np.arange(self.rank)
        is_renewed |= self._problem.rng.random(is_renewed.shape) < _ALSO_RENEWED
        flags = self._original.context.real.cast(is_renewed[:, :, None]) != 0
        fresh = self.random(*is_renewed.shape)
        return [tl.where(flags, new, old) for new, old in zip(fresh, factors, strict=True)]

    def _from_directions(self, factors: Factors) -> Factors:
        """So small that the first updates under a constraint do not zero them."""
        length = (0.1 / self.rank) ** (1 / len(factors))
        with self._original.context.activated():
            factors = [unit_rows(factor) * length for factor in self._core.lifted(factors)]
            return made_feasible(factors, self._constraints)

    def _of_core(self) -> Projected:
        compressed, core = self.compressed, self.compressed.core
        reduce = self._problem.reducer(self._method, compressed.lost)
        if self._is_compiled and is_small(self._original.shape):
            # Each further pencil would cost more than a further start in the search.
            reduce = replace(reduce, n_pencils=1)
        result = reduce(core, self._groups, (None,) * len(core.shape))
        with self._original.context.activated():
            free = accommodated(balanced(self._core.lifted(result.factors)), self._constraints)
            factors = projected(free, self._constraints)
            loss = projection_loss(free, factors)[1] if any(self._constraints) else 0.0
        return result._replace(
            factors=factors,
            reduced_error=math.sqrt(compressed.lost + result.reduced_error**2),
            error_bound=compressed.error_bound(result.error_bound + loss),
        )

    def _of_original(self) -> Projected:
        reduce, core = self._problem.reducer(self._method), self.core()
        result = reduce(self._original, self._groups, self._constraints)
        small = core.lowered(result.factors)
        with core.context.activated():
            # The search lowers the error on the compression, so that is the one to carry over.
            bound = self.compressed.error_bound(core.error_of(small))
        return result._replace(error_bound=max(result.error_bound, bound))


def vanished(factors: Factors) -> np.ndarray:
    return ~is_alive(component_weights(factors))


def revived(
    data: Unfolding,
    rng: Rng,
    factors: Factors,
    rules: Rules,
    which: np.ndarray | None = None,
    like: Factors | None = None,
) -> Factors:
    """Give some components a small start: random, or ``like`` that which a bound has zeroed.

    By default they are those of length zero, which is stationary, though they could gain.
    """
    which = vanished(factors) if which is None else which
    if not which.any():
        return factors
    context, length = data.context, _SEED_WEIGHT ** (1 / len(factors))
    fresh = [context.normal(rng, factor.shape) for factor in factors]
    if like:
        fresh = [f + unit_rows(old) / _SEED_WEIGHT for f, old in zip(fresh, like, strict=True)]
    fresh = made_feasible([length * unit_rows(factor) for factor in fresh], rules.constraints)
    flags, pairs = context.real.cast(which[:, None]) != 0, zip(fresh, factors, strict=True)
    mixed = [two[1] if m in rules.fixed else tl.where(flags, *two) for m, two in enumerate(pairs)]
    coupled = tuple(one if one and one.couples_rows else None for one in rules.constraints)
    mixed, free = projected(mixed, coupled), sorted(set(range(len(mixed))) - rules.whole_modes)
    if free and any(rules.constraints):
        # A bound would zero a component of the wrong sign, before a free mode could turn it.
        pull = Sweeper(data, len(which), rules).known_gradients(batch_of(mixed))[1][free[0]][0]
        is_opposed = which & (to_host((mixed[free[0]].conj() * pull).sum(axis=1)).real < 0)
        mixed[free[0]] = context.real.cast(1.0 - 2 * is_opposed[:, None]) * mixed[free[0]]
    return mixed
