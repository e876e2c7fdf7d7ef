"""Find the tensor in a file or a folder."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._data.inputs.containers import comes_from, is_stored, stored_chunk
from .._data.inputs.decoded import loaded
from . import arrays, folder
from .choice import chosen
from .codes import without_codes
from .formats import Reader, explained, is_zarr, reader_of
from .found import Found, Refusal, Request
from .limits import check_array
from .tabular import sheets, tables

# A tensor of up to this many entries, 1 GB of doubles, is read once and kept.
_MAX_LOADED = 2**27
_OF_TABLES = (tables.contents, sheets.contents, folder.contents)


def tensor_in(request: Request, closing: contextlib.ExitStack) -> Found:
    """Decoded, and in memory if it is small enough. ``closing`` gets the file."""
    path, read = request.path, _reader(request.path)
    kind = ".npy file of numbers, as np.save writes" if read is arrays.npy else "file of its kind"
    with explained(path, kind):
        if read not in _OF_TABLES and (request.modes or request.value):
            raise Refusal("holds arrays, but --modes and --value name a table's columns")
        found = chosen(read(request, closing), request.variable)
        if read in _OF_TABLES:
            return found
        check_array(found.shape, _bytes_behind(found.values, path))
        values = without_codes(found.values, request)
    for doubt in found.doubts:
        request.tell(doubt)
    if is_stored(values):
        values = _Guarded(values, path)
        values = loaded(values) if math.prod(values.shape) <= _MAX_LOADED else values
    return replace(found, values=values)


def _reader(path: Path) -> Reader:
    try:
        return folder.contents if path.is_dir() and not is_zarr(path) else reader_of(path)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror or error}") from error
    except Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from refusal


def _bytes_behind(array: Any, path: Path) -> float:
    if not is_stored(array):
        return math.inf
    if comes_from(array, "h5py"):
        is_elsewhere = array.is_virtual or array.external
        return math.inf if is_elsewhere else Path(array.file.filename).stat().st_size
    return sum(
        one.stat().st_size
        for one in (path.rglob("*") if path.is_dir() else [path])
        if one.is_file()
    )


class _Guarded:
    """Damage may show only when a block is read."""

    def __init__(self, stored: Any, path: Path) -> None:
        self._stored, self._path = stored, path
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored_chunk(stored)
        self.strides = getattr(stored, "strides", None)

    def __getitem__(self, index: Any) -> Any:
        with explained(self._path):
            block = self._stored[index]
        return np.array(block) if isinstance(block, np.memmap) else block
