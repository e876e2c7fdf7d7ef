"""The damped Hessian H + μD of a quadratic model, under the rules of a fit.

D holds the matrices that a sweep inverts. A large μ makes a Newton step a short sweep; with a
small one, it goes about as far as 1/μ sweeps would.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from .._base.arrays import in_double
from .._base.backends.numpy import HOST
from .._base.models import is_alive
from .curvature import Quadratic
from .elimination import Elimination
from .gauss_newton import Array, Operator, Uniform, block_operator, restricted
from .updates import Rules
from .woodbury import Woodbury


class Hessian:
    def __init__(self, quadratic: Quadratic, rules: Rules, eps: float) -> None:
        self._quadratic, self._matrix = quadratic, quadratic.gauss_newton
        factors, self.cuts = self._matrix.factors, self._matrix.cuts
        self.point = in_double(np.concatenate(factors, axis=1))
        self._sizes = np.array([factor.shape[1] for factor in factors])
        self._starts = np.array([cut.start for cut in self.cuts])
        self.squares = self.by_mode(abs(self.point) ** 2)
        """The squared length of each component in each mode."""
        counts = is_alive(np.sqrt(self.squares.prod(axis=1)))[:, None]
        self._divisors = np.where(counts, self.squares, 1.0)
        is_free = np.array([mode not in rules.fixed for mode in range(len(factors))])
        self._is_free = is_free
        self.slope = quadratic.slope - rules.ridge * self.point
        is_bounded = is_free & [bool(one and one.is_bound) for one in rules.constraints]
        self.is_bounded = np.repeat(is_bounded, self._sizes)
        is_pinned = self.is_bounded & (self.point == 0) & (self.slope.real <= 0)
        self.moves = np.repeat(is_free, self._sizes) & counts & ~is_pinned
        """Which entries a step may change."""
        # A floor keeps each block regular. A higher one keeps rounding noise from moving a row of
        # which too little is observed.
        scales = self.squares.prod(axis=1) / self._divisors.T
        self.diagonal = [
            block + np.diag(rules.ridge + eps ** (0.5 if block.ndim == 3 else 0.75) * scale)
            for block, scale in zip(self._matrix.diagonal, scales, strict=True)
        ]
        self._own_times = block_operator(self.diagonal, self._matrix)
        self.can_bend = isinstance(self._matrix, Uniform) and not is_bounded.any()
        self._bending: Operator | None = None

    def images(self, step: Array) -> tuple[Array, Array]:
        """H times a step, and D times it."""
        result, own = self._matrix.coupling(step), self._own_times(step)
        result += own
        if self._quadratic.residuals:
            result -= self.regauged(self._quadratic.residual_times(self.regauged(step)))
        return result, own

    def size(self, step: Array) -> float:
        """The largest change of any vector, as a share of its length."""
        return math.sqrt((self.by_mode((step * step.conj()).real) / self._divisors).max())

    def bend_by(self, inverse: Operator) -> None:
        """From now on, let steps curve so as to take back their own second order.

        Along such a path, the part of the residual that a step could remove adds no curvature.
        """
        assert isinstance(self._matrix, Uniform)
        matrix, moves = self._matrix, self.moves
        self._bending = lambda step: inverse(matrix.excess(step) * moves) * moves
        if residuals := self._quadratic.residuals:
            removable = matrix.pair_changes(inverse(self.slope * moves) * moves)
            residuals = {pair: residuals[pair] - part for pair, part in removable}
            self._quadratic = replace(self._quadratic, residuals=residuals)

    def end_of(self, step: Array) -> Array:
        """Where a step leads. A bend that is not small beside it is beyond the second order."""
        if self._bending and self.size(bend := self._bending(step)) <= self.size(step) / 2:
            step = step - bend
        return np.asarray(self.point + step)

    def block_preconditioner(self) -> Operator:
        """D⁻¹, which makes the iterations about as quick as extrapolated sweeps."""
        return block_operator(self._inverses(self.diagonal), self._matrix)

    def factorised_preconditioner(self, damping: float) -> Operator:
        """The damped inverse: of the Gauss-Newton matrix, or under a mask of the whole Hessian."""
        diagonal = [(1 + damping) * block for block in self.diagonal]
        try:
            if isinstance(self._matrix, Uniform):
                return Woodbury(self._matrix, self._inverses(diagonal)).solve
            # The residual's term is not linear over the complex numbers.
            residuals = None if np.iscomplexobj(self.point) else self._quadratic.residuals
            inverse = Elimination(self._matrix, diagonal, self.moves, residuals)
            return inverse.factorised(damping * 4.0 ** np.arange(1, 9)).solve
        except np.linalg.LinAlgError:
            return self.block_preconditioner()

    def by_mode(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=1)

    def _inverses(self, diagonal: list[Array]) -> list[Array]:
        inverses = []
        for block, cut in zip(diagonal, self.cuts, strict=True):
            rows = self.moves[:, cut].T
            if rows.all():
                inverses.append(HOST.inverse(block))
            else:
                rows = rows[0] if (rows == rows[0]).all() else rows
                inverses.append(HOST.inverse(restricted(block, rows)) * rows[..., None])
        return inverses

    def regauged(self, step: Array) -> Array:
        """Project out what only trades scale between a component's vectors.

        Away from a minimum, the residual's term would show such a trade as a way down.
        """
        vectors, trades = self._gauge
        return np.asarray(step - ((step[:, None] @ vectors) @ trades)[:, 0])

    @functools.cached_property
    def _gauge(self) -> tuple[Array, Array]:
        vectors = self.point[:, None] * self._matrix.members
        weights = (self._is_free / self._divisors)[:, None]
        centring = np.eye(len(self.cuts)) - weights.swapaxes(1, 2) / weights.sum(axis=2)[..., None]
        return vectors.conj().swapaxes(1, 2), (centring * weights) @ vectors


def inner(first: Array, second: Array) -> float:
    return float(np.vdot(first, second).real)
