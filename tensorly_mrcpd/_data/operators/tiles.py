"""One pass over the user's tensor, a tile at a time."""

from __future__ import annotations

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import tensorly as tl

from ..._base import HOST, Context, Modes, Sides, Tensor
from ..._base.modes import flattened
from ..inputs.containers import stored_chunk
from ..inputs.masks import Gaps
from ..inputs.source import Source, on_backend
from .unfolding import matricized

Index = tuple[slice, ...]

# A tensor up to this many bytes is converted once and kept; a larger one is never copied whole.
_KEPT_BYTES = 2**26
# A device pays for each tile with a dozen launches, and gains nothing from a cache.
_KEPT_BYTES_ON_DEVICE = 2**30
# A tile is a sixteenth of the tensor, within these numbers of entries. The allocator would take
# each copy of a larger one from the system anew, which doubles the time of a pass that imputes.
_TILES_PER_TENSOR = 16
_MIN_TILE, _MAX_TILE = 2**10, 2**21
# A stored chunk of more entries is split.
_MAX_CHUNK = 2**24
# Wide tiles are read in long runs; some height keeps the sums over tiles cheap.
_TILE_ASPECT = 16


class Tile(NamedTuple):
    """A block of the unfolding. Hidden entries are zero in all its matrices."""

    values: Tensor
    """The entries, times their weights."""
    observed: Tensor | None = None
    """The weights."""
    unweighted: Tensor | None = None
    """The entries, unless all weights are known to be 0 or 1."""

    @property
    def entries(self) -> Tensor:
        return self.values if self.unweighted is None else self.unweighted


class Outcome(NamedTuple):
    """What a task makes of a tile. Products and sums add up over the tiles; peaks take the most."""

    products: Sequence[Tensor] = ()
    sums: np.ndarray = np.zeros(0)
    peak: float = 0.0


class Operand(NamedTuple):
    """A thin matrix whose columns run over some modes."""

    modes: Modes
    rows: Tensor


Operands = Sequence[Operand]
Task = Callable[..., Outcome]
"""Takes a tile, then the matching columns of each operand."""


@dataclass(frozen=True)
class Reader:
    """Turns a stored block, of any type and layout, into a tile."""

    sides: Sides
    context: Context
    gaps: Gaps | None = None
    gain: float = 1.0
    may_weigh: bool = True
    """Whether the mask may have entries between 0 and 1."""

    def __call__(self, block: Any, mask: Any) -> Tile:
        if self.gaps is None and mask is None:
            return Tile(self._amplified(matricized(on_backend(block, self.context), self.sides)))
        values, real = on_backend(block, self.context), self.context.real
        if mask is None and self.gaps == Gaps(False) and not np.ma.is_masked(block):
            values = self._amplified(matricized(values, self.sides))
            return Tile(values, real.cast(np.ones(values.shape, real.dtype)))
        mask = np.ma.filled(mask, 0) if np.ma.isMA(mask) else mask
        weights: Tensor = None if mask is None else real.cast(mask)
        if self.gaps is not None:
            seen = real.cast(self.gaps.seen(block, values, self.context))
            weights = seen if weights is None else weights * seen
        if tuple(weights.shape) != tuple(values.shape):
            weights = weights + tl.zeros(values.shape, **tl.context(weights))
        values, weights = matricized(values, self.sides), matricized(weights, self.sides)
        is_weighted = self.may_weigh and mask is not None and "bool" not in str(mask.dtype)
        values = self._amplified(self._without_hidden(values, weights, is_weighted))
        return Tile(values * weights, weights, values) if is_weighted else Tile(values, weights)

    def _without_hidden(self, values: Tensor, weights: Tensor, is_weighted: bool) -> Tensor:
        """On the host, a product is far quicker than a choice, but it lets a hidden NaN through."""
        if type(values) is np.ndarray and not is_weighted and self.gaps is None:
            with np.errstate(all="ignore"):
                product = values * weights
            if np.isfinite(np.vdot(flat := product.ravel("K"), flat)):
                return product
        return tl.where(weights != 0, values, self.context.zeros(()))

    def _amplified(self, values: Tensor) -> Tensor:
        return values if self.gain == 1 else values * self.gain


class Tiles(ABC):
    """Runs a task on every tile, and adds up the outcomes."""

    def __init__(self, source: Source, reader: Reader) -> None:
        self.source = source
        self.reader = reader

    @abstractmethod
    def fold(self, task: Task, operands: Operands, kept: Sequence[Modes]) -> Outcome:
        """Make one pass. The columns of each of the task's products run over its ``kept`` modes."""

    def for_products(self) -> Tiles:
        """The tiles for a task that makes nothing of a tile's size."""
        return self

    def learn(self, n_observed: float, total_weight: float) -> None:
        """Spare later passes what the first has shown to be needless."""
        if n_observed == math.prod(self.source.shape):
            self.reader = replace(self.reader, gaps=None)
        if n_observed == total_weight:
            self.reader = replace(self.reader, may_weigh=False)

    def _columns(self, operand: Operand, index: Index) -> Tensor:
        """The part of an operand that meets the tile at ``index``."""
        window = self._window(operand.rows, operand.modes, index)
        return window.reshape((window.shape[0], -1))

    def _window(self, rows: Tensor, modes: Modes, index: Index) -> Tensor:
        folded = rows.reshape((-1, *(self.source.shape[mode] for mode in modes)))
        return folded[(slice(None), *(index[mode] for mode in modes))]

    def _add(self, whole: Tensor | None, piece: Tensor, modes: Modes, index: Index) -> Tensor:
        """Add the product of the tile at ``index`` to that of the whole tensor, in place."""
        if whole is None:
            n_columns = math.prod(self.source.shape[mode] for mode in modes)
            whole = Context.of(piece).double.zeros((piece.shape[0], n_columns))
        window = self._window(whole, modes, index)
        window += piece.reshape(window.shape)
        return whole


