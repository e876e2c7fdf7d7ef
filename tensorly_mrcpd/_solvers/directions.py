"""A Newton step's problem, restricted to a few directions.

With the directions P orthonormal under D, the step P c solves (PᴴHP + μI) c = Pᴴ slope. One small
eigendecomposition then gives the step for every damping μ, and shows any direction that curves
down. So a step that is too long is shortened without more products with H.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.backends.numpy import HOST
from .gauss_newton import Array
from .hessian import Hessian, inner

_MAX_DIRECTIONS = 6
# The damping outweighs any curvature that is negative by this factor.
_SADDLE_MARGIN = 1.1
# Hebden's iteration comes down on the radius from above, and need not reach it.
_NEAR_ENOUGH = 1.2
_MAX_SHORTENINGS = 8


class Solution(NamedTuple):
    change: Array
    size: float
    """The largest change of any vector, as a share of its length."""
    damping: float
    bend: float
    """vᴴ H v."""
    residual: Array


class Directions:
    """Every step is ``offset`` plus a real mixture of the directions."""

    def __init__(self, hessian: Hessian, offset: Array | None = None) -> None:
        self._hessian, self._slope = hessian, _flat(hessian.slope)
        self._offset = None if offset is None else self._with_images(offset)
        self._stack = np.empty((0, 3, len(self._slope)), self._slope.dtype)
        """Each direction, H times it, and D times it."""
        self._latest = np.zeros((2, _MAX_DIRECTIONS))
        """The mixtures of the last two solutions."""

    def __len__(self) -> int:
        return len(self._stack)

    def add(self, direction: Array) -> bool:
        """False if it holds nothing new."""
        if len(self) == _MAX_DIRECTIONS:
            self._keep_latest()
        rest, directions, weighted = _flat(direction), self._stack[:, 0], self._stack[:, 2]
        known = weighted @ rest
        # A second round removes the rounding of the first, which would compound from step to step.
        rest = rest - known @ directions
        rest -= weighted @ rest @ directions
        new = self._with_images(rest.view(direction.dtype).reshape(direction.shape))
        squared = new[0] @ new[2]
        if not squared > np.finfo(new.dtype).eps * (known @ known):
            return False
        self._stack = np.concatenate([self._stack, new[None] / squared**0.5])
        return True

    def solution(self, radius: float, least: float) -> Solution:
        """The step with the least damping, from ``least`` up, that keeps it within ``radius``."""
        hessian, offset, directions = self._hessian, self._offset, self._stack[:, 0]
        bends, axes = HOST.eigh(directions @ self._stack[:, 1].T)
        slopes = directions @ self._slope @ axes
        pulls, drags = (0.0, 0.0) if offset is None else offset[1:] @ directions.T @ axes
        damping = max(least, -_SADDLE_MARGIN * bends.min(initial=0))
        for left in reversed(range(_MAX_SHORTENINGS)):
            shares = (slopes - pulls - damping * drags) / (bends + damping)
            change, image, own = self._step(axes @ shares)
            size = hessian.size(change)
            if not (left and size > _NEAR_ENOUGH * radius and shares.any()):
                break
            # A step's length goes inversely with its curvature, damping included.
            curvature = (shares @ shares) / (shares**2 / (bends + damping)).sum()
            damping += (size / radius - 1) * curvature
        self._latest[0], self._latest[1, : len(self)] = self._latest[1], axes @ shares
        residual = hessian.slope - image - damping * own
        return Solution(change, size, damping, inner(change, image), residual)

    def _keep_latest(self) -> None:
        """With the next direction, two solutions in a row span all that conjugate gradients use."""
        plane = np.linalg.qr(self._latest.T)[0]
        self._stack = np.array(list(map(self._mixed, plane.T)))
        self._latest[:, :2], self._latest[:, 2:] = self._latest @ plane, 0

    def _step(self, mixture: Array) -> Array:
        """With its two images."""
        slope, flat = self._hessian.slope, self._mixed(mixture)
        if self._offset is not None:
            flat += self._offset
        return np.asarray(flat.view(slope.dtype)).reshape((3, *slope.shape))

    def _with_images(self, step: Array) -> Array:
        return _flat(np.array([step, *self._hessian.images(step)])).reshape((3, -1))

    def _mixed(self, mixture: Array) -> Array:
        rows = self._stack.reshape((len(self), 3 * len(self._slope)))
        return np.asarray(mixture.astype(rows.dtype, copy=False) @ rows).reshape((3, -1))


def _flat(values: Array) -> Array:
    """Real and imaginary parts, as one real vector."""
    return values.ravel().view(values.real.dtype)
