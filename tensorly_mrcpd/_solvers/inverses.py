"""Invert the Gauss-Newton matrix D + C, without multiplying it out.

For a complete tensor, C = U K Uᴴ, where U mixes each factor's own vectors. With Uᴴ D⁻¹ U = L Lᴴ,

    (D + C)⁻¹ = D⁻¹ - D⁻¹ U (K - K L (I + Lᴴ K L)⁻¹ Lᴴ K) Uᴴ D⁻¹.

This form of Woodbury's identity needs one Cholesky factorisation, of size modes * rank².

Under a mask, the longest mode is eliminated, since its rows are not tied to each other. With B for
its ties to the other modes and A for those among them, only A - Bᴴ D⁻¹ B is a dense matrix.
"""

from __future__ import annotations

import itertools
from typing import Self

import numpy as np

from .._base.backends.numpy import HOST
from .._base.linalg import Cholesky, gram
from .._base.modes import Modes
from .._data.operators.pair_products import pairs_of
from .gauss_newton import Array, GaussNewton, Uniform, block_operator, longest_mode, restricted


class Woodbury:
    """Inverts D + C for a complete tensor, given the blocks of D⁻¹, or raises LinAlgError.

    There C = U K Uᴴ, where U mixes each factor's own vectors. With Uᴴ D⁻¹ U = L Lᴴ, the inverse is
    D⁻¹ - D⁻¹ U (K - K L (I + Lᴴ K L)⁻¹ Lᴴ K) Uᴴ D⁻¹: one factorisation, of size modes * rank².
    """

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
    left, right = _safe_roots(np.array([inverses, list(map(gram, factors))]))
    products = left[:, :, None, :, None] * right[:, None, :, None, :]
    return np.asarray(products).reshape((len(factors), len(factors[0]) ** 2, -1))


def _safe_roots(matrices: Array) -> Array:
    """The Cholesky factors of matrices that may be singular, to rounding."""
    size, limits = matrices.shape[-1], np.finfo(float)
    return np.linalg.cholesky(
        matrices + (16 * size * limits.eps * matrices + limits.tiny) * np.eye(size)
    )


class Elimination:
    """Inverts D + C under a mask, by eliminating the longest mode, whose rows have no ties.

    With B for its ties to the other modes and A for those among them, only A - Bᴴ D⁻¹ B is dense.
    With the pair products of a real residual, it is the whole Hessian that is inverted.
    """

    def __init__(
        self,
        matrix: GaussNewton,
        diagonal: list[Array],
        moves: Array,
        residuals: dict[Modes, Array] | None = None,
    ) -> None:
        self._matrix, self._diagonal, self._residuals = matrix, diagonal, residuals
        self._cuts, self._moves = matrix.cuts, moves
        self._long = long = longest_mode(matrix)
        self._rest = rest = [mode for mode in range(len(diagonal)) if mode != long]
        rank, own = len(moves), moves[:, self._cuts[long]].T
        kept = self._joined(moves)
        blocks = restricted(diagonal[long], own)
        self._whitening = HOST.inverse(np.linalg.cholesky(blocks)) * own[:, None, :]
        ties = self._assembled([long], rest)
        if not kept.all():
            ties *= kept
        ties = self._whitening @ ties.reshape((rank, len(own), -1)).swapaxes(0, 1)
        self._ties = ties.reshape((-1, len(kept)))
        self.complement = self._assembled(rest, rest)
        self._add_own_blocks()
        self.complement -= self._ties.conj().T @ self._ties

    def factorised(self) -> Self:
        """Make it ready to solve. It raises LinAlgError unless the matrix is positive definite."""
        kept = self._joined(self._moves)
        self.complement = self.complement if kept.all() else restricted(self.complement, kept)
        self._cholesky = Cholesky(self.complement)
        return self

    def solve(self, target: Array) -> Array:
        target, cut = target * self._moves, self._cuts[self._long]
        own = (self._whitening @ target.T[cut, :, None]).ravel()
        rest = self._cholesky.solve(self._joined(target) - (own.conj() @ self._ties).conj())
        own = (own - self._ties @ rest).reshape((-1, 1, len(target)))
        return self._split((own @ self._whitening.conj())[:, 0].T, rest)

    def inverse_diagonal(self) -> Array:
        """The diagonal of the inverse, shaped like a step."""
        root = HOST.inverse(np.linalg.cholesky(self.complement)).conj().T
        back = self._whitening.conj().swapaxes(1, 2)
        through_rest = back @ (self._ties @ root).reshape((*back.shape[:2], -1))
        own = (abs(back) ** 2).sum(axis=2) + (abs(through_rest) ** 2).sum(axis=2)
        return np.asarray(self._split(own.T, (abs(root) ** 2).sum(axis=1)) * self._moves)

    def _assembled(self, row_modes: list[int], column_modes: list[int]) -> Array:
        """The blocks that tie different modes."""
        rows, columns = self._places(row_modes), self._places(column_modes)
        shape = rows[row_modes[-1]].stop, columns[column_modes[-1]].stop
        result, rank = np.zeros(shape, self._matrix.factors[0].dtype), len(self._moves)
        for n, m in itertools.product(row_modes, column_modes):
            if n != m:
                block = result[rows[n], columns[m]]
                block[...] = self._matrix.block(n, m)
                if self._residuals:
                    own = self._residuals[n, m] if n < m else self._residuals[m, n].swapaxes(1, 2)
                    folded = block.reshape((rank, own.shape[1], rank, -1))
                    folded[np.arange(rank), :, np.arange(rank)] -= own
        return result

    def _add_own_blocks(self) -> None:
        for mode, place in self._places(self._rest).items():
            rank, size = self._matrix.factors[mode].shape
            folded = self.complement[place, place].reshape((rank, size, rank, size))
            folded[:, np.arange(size), :, np.arange(size)] += self._diagonal[mode]

    def _places(self, modes: list[int]) -> dict[int, slice]:
        ends = itertools.accumulate((self._matrix.factors[mode].size for mode in modes), initial=0)
        return {m: slice(*pair) for m, pair in zip(modes, itertools.pairwise(ends), strict=True)}

    def _joined(self, step: Array) -> Array:
        """The entries of the other modes, in the order of the complement."""
        return np.concatenate([step[:, self._cuts[mode]].ravel() for mode in self._rest])

    def _split(self, own: Array, rest: Array) -> Array:
        ends = np.cumsum([self._moves[:, self._cuts[mode]].size for mode in self._rest])
        parts = [part.reshape((len(own), -1)) for part in np.split(rest, ends[:-1])]
        return np.concatenate([*parts[: self._long], own, *parts[self._long :]], axis=1)
