"""Merge a tensor into three modes, shrink them, and recover full-size factors afterwards.

A merged factor G has R columns, so its mode can shrink to Uᴴ G without loss if the R columns of
U span it. Sampling rows of the mode serves too, and keeps nonnegativity.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base import Factors, Groups, Modes, Rng, Tensor, against_rest, group_sizes, to_host
from .._base.linalg import eigenrows, gram, khatri_rao, least_squares
from .._base.modes import flattened
from .._data import Dense, LowRank, Stored, matricized, principal
from .._data.operators.subspace import principal_of

_FIBERS_PER_COMPONENT = 10
_NULL_EIGENVALUE = 1e-13


class Shrinking(NamedTuple):
    """How to shrink the reduced tensor, and which of its three modes."""

    method: str | None
    modes: Modes

    def sizes(self, full: Sequence[int], rank: int) -> Modes:
        kept = rank * (_FIBERS_PER_COMPONENT if self.method == "fibers" else 1)
        return tuple(min(size, kept) if g in self.modes else size for g, size in enumerate(full))


class Merged(NamedTuple):
    """A CP model with a factor for each group of modes, and its error."""

    groups: Groups
    factors: Factors
    error: float
    converged: bool = True


class Reduction:
    """The reduced tensor, and the way back from a model of it."""

    def __init__(self, data: Stored, groups: Groups, rank: int, how: Shrinking, rng: Rng) -> None:
        self._groups, self._shrinking, self._rng = groups, how, rng
        self._bases: dict[int, Tensor] = {}
        full = group_sizes(data.shape, groups)
        self._first = _first_to_shrink(data, groups, how.modes or (0,))
        self._data = data.refolded(self._sides(self._first))
        self.tensor = self._shrunk(full, how.sizes(full, rank))
        if how.method != "hosvd" and len(how.modes) == 2:
            self._require_full_rank(self._unshrunk, rank)

    def recover(self, factors: Factors) -> Merged:
        """Turn the factors of the reduced tensor into those of the groups."""
        if self._shrinking.method == "hosvd" or not self._shrinking.modes:
            return self._by_bases(factors)
        if len(self._shrinking.modes) == 1:
            return self._by_least_squares(factors)
        return self._from_one_factor(factors)

    @property
    def _unshrunk(self) -> int:
        return next(group for group in range(3) if group not in self._shrinking.modes)

    def _sides(self, group: int) -> tuple[Modes, Modes]:
        return self._groups[group], flattened(_without(self._groups, group))

    def _shrunk(self, full: Modes, sizes: Modes) -> Tensor:
        """The first mode is shrunk by products with the tensor, the others in memory."""
        if self._shrinking.modes:
            matrix = self._shrink_rows(self._data, self._first, sizes[self._first])
        else:
            matrix = self._data.to_matrix()
        reduced = _folded(matrix, self._first, full)
        for group in self._shrinking.modes:
            if group != self._first:
                unfolded = Dense.of(reduced, against_rest((group,), 3))
                matrix = self._shrink_rows(unfolded, group, sizes[group])
                reduced = _folded(matrix, group, reduced.shape)
        return reduced

    def _shrink_rows(self, data: Stored, group: int, size: int) -> Tensor:
        if self._shrinking.method == "fibers":
            selection = np.zeros((size, data.size(0)))
            selection[np.arange(size), self._rng.choice(data.size(0), size, replace=False)] = 1
            return data.contract(0, data.context.cast(selection))
        self._bases[group], coefficients = principal(data, 0, size, self._rng, min(size + 4, 12))
        return coefficients

    def _require_full_rank(self, group: int, rank: int) -> None:
        unfolded = matricized(self.tensor, against_rest((group,), 3))
        values = to_host(eigenrows(gram(principal_of(unfolded, rank, self._rng).coefficients))[0])
        found = int(np.sum(values > max(_NULL_EIGENVALUE, 1e3 * self._data.eps**2) * values[0]))
        if found < rank:
            raise full_rank_error(self._groups[group], f"has rank {found}", rank)

    def _by_bases(self, factors: Factors) -> Merged:
        lifted = [f @ self._bases[g] if g in self._bases else f for g, f in enumerate(factors)]
        # What the orthonormal bases cut off is orthogonal to every model within them.
        reduced = Dense.of(self.tensor, against_rest((0,), 3))
        cut_off = self._data.energy - reduced.energy
        if not self._data.can_trust(cut_off):
            return self._measured(lifted)
        return Merged(self._groups, lifted, math.sqrt(cut_off + reduced.error_of(factors) ** 2))

    def _by_least_squares(self, factors: Factors) -> Merged:
        """One mode was shrunk: solve for its factor, given the other two."""
        others = khatri_rao(_without(factors, self._first))
        factors = list(factors)
        factors[self._first] = least_squares(others, self._data.contract(1, others.conj()))
        return self._measured(factors)

    def _from_one_factor(self, factors: Factors) -> Merged:
        """Two modes were shrunk: the third's factor gives the product of theirs."""
        sides, known = self._sides(self._unshrunk), factors[self._unshrunk]
        data = self._data.refolded(sides)
        rest = least_squares(known, data.contract(0, known.conj()))
        return Merged(sides, [known, rest], math.sqrt(data.squared_distance(known, rest)))

    def _measured(self, factors: Factors) -> Merged:
        others = khatri_rao(_without(factors, self._first))
        squared = self._data.squared_distance(factors[self._first], others)
        return Merged(self._groups, factors, math.sqrt(squared))


def full_rank_error(group: Modes, finding: str, rank: int) -> ValueError:
    return ValueError(
        f"Shrinking two modes needs the factor of the third to have full column rank {rank}, "
        f"but its group {group} {finding}; name one mode in compressed_modes, or regroup."
    )


def _without(items: Sequence[Tensor], index: int) -> tuple[Tensor, ...]:
    return (*items[:index], *items[index + 1 :])


def _folded(matrix: Tensor, mode: int, shape: Sequence[int]) -> Tensor:
    return tl.moveaxis(matrix.reshape((-1, *_without(shape, mode))), 0, mode)


def _first_to_shrink(data: Stored, groups: Groups, candidates: Modes) -> int:
    """The largest, unless a low-rank unfolding has one of them as a side already."""
    sizes = group_sizes(data.shape, groups)
    ready = [set(side) for side in data.sides] if isinstance(data, LowRank) else []
    return max(candidates, key=lambda group: (set(groups[group]) in ready, sizes[group]))
