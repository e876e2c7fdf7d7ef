"""The user's tensor as an unfolding, scaled so that its observed entries have norm one."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import squared_norm, to_host
from .._base.backends import fused
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.linalg import Factors, transposed
from .._base.modes import Groups, Sides, group_sizes
from .._base.placement import for_intermediates
from .layout import choose_sides, sketch_width
from .source import Source
from .tiles import KeptTile, Operand, Outcome, Reader, Task, Tile, Tiles, local_tiles
from .unfolding import Unfolding, merged_sides, residual

_NO_TOTALS = np.zeros(0)


class Census(NamedTuple):
    """Sums over the entries, taken during the first pass."""

    energy: float
    n_observed: float = 0
    total: complex = 0
    n_bad_mask_entries: float = 0


class Streamed(Unfolding):
    """Reads the source once for each product, and calls ``on_pass`` each time.

    Products are made on the tensor's device, in its own precision. Their operands and
    results lie in ``context``.
    """

    def __init__(
        self,
        source: Source,
        sides: Sides,
        context: Context,
        on_pass: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(source.shape, sides, context)
        self.source = source
        self._on_pass = on_pass
        self._tiles = _tiles_of(source, Reader(sides, source.context))
        self._census: Census | None = None
        self._filling: Factors | None = None
        self._filled_energy: float | None = None

    @property
    def eps(self) -> float:
        return self.source.context.eps

    @property
    def masked(self) -> bool:
        return self._filling is None and self.observed_share < 1

    @property
    def observed_share(self) -> float:
        if self.source.mask is None:
            return 1.0
        return self._counted().n_observed / math.prod(self.shape)

    @property
    def unit(self) -> float:
        """Multiplying every factor of a model by this restores the tensor's scale."""
        root = 1 / len(self.shape)
        return float(self._norm**root / self._tiles.reader.gain**root)

    @property
    def energy(self) -> float:
        if self._filling is None:
            return 1.0 if self._counted().energy else 0.0
        if self._filled_energy is None:
            self.contract(0, self.context.zeros((1, self.size(0))))
        assert self._filled_energy is not None
        return self._filled_energy

    def contract(self, side: int, rows: Tensor) -> Tensor:
        operand = self._operand(side, rows)
        if self._census is None:
            outcome = self._first_pass([operand])
        elif self._filling is None:
            outcome = self._fold(functools.partial(_product, side), [operand], 1 - side)
        else:
            operands = [operand, *self._filling_operands()]
            outcome = self._fold(functools.partial(_filled_product, side), operands, 1 - side)
            self._filled_energy = float(outcome.totals[0]) / self._norm**2
        result = outcome.product
        if not self.source.context.backend.has_views:
            # What the host fetches from JAX is read-only.
            return result / self._norm
        result /= self._norm
        return result

    def contract_mask(self, side: int, rows: Tensor) -> Tensor:
        """Like ``contract``, for the tensor that is one where this one is observed."""
        operand = self._operand(side, rows)
        return self._fold(functools.partial(_mask_product, side), [operand], 1 - side).product

    def squared_distance(self, left: Tensor, right: Tensor) -> float:
        operands = self._model_operands(left, right) + self._filling_operands()
        return float(self._fold(_misfit, operands).totals[0]) / self._norm**2

    def refolded(self, sides: Sides) -> Streamed:
        if sides == self.sides:
            return self
        self._counted()
        other = copy.copy(self)
        other.sides = sides
        other._tiles = _tiles_of(self.source, dataclasses.replace(self._tiles.reader, sides=sides))
        return other

    def filled(self, factors: Factors) -> Streamed:
        """This tensor with a model's values in place of the hidden entries."""
        self._counted()
        other = copy.copy(self)
        other._filling, other._filled_energy = factors, None
        return other

    def completed(self) -> Streamed:
        """This tensor with the mean of the observed entries in place of any hidden ones."""
        if not self.masked:
            return self
        census = self._counted()
        constant = [np.ones((1, size)) for size in self.shape]
        constant[0] = constant[0] * census.total / census.n_observed / self._norm
        return self.filled([self.context.cast(factor) for factor in constant])

    def to_matrix(self) -> Tensor:
        self._counted()
        whole = KeptTile(self.source, self._tiles.reader)
        return self._fold(_values, self._filling_operands(), 1, whole).product / self._norm

    @property
    def _norm(self) -> float:
        return math.sqrt(self._counted().energy) or 1.0

    def _model_operands(self, left: Tensor, right: Tensor) -> list[Operand]:
        return [self._operand(0, left * self._norm), self._operand(1, right)]

    def _operand(self, side: int, rows: Tensor) -> Operand:
        return Operand(side, self.source.context.fetch(rows, self.context))

    def _filling_operands(self) -> list[Operand]:
        if self._filling is None:
            return []
        return self._model_operands(*merged_sides(self._filling, self.sides))

    def _fold(
        self,
        task: Task,
        operands: Sequence[Operand],
        kept_side: int = 0,
        tiles: Tiles | None = None,
    ) -> Outcome:
        """Make one pass, and bring its product to this unfolding's context."""
        origin = self.source.context
        with origin.activated():
            product, totals = (tiles or self._tiles).fold(task, operands, kept_side)
        self._on_pass()
        return Outcome(None if product is None else self.context.fetch(product, origin), totals)

    def _counted(self) -> Census:
        if self._census is None:
            self._first_pass([])
        assert self._census is not None
        return self._census

    def _first_pass(self, operands: Sequence[Operand]) -> Outcome:
        """Check and measure the entries, along with the first product if there is one."""
        side = operands[0].side if operands else 0
        task = functools.partial(_counted_product, side)
        outcome = self._fold(task, operands, 1 - side)
        if not self._is_safe(outcome.totals[0].real) and self._rescale():
            outcome = self._fold(task, operands, 1 - side)
        energy, n_observed, total, n_bad = outcome.totals
        census = Census(float(energy.real), float(n_observed.real), total, float(n_bad.real))
        if self.source.mask is not None:
            _check_mask(census)
        self._census = census
        return outcome

    def _is_safe(self, energy: float) -> bool:
        """Whether the squares of a rounding-level residual neither overflow nor vanish."""
        limits = np.finfo(self.source.context.dtype)
        smallest = math.prod(self.shape) * float(limits.tiny) / self.eps**2
        return smallest < energy < float(limits.max) * self.eps**2

    def _rescale(self) -> bool:
        """Bring the largest entries near one as they are read; false if all are zero."""
        n_bad, peak = self._fold(_extremes, []).totals
        if n_bad:
            raise ValueError(
                f"The tensor has {n_bad:.0f} NaN or infinite entries that no mask hides; pass a "
                "`mask` that is 0 there, such as mask=np.isfinite(tensor)."
            )
        if peak == 0:
            return False
        limit = np.finfo(self.source.context.dtype).maxexp - 2
        gain = 2.0 ** -int(np.clip(np.log2(peak), -limit, limit))
        self._tiles = _tiles_of(self.source, dataclasses.replace(self._tiles.reader, gain=gain))
        return True


