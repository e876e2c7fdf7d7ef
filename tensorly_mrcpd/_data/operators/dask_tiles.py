"""One pass over a Dask array, on whatever scheduler is active.

Each block is a tile: the array is never reshaped or rechunked. The pass is a single layer of tasks,
because Dask's work on a graph grows with the square of its layers.
"""

import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from ..._base import Modes, Tensor
from ..._base.modes import cuts_of
from ..inputs.containers import kind_of, underlying_map
from ..inputs.masks import mask_index
from ..inputs.source import Source
from .tiles import Index, Operands, Outcome, Reader, Task, Tiles

_Key: TypeAlias = tuple[Any, ...]

# A cluster's scheduler answers nobody while it reads a graph, so data go apart, in such pieces.
_PIECE_BYTES = 2**22
_FAN_IN = 4

_Corner: TypeAlias = tuple[int, ...]


class _Layer:
    def __init__(self, arrays: Sequence[Any], in_this_thread: bool) -> None:
        self._arrays, self._name = arrays, f"mrcpd-{uuid.uuid4().hex}"
        self._get = dask.get if in_this_thread else dask.base.get_scheduler(collections=arrays)
        self._tasks: dict[_Key, Any] = {}
        self._data: dict[_Key, np.ndarray] = {}

    def task(self, function: Callable[..., Any], *inputs: _Key | None) -> _Key:
        key = (self._name, len(self._tasks))
        self._tasks[key] = (function, *inputs)
        return key

    def shared(self, label: _Key, make: Callable[[], np.ndarray]) -> _Key:
        """Add an array once, however many tasks need it."""
        key = (f"{self._name}-data", *label)
        if key not in self._data:
            self._data[key] = np.ascontiguousarray(make())
        return key

    def computed(self, keys: list[_Key]) -> Sequence[Any]:
        client = getattr(self._get, "__self__", None)
        is_heavy = sum(array.nbytes for array in self._data.values()) > _PIECE_BYTES
        data = self._submitted(client) if is_heavy and hasattr(client, "submit") else self._data
        graph = HighLevelGraph.from_collections(self._name, self._tasks | data, self._arrays)
        results: Sequence[Any] = self._get(graph, keys)
        return results

    def _submitted(self, client: Any) -> dict[_Key, Any]:
        """Unlike scattered data, a submitted task is run again if its worker is lost."""
        tasks = {}
        for key, array in self._data.items():
            pieces = np.array_split(array.ravel(), 1 + array.nbytes // _PIECE_BYTES)
            futures = [client.submit(np.asarray, piece, pure=False) for piece in pieces]
            tasks[key] = (functools.partial(_joined, array.shape), *futures)
        return tasks


def _joined(shape: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces).reshape(shape)


def _is_bound_to_process(array: Any) -> bool:
    """An open HDF5 or netCDF file cannot be sent, and netCDF-C crashes if two threads call it."""
    array = getattr(array, "mask", array) if kind_of(array) == "array" else array
    return kind_of(array) in ("netCDF4", "h5py", "h5netcdf")


def _deferred_read(array: Any, index: tuple[slice, ...]) -> Callable[[], Any] | None:
    """A way for a worker to read a block from its file; None if it exists only here."""
    if not isinstance(array, np.ndarray):
        return functools.partial(operator.getitem, array, index)
    mapped, block = underlying_map(array), array[index]
    if mapped is None or mapped.filename is None or mapped.mode == "c":
        return None
    offset = mapped.offset + block.ctypes.data - mapped.ctypes.data
    layout = block.shape, block.dtype, offset, block.strides
    return functools.partial(_mapped, mapped.filename, *layout)


def _mapped(path: str, shape: Any, dtype: Any, offset: int, strides: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)


class _Pieces(NamedTuple):
    """The outcome of some blocks. Each product is filed under its number and its corner."""

    products: dict[tuple[int, _Corner], np.ndarray]
    sums: np.ndarray
    peak: float


class DaskTiles(Tiles):
    def __init__(self, source: Source, reader: Reader) -> None:
        super().__init__(source, reader)
        arrays = [source.values]
        if isinstance(source.mask, dask.array.Array):
            pairs = zip(source.values.chunks, source.mask.shape, strict=True)
            arrays.append(source.mask.rechunk(tuple(sizes if n > 1 else 1 for sizes, n in pairs)))
        self._arrays = dask.optimize(*arrays)
        self._blocks = dict(_blocks(source.values.chunks))

    def fold(self, task: Task, operands: Operands, kept: Sequence[Modes]) -> Outcome:
        layer = _Layer(self._arrays, in_this_thread=_is_bound_to_process(self.source.mask))
        strips: dict[_Corner, list[_Key]] = {}
        for place, index in self._blocks.items():
            inputs = [(self._arrays[0].name, *place), self._mask_block(layer, place, index)]
            for number, operand in enumerate(operands):
                part = functools.partial(self._columns, operand, index)
                inputs.append(layer.shared((number, *_corner(index, operand.modes)), part))
            corners = [_corner(index, modes) for modes in kept]
            key = layer.task(functools.partial(_run, task, self.reader, corners), *inputs)
            strips.setdefault(corners[0] if kept else (), []).append(key)
        roots = [_tree_sum(layer, keys) for keys in strips.values()]
        return self._assembled(_merged(*layer.computed(roots)), kept)

    def _mask_block(self, layer: _Layer, place: tuple[int, ...], index: Index) -> _Key | None:
        mask = self.source.mask
        if mask is None:
            return None
        if len(self._arrays) > 1:
            own = (at * (n > 1) for at, n in zip(place, mask.shape, strict=True))
            return self._arrays[1].name, *own
        index = mask_index(mask, index)
        if reading := _deferred_read(mask, index):
            return layer.task(reading)
        return layer.shared(("mask", *(cut.start for cut in index)), lambda: mask[index])

    def _assembled(self, pieces: _Pieces, kept: Sequence[Modes]) -> Outcome:
        products: list[Tensor] = [None] * len(kept)
        indices = [{_corner(one, modes): one for one in self._blocks.values()} for modes in kept]
        for (at, corner), piece in pieces.products.items():
            products[at] = self._add(products[at], piece, kept[at], indices[at][corner])
        return Outcome(products, pieces.sums, pieces.peak)


def _corner(index: Index, modes: Modes) -> _Corner:
    return tuple(index[mode].start for mode in modes)


def _blocks(chunks: tuple[tuple[int, ...], ...]) -> Iterator[tuple[tuple[int, ...], Index]]:
    """Every block that holds entries: its place among the blocks, and among the entries."""
    cuts = list(map(cuts_of, chunks))
    for place, index in zip(np.ndindex(*map(len, chunks)), itertools.product(*cuts), strict=True):
        if all(cut.stop > cut.start for cut in index):
            yield place, index


def _run(
    task: Task, reader: Reader, corners: list[_Corner], block: Any, mask: Any, *rows: Tensor
) -> _Pieces:
    # A worker's own backend may be any.
    with reader.context.activated():
        products, sums, peak = task(reader(block, mask), *rows)
    return _Pieces(dict(zip(enumerate(corners), products, strict=True)), sums, peak)


def _tree_sum(layer: _Layer, keys: list[_Key]) -> _Key:
    """Add up in a fixed order, so that the result does not depend on the scheduler."""
    while len(keys) > 1:
        starts = range(0, len(keys), _FAN_IN)
        keys = [layer.task(_merged, *keys[at : at + _FAN_IN]) for at in starts]
    return keys[0]


def _merged(*parts: _Pieces) -> _Pieces:
    products: dict[tuple[int, _Corner], np.ndarray] = {}
    for part in parts:
        for key, piece in part.products.items():
            products[key] = products[key] + piece if key in products else piece
    sums = np.sum([part.sums for part in parts], axis=0)
    return _Pieces(products, sums, max(part.peak for part in parts))
