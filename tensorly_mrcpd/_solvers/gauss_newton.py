"""The Gauss-Newton matrix JᴴJ of a CP model, on the host, without multiplying it out.

It is D + C. The blocks of D are what a sweep inverts, one mode at a time. C ties the modes
together. Without a mask it takes a step V to Y_n A_n in mode n, where

    Y_n = Σ_m K_nm * (conj(A_m) V_mᵀ),

and K_nm is the elementwise product of the Gram matrices of all modes but n and m.
A step holds all the factors side by side, with shape ``(rank, sum of the sizes)``.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import numpy as np

from .._base import HOST
from .._base.linalg import cholesky_solver, gram
from .._base.modes import cuts_of
from .._data.operators.pair_products import PairProducts, pairs_of, to_single_modes
from .updates import pair_places, paired

Array: TypeAlias = np.ndarray
Operator: TypeAlias = Callable[[Array], Array]


class GaussNewton(ABC):
    def __init__(self, factors: list[Array], diagonal: list[Array]) -> None:
        sizes = [factor.shape[1] for factor in factors]
        self.factors, self.cuts = factors, cuts_of(sizes)
        self.members = np.repeat(np.eye(len(factors)), sizes, axis=1)
        """For each mode, ones where it lies in a step."""
        self.diagonal = diagonal
        """For each mode, the matrix of its least-squares problem, or one for each of its rows."""

    @abstractmethod
    def coupling(self, step: Array) -> Array:
        """C times a step."""

    @abstractmethod
    def block(self, n: int, m: int) -> Array:
        """The block of C for two modes. A component and an index make a row, and a column."""

    def apart(self, step: Array) -> Array:
        """With each mode in rows of its own. Products with that serve all modes in one call."""
        return np.asarray(self.members[:, None] * step).reshape((-1, step.shape[1]))

    def block_operator(self, blocks: Sequence[Array]) -> Operator:
        """Multiplies each mode of a step by its matrix, or each of its rows by its own."""
        if all(block.ndim == 2 for block in blocks):
            joined = np.concatenate(blocks, axis=1)
            return lambda step: joined @ self.apart(step)
        shapes = ((factor.shape[1], len(factor), len(factor)) for factor in self.factors)
        by_row = np.concatenate(list(map(np.broadcast_to, blocks, shapes)))
        return lambda step: (by_row @ step.T[:, :, None])[..., 0].T


class Uniform(GaussNewton):
    """Exact if every entry has the weight ``share``, and near it if the gaps are scattered."""

    def __init__(self, factors: list[Array], share: float = 1.0) -> None:
        grams = np.array([gram(factor) for factor in factors])
        is_own = np.eye(len(factors), dtype=bool)[..., None, None]
        without_one = np.where(is_own, 1, grams)
        super().__init__(factors, list(share * without_one.prod(axis=1)))
        without_two = np.where(is_own, 1, without_one[:, None]).prod(axis=2)
        self.ties = np.where(is_own, 0, share * without_two)
        """K, with shape ``(modes, modes, rank, rank)``."""

    def coupling(self, step: Array) -> Array:
        return self.spread(self.tied(self.overlaps(step)))

    def block(self, n: int, m: int) -> Array:
        return _block(self.ties[n, m][:, None, :, None], self.factors[n], self.factors[m])

    def pair_product(self, n: int, m: int) -> Array:
        """That of the model itself."""
        return np.asarray((self.ties[n, m][:, None, :] * self.factors[n].T) @ self.factors[m])

    def tied(self, overlaps: Array) -> Array:
        return np.asarray((self.ties * overlaps).sum(axis=1))

    def overlaps(self, step: Array) -> Array:
        return np.asarray(self._stacked.conj() @ step.T).reshape(self.ties.shape[1:])

    def spread(self, mixtures: Array) -> Array:
        return np.asarray(mixtures.swapaxes(0, 1).reshape((mixtures.shape[1], -1)) @ self._stacked)

    @functools.cached_property
    def _stacked(self) -> Array:
        return self.apart(np.concatenate(self.factors, axis=1))


class Masked(GaussNewton):
    """Exact under any mask, from the mask's pair products with the pairs of components."""

    def __init__(self, factors: list[Array], mask_products: list[Array]) -> None:
        places = pair_places(factors[0])
        by_pair = dict(zip(pairs_of(len(factors)), mask_products, strict=True))
        rows = to_single_modes(by_pair, [paired(factor) for factor in factors])
        super().__init__(factors, [row.T[:, places] for row in rows])
        self._blocks = {
            (n, m): _block(product[places].swapaxes(1, 2), factors[n], factors[m])
            for (n, m), product in by_pair.items()
        }

    def block(self, n: int, m: int) -> Array:
        return self._blocks[n, m] if n < m else self._blocks[m, n].conj().T

    def coupling(self, step: Array) -> Array:
        parts = [step[:, cut].ravel() for cut in self.cuts]
        sums = [np.zeros_like(part) for part in parts]
        for (n, m), block in self._blocks.items():
            sums[n] += block @ parts[m]
            sums[m] += (parts[n].conj() @ block).conj()
        return np.concatenate([total.reshape((len(step), -1)) for total in sums], axis=1)


