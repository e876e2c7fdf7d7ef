"""Invert the Gauss-Newton matrix of a complete tensor, through one of size modes * rank².

Its coupling is C = U K Uᴴ, where U mixes each factor's own vectors. With Uᴴ D⁻¹ U = L Lᴴ,

    (D + C)⁻¹ = D⁻¹ - D⁻¹ U (K - K L (I + Lᴴ K L)⁻¹ Lᴴ K) Uᴴ D⁻¹.

This form of Woodbury's identity needs one Cholesky factorisation, and inverts neither K nor L.
"""

from __future__ import annotations

import numpy as np

from .._base.linalg import Cholesky, gram
from .._data.operators.pair_products import pairs_of
from .gauss_newton import Array, Uniform, block_operator


class Woodbury:
    """``inverses`` are the blocks of D⁻¹. It raises LinAlgError if D + C is singular."""

    def __init__(self, matrix: Uniform, inverses: list[Array]) -> None:
        self._matrix, self._sweep = matrix, block_operator(inverses, matrix)
        rank, n_modes = len(matrix.factors[0]), len(inverses)
        self._roots = roots = _roots(matrix.factors, inverses)
        size = roots.shape[-1]
        flipped = roots.reshape((n_modes, rank, rank, size)).swapaxes(1, 2).reshape(roots.shape)
        # Cholesky reads only the lower triangle.
        small = np.eye(n_modes * size, dtype=roots.dtype).reshape((n_modes, size, n_modes, size))
        for m, n in pairs_of(n_modes):
            small[n, :, m] = roots[n].conj().T @ (matrix.ties[n, m].reshape((-1, 1)) * flipped[m])
        self._small = Cholesky(small.reshape((n_modes * size, -1)))

    def solve(self, target: Array) -> Array:
        matrix, roots = self._matrix, self._roots
        step = self._sweep(target)
        mixtures = matrix.tied(matrix.overlaps(step))
        inner = (mixtures.reshape((len(roots), 1, -1)).conj() @ roots).conj()
        inner = roots @ self._small.solve(inner.ravel()).reshape((len(roots), -1, 1))
        mixtures -= matrix.tied(inner.reshape(mixtures.shape).swapaxes(1, 2))
        return step - self._sweep(matrix.spread(mixtures))


def _roots(factors: list[Array], inverses: list[Array]) -> Array:
    """L for each mode."""
    rank, shape = len(factors[0]), (len(factors), len(factors[0]) ** 2, -1)
    if all(inverse.ndim == 2 for inverse in inverses):
        left, right = _safe_roots(np.array([inverses, list(map(gram, factors))]))
        return np.asarray(left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(shape)
    sums = np.array(list(map(_summed_over_rows, factors, inverses)))
    return _safe_roots(sums.reshape((-1, rank, rank, rank, rank)).swapaxes(2, 3).reshape(shape))


def _summed_over_rows(factor: Array, inverse: Array) -> Array:
    rank, size = factor.shape
    if inverse.ndim == 2:
        return np.outer(inverse, gram(factor))
    pairs = (factor.conj()[:, None] * factor).reshape((-1, size))
    return np.asarray(inverse.reshape((size, rank**2)).T @ pairs.T)


def _safe_roots(matrices: Array) -> Array:
    """The Cholesky factors of matrices that may be singular, to rounding."""
    size, limits = matrices.shape[-1], np.finfo(float)
    return np.linalg.cholesky(
        matrices + (16 * size * limits.eps * matrices + limits.tiny) * np.eye(size)
    )