class KeptTile(Tiles):
    """A tensor that is read once, and then serves as a single tile."""

    def __init__(self, source: Source, reader: Reader) -> None:
        super().__init__(source, reader)
        with reader.context.activated():
            self.tile = reader(*source.block((slice(None),) * len(source.shape)))

    def fold(self, task: Task, operands: Operands, kept: Sequence[Modes]) -> Outcome:
        return task(self.tile, *(operand.rows for operand in operands))

    def learn(self, n_observed: float, total_weight: float) -> None:
        super().learn(n_observed, total_weight)
        if not self.reader.may_weigh:
            self.tile = self.tile._replace(unweighted=None)

    def changed(self, change: Callable[..., Tile], operands: Operands) -> Self:
        other = copy.copy(self)
        other.tile = change(self.tile, *(operand.rows for operand in operands))
        return other


class SlicedTiles(Tiles):
    """A tensor in memory or on disk, read slice by slice in every pass."""

    def fold(self, task: Task, operands: Operands, kept: Sequence[Modes]) -> Outcome:
        products: list[Tensor] = [None] * len(kept)
        sums, peaks = [], []
        for index in self._indices(kept):
            columns = (self._columns(operand, index) for operand in operands)
            piece = task(self.reader(*self.source.block(index)), *columns)
            parts = zip(products, piece.products, kept, strict=True)
            products = [self._add(*part, index) for part in parts]
            sums.append(piece.sums)
            peaks.append(piece.peak)
        return Outcome(products, np.sum(sums, axis=0), max(peaks))

    def for_products(self) -> Tiles:
        """Tiles only bound the copies. Where there are none, one BLAS call is quicker than many.
        Single precision still relies on the tiles being added up in double."""
        source, values = self.source, self.source.values
        is_plain = type(values) is np.ndarray and source.in_memory and not source.has_mask
        is_direct = is_plain and self.reader.gain == 1 and source.context.backend == HOST
        is_view = is_direct and values.transpose(flattened(self.reader.sides)).flags.c_contiguous
        return KeptTile(source, self.reader) if is_view and values.dtype == np.float64 else self

    def _indices(self, kept: Sequence[Modes]) -> list[Index]:
        sides = self.reader.sides
        return _tiling(self.source, _chunk(self.source), sides if set(kept) <= set(sides) else None)


class Slabs(SlicedTiles):
    """Tiles that are whole in the kept modes."""

    def _indices(self, kept: Sequence[Modes]) -> list[Index]:
        sizes = enumerate(zip(self.source.shape, _chunk(self.source), strict=True))
        chunk = tuple(whole if mode in kept[0] else part for mode, (whole, part) in sizes)
        return _tiling(self.source, chunk, self.reader.sides)


def local_tiles(source: Source, reader: Reader) -> Tiles:
    """Choose how to walk over a tensor that this process reads itself."""
    context = source.context
    n_bytes = math.prod(source.shape) * context.dtype.itemsize
    limit = _KEPT_BYTES if context.backend == HOST else _KEPT_BYTES_ON_DEVICE
    if not context.backend.has_views or (source.in_memory and n_bytes <= limit):
        return KeptTile(source, reader)
    return SlicedTiles(source, reader)


def _chunk(source: Source) -> Modes:
    """The least block to read: a stored chunk, unless that is too large to hold."""
    chunk = stored_chunk(source.values)
    is_huge = math.prod(chunk) > min(_MAX_CHUNK, math.prod(source.shape) // 2)
    return (1,) * len(chunk) if is_huge else chunk


def _tiling(source: Source, chunk: Modes, sides: Sides | None) -> list[Index]:
    """Cut the tensor along its stored chunks, and along each side's slowest modes first.

    In that order, the tiles of a contiguous array are views of it. Without ``sides``, they are
    near cubes instead, whose products over many sets of modes are all small.
    """
    n_entries = math.prod(source.shape)
    limit = min(max(n_entries // _TILES_PER_TENSOR, _MIN_TILE), _MAX_TILE)
    if source.in_memory and source.context.backend != HOST:
        limit = _KEPT_BYTES_ON_DEVICE // source.context.dtype.itemsize
    extent, order = list(source.shape), source.order
    while math.prod(extent) > limit and (mode := _mode_to_halve(extent, chunk, order, sides)) >= 0:
        extent[mode] = chunk[mode] * math.ceil(math.ceil(extent[mode] / chunk[mode]) / 2)
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(source.shape, extent, strict=True)
    )
    return list(itertools.product(*cuts))


def _mode_to_halve(extent: list[int], chunk: Modes, order: Modes, sides: Sides | None) -> int:
    """The slowest divisible mode of the side that is too long; -1 if one chunk is left."""
    if sides is None:
        modes = sorted(order, key=lambda m: -extent[m] / (_TILE_ASPECT if m == order[-1] else 1))
        return next((mode for mode in modes if extent[mode] > chunk[mode]), -1)
    outer, inner = sides[::-1] if order[-1] in sides[0] else sides
    height, width = (math.prod(extent[mode] for mode in side) for side in (outer, inner))
    preferred = outer if height * _TILE_ASPECT > width else inner
    modes = sorted(order, key=lambda mode: mode not in preferred)
    return next((mode for mode in modes if extent[mode] > chunk[mode]), -1)
