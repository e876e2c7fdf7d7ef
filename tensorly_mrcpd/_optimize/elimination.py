"""Invert the Gauss-Newton matrix under a mask, by eliminating the longest mode.

That mode's rows are not tied to each other. With D for its blocks, B for its ties to the other
modes and A for those among them, only the Schur complement A - Bᴴ D⁻¹ B is a dense matrix.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from .._base.backends.numpy import HOST
from .._base.linalg import Cholesky
from .gauss_newton import Array, GaussNewton, longest_mode, restricted


class Elimination:
    """``diagonal`` stands for D and A's own blocks, and ``moves`` marks the entries that count."""

    def __init__(self, matrix: GaussNewton, diagonal: list[Array], moves: Array) -> None:
        self._cuts, self._moves = matrix.cuts, moves
        self._long = long = longest_mode(matrix)
        self._rest = rest = [mode for mode in range(len(diagonal)) if mode != long]
        rank, own = len(moves), moves[:, self._cuts[long]].T
        kept = self._joined(moves)
        blocks = restricted(diagonal[long], own)
        self._whitening = HOST.inverse(np.linalg.cholesky(blocks)) * own[:, None, :]
        ties = np.hstack([matrix.block(long, mode) for mode in rest]) * kept
        ties = self._whitening @ ties.reshape((rank, len(own), -1)).swapaxes(0, 1)
        self._ties = ties.reshape((-1, len(kept)))
        others = np.block([[self._block(matrix, diagonal, n, m) for m in rest] for n in rest])
        self.complement = restricted(others, kept) - self._ties.conj().T @ self._ties

    def factorised(self) -> Self:
        """Make it ready to solve. It raises LinAlgError if the matrix is singular."""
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

    def _block(self, matrix: GaussNewton, diagonal: list[Array], n: int, m: int) -> Array:
        if n != m:
            return matrix.block(n, m)
        rank, size = matrix.factors[n].shape
        block, rows = np.zeros((rank, size, rank, size), diagonal[n].dtype), np.arange(size)
        block[:, rows, :, rows] = diagonal[n]
        return block.reshape((rank * size, -1))

    def _joined(self, step: Array) -> Array:
        """The entries of the other modes, in the order of the complement."""
        return np.concatenate([step[:, self._cuts[mode]].ravel() for mode in self._rest])

    def _split(self, own: Array, rest: Array) -> Array:
        ends = np.cumsum([self._moves[:, self._cuts[mode]].size for mode in self._rest])
        parts = [part.reshape((len(own), -1)) for part in np.split(rest, ends[:-1])]
        return np.concatenate([*parts[: self._long], own, *parts[self._long :]], axis=1)
