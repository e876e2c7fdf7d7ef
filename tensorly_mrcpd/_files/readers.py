"""Find the tensor in a file or a folder."""

import contextlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._data import kind_of, loaded
from .._data.inputs.containers import is_stored, stored_chunk
from .arrays import listing
from .arrays.codes import without_codes
from .folder import is_folder, paths_of, stack_in
from .formats import Reader, explained, reader_of
from .found import Found, Refusal, Request, chosen
from .limits import check_array
from .tabular import sheets, tables
from .tabular.frames import tensor_of_frame

# A tensor of up to this many entries, 1 GB of doubles, is read once and kept.
_MAX_LOADED = 2**27


def tensor_in(request: Request, closing: contextlib.ExitStack) -> Found:
    """Decoded, and in memory if it is small enough. ``closing`` gets the file."""
    with explained(request.title):
        first, *others = paths = paths_of([request.path, *request.further])
        if others or is_folder(first) or request.reader:
            return stack_in(paths, request)
        read = reader_of(first)
        if read in (tables.contents, sheets.contents):
            return chosen(read(request._replace(path=first), closing), request.variable)
    return _array_in(request._replace(path=first), read, closing)


def tensor_in_frame(frame: Any, request: Request) -> Found:
    with explained(request.title, "table"):
        if request.variable or request.reader:
            raise Refusal("is read already, so it takes neither --variable nor `reader`")
        return tensor_of_frame(frame, request)


def _array_in(request: Request, read: Reader, closing: contextlib.ExitStack) -> Found:
    path = request.path
    kind = ".npy file of numbers, as np.save writes" if read is listing.npy else "file of its kind"
    with explained(str(path), kind):
        for name in ("modes", "value", "split", "decimal"):
            if getattr(request, name):
                raise Refusal(f"holds arrays, but --{name} is for a table's columns")
        found = chosen(read(request, closing), request.variable)
        check_array(found.shape, _bytes_behind(found.values, path))
        values = without_codes(found.values, request)
    for doubt in found.doubts:
        request.tell(doubt)
    if is_stored(values):
        values = _Guarded(values, path)
        values = loaded(values) if math.prod(values.shape) <= _MAX_LOADED else values
    return replace(found, values=values)


def _bytes_behind(array: Any, path: Path) -> float:
    if not is_stored(array):
        return math.inf
    if kind_of(array) == "h5py":
        is_elsewhere = array.is_virtual or array.external
        return math.inf if is_elsewhere else Path(array.file.filename).stat().st_size
    paths = path.rglob("*") if path.is_dir() else [path]
    return sum(one.stat().st_size for one in paths if one.is_file())


class _Guarded:
    """Damage may show only when a block is read."""

    def __init__(self, stored: Any, path: Path) -> None:
        self._stored, self._path = stored, path
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored_chunk(stored)
        self.strides = getattr(stored, "strides", None)

    def __getitem__(self, index: Any) -> Any:
        with explained(str(self._path)):
            block = self._stored[index]
        return np.array(block) if isinstance(block, np.memmap) else block
