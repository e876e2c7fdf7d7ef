"""Find the tensor in a file. A file is known by its contents, never by its name."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._base.display import shape_text
from .._data.containers import Labelled, is_stored, stored_chunk
from .._data.decoded import decoded, loaded, under
from .._data.encoding import Encoding, held_by
from . import arrays, matlab, tables
from .found import Contents, Refusal, Request, Spare, Unusable

_Reader: TypeAlias = Callable[[Request, contextlib.ExitStack], Contents]

# A tensor of up to this many entries, 1 GB of doubles, is read once and kept.
_MAX_LOADED = 2**27
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OTHERS = {
    b"\xd0\xcf\x11\xe0": "is an old or an encrypted Excel file; save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"PAR1": "is a Parquet file; save its table as CSV",
}
_UNKNOWN = "is not a whole .npy, .npz, .mat, HDF5, netCDF, Zarr, CSV or .xlsx file"
_NOT_TEXT = f"{_UNKNOWN}: it is empty, or has bytes that no text has"


def tensor_in(request: Request, closing: contextlib.ExitStack) -> Labelled:
    """Decoded, and in memory if it is small enough. ``closing`` gets the file."""
    path = request.path
    try:
        read = _reader_of(path)
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror or error}") from error
    is_table = read in (tables.text, tables.workbook)
    if not is_table and (request.modes or request.value):
        raise ValueError(f"--modes and --value name a table's columns, but {path} holds arrays")
    with _explained(path, ".npy file of numbers, as np.save writes" if read is arrays.npy else ""):
        found = _chosen(read(request, closing), request)
    values = decoded(found)
    if not is_table and request.missing:
        values = under(Encoding(held_by(values.dtype, _codes(request.missing))), values)
    if is_stored(values):
        values = _Guarded(values, path)
        values = loaded(values) if math.prod(values.shape) <= _MAX_LOADED else values
    return replace(found, values=values)


def _codes(texts: Any) -> list[float]:
    try:
        return list(map(float, texts))
    except ValueError as error:
        raise ValueError(f"--missing must be a number for a file of arrays: {error}") from error


class _Guarded:
    """Damage may show only when a block is read."""

    def __init__(self, stored: Any, path: Path) -> None:
        self._stored, self._path = stored, path
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored_chunk(stored)
        self.strides = getattr(stored, "strides", None)

    def __getitem__(self, index: Any) -> Any:
        with _explained(self._path):
            block = self._stored[index]
        return np.array(block) if isinstance(block, np.memmap) else block


@contextlib.contextmanager
def _explained(path: Path, kind: str = "") -> Iterator[None]:
    try:
        yield
    except Refusal as error:
        raise ValueError(f"{path} {error}") from error
    except ImportError as error:
        raise ImportError(
            f"reading {path} needs {error.name}; run `pip install {error.name}`"
        ) from error
    except MemoryError:
        raise
    # Each library has errors of its own for a damaged file.
    except Exception as error:
        raise ValueError(f"{path} is not a whole {kind or 'file of its kind'}: {error}") from error


def _chosen(contents: Contents, request: Request) -> Labelled:
    """The named array, or else the only one of order three or more."""
    variable = request.variable and request.variable.lstrip("/")
    if list(contents) == [""]:
        if variable is not None:
            raise Refusal("holds one array with no name; drop --variable")
        variable = ""
    wanted = None if variable is None else contents.get(variable)
    wanted = wanted.array if isinstance(wanted, Spare) else wanted
    if isinstance(wanted, Unusable):
        raise Refusal(f"has {variable}, but that {wanted.cause}")
    if wanted and (variable == "" or _is_numeric(wanted)):
        return wanted
    numeric = {k: v for k, v in contents.items() if isinstance(v, Labelled) and _is_numeric(v)}
    candidates = {name: one for name, one in numeric.items() if len(one.shape) >= 3}
    if variable is None and len(candidates) == 1:
        return next(iter(candidates.values()))
    shown = candidates or {name: one for name, one in numeric.items() if len(one.shape) == 2}
    problem = f"has {len(candidates) or 'no'} arrays of order 3 or more"
    problem = problem if variable is None else f"has no array of numbers named {request.variable!r}"
    causes = [f"; {k} {v.cause}" for k, v in contents.items() if isinstance(v, Unusable)]
    listing = ", ".join(f"{name} ({shape_text(one.shape)})" for name, one in shown.items())
    offer = f"; give one of these as --variable: {listing}" * bool(shown)
    raise Refusal(problem + "".join(causes) * (not candidates) + offer)


def _is_numeric(array: Labelled) -> bool:
    return getattr(array.values.dtype, "kind", "") in tuple("biufc")


def _reader_of(path: Path) -> _Reader:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            raise ValueError(f"{path} is a folder, and no Zarr store")
        return arrays.zarr_store
    with path.open("rb") as file:
        head = file.read(4096)
    if _is_hdf5(path):
        return matlab.new if head.startswith(b"MATLAB") else arrays.hdf5
    if head[126:128] in (b"IM", b"MI") and b"\0" in head[124:126]:
        return matlab.old
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return arrays.netcdf
    if head.startswith(b"\x93NUMPY"):
        return arrays.npy
    if head.startswith(b"PK\x03\x04"):
        return _reader_of_zip(path)
    cause = next((text for magic, text in _OTHERS.items() if head.startswith(magic)), _NOT_TEXT)
    if cause == _NOT_TEXT and tables.is_text(head):
        return tables.text
    raise ValueError(f"{path} {cause}")


def _is_hdf5(path: Path) -> bool:
    """Its signature may follow a user block of 512 bytes, or of any double of that."""
    with path.open("rb") as file:
        for start in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(start)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _reader_of_zip(path: Path) -> _Reader:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return tables.workbook
        if any(name.endswith(".npy") for name in archive.namelist()):
            return arrays.npz
    raise ValueError(f"{path} {_UNKNOWN}")
