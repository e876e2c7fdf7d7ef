"""Newton steps within a trust region: (H + μD) v = slope, with μ as small as the region allows.

A valley of real data is curved, so a straight step soon leaves it. Where the Gauss-Newton matrix
is inverted anyway, the step is bent so that the *tensor* moves as straight as it can, and H is
the curvature along such paths (geodesic acceleration: Transtrum and Sethna, 2012).
"""

from __future__ import annotations

from typing import NamedTuple

from .directions import Directions, Solution
from .gauss_newton import Array
from .hessian import Hessian, inner

# The trust region's radius bounds a step's size.
_FIRST_RADIUS, _MAX_RADIUS = 0.6, 1.0
SHORT_STEP = 0.04
"""So short a step is within the range of the quadratic model."""
# The iterations end when the residual has fallen to this share: closely only for a step that is
# short enough to measure the distance.
_FORCING, _FORCING_IF_SHORT = 0.25, 0.05
# With the blocks of a sweep as its preconditioner, a step is found soon or not at all.
_MAX_ITERATIONS, _MAX_WITH_BLOCKS = 32, 10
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
    """Proposes steps, and learns from each how far to trust the next."""

    def __init__(self) -> None:
        self._radius, self._damping = _FIRST_RADIUS, 0.0

    def set_model(self, hessian: Hessian, factorises: bool, eps: float) -> None:
        """Unless it ``factorises``, the blocks of a sweep are the preconditioner."""
        self._hessian = hessian
        # Enough to outweigh the rounding in the slope.
        self._least = max(1e-8, 1e3 * eps)
        self._n_iterations = _MAX_ITERATIONS if factorises else _MAX_WITH_BLOCKS
        if factorises:
            damping = max(self._damping, _LEAST_FOR_INVERTING)
            self._precondition = hessian.factorised_preconditioner(damping)
            if hessian.can_bend:
                hessian.bend_by(self._precondition)
        else:
            self._precondition = hessian.block_preconditioner()
        self._directions = Directions(hessian)

    def step(self) -> Step:
        hessian, (found, is_solved) = self._hessian, self._within_bounds()
        self._damping, is_whole = found.damping, is_solved and found.damping == self._least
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
        found, is_solved = self._iterated(self._directions, moves, self._n_iterations)
        for _ in range(_PINNING_ROUNDS):
            crosses = moves & hessian.is_bounded & ((hessian.point + found.change).real < 0)
            if not crosses.any():
                break
            moves = moves & ~crosses
            directions = Directions(hessian, -hessian.point * (hessian.moves & ~moves))
            directions.add(found.change * moves)
            # The preconditioner knows nothing of the new pins, and a long step need not be exact.
            limit = self._n_iterations if found.size <= SHORT_STEP else _MAX_WITH_BLOCKS // 2
            found, is_solved = self._iterated(directions, moves, limit)
        return found, is_solved

    def _iterated(self, directions: Directions, moves: Array, limit: int) -> tuple[Solution, bool]:
        """Add the preconditioned residual until that is small, and say whether it has become so."""
        precondition, slope = self._precondition, self._hessian.slope * moves
        steepest = precondition(slope) * moves
        first = inner(slope, steepest)
        if not len(directions):
            directions.add(steepest)
        for left in reversed(range(limit)):
            found = directions.solution(self._radius, self._least)
            residual = found.residual * moves
            steepest = precondition(residual) * moves
            forcing = _FORCING_IF_SHORT if found.size <= SHORT_STEP else _FORCING
            is_solved = abs(inner(residual, steepest)) <= forcing**2 * first
            if is_solved or not (left and directions.add(steepest)):
                break
        return found, is_solved
