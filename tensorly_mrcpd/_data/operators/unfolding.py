"""The one interface through which every stage reaches a tensor.

A tensor is seen as a matrix, with its modes split into two sides. All that the
pipeline asks of it are thin products with that matrix and the distance to a
low-rank one, so a tensor in memory, on disk or in compressed form serves alike.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import tensorly as tl

from ..._base import Context, Factors, Modes, Sides, Tensor, orthonormal, squared_norm, to_host
from ..._base.backends import fused
from ..._base.linalg import gram, khatri_rao, product, transposed
from .pair_products import of_dense, of_low_rank

# A difference of energies that is this many rounding errors has lost too few digits to matter.
_TRUSTED_DISTANCE = 1e9


class Matrix(ABC):
    """A tensor as a matrix: ``sides[0]`` are the modes of its rows, ``sides[1]`` of its columns."""

    def __init__(self, shape: Sequence[int], sides: Sides, context: Context) -> None:
        self.shape = tuple(shape)
        self.sides = sides
        self.context = context
        self._sizes = [math.prod(map(self.shape.__getitem__, modes)) for modes in sides]
        self.n_entries = math.prod(self.shape)
        self.short_side = int(self._sizes[1] < self._sizes[0])

    def size(self, side: int) -> int:
        return self._sizes[side]

    @property
    def eps(self) -> float:
        """The relative rounding error of a product."""
        return self.context.eps

    @property
    def masked(self) -> bool:
        """Whether some entries are hidden; they then count as zeros in ``contract``."""
        return False

    @property
    @abstractmethod
    def energy(self) -> float:
        """The sum of squares."""

    @abstractmethod
    def contract(self, side: int, rows: Tensor) -> Tensor:
        """Sum over one side: ``(k, size(side))`` gives ``(k, size(1 - side))``."""


class Resident(NamedTuple):
    """An unfolding as arrays in memory."""

    values: Stored
    """The entries, times their weights."""
    mask: Dense | None
    """The weights, with size one in any mode along which they are constant."""
    scale: float
    """What the values are to be multiplied by."""
    energy: float
    """To double precision."""
    bases: Mapping[int, Tensor] = MappingProxyType({})
    """Of the modes in which the values are coordinates, and a model's factors are not."""


class Unfolding(Matrix):
    """A matrix to which models can be fitted. Unless it is a `Core`, they are at full size."""

    gain = 1.0
    """The scale of its models' factors, beside those at full size."""

    def lowered(self, factors: Factors) -> Factors:
        """A model at full size, or a batch, as the nearest of its own."""
        return factors

    def lifted(self, factors: Factors) -> Factors:
        return factors

    @functools.cached_property
    def n_stored(self) -> int:
        """The entries that a product reads."""
        return self.n_entries

    @property
    def is_resident(self) -> bool:
        """Whether it is real, and lies whole in the host's memory."""
        return self.context.is_real_host

    @abstractmethod
    def resident(self) -> Resident:
        """Its arrays, if it `is_resident`."""

    def count_passes(self, count: int) -> None:
        """Take note of passes that the kernel made over the entries."""

    @property
    def mean_weight(self) -> float:
        return 1.0

    @functools.cached_property
    def reduced_mask(self) -> Dense | None:
        """The weights, if they are constant along some modes, with size one in those."""
        return None

    @property
    def constant_modes(self) -> Modes:
        """Those along which the mask is known to be constant."""
        shape = self.reduced_mask.shape if self.reduced_mask else self.shape
        return tuple(mode for mode, size in enumerate(shape) if size < self.shape[mode])

    def contract_both(self, side: int, rows: Tensor, mask_rows: Tensor) -> tuple[Tensor, Tensor]:
        """``contract``, and the same for the mask, which has size one in the `constant_modes`."""
        assert self.reduced_mask
        return self.contract(side, rows), self.reduced_mask.contract(side, mask_rows)

    @abstractmethod
    def pair_products(self, rows: Factors) -> list[Tensor]:
        """Sum over all modes but two, for each of ``pairs_of``."""

    @abstractmethod
    def error_of(self, factors: Factors) -> float:
        """The distance to a model."""


class Stored(Unfolding):
    """One whose entries can be read."""

    @abstractmethod
    def squared_distance(self, left: Tensor, right: Tensor) -> float:
        """The squared distance to ``left.T @ right``, free of cancellation."""

    @abstractmethod
    def refolded(self, sides: Sides) -> Stored:
        """The same tensor with its modes split another way."""

    @abstractmethod
    def to_matrix(self) -> Tensor:
        """The whole matrix, in memory."""

    def resident(self) -> Resident:
        return Resident(self, None, 1.0, self.energy)

    def error_of(self, factors: Factors) -> float:
        return math.sqrt(self.squared_distance(*merged_sides(factors, self.sides)))

    def can_trust(self, difference: float) -> bool:
        """Whether a squared distance found by subtracting energies has kept enough digits."""
        return difference > _TRUSTED_DISTANCE * self.eps * self.energy


