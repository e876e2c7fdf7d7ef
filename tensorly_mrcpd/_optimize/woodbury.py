"""Invert the Gauss-Newton matrix of a complete tensor, through one of size modes * rank².

Its coupling is C = U K Uᴴ, where U mixes each factor's own vectors. With Uᴴ D⁻¹ U = L Lᴴ,

    (D + C)⁻¹ = D⁻¹ - D⁻¹ U (K - K L (I + Lᴴ K L)⁻¹ Lᴴ K) Uᴴ D⁻¹.

This form of Woodbury's identity needs one Cholesky factorisation, and inverts neither K nor L.
"""

from __future__ import annotations

import numpy as np

from .._base.linalg import Cholesky, gram
from .._data.pair_products import pairs_of
from .gauss_newton import Array, Uniform, block_operator


class Woodbury:
    """``inverses`` are the blocks of D⁻¹. It raises LinAlgError if D + C is singular."""

    def __init__(self, matrix: Uniform, inverses: list[Array]) -> None:
        self._matrix, self._sweep = matrix, block_operator(inverses, matrix)
        rank, n_modes = len(matrix.factors[0]), len(inverses)
        self._roots = roots = np.array(list(map(_root, matrix.factors, inverses)))
        size = roots.shape[-1]
        flipped = roots.reshape((n_modes, rank, rank, size)).swapaxes(1, 2).reshape(roots.shape)
        # Cholesky reads only the lower triangle.
        small = np.eye(n_modes * size, dtype=roots.dtype).reshape((n_modes, size, n_modes, size))
        for m, n in pairs_of(n_modes):
            small[n, :, m] = roots[n].conj().T @ (matrix.ties[n, m].reshape((-1, 1)) * flipped[m])
        self._small = Cholesky(small.reshape((n_modes * size, -1)))

    @staticmethod
    def cost(n_modes: int, rank: int) -> int:
        """The time that it takes to make, in iterations of conjugate gradients."""
        return int((n_modes * rank**2 / 120) ** 2)

    def solve(self, target: Array) -> Array:
        matrix, roots = self._matrix, self._roots
        step = self._sweep(target)
        mixtures = matrix.tied(matrix.overlaps(step))
        inner = (mixtures.reshape((len(roots), 1, -1)).conj() @ roots).conj()
        inner = roots @ self._small.solve(inner.ravel()).reshape((len(roots), -1, 1))
        mixtures -= matrix.tied(inner.reshape(mixtures.shape).swapaxes(1, 2))
        return step - self._sweep(matrix.spread(mixtures))


def _root(factor: Array, inverse: Array) -> Array:
    """L for one mode."""
    rank, size = factor.shape
    if inverse.ndim == 2:
        left, right = _safe_root(inverse), _safe_root(gram(factor))
        return np.asarray(left[:, None, :, None] * right[:, None, :]).reshape((rank**2, -1))
    pairs = (factor.conj()[:, None] * factor).reshape((-1, size))
    summed = (inverse.reshape((size, -1)).T @ pairs.T).reshape((rank,) * 4)
    return _safe_root(summed.swapaxes(1, 2).reshape((rank**2, -1)))


def _safe_root(matrix: Array) -> Array:
    """The Cholesky factor of a matrix that may be singular, to rounding."""
    rise = 16 * len(matrix) * np.finfo(float).eps * matrix.diagonal() + np.finfo(float).tiny
    return np.linalg.cholesky(matrix + np.diag(rise))
