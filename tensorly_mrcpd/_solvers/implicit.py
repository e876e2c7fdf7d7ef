"""Solve with the Hessian at a minimum, to many digits, by preconditioned conjugate gradients."""

from __future__ import annotations

import functools

import numpy as np

from .._base.warn import warn
from .gauss_newton import Array, Operator
from .hessian import Hessian, inner

_TOLERANCE, _MAX_ITERATIONS = 1e-8, 2000
_DAMPING = 1e-6


class HessianSolver:
    def __init__(self, hessian: Hessian, factorises: bool) -> None:
        self.hessian, self._factorises = hessian, factorises

    def solved(self, target: Array) -> Array:
        """H⁺ times it: over the entries that move, and with no trade of scale."""
        step: Array = np.zeros_like(self.hessian.point)
        residual = self._allowed(target.astype(step.dtype))
        if not residual.any():
            return step
        direction = steepest = self._allowed(self._precondition(residual))
        first = size = inner(residual, steepest)
        for _ in range(_MAX_ITERATIONS):
            image = self._allowed(self.hessian.images(direction)[0])
            if not (bend := inner(direction, image)) > 0:
                break
            step += size / bend * direction
            residual = residual - size / bend * image
            steepest = self._allowed(self._precondition(residual))
            size, before = inner(residual, steepest), size
            if size <= _TOLERANCE**2 * first:
                return step
            direction = steepest + size / before * direction
        warn("The gradient of this fit is only approximate, since the data do not determine it.")
        return step

    @functools.cached_property
    def _precondition(self) -> Operator:
        if self._factorises:
            return self.hessian.factorised_preconditioner(_DAMPING)
        return self.hessian.block_preconditioner()

    def _allowed(self, step: Array) -> Array:
        return self.hessian.regauged(step * self.hessian.moves)
