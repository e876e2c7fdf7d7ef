"""The paper's algorithm: reduce to three modes, solve, and project back to all modes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ._backend import Tensor, fused, to_host
from ._constraints import NONNEGATIVE, Constraints, accommodated, best_signs
from ._gevd import gevd_start
from ._linalg import (
    Factors,
    balanced,
    best_multiples,
    khatri_rao,
    lengths,
    unit_rows,
)
from ._modes import Groups, flattened
from ._monitor import Monitor
from ._options import Options
from ._projection import FINE, ROUGH, project_rows
from ._reduce import Merged, Reduction, Shrinking
from ._solvers import BRIEFLY, TO_CONVERGENCE, Solution, error_of, solve
from ._unfolding import Modes, Unfolding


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

    options: Options
    monitor: Monitor
    lost: float = 0.0
    """Energy that the unfolding lacks of the user's tensor; it counts in the reported errors."""

    def __call__(
        self, data: Unfolding, groups: Groups, shrinking: Shrinking, constraints: Constraints
    ) -> Projected:
        merged = self.solved(data, groups, shrinking, constraints)
        with self.monitor.stage("project") as stage:
            result = self.projected(merged, data.shape, constraints)
            stage.error = self._overall(data.error_of(result.factors))
        return result._replace(groups=groups)

    def solved(
        self, data: Unfolding, groups: Groups, shrinking: Shrinking, constraints: Constraints
    ) -> Merged:
        options = self.options
        with self.monitor.stage("reduce"):
            reduction = Reduction(data, groups, options.rank, shrinking, options.rng)
        with self.monitor.stage("solve") as stage:
            kept = _kept_by_core(groups, shrinking, constraints)
            n_starts = 1 if options.refine else options.n_starts or 1
            models = [self._solved_core(reduction.core, kept) for _ in range(n_starts)]
            if n_starts > 1:
                models.sort(key=lambda model: error_of(reduction.core, model.factors))
            merged = replace(reduction.recover(models[0].factors), converged=models[0].converged)
            stage.error = self._overall(merged.error)
        return merged

    def projected(self, merged: Merged, shape: Modes, constraints: Constraints) -> Projected:
        groups, rows = merged.groups, balanced(merged.factors)
        factors = self._split(rows, groups, shape, (None,) * len(shape))
        if any(constraints):
            # A group's sign and scale are arbitrary, and the wrong ones would project badly.
            free, moved = (
                _remerged(f, groups) for f in (factors, accommodated(factors, constraints))
            )
            rows = [r * best_multiples(b, a) for r, a, b in zip(rows, moved, free, strict=True)]
            factors = self._split(rows, groups, shape, constraints)
        fit, term = projection_loss(rows, _remerged(factors, groups))
        return Projected(factors, groups, merged.error, fit, merged.error + term, merged.converged)

    def one_factor(self, merged: Merged, shape: Modes, mode: int) -> Tensor:
        """Project only the group that holds ``mode``."""
        index = next(index for index, group in enumerate(merged.groups) if mode in group)
        group, rows = merged.groups[index], merged.factors[index]
        constraints = tuple(self.options.constraints[m] for m in group)
        sizes = tuple(shape[m] for m in group)
        factors = project_rows(rows, sizes, self.options.projection, (None,) * len(group))
        if any(constraints):
            # The other groups are dropped, so one of them can take any sign.
            signs = best_signs([*factors, rows], (*constraints, None))
            factors = project_rows(rows * signs[-1], sizes, self.options.projection, constraints)
        return factors[group.index(mode)]

    def _solved_core(self, core: Tensor, constraints: Constraints) -> Solution:
        options = self.options
        if options.random_init:
            context = options.context.double
            start = [unit_rows(context.normal(options.rng, (options.rank, n))) for n in core.shape]
        else:
            start = gevd_start(core, options.rank, options.svd, options.rng)
        effort = BRIEFLY if options.refine else TO_CONVERGENCE
        return solve(core, start, options.solver, effort, constraints)

    def _split(
        self, rows: Factors, groups: Groups, shape: Modes, constraints: Constraints
    ) -> Factors:
        precision = ROUGH if self.options.refine else FINE
        found = [
            factor
            for merged, group in zip(rows, groups, strict=True)
            for factor in project_rows(
                merged,
                tuple(shape[mode] for mode in group),
                self.options.projection,
                tuple(constraints[mode] for mode in group),
                precision,
            )
        ]
        return [found[place] for place in np.argsort(flattened(groups))]

    def _overall(self, error: float) -> float:
        return math.sqrt(self.lost + error**2)


@fused("groups")
def _remerged(factors: Factors, groups: Groups) -> Factors:
    return [khatri_rao([factors[mode] for mode in group]) for group in groups]


def projection_loss(before: Factors, after: Factors) -> tuple[float, float]:
    """The worst factor's fit, and a bound on the distance between two models.

    Exchange the factors one at a time. Each exchange moves a component by the change
    in that factor times the lengths of the others, and the triangle inequality adds
    up the moves. The fit weighs each component by its size in the same way.
    """
    old, new, changes = to_host(_lengths_and_changes(before, after))
    moves = np.array(
        [new[:k].prod(axis=0) * changes[k] * old[k + 1 :].prod(axis=0) for k in range(len(old))]
    )
    weights = old.prod(axis=0)
    shares = np.divide(changes, old, out=np.zeros_like(old), where=old > 0)
    worst = np.linalg.norm(shares * weights, axis=1).max() / (np.linalg.norm(weights) or 1.0)
    return float(1 - worst), float(moves.sum())


@fused()
def _lengths_and_changes(before: Factors, after: Factors) -> Tensor:
    changes = [new - old for old, new in zip(before, after, strict=True)]
    return tl.stack(
        [tl.stack([lengths(f)[:, 0] for f in model]) for model in (before, after, changes)]
    )


def _kept_by_core(groups: Groups, shrinking: Shrinking, constraints: Constraints) -> Constraints:
    """Merging and fibre sampling keep a factor nonnegative; a change of basis does not."""
    return tuple(
        NONNEGATIVE
        if all(constraints[mode] is NONNEGATIVE for mode in group)
        and (shrinking.method == "fibers" or index not in shrinking.modes)
        else None
        for index, group in enumerate(groups)
    )
