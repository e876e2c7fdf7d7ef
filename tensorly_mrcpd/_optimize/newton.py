"""Newton steps within a trust region: (H + μD) v = slope, with μ as small as the region allows.

A valley of real data is curved, so a straight step soon leaves it. Where the Gauss-Newton matrix
is inverted anyway, the step is bent so that the *tensor* moves as straight as it can, and H is
the curvature along such paths.
"""

from __future__ import annotations

from typing import NamedTuple

from .curvature import Quadratic
from .directions import Directions, Solution
from .gauss_newton import Array, Operator
from .hessian import Hessian, inner
from .updates import Rules
from .woodbury import Woodbury

# The trust region's radius bounds a step's size.
_FIRST_RADIUS, _MAX_RADIUS = 0.6, 1.0
# So short a step is within the range of the quadratic model.
_SHORT_STEP = 0.04
# The iterations end when the residual has fallen to this share. Closer solutions take fewer steps.
_FORCING, _FORCING_IF_DEAR = 0.05, 0.01
# Past this many, for a solution or for making the full preconditioner, Newton steps are not cheap.
_MAX_ITERATIONS = 64
_MAX_PLAIN = 24
_FEW_ITERATIONS = 4
# An entry that a step takes past its bound is pinned there, and the others are solved for again.
_PINNING_ROUNDS = 2
# With less damping, the full preconditioner magnifies what the residual's term leaves out.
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


def is_cheap(n_modes: int, rank: int) -> bool:
    """Whether Newton steps on a complete tensor are, however ill-conditioned the model."""
    return Woodbury.cost(n_modes, rank) <= _MAX_ITERATIONS


class Newton:
    """Proposes steps, and learns from each how far to trust and how to precondition the next."""

    def __init__(self, is_near_minimum: bool, is_dear: bool = False) -> None:
        """``is_dear`` says that trying a step costs far more than solving for it."""
        self.is_in_reach = True
        """False once a system has proved too hard to solve cheaply."""
        self._radius, self._damping = _FIRST_RADIUS, 0.0
        self._is_hard, self._is_near_minimum = False, is_near_minimum
        self._forcing = _FORCING_IF_DEAR if is_dear else _FORCING

    def look_at(self, quadratic: Quadratic, rules: Rules, eps: float) -> None:
        self._hessian = Hessian(quadratic, rules, eps)
        # Enough to outweigh the rounding in the slope.
        self._least = max(1e-8, 1e3 * eps)
        self._can_invert = self._hessian.inversion_cost <= _MAX_ITERATIONS
        self._full: Operator | None = None
        self._directions = Directions(self._hessian)

    def step(self) -> Step | None:
        """None if it is out of reach."""
        hessian, (found, is_solved) = self._hessian, self._within_bounds()
        self._damping, self.is_in_reach = found.damping, is_solved or self._can_invert
        if not self.is_in_reach:
            return None
        end, slope = hessian.end_of(found.change), 2 * inner(found.change, hessian.slope)
        is_whole = is_solved and found.damping == self._least
        factors = [end[:, cut] for cut in hessian.cuts]
        return Step(factors, found.size, slope - found.bend, is_whole)

    def learn(self, step: Step, gain: float) -> None:
        """``gain`` is what a step that was kept really gave."""
        if gain > step.gain * 3 / 4:
            self._radius = min(max(self._radius, 2 * step.size), _MAX_RADIUS)
        elif gain < step.gain / 4 and step.size > _SHORT_STEP:
            self.distrust(step)

    def distrust(self, step: Step) -> None:
        self._radius = step.size / 3

    def _within_bounds(self) -> tuple[Solution, bool]:
        hessian, moves = self._hessian, self._hessian.moves
        found, is_solved = self._solved(self._directions, moves)
        for _ in range(_PINNING_ROUNDS):
            crosses = moves & hessian.is_bounded & ((hessian.point + found.change).real < 0)
            if not crosses.any():
                break
            moves = moves & ~crosses
            directions = Directions(hessian, -hessian.point * (hessian.moves & ~moves))
            directions.add(found.change * moves)
            found, is_solved = self._solved(directions, moves)
        return found, is_solved

    def _solved(self, directions: Directions, moves: Array) -> tuple[Solution, bool]:
        hessian = self._hessian
        if not self._is_hard and (n_plain := self._n_plain()) > 0:
            plain = hessian.plain_preconditioner()
            found, is_solved = self._iterated(directions, moves, plain, n_plain)
            if is_solved or not self._can_invert:
                return found, is_solved
        self._is_hard = True
        if self._full is None:
            self._full = hessian.full_preconditioner(max(self._damping, _LEAST_FOR_INVERTING))
            if hessian.can_bend:
                hessian.bend_by(self._full)
                self._directions = directions = Directions(hessian)
        return self._iterated(directions, moves, self._full, _MAX_ITERATIONS)

    def _n_plain(self) -> int:
        """Try the plain preconditioner for about as long as the full one would take to make."""
        leeway = _FEW_ITERATIONS * (1 if self._is_near_minimum else -self._hessian.can_bend)
        return min(self._hessian.inversion_cost + leeway, _MAX_PLAIN)

    def _iterated(
        self, directions: Directions, moves: Array, precondition: Operator, n_iterations: int
    ) -> tuple[Solution, bool]:
        """Add the preconditioned residual until that is small, and say whether it has become so."""
        slope = self._hessian.slope * moves
        steepest = precondition(slope) * moves
        enough = self._forcing**2 * inner(slope, steepest)
        if not len(directions):
            directions.add(steepest)
        for left in reversed(range(n_iterations)):
            found = directions.solution(self._radius, self._least)
            residual = found.residual * moves
            steepest = precondition(residual) * moves
            is_solved = abs(inner(residual, steepest)) <= enough
            if is_solved or not (left and directions.add(steepest)):
                break
        return found, is_solved
