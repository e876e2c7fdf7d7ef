"""Newton steps within a trust region: (H + μD) v = slope, with μ as small as the region allows.

A valley of real data is curved, so a straight step soon leaves it. Where the Gauss-Newton matrix
is inverted anyway, the step is bent so that the *tensor* moves as straight as it can, and H is
the curvature along such paths (geodesic acceleration: Transtrum and Sethna, 2012).
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.budget import Budget, Costs
from .curvature import Quadratic
from .directions import Directions, Solution
from .gauss_newton import Array, Masked, Operator
from .hessian import Hessian, inner
from .updates import Rules

# The trust region's radius bounds a step's size.
_FIRST_RADIUS, _MAX_RADIUS = 0.6, 1.0
SHORT_STEP = 0.04
"""So short a step is within the range of the quadratic model."""
# The iterations end when the residual has fallen to this share: closely only for a step that is
# short enough to measure the distance.
_FORCING, _FORCING_IF_SHORT = 0.25, 0.05
# A preconditioner has failed after this many iterations.
_MIN_ITERATIONS, _MAX_ITERATIONS = 4, 32
# An entry that a step takes past its bound is pinned there, and the others are solved for again.
_PINNING_ROUNDS = 2
# With less damping, a factorised preconditioner magnifies what the residual's term leaves out.
_LEAST_FOR_INVERTING = 1e-4


class Step(NamedTuple):
    factors: list[Array]
    """Where it ends."""
    size: float
    """The largest change of any vector, as a share of its length."""
    gain: float
    """The predicted fall of the objective."""
    is_whole: bool
    """Whether it reaches the minimum of the quadratic model."""


class Newton:
    """Proposes steps, and learns from each how far to trust and how to precondition the next.

    The preconditioners are, by rising cost: the blocks of a sweep, the Gauss-Newton inverse for
    even weights, and that for the mask. One that fails gives way to the next, for good.
    """

    def __init__(self, costs: Costs, budget: Budget, is_well_conditioned: bool) -> None:
        self._costs, self._budget = costs, budget
        self._radius, self._damping = _FIRST_RADIUS, 0.0
        self._level = 0 if is_well_conditioned or costs.woodbury == math.inf else 1

    def set_model(self, quadratic: Quadratic, rules: Rules, eps: float) -> None:
        costs, is_masked = self._costs, isinstance(quadratic.gauss_newton, Masked)
        self._solve_costs = costs.masked if is_masked else costs.uniform
        elimination = costs.elimination if is_masked else math.inf
        self._level_costs = (0.0, costs.woodbury, elimination, math.inf)
        self._budget.spend(self._solve_costs.hessian)
        self._hessian = Hessian(quadratic, rules, eps)
        # Enough to outweigh the rounding in the slope.
        self._least = max(1e-8, 1e3 * eps)
        self._precondition: Operator | None = None
        self._level = min(self._level, 1 + is_masked)

    def step(self) -> Step | None:
        """None if the blocks of a sweep do not find it, and nothing better can be afforded."""
        hessian, (found, is_solved) = self._hessian, self._within_bounds()
        self._damping, is_whole = found.damping, is_solved and found.damping == self._least
        if not (is_whole or self._costs.woodbury < math.inf):
            return None
        end, slope = hessian.end_of(found.change), 2 * inner(found.change, hessian.slope)
        factors = [end[:, cut] for cut in hessian.cuts]
        return Step(factors, found.size, slope - found.bend, is_whole)

    def update_radius(self, step: Step, gain: float) -> None:
        """``gain`` is what a step that was kept really gave."""
        if gain > step.gain * 3 / 4:
            self._radius = min(max(self._radius, 2 * step.size), _MAX_RADIUS)
        elif gain < step.gain / 4 and step.size > SHORT_STEP:
            self.shrink_radius(step)

    def shrink_radius(self, step: Step) -> None:
        self._radius = step.size / 3

    def _within_bounds(self) -> tuple[Solution, bool]:
        hessian, moves = self._hessian, self._hessian.moves
        found, is_solved = self._solved(moves)
        for _ in range(_PINNING_ROUNDS):
            crosses = moves & hessian.is_bounded & ((hessian.point + found.change).real < 0)
            if not crosses.any():
                break
            moves = moves & ~crosses
            directions = Directions(hessian, -hessian.point * (hessian.moves & ~moves))
            directions.add(found.change * moves)
            found, is_solved = self._iterated(directions, moves)
        return found, is_solved

    def _solved(self, moves: Array) -> tuple[Solution, bool]:
        while True:
            if self._precondition is None:
                self._precondition = self._preconditioner()
                self._directions = Directions(self._hessian)
            found, is_solved = self._iterated(self._directions, moves)
            if is_solved or self._level_costs[self._level + 1] > max(self._budget.left, 0):
                return found, is_solved
            self._level, self._precondition = self._level + 1, None

    def _preconditioner(self) -> Operator:
        hessian, damping = self._hessian, max(self._damping, _LEAST_FOR_INVERTING)
        self._budget.spend(self._level_costs[self._level])
        if not self._level:
            return hessian.block_preconditioner()
        inverse = hessian.factorised_preconditioner(damping, weighs_gaps=self._level == 2)
        if hessian.can_bend:
            hessian.bend_by(inverse)
        return inverse

    def _iterated(self, directions: Directions, moves: Array) -> tuple[Solution, bool]:
        """Add the preconditioned residual until that is small, and say whether it has become so."""
        precondition = self._precondition
        assert precondition is not None
        slope = self._hessian.slope * moves
        steepest = precondition(slope) * moves
        first = inner(slope, steepest)
        if not len(directions):
            directions.add(steepest)
        # A preconditioner is tried for about as long as the next would take to make.
        cost = self._solve_costs.iteration
        n_iterations = min(self._level_costs[self._level + 1] / cost + _MIN_ITERATIONS, _MAX_ITERATIONS)
        for left in reversed(range(int(n_iterations))):
            self._budget.spend(cost)
            found = directions.solution(self._radius, self._least)
            residual = found.residual * moves
            steepest = precondition(residual) * moves
            forcing = _FORCING_IF_SHORT if found.size <= SHORT_STEP else _FORCING
            is_solved = abs(inner(residual, steepest)) <= forcing**2 * first
            if is_solved or not (left and directions.add(steepest)):
                break
        return found, is_solved
