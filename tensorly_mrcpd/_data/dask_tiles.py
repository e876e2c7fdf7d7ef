"""One pass over a Dask array, on whatever scheduler is active."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed, delayed

from .source import Source
from .tiles import Index, Operand, Outcome, Reader, Task, Tiles

_FAN_IN = 4


class DaskTiles(Tiles):
    """Each block is a tile: the array is never reshaped or rechunked."""

    def __init__(self, source: Source, reader: Reader) -> None:
        super().__init__(source, reader)
        self._blocks = list(_blocks(source))

    def fold(self, task: Task, operands: Sequence[Operand], kept_side: int) -> Outcome:
        shared = [self._shared_columns(operand) for operand in operands]
        strips: dict[tuple[int, ...], tuple[Index, list[Delayed]]] = {}
        for index, block, mask in self._blocks:
            columns = [
                parts[self._corner(index, operand.side)]
                for parts, operand in zip(shared, operands, strict=True)
            ]
            piece = delayed(_run)(task, self.reader, block, mask, *columns)
            strips.setdefault(self._corner(index, kept_side), (index, []))[1].append(piece)
        sums = dask.compute(*(_tree_sum(pieces) for _, pieces in strips.values()))
        total = None
        for (index, _), piece in zip(strips.values(), sums, strict=True):
            total = self._added(total, Outcome(*piece), index, kept_side)
        assert total is not None
        return total

    def _corner(self, index: Index, side: int) -> tuple[int, ...]:
        return tuple(index[mode].start for mode in self.reader.sides[side])

    def _shared_columns(self, operand: Operand) -> dict[tuple[int, ...], Delayed]:
        """Put each part of an operand in the graph once.

        Unlike scattered data, a graph can be replayed when a worker is lost.
        """
        indices = {self._corner(index, operand.side): index for index, _, _ in self._blocks}
        return {
            corner: delayed(np.ascontiguousarray(self._columns(operand, index)), traverse=False)
            for corner, index in indices.items()
        }


def _blocks(source: Source) -> Iterator[tuple[Index, Delayed, Delayed | None]]:
    """Every block that holds entries, with its place and its part of the mask."""
    chunks = source.values.chunks
    blocks = source.values.to_delayed().ravel()
    masks: Any = [None] * len(blocks)
    if source.mask is not None:
        masks = _chunked_like(source.mask, chunks).to_delayed().ravel()
    cuts = [
        [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
        for sizes in chunks
    ]
    for index, block, mask in zip(itertools.product(*cuts), blocks, masks, strict=True):
        if all(cut.stop > cut.start for cut in index):
            yield index, block, mask


def _chunked_like(mask: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    if isinstance(mask, dask.array.Array):
        return mask.rechunk(chunks)
    return dask.array.from_array(mask, chunks=chunks, name=False)


def _run(task: Task, reader: Reader, block: Any, mask: Any, *columns: np.ndarray) -> Outcome:
    # A worker's own backend may be any.
    with reader.context.activated():
        return task(reader(block, mask), *columns)


def _tree_sum(pieces: list[Delayed]) -> Delayed:
    while len(pieces) > 1:
        starts = range(0, len(pieces), _FAN_IN)
        pieces = [delayed(_sum)(*pieces[start : start + _FAN_IN]) for start in starts]
    return pieces[0]


def _sum(*pieces: Outcome) -> Outcome:
    products, totals = zip(*pieces, strict=True)
    return Outcome(None if products[0] is None else sum(products), np.sum(totals, axis=0))
