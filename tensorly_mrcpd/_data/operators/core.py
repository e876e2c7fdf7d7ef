"""A core: a tensor with its long modes in small bases, on which sweeps are cheap."""

import functools
import math
from collections.abc import Collection

from ..._base import Context, Factors, Modes, Tensor, group_sizes, to_host
from ..._base.linalg import gram, khatri_rao, product, transposed
from ..._base.modes import flattened
from .layout import squarest
from .pair_products import pairs_of
from .streamed import Scaled, Streamed
from .unfolding import Dense, Resident, Stored, Unfolding, merged_sides

Bases = dict[int, Tensor]
"""Orthonormal rows, for each mode that shrinks."""
Whole = Collection[int]
"""The modes whose factors keep their length."""


class Core(Unfolding):
    """``values`` are in the ``bases``, which lie at ``origin`` like the models at full size.

    A bound or a mask speaks of a factor's own entries. So the factors of the ``whole`` modes keep
    their length, and go through their bases in each product. A ``mask`` must be constant along
    all the other modes that shrink.
    """

    def __init__(
        self,
        values: Stored,
        bases: Bases,
        origin: Context,
        whole: Whole = (),
        mask: Dense | None = None,
    ) -> None:
        self.values, self.reduced_mask, self._origin = values, mask, origin
        self._outer = {mode: rows for mode, rows in bases.items() if mode not in whole}
        self._inner = {m: values.context.fetch(bases[m], origin) for m in bases if m in whole}
        shape = [bases[m].shape[1] if m in self._inner else n for m, n in enumerate(values.shape)]
        super().__init__(shape, values.sides, values.context)
        self.lost = 0.0
        """What the squared errors of the values lack of those that the core reports."""

    def lowered(self, factors: Factors) -> Factors:
        lowered = in_coordinates(factors, self._outer)
        return [self.context.fetch(factor, self._origin) * self.gain for factor in lowered]

    def lifted(self, factors: Factors) -> Factors:
        fetched = [self._origin.fetch(factor, self.context) / self.gain for factor in factors]
        return from_coordinates(fetched, self._outer)

    @property
    def energy(self) -> float:
        return self.values.energy + self.lost

    @property
    def masked(self) -> bool:
        return self.reduced_mask is not None

    @functools.cached_property
    def n_stored(self) -> int:
        return self.values.n_stored

    def resident(self) -> Resident:
        return Resident(self.values, self.reduced_mask, 1.0, self.energy, self._inner)

    def contract(self, side: int, rows: Tensor) -> Tensor:
        if not self._inner:
            return self.values.contract(side, rows)
        small = in_bases(rows, self.sides[side], self.shape, self._inner)
        return self._expanded(self.values.contract(side, small), self.sides[1 - side])

    def pair_products(self, rows: Factors) -> list[Tensor]:
        small = self.values.pair_products(in_coordinates(rows, conjugates_of(self._inner)))
        return [
            self._expanded(one, (n, m)).reshape((len(one), self.shape[n], self.shape[m]))
            for one, (n, m) in zip(small, pairs_of(len(rows)), strict=True)
        ]

    def error_of(self, factors: Factors) -> float:
        return math.sqrt(max(self.squared_error_of(factors), 0.0))

    def squared_error_of(self, factors: Factors) -> float:
        """The values' own error, with the model's energy in the bases exchanged for its whole."""
        small = in_coordinates(factors, self._inner)
        squared_error = self.values.error_of(small) ** 2 + self.lost
        if self._inner or self.reduced_mask:
            exchanged = _model_energy(factors, self.reduced_mask) - _model_energy(small, None)
            squared_error += float(to_host(exchanged.real))
        return squared_error

    def _expanded(self, rows: Tensor, modes: Modes) -> Tensor:
        back = {mode: transposed(basis) for mode, basis in self._inner.items()}
        return in_bases(rows, modes, self.values.shape, back)


def in_coordinates(factors: Factors, bases: Bases) -> Factors:
    return [f @ transposed(bases[m]).conj() if m in bases else f for m, f in enumerate(factors)]


def from_coordinates(factors: Factors, bases: Bases) -> Factors:
    return [f @ bases[m] if m in bases else f for m, f in enumerate(factors)]


def projected_on(bases: Bases, data: Streamed, matrix: Tensor, scale: float) -> Dense:
    """A multiple of a matrix that lies like the tensor's, in the coordinates of the bases."""
    shape, sides = data.shape, data.sides
    small = [len(bases[mode]) if mode in bases else size for mode, size in enumerate(shape)]
    values = in_bases(matrix.reshape((1, -1)), flattened(sides), shape, conjugates_of(bases))
    return Dense(scale * values.reshape(group_sizes(small, sides)), small, sides)


def masked_core(data: Streamed, bases: Bases, size: int, whole: Whole) -> Core | None:
    """A resident tensor with its own mask, shrunk in the long modes where that is constant."""
    kept = {m: bases[m][:size] for m in data.constant_modes if 2 * size <= data.shape[m]}
    if not kept:
        return None
    core = masked_core_in(data, kept, kept, whole)
    core.lost = data.energy - core.values.energy
    return core


def masked_core_in(data: Streamed, sums: Bases, bases: Bases, whole: Whole) -> Core:
    """Its values are these ``sums`` of the slices. They may weigh those, unlike the bases."""
    assert data.reduced_mask
    small = projected_on(sums, data, *data.whole())
    sides = squarest(small.shape, flattened(data.sides))
    mask = data.reduced_mask.refolded(sides)
    return Core(small.refolded(sides), bases, data.context, whole, mask)


def core_near(
    data: Streamed, model: Factors, rest: Scaled, bases: Bases, whole: Whole, share: float = 1.0
) -> Core:
    """A projection of the model plus its `residual`, or of a complete tensor.

    Dividing the residual by the observed ``share`` gives the curvature of gaps that are even.
    """
    root = math.sqrt(share)
    small = projected_on(bases, data, rest[0], rest[1] / root)
    if data.masked:
        left, right = merged_sides(in_coordinates(model, bases), data.sides)
        small = Dense(small.to_matrix() + root * left.T @ right, small.shape, small.sides)
    return Core(small, bases, data.context, whole)


def conjugates_of(bases: Bases) -> Bases:
    return {mode: rows.conj() for mode, rows in bases.items()}


def _model_energy(factors: Factors, mask: Dense | None) -> Tensor:
    if mask is None:
        return product(map(gram, factors)).sum()
    varying = [mode for mode in flattened(mask.sides) if mask.shape[mode] > 1]
    merged = khatri_rao([factors[mode] for mode in varying] or [factors[0][:, :1] ** 0])
    weighted = merged.conj() * mask.to_matrix().reshape((1, -1)) @ transposed(merged)
    return product([weighted, *(gram(f) for m, f in enumerate(factors) if m not in varying)]).sum()


def in_bases(rows: Tensor, modes: Modes, shape: Modes, bases: Bases) -> Tensor:
    """Multiply each row, folded, by the bases of those of its modes that have one."""
    n_rows, sizes = len(rows), [shape[mode] for mode in modes]
    # The mode that shrinks most goes first.
    for mode in sorted(set(modes) & set(bases), key=lambda mode: (-shape[mode], mode)):
        axis = modes.index(mode)
        basis, n_after = bases[mode], math.prod(sizes[axis + 1 :])
        if n_after == 1:
            rows = rows.reshape((-1, sizes[axis])) @ transposed(basis)
        else:
            rows = basis @ rows.reshape((-1, sizes[axis], n_after))
        sizes[axis] = len(basis)
    return rows.reshape((n_rows, -1))
