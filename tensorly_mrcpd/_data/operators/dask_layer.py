"""One layer of tasks on top of some Dask arrays, and the data that those tasks need.

It is a single layer because Dask's work on a graph grows with the square of its layers.
"""

from __future__ import annotations

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from ..inputs.containers import kind_of, underlying_map

Key: TypeAlias = tuple[Any, ...]

# A cluster's scheduler answers nobody while it reads a graph, so data go apart, in such pieces.
_PIECE_BYTES = 2**22


class Layer:
    def __init__(self, arrays: Sequence[Any], in_this_thread: bool) -> None:
        self._arrays, self._name = arrays, f"mrcpd-{uuid.uuid4().hex}"
        self._get = dask.get if in_this_thread else dask.base.get_scheduler(collections=arrays)
        self._tasks: dict[Key, Any] = {}
        self._data: dict[Key, np.ndarray] = {}

    def task(self, function: Callable[..., Any], *inputs: Key | None) -> Key:
        key = (self._name, len(self._tasks))
        self._tasks[key] = (function, *inputs)
        return key

    def shared(self, label: Key, make: Callable[[], np.ndarray]) -> Key:
        """Add an array once, however many tasks need it."""
        key = (f"{self._name}-data", *label)
        if key not in self._data:
            self._data[key] = np.ascontiguousarray(make())
        return key

    def computed(self, keys: list[Key]) -> Sequence[Any]:
        client = getattr(self._get, "__self__", None)
        is_heavy = sum(array.nbytes for array in self._data.values()) > _PIECE_BYTES
        data = self._submitted(client) if is_heavy and hasattr(client, "submit") else self._data
        graph = HighLevelGraph.from_collections(self._name, self._tasks | data, self._arrays)
        results: Sequence[Any] = self._get(graph, keys)
        return results

    def _submitted(self, client: Any) -> dict[Key, Any]:
        """Unlike scattered data, a submitted task is run again if its worker is lost."""
        tasks = {}
        for key, array in self._data.items():
            pieces = np.array_split(array.ravel(), 1 + array.nbytes // _PIECE_BYTES)
            futures = [client.submit(np.asarray, piece, pure=False) for piece in pieces]
            tasks[key] = (functools.partial(_joined, array.shape), *futures)
        return tasks


def _joined(shape: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces).reshape(shape)


def is_bound_to_process(array: Any) -> bool:
    """An open HDF5 or netCDF file cannot be sent, and netCDF-C crashes if two threads call it."""
    array = getattr(array, "mask", array) if kind_of(array) == "array" else array
    return kind_of(array) in ("netCDF4", "h5py", "h5netcdf")


def deferred_read(array: Any, index: tuple[slice, ...]) -> Callable[[], Any] | None:
    """A way for a worker to read a block from its file; None if it exists only here."""
    if not isinstance(array, np.ndarray):
        return functools.partial(operator.getitem, array, index)
    mapped, block = underlying_map(array), array[index]
    if mapped is None or mapped.filename is None or mapped.mode == "c":
        return None
    offset = mapped.offset + block.ctypes.data - mapped.ctypes.data
    return functools.partial(
        _mapped, mapped.filename, block.shape, block.dtype, offset, block.strides
    )


def _mapped(path: str, shape: Any, dtype: Any, offset: int, strides: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)