def _block(ties: Array, first: Array, second: Array) -> Array:
    block = np.multiply(first.T[:, :, None], second.conj()[:, None, None, :], order="C")
    block *= ties
    return np.asarray(block).reshape((first.size, second.size))


def restricted(blocks: Array, kept: Array) -> Array:
    """Matrices with the rows and columns that are not kept replaced by the identity's."""
    both = kept[..., :, None] & kept[..., None, :]
    return np.where(both, blocks, np.eye(kept.shape[-1]))


class Woodbury:
    """Inverts D + C for a complete tensor, given the blocks of D⁻¹, or raises LinAlgError.

    There C = U K Uᴴ, where U mixes each factor's own vectors. With Uᴴ D⁻¹ U = L Lᴴ, the inverse is
    D⁻¹ - D⁻¹ U (K - K L (I + Lᴴ K L)⁻¹ Lᴴ K) Uᴴ D⁻¹: one factorisation, of size modes * rank².
    """

    def __init__(self, matrix: Uniform, inverses: list[Array]) -> None:
        self._matrix, self._sweep = matrix, matrix.block_operator(inverses)
        rank, n_modes = len(matrix.factors[0]), len(inverses)
        self._roots = roots = _roots(matrix.factors, inverses)
        size = roots.shape[-1]
        flipped = roots.reshape((n_modes, rank, rank, size)).swapaxes(1, 2).reshape(roots.shape)
        # Cholesky reads only the lower triangle.
        small = np.eye(n_modes * size, dtype=roots.dtype).reshape((n_modes, size, n_modes, size))
        for m, n in pairs_of(n_modes):
            small[n, :, m] = roots[n].conj().T @ (matrix.ties[n, m].reshape((-1, 1)) * flipped[m])
        self._solve_small = cholesky_solver(small.reshape((n_modes * size, -1)))

    def solve(self, target: Array) -> Array:
        matrix, roots = self._matrix, self._roots
        step = self._sweep(target)
        mixtures = matrix.tied(matrix.overlaps(step))
        inner = (mixtures.reshape((len(roots), 1, -1)).conj() @ roots).conj()
        inner = roots @ self._solve_small(inner.ravel()).reshape((len(roots), -1, 1))
        mixtures -= matrix.tied(inner.reshape(mixtures.shape).swapaxes(1, 2))
        return step - self._sweep(matrix.spread(mixtures))


def _roots(factors: list[Array], inverses: list[Array]) -> Array:
    """L for each mode: the Kronecker product of two Cholesky factors, which may be singular."""
    matrices, rank = np.array([inverses, list(map(gram, factors))]), len(factors[0])
    floors = 16 * rank * np.finfo(float).eps * matrices + np.finfo(float).tiny
    left, right = np.linalg.cholesky(matrices + floors * np.eye(rank))
    products = left[:, :, None, :, None] * right[:, None, :, None, :]
    return np.asarray(products).reshape((len(factors), rank**2, -1))


class Elimination:
    """Inverts D + C under a mask, by eliminating the longest mode, whose rows have no ties.

    With B for its ties to the other modes and A for those among them, only A - Bᴴ D⁻¹ B is dense.
    With any pair products of a real residual, it is the whole Hessian that is inverted.
    """

    def __init__(
        self, matrix: GaussNewton, diagonal: list[Array], moves: Array, residuals: PairProducts
    ) -> None:
        self._matrix, self._diagonal, self._residuals = matrix, diagonal, residuals
        self._cuts, self._moves = matrix.cuts, moves
        self._long = long = int(np.argmax([factor.size for factor in matrix.factors]))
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
        self._solve_rest = cholesky_solver(self.complement)
        return self

    def solve(self, target: Array) -> Array:
        target, cut = target * self._moves, self._cuts[self._long]
        own = (self._whitening @ target.T[cut, :, None]).ravel()
        rest = self._solve_rest(self._joined(target) - (own.conj() @ self._ties).conj())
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
        return dict(zip(modes, cuts_of(self._matrix.factors[m].size for m in modes), strict=True))

    def _joined(self, step: Array) -> Array:
        """The entries of the other modes, in the order of the complement."""
        return np.concatenate([step[:, self._cuts[mode]].ravel() for mode in self._rest])

    def _split(self, own: Array, rest: Array) -> Array:
        ends = np.cumsum([self._moves[:, self._cuts[mode]].size for mode in self._rest])
        parts = [part.reshape((len(own), -1)) for part in np.split(rest, ends[:-1])]
        return np.concatenate([*parts[: self._long], own, *parts[self._long :]], axis=1)
