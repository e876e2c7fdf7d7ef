"""One pass over a Dask array, on whatever scheduler is active.

Each block is a tile: the array is never reshaped or rechunked. The pass is one layer of tasks on
top of the array's own graph, since Dask's work on a graph grows with the square of its layers.
"""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from .._base.backends.interface import Tensor
from .._base.modes import Modes
from .source import Source
from .tiles import Index, Operand, Outcome, Reader, Task, Tiles

_FAN_IN = 4

_Key: TypeAlias = tuple[Any, ...]
_Corner: TypeAlias = tuple[int, ...]


class _Pieces(NamedTuple):
    """The outcome of some blocks. Each product is filed under its number and its corner."""

    products: dict[tuple[int, _Corner], np.ndarray]
    sums: np.ndarray
    peak: float


class DaskTiles(Tiles):
    def __init__(self, source: Source, reader: Reader) -> None:
        super().__init__(source, reader)
        arrays = [source.values]
        if source.mask is not None:
            arrays.append(_chunked_like(source.mask, source.values.chunks))
        self._arrays = dask.optimize(*arrays)
        self._blocks = dict(_blocks(source.values.chunks))

    def fold(self, task: Task, operands: Sequence[Operand], kept: Sequence[Modes]) -> Outcome:
        name = f"mrcpd-{uuid.uuid4().hex}"
        layer: dict[_Key, Any] = {}
        strips: dict[_Corner, list[_Key]] = {}
        run = functools.partial(_run, task, self.reader, len(self._arrays))
        for place, index in self._blocks.items():
            inputs = [(array.name, *place) for array in self._arrays]
            inputs += [
                self._shared(layer, (f"{name}-operand", n), one, index)
                for n, one in enumerate(operands)
            ]
            corners = [_corner(index, modes) for modes in kept]
            layer[name, *place] = (functools.partial(run, corners), *inputs)
            strips.setdefault(corners[0] if kept else (), []).append((name, *place))
        roots = [_tree_sum(layer, keys) for keys in strips.values()]
        graph = HighLevelGraph.from_collections(name, layer, self._arrays)
        found = dask.base.get_scheduler(collections=self._arrays)(graph, roots)
        return self._assembled(_merged(*found), kept)

    def _shared(self, layer: dict[_Key, Any], name: _Key, operand: Operand, index: Index) -> _Key:
        """Put each part of an operand in the graph once. Scattered data could be lost."""
        key = (*name, *_corner(index, operand.modes))
        if key not in layer:
            layer[key] = np.ascontiguousarray(self._columns(operand, index))
        return key

    def _assembled(self, pieces: _Pieces, kept: Sequence[Modes]) -> Outcome:
        products: list[Tensor] = [None] * len(kept)
        indices = [
            {_corner(index, modes): index for index in self._blocks.values()} for modes in kept
        ]
        for (number, corner), piece in pieces.products.items():
            products[number] = self._add(
                products[number], piece, kept[number], indices[number][corner]
            )
        return Outcome(products, pieces.sums, pieces.peak)


def _corner(index: Index, modes: Modes) -> _Corner:
    return tuple(index[mode].start for mode in modes)


def _blocks(chunks: tuple[tuple[int, ...], ...]) -> Iterator[tuple[tuple[int, ...], Index]]:
    """Every block that holds entries: its place among the blocks, and among the entries."""
    cuts = [
        [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
        for sizes in chunks
    ]
    for place, index in zip(np.ndindex(*map(len, chunks)), itertools.product(*cuts), strict=True):
        if all(cut.stop > cut.start for cut in index):
            yield place, index


def _chunked_like(mask: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    if isinstance(mask, dask.array.Array):
        return mask.rechunk(chunks)
    return dask.array.from_array(mask, chunks=chunks, name=False)


def _run(
    task: Task, reader: Reader, n_arrays: int, corners: list[_Corner], *inputs: Any
) -> _Pieces:
    block, mask = (*inputs[:n_arrays], None)[:2]
    # A worker's own backend may be any.
    with reader.context.activated():
        products, sums, peak = task(reader(block, mask), *inputs[n_arrays:])
    return _Pieces(dict(zip(enumerate(corners), products, strict=True)), sums, peak)


def _tree_sum(layer: dict[_Key, Any], keys: list[_Key]) -> _Key:
    """Add up in a fixed order, so that the result does not depend on the scheduler."""
    while len(keys) > 1:
        groups = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
        keys = [(f"{group[0][0]}-sum", *group[0][1:]) for group in groups]
        layer.update((key, (_merged, *group)) for key, group in zip(keys, groups, strict=True))
    return keys[0]


def _merged(*parts: _Pieces) -> _Pieces:
    products: dict[tuple[int, _Corner], np.ndarray] = {}
    for part in parts:
        for key, piece in part.products.items():
            products[key] = products[key] + piece if key in products else piece
    sums = np.sum([part.sums for part in parts], axis=0)
    return _Pieces(products, sums, max(part.peak for part in parts))