def streamed_for(
    source: Source,
    rank: int,
    groups: Groups | None = None,
    on_pass: Callable[[], None] = lambda: None,
) -> Streamed:
    """The unfolding on which to fit a model of this rank."""
    sides = choose_sides(source.shape, source.order, rank, groups)
    return Streamed(source, sides, product_context(source, sides, sketch_width(rank)), on_pass)


def product_context(source: Source, sides: Sides, width: int) -> Context:
    """Where products of this many rows should lie."""
    return for_intermediates(source.context, width * sum(group_sizes(source.shape, sides)))


def _tiles_of(source: Source, reader: Reader) -> Tiles:
    if not source.is_dask:
        return local_tiles(source, reader)
    # Dask is an extra.
    from .dask_tiles import DaskTiles

    return DaskTiles(source, reader)


def _check_mask(census: Census) -> None:
    if census.n_bad_mask_entries:
        raise ValueError(
            f"The mask has {census.n_bad_mask_entries:.0f} entries other than 0 and 1; it must be "
            "1 where the tensor is observed and 0 elsewhere. Weights are not supported."
        )
    if not census.n_observed:
        raise ValueError("The mask hides every entry; it must be 1 where the tensor is observed.")


# The tasks below run once for each tile, on a Dask worker if there is one.


def _product(side: int, tile: Tile, rows: Tensor) -> Outcome:
    return Outcome(_contracted(tile.values, side, rows), _NO_TOTALS)


def _mask_product(side: int, tile: Tile, rows: Tensor) -> Outcome:
    return Outcome(_contracted(Context.of(rows).cast(tile.observed), side, rows), _NO_TOTALS)


def _filled_product(side: int, tile: Tile, rows: Tensor, left: Tensor, right: Tensor) -> Outcome:
    values = _filled(tile, left, right)
    return Outcome(_contracted(values, side, rows), np.array([squared_norm(values)]))


def _values(tile: Tile, *filling: Tensor) -> Outcome:
    return Outcome(_filled(tile, *filling) if filling else tile.values, _NO_TOTALS)


def _counted_product(side: int, tile: Tile, rows: Tensor | None = None) -> Outcome:
    # Overflow and NaN show in the energy, where they are dealt with.
    with np.errstate(all="ignore"):
        product = None if rows is None else _contracted(tile.values, side, rows)
        census = Census(squared_norm(tile.values))
        if tile.observed is not None:
            seen = tile.observed != 0
            sums = (tl.sum(x) for x in (seen, tile.values, seen & (tile.observed != 1)))
            census = Census(census.energy, *(to_host(total).item() for total in sums))
    return Outcome(product, np.array(census))


def _extremes(tile: Tile) -> Outcome:
    """Count the entries that are not finite; the summed peaks bound the largest."""
    sizes = tl.abs(tile.values)
    found = (tl.sum(~(sizes < math.inf)), tl.max(sizes))
    return Outcome(None, np.array([float(to_host(value)) for value in found]))


def _misfit(tile: Tile, left: Tensor, right: Tensor, *filling: Tensor) -> Outcome:
    if filling:
        tile = Tile(_filled(tile, *filling), None)
    return Outcome(None, np.array([squared_norm(_residual(tile, left, right))]))


@fused()
def _residual(tile: Tile, left: Tensor, right: Tensor) -> Tensor:
    difference = residual(tile.values, left, right)
    if tile.observed is not None:
        difference *= tile.observed
    return difference


@fused()
def _filled(tile: Tile, left: Tensor, right: Tensor) -> Tensor:
    return tl.where(tile.observed != 0, tile.values, transposed(left) @ right)


@fused("side")
def _contracted(matrix: Tensor, side: int, rows: Tensor) -> Tensor:
    return rows @ (transposed(matrix) if side else matrix)
