"""Invert the Gauss-Newton matrix under a mask, by eliminating the longest mode.

That mode's rows are not tied to each other. With D for its blocks, B for its ties to the other
modes and A for those among them, only the Schur complement A - Bᴴ D⁻¹ B is a dense matrix.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from typing import Self

import numpy as np

from .._base.backends.numpy import HOST
from .._base.linalg import Cholesky
from .._base.modes import Modes
from .gauss_newton import Array, GaussNewton, longest_mode, restricted


class Elimination:
    """``diagonal`` stands for D and A's own blocks, and ``moves`` marks the entries that count.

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
        self._add_own_blocks(1.0)
        self.complement -= self._ties.conj().T @ self._ties

    def factorised(self, dampings: Iterable[float] = ()) -> Self:
        """Make it ready to solve, with the first of these further dampings that it needs.

        It raises LinAlgError if the matrix is not positive definite under any.
        """
        for damping in dampings:
            with contextlib.suppress(np.linalg.LinAlgError):
                return self.factorised()
            self._add_own_blocks(damping)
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

    def _add_own_blocks(self, share: float) -> None:
        for mode, place in self._places(self._rest).items():
            rank, size = self._matrix.factors[mode].shape
            folded = self.complement[place, place].reshape((rank, size, rank, size))
            folded[:, np.arange(size), :, np.arange(size)] += share * self._diagonal[mode]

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
