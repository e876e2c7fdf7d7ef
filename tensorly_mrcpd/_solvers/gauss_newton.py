"""The Gauss-Newton matrix JᴴJ of a CP model, on the host, without multiplying it out.

It is D + C. The blocks of D are what a sweep inverts, one mode at a time. C ties the modes
together. Without a mask it takes a step V to Y_n A_n in mode n, where

    Y_n = Σ_m K_nm * (conj(A_m) V_mᵀ),

and K_nm is the elementwise product of the Gram matrices of all modes but n and m.
A step holds all the factors side by side, with shape ``(rank, sum of the sizes)``.
"""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from .._base.linalg import gram
from .._base.modes import Modes
from .._data.operators.pair_products import pairs_of
from .updates import pair_places, paired

Array: TypeAlias = np.ndarray
Operator: TypeAlias = Callable[[Array], Array]


class GaussNewton(ABC):
    def __init__(self, factors: list[Array], diagonal: list[Array]) -> None:
        self.factors, self.cuts = factors, cuts_of(factors)
        sizes = [factor.shape[1] for factor in factors]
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

    @abstractmethod
    def pair_product(self, n: int, m: int) -> Array:
        """That of the model itself, under the weights."""


class Uniform(GaussNewton):
    """Exact if every entry has the weight ``share``, and near it if the gaps are scattered."""

    def __init__(self, factors: list[Array], share: float = 1.0) -> None:
        self._grams, self._share = np.array([gram(factor) for factor in factors]), share
        self._is_own = is_own = np.eye(len(factors), dtype=bool)[..., None, None]
        without_one = np.where(is_own, 1, self._grams)
        super().__init__(factors, list(share * without_one.prod(axis=1)))
        without_two = np.where(is_own, 1, without_one[:, None]).prod(axis=2)
        self.ties = np.where(is_own, 0, share * without_two)
        """K, with shape ``(modes, modes, rank, rank)``."""

    def coupling(self, step: Array) -> Array:
        return self.spread(self.tied(self.overlaps(step)))

    def block(self, n: int, m: int) -> Array:
        return _block(self.ties[n, m][:, None, :, None], self.factors[n], self.factors[m])

    def pair_product(self, n: int, m: int) -> Array:
        return np.asarray((self.ties[n, m][:, None, :] * self.factors[n].T) @ self.factors[m])

    def pair_changes(self, step: Array) -> Iterator[tuple[Modes, Array]]:
        """The pair products of J times a step."""
        tie_changes = self._tie_changes(self.overlaps(step))
        moves = [step[:, cut] for cut in self.cuts]
        for n, m in pairs_of(len(moves)):
            ties, first = self.ties[n, m][:, None, :], self.factors[n].T
            lefts = [tie_changes[n, m][:, None, :] * first + ties * moves[n].T, ties * first]
            yield (n, m), np.concatenate(lefts, axis=2) @ np.vstack([self.factors[m], moves[m]])

    def excess(self, step: Array) -> Array:
        """Jᴴ times all that a step adds to the tensor beyond the first order."""
        overlaps = self.overlaps(step)
        moved = self._share * np.where(self._is_own, 1, self._grams + overlaps).prod(axis=1)
        rises = moved - self.diagonal
        own = block_operator(list(rises), self)(step)
        return np.asarray(own + self.spread(rises - self.tied(overlaps)))

    def tied(self, overlaps: Array) -> Array:
        return np.asarray((self.ties * overlaps).sum(axis=1))

    def overlaps(self, step: Array) -> Array:
        return np.asarray(self._stacked.conj() @ step.T).reshape(self.ties.shape[1:])

    def spread(self, mixtures: Array) -> Array:
        return np.asarray(mixtures.swapaxes(0, 1).reshape((mixtures.shape[1], -1)) @ self._stacked)

    def _tie_changes(self, overlaps: Array) -> Array:
        """The change of K along a step, by the product rule."""
        ties, changes = np.full_like(self.ties, self._share), np.zeros_like(self.ties)
        for is_own, grams, overlap in zip(self._is_own, self._grams, overlaps, strict=True):
            is_left_out = is_own | is_own[:, None]
            term = np.where(is_left_out, 1, grams)
            ties, changes = ties * term, changes * term + np.where(is_left_out, 0, ties * overlap)
        return changes

    @functools.cached_property
    def _stacked(self) -> Array:
        return apart(np.concatenate(self.factors, axis=1), self.members)


class Masked(GaussNewton):
    """Exact under any mask, from the mask's pair products with the pairs of components."""

    def __init__(self, factors: list[Array], mask_products: list[Array]) -> None:
        places = pair_places(factors[0])
        by_pair = dict(zip(pairs_of(len(factors)), mask_products, strict=True))
        rows = to_single_modes(by_pair, [paired(factor) for factor in factors])
        super().__init__(factors, [row.T[:, places] for row in rows])
        self._by_pair, self._places = by_pair, places
        self._blocks = {
            (n, m): _block(product[places].swapaxes(1, 2), factors[n], factors[m])
            for (n, m), product in by_pair.items()
        }

    def block(self, n: int, m: int) -> Array:
        return self._blocks[n, m] if n < m else self._blocks[m, n].conj().T

    def pair_product(self, n: int, m: int) -> Array:
        outers = self.factors[n][:, :, None] * self.factors[m][:, None, :]
        ties = self._by_pair[n, m]
        return np.array([np.einsum("sij,sij->ij", ties[row], outers) for row in self._places])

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


def cuts_of(factors: Sequence[Array]) -> list[slice]:
    """Where each mode lies in a step."""
    ends = itertools.accumulate((factor.shape[1] for factor in factors), initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def apart(step: Array, members: Array) -> Array:
    """A step with each mode in rows of its own. Products with that serve all modes in one call."""
    return np.asarray(members[:, None] * step).reshape((-1, step.shape[1]))


def block_operator(blocks: Sequence[Array], matrix: GaussNewton) -> Operator:
    """Multiplies each mode of a step by its matrix, or each of its rows by its own."""
    if all(block.ndim == 2 for block in blocks):
        joined = np.concatenate(blocks, axis=1)
        return lambda step: joined @ apart(step, matrix.members)
    shapes = ((factor.shape[1], len(factor), len(factor)) for factor in matrix.factors)
    by_row = np.concatenate(list(map(np.broadcast_to, blocks, shapes)))
    return lambda step: (by_row @ step.T[:, :, None])[..., 0].T


def to_single_modes(by_pair: dict[Modes, Array], rows: list[Array]) -> list[Array]:
    """Contract one pair product of each mode over its other mode."""
    first = (by_pair[0, 1] @ rows[1][:, :, None])[..., 0]
    return [first, *((rows[0][:, None, :] @ by_pair[0, m])[:, 0] for m in range(1, len(rows)))]


def longest_mode(matrix: GaussNewton) -> int:
    return int(np.argmax([factor.size for factor in matrix.factors]))
