"""Damped Newton steps: (H + μD) v = slope, solved by preconditioned conjugate gradients.

The damping μ follows Levenberg and Marquardt. It rises until the system is positive definite and
the step descends, and it falls while the quadratic model predicts well.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.linalg import nonzero
from .curvature import Quadratic
from .gauss_newton import Array, Operator
from .hessian import Hessian, inner
from .updates import Rules
from .woodbury import Woodbury

_FIRST_DAMPING = 1e-3
_DAMPING_FACTOR = 4.0
# So short a step is within the range of the quadratic model, and the next needs no damping.
_SHORT_STEP = 0.04
# A step beyond the second of these is not worth a trial, and is shortened to the first.
_SAFE_STEP, _WILD_STEP = 0.3, 1.0
# Conjugate gradients end when the residual has fallen to this share.
_FORCING = 5e-2
# Past this many, for a solution or for making the full preconditioner, Newton steps are not cheap.
_MAX_ITERATIONS = 64
_MAX_PLAIN = 24
_FEW_ITERATIONS = 3
# An entry that a step takes past its bound is pinned there, and the others are solved for again.
_PINNING_ROUNDS = 2


class Step(NamedTuple):
    factors: list[Array]
    """Where it ends."""
    size: float
    """The largest change of any vector, as a share of its length."""
    gain: float
    """The predicted fall of the objective."""
    slope: float
    """The fall that it would give if there were no curvature."""
    curvature: float
    """Along the step, as a share of D's."""
    is_whole: bool
    """Whether it reaches the minimum of the quadratic model."""

    def falls_short(self, gain: float) -> bool:
        """Whether, by what it really gave, the minimum on its line lies half as far again."""
        return self.size > _SHORT_STEP and gain > self.slope * 2 / 3


class _Saddle(Exception):
    def __init__(self, curvature: float) -> None:
        self.curvature = curvature


def is_cheap(n_modes: int, rank: int) -> bool:
    """Whether Newton steps on a complete tensor are, however ill-conditioned the model."""
    return Woodbury.cost(n_modes, rank) <= _MAX_ITERATIONS


class Newton:
    """Proposes steps, and learns from each how to damp and to precondition the next."""

    def __init__(self, is_near_minimum: bool) -> None:
        self.is_in_reach = True
        """False once a system has proved too hard to solve cheaply."""
        self._damping = 0.0 if is_near_minimum else _FIRST_DAMPING
        self._is_hard = False
        self._n_extra_plain = _FEW_ITERATIONS * is_near_minimum

    def look_at(self, quadratic: Quadratic, rules: Rules, eps: float) -> None:
        self._hessian = Hessian(quadratic, rules, eps)
        # Enough to outweigh the rounding in the slope.
        self._least = max(1e-8, 1e3 * eps)
        self._can_invert = self._hessian.inversion_cost <= _MAX_ITERATIONS
        self._full: Operator | None = None

    def step(self) -> Step | None:
        """None if it is out of reach."""
        step = self._step()
        if step and step.size < _SHORT_STEP and self._damping == _FIRST_DAMPING:
            # That caution was needless, and only an undamped step tells the distance.
            self._damping, self._full = 0.0, None
            step = self._step()
        while step and step.size > _WILD_STEP and self._damping < 1:
            self._shorten(step, step.size / _SAFE_STEP)
            step = self._step()
        return step

    def learn(self, step: Step, gain: float) -> None:
        """``gain`` is what the step really gave."""
        is_predicted = gain > step.gain * 3 / 4
        if (gain > 0 and step.size < _SHORT_STEP) or (
            is_predicted and self._damping < step.curvature / 10
        ):
            self._damping = 0.0
        elif gain < step.gain / 4:
            self._shorten(step, max(2, step.size / _SAFE_STEP))
        elif is_predicted:
            self._damping /= _DAMPING_FACTOR

    def _shorten(self, step: Step, factor: float) -> None:
        """A step's length goes inversely with its curvature, damping included."""
        self._damping += (factor - 1) * max(self._damping + step.curvature, self._least)

    def _step(self) -> Step | None:
        hessian, (change, is_solved) = self._hessian, self._descending()
        self.is_in_reach = is_solved or self._can_invert
        if not self.is_in_reach:
            return None
        bend = inner(change, hessian.times(change, 0.0))
        shares = hessian.by_mode(abs(change) ** 2) / nonzero(hessian.squares)
        return Step(
            [hessian.point[:, cut] + change[:, cut] for cut in hessian.cuts],
            size=math.sqrt(shares.max()),
            gain=2 * inner(change, hessian.slope) - bend,
            slope=2 * inner(change, hessian.slope),
            curvature=bend / (hessian.stiffness(change) or 1.0),
            is_whole=is_solved and self._damping == self._least,
        )

    def _descending(self) -> tuple[Array, bool]:
        """Raise the damping until no direction curves down. Say whether the system was solved."""
        self._damping = max(self._damping, self._least)
        while True:
            try:
                return self._within_bounds()
            except _Saddle as saddle:
                if not self._can_invert:
                    return 0 * self._hessian.slope, False
                self._damping = _DAMPING_FACTOR * max(self._damping, -saddle.curvature)

    def _within_bounds(self) -> tuple[Array, bool]:
        hessian = self._hessian
        change, moves = np.zeros_like(hessian.slope), hessian.moves
        for _ in range(1 + _PINNING_ROUNDS):
            change, is_solved = self._solved(change, moves)
            crosses = hessian.is_bounded & ((hessian.point + change).real < 0)
            if not crosses.any():
                break
            change, moves = np.where(crosses, -hessian.point, change), moves & ~crosses
        return change, is_solved

    def _solved(self, change: Array, moves: Array) -> tuple[Array, bool]:
        """Try the plain preconditioner for as long as the full one would take to make."""
        hessian, cost = self._hessian, self._hessian.inversion_cost + self._n_extra_plain
        if cost and not self._is_hard:
            plain = hessian.plain_preconditioner()
            change, is_solved = self._iterated(change, moves, plain, min(cost, _MAX_PLAIN))
            if is_solved or not self._can_invert:
                return change, is_solved
        self._is_hard = True
        self._full = self._full or hessian.full_preconditioner(self._damping)
        return self._iterated(change, moves, self._full, _MAX_ITERATIONS)

    def _iterated(
        self, change: Array, moves: Array, precondition: Operator, n_iterations: int
    ) -> tuple[Array, bool]:
        """Improve the entries of ``change`` that move, and say whether that came to its end."""
        hessian, damping = self._hessian, self._damping
        residual = hessian.slope * moves
        direction = precondition(residual) * moves
        size = inner(residual, direction)
        enough = _FORCING**2 * size
        if change.any():
            residual -= hessian.times(change, damping) * moves
            direction = precondition(residual) * moves
            size = inner(residual, direction)
        for _ in range(n_iterations):
            if not size > enough:
                break
            image = hessian.times(direction, damping) * moves
            bend = inner(direction, image)
            if bend <= 0:
                raise _Saddle(bend / hessian.stiffness(direction) - damping)
            change = change + size / bend * direction
            residual -= size / bend * image
            steepest = precondition(residual) * moves
            before, size = size, inner(residual, steepest)
            direction = steepest + size / before * direction
        return change, abs(size) <= enough
