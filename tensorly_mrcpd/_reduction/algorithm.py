"""The paper's algorithm: reduce to three modes, solve, and project back to all modes.

Merging modes turns [[A₁, ..., A_N]] into [[G₁, G₂, G₃]], where each G is the Khatri-Rao product
of its group's factors. If that three-way model is unique, splitting each G gives them back.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import Context, Factors, Groups, Modes, Monitor, Rng, Tensor, balanced, to_host
from .._base.linalg import best_multiples, khatri_rao, lengths, stacked, unit_rows
from .._base.modes import flattened
from .._data import Stored
from .._solvers.constraints import NONNEGATIVE, Constraints, accommodated, best_signs
from .gevd import gevd_start
from .method import Method
from .projection import FINE, ROUGH, project_rows
from .shrinking import Merged, Reduction, Shrinking
from .solvers import BRIEFLY, TO_CONVERGENCE, Solution, error_of, solve


class Projected(NamedTuple):
    """A model of all the modes, and how far projection took it from the reduced model."""

    factors: Factors
    groups: Groups
    reduced_error: float
    projection_fit: float
    error_bound: float
    converged: bool
    """Whether the three-way solver settled."""


@dataclass(frozen=True)
class ModeReduction:
    """Runs the paper's three steps on any unfolding."""

    method: Method
    rank: int
    rng: Rng
    monitor: Monitor
    lost: float = 0.0
    """Energy that the unfolding lacks of the user's tensor; it counts in the reported errors."""
    n_pencils: int | None = None
    """For the algebraic start, if not as many as the method needs by itself."""

    def __call__(self, data: Stored, groups: Groups, constraints: Constraints) -> Projected:
        with data.context.activated():
            merged = self.solved(data, groups, constraints)
            with self.monitor.stage("project") as stage:
                result = self.projected(merged, data.shape, constraints)
                stage.error = self._overall(data.error_of(result.factors))
                self.monitor.note(stage.error)
        return result._replace(groups=groups)

    def solved(self, data: Stored, groups: Groups, constraints: Constraints) -> Merged:
        shrinking = self.method.shrinking(data.shape, groups, self.rank)
        with self.monitor.stage("reduce"):
            reduction = Reduction(data, groups, self.rank, shrinking, self.rng)
        with self.monitor.stage("solve") as stage:
            kept = _kept_by_reduction(groups, shrinking, constraints)
            n_starts = 1 if self.method.refine else self.method.n_starts or 1
            tensor = reduction.tensor
            models = (self._solution(tensor, kept) for _ in range(n_starts))
            best = min(models, key=lambda one: n_starts > 1 and error_of(tensor, one.factors))
            merged = reduction.recover(best.factors)._replace(converged=best.converged)
            stage.error = self._overall(merged.error)
        return merged

    def projected(self, merged: Merged, shape: Modes, constraints: Constraints) -> Projected:
        groups, rows = merged.groups, balanced(merged.factors)
        factors = self._split(rows, groups, shape, (None,) * len(shape))
        if any(constraints):
            # A group's sign and scale are arbitrary, and the wrong ones would project badly.
            free = _remerged(factors, groups)
            moved = _remerged(accommodated(factors, constraints), groups)
            rows = [r * best_multiples(b, a) for r, a, b in zip(rows, moved, free, strict=True)]
            factors = self._split(rows, groups, shape, constraints)
        fit, term = projection_loss(rows, _remerged(factors, groups))
        # That error may come from a difference of energies, with only eight digits left.
        bound = merged.error * (1 + 1e-8) + term
        return Projected(factors, groups, merged.error, fit, bound, merged.converged)

    def one_factor(self, merged: Merged, shape: Modes, mode: int, by_mode: Constraints) -> Tensor:
        """Project only the group that holds ``mode``."""
        index = next(index for index, group in enumerate(merged.groups) if mode in group)
        group, rows = merged.groups[index], merged.factors[index]
        own = tuple(by_mode[m] for m in group)
        sizes = tuple(shape[m] for m in group)
        factors = project_rows(rows, sizes, self.method.projection, (None,) * len(group))
        if any(own):
            # The other groups are dropped, so one of them can take any sign.
            signs = best_signs([*factors, rows], (*own, None))
            factors = project_rows(rows * signs[-1], sizes, self.method.projection, own)
        return factors[group.index(mode)]

    def _solution(self, reduced: Tensor, constraints: Constraints) -> Solution:
        if self.method.random_init:
            context = Context.of(reduced)
            start = [unit_rows(context.normal(self.rng, (self.rank, n))) for n in reduced.shape]
        else:
            start = gevd_start(reduced, self.rank, self.method, self.rng, self.n_pencils)
        effort = BRIEFLY if self.method.refine else TO_CONVERGENCE
        return solve(reduced, start, self.method, effort, constraints)

    def _split(self, rows: Factors, groups: Groups, shape: Modes, by_mode: Constraints) -> Factors:
        effort, found = ROUGH if self.method.refine else FINE, []
        for merged, group in zip(rows, groups, strict=True):
            sizes, own = tuple(shape[m] for m in group), tuple(by_mode[m] for m in group)
            found += project_rows(merged, sizes, self.method.projection, own, effort)
        return [found[place] for place in np.argsort(flattened(groups))]

    def _overall(self, error: float) -> float:
        return math.sqrt(self.lost + error**2)


def _remerged(factors: Factors, groups: Groups) -> Factors:
    return [khatri_rao([factors[mode] for mode in group]) for group in groups]


def projection_loss(before: Factors, after: Factors) -> tuple[float, float]:
    """The worst factor's fit, and a bound on the distance between two models.

    Exchange the factors one at a time. Each exchange moves a component by the change
    in that factor times the lengths of the others, and the triangle inequality adds
    up the moves. The fit weighs each component by its size in the same way.
    """
    changed = [new - old for old, new in zip(before, after, strict=True)]
    old, new, changes = (
        to_host(stacked([lengths(factor)[:, 0] for factor in model]))
        for model in (before, after, changed)
    )
    moves = [new[:k].prod(0) * changes[k] * old[k + 1 :].prod(0) for k in range(len(old))]
    weights = old.prod(axis=0)
    shares = np.divide(changes, old, out=np.zeros_like(old), where=old > 0)
    worst = np.linalg.norm(shares * weights, axis=1).max() / (np.linalg.norm(weights) or 1.0)
    return float(1 - worst), float(np.sum(moves))


def _kept_by_reduction(groups: Groups, how: Shrinking, constraints: Constraints) -> Constraints:
    """Merging and fibre sampling keep a factor nonnegative; a change of basis does not."""
    turned = () if how.method == "fibers" else how.modes
    holds = (all((one := constraints[m]) and one.is_nonnegative for m in group) for group in groups)
    return tuple(NONNEGATIVE if one and at not in turned else None for at, one in enumerate(holds))