class Dense(Stored):
    """A small tensor, held as it is."""

    def __init__(self, matrix: Tensor, shape: Sequence[int], sides: Sides) -> None:
        super().__init__(shape, sides, Context.of(matrix))
        self._matrix = matrix

    @classmethod
    def of(cls, tensor: Tensor, sides: Sides) -> Dense:
        return cls(matricized(tensor, sides), tensor.shape, sides)

    @functools.cached_property
    def energy(self) -> float:
        return squared_norm(self._matrix)

    def contract(self, side: int, rows: Tensor) -> Tensor:
        return rows @ (transposed(self._matrix) if side else self._matrix)

    def squared_distance(self, left: Tensor, right: Tensor) -> float:
        return squared_norm(residual(self._matrix, left, right))

    def pair_products(self, rows: Factors) -> list[Tensor]:
        return of_dense(self._matrix, self.sides[0] + self.sides[1], rows)

    def refolded(self, sides: Sides) -> Dense:
        if sides == self.sides:
            return self
        stored = self.sides[0] + self.sides[1]
        tensor = self._matrix.reshape([self.shape[mode] for mode in stored])
        rows, columns = (tuple(stored.index(mode) for mode in side) for side in sides)
        return Dense(matricized(tensor, (rows, columns)), self.shape, sides)

    def to_matrix(self) -> Tensor:
        return self._matrix


class LowRank(Stored):
    """The matrix ``parts[0].T @ parts[1]``, never multiplied out unless asked."""

    def __init__(self, parts: Sequence[Tensor], shape: Sequence[int], sides: Sides) -> None:
        super().__init__(shape, sides, Context.of(parts[0]))
        self.parts = tuple(parts)

    @functools.cached_property
    def n_stored(self) -> int:
        return len(self.parts[0]) * (self.size(0) + self.size(1))

    @functools.cached_property
    def grams(self) -> list[Tensor]:
        return [gram(part) for part in self.parts]

    @functools.cached_property
    def energy(self) -> float:
        return float(to_host(tl.sum(self.grams[0] * self.grams[1]).real))

    def contract(self, side: int, rows: Tensor) -> Tensor:
        return (rows @ transposed(self.parts[side])) @ self.parts[1 - side]

    def error_of(self, factors: Factors) -> float:
        """From the energies and the inner product, if their difference keeps enough digits."""
        sides = zip(merged_sides(factors, self.sides), self.parts, strict=True)
        inner = product(merged.conj() @ transposed(part) for merged, part in sides).sum()
        squared = self.energy - float(to_host(2 * inner - product(map(gram, factors)).sum()).real)
        return math.sqrt(squared) if self.can_trust(squared) else super().error_of(factors)

    def squared_distance(self, left: Tensor, right: Tensor) -> float:
        stacks = [tl.concatenate(pair) for pair in zip(self.parts, (-left, right), strict=True)]
        short, long = stacks[self.short_side], stacks[1 - self.short_side]
        return squared_norm((orthonormal(short).conj() @ transposed(short)) @ long)

    def pair_products(self, rows: Factors) -> list[Tensor]:
        return of_low_rank(self.parts, self.sides, rows)

    def refolded(self, sides: Sides) -> Stored:
        if sides == self.sides:
            return self
        stored = [set(side) for side in self.sides]
        if set(sides[0]) not in stored:
            return Dense(self.to_matrix(), self.shape, self.sides).refolded(sides)
        places = [stored.index(set(side)) for side in sides]
        other = LowRank(list(map(self._reordered, places, sides)), self.shape, sides)
        other.grams = [self.grams[place] for place in places]
        return other

    def to_matrix(self) -> Tensor:
        return transposed(self.parts[0]) @ self.parts[1]

    def cheapest(self) -> Stored:
        """Multiplied out, unless products with the parts take less work."""
        if self.size(0) * self.size(1) > 2 * len(self.parts[0]) * (self.size(0) + self.size(1)):
            return self
        return Dense(self.to_matrix(), self.shape, self.sides)

    def _reordered(self, side: int, modes: Modes) -> Tensor:
        stored = self.sides[side]
        tensor = self.parts[side].reshape((-1, *(self.shape[mode] for mode in stored)))
        return matricized(tensor, ((0,), tuple(1 + stored.index(mode) for mode in modes)))


@fused("sides")
def matricized(tensor: Tensor, sides: Sides) -> Tensor:
    """Unfold a tensor; the result is a view wherever the strides allow one."""
    n_rows = math.prod(map(tensor.shape.__getitem__, sides[0]))
    return tl.transpose(tensor, sides[0] + sides[1]).reshape((n_rows, -1))


@fused()
def residual(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    difference = transposed(left) @ right
    difference -= matrix
    return difference


def merged_sides(factors: Factors, sides: Sides) -> tuple[Tensor, Tensor]:
    """A CP model as the two factors of its unfolding."""
    left, right = (khatri_rao([factors[mode] for mode in side]) for side in sides)
    return left, right
