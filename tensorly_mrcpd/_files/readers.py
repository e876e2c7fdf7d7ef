"""Find the tensor in a file, through the usual libraries. A file is known by its first bytes."""

from __future__ import annotations

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._base.display import shape_text

_Arrays: TypeAlias = dict[str, Any]

_HDF5, _NETCDF3, _NUMPY, _ZIP, _MATLAB = b"\x89HDF", b"CDF", b"\x93NUMPY", b"PK", b"MATLAB"
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
_AS_NUMBERS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_HOW_TO_CONVERT = (
    "is not a whole .npy, .npz, .mat, HDF5, netCDF or Zarr file; load it in Python and write it "
    "with np.save. For a long table, use pandas: table.set_index([...])['value'].to_xarray()"
    ".to_netcdf('tensor.nc')"
)


def tensor_in(path: Path, variable: str | None, closing: contextlib.ExitStack) -> Any:
    """The named array, or else the only one of order three or more. ``closing`` gets the file."""
    arrays = _arrays_in(path, closing)
    if list(arrays) == [""]:
        if variable is not None:
            raise ValueError(f"{path} holds one array with no name; drop --variable")
        return arrays[""]
    numeric = {
        name: one
        for name, one in arrays.items()
        if getattr(one.dtype, "kind", "") in tuple("biufc")
    }
    candidates = {name: one for name, one in numeric.items() if len(one.shape) >= 3}
    if variable is None and len(candidates) == 1:
        return next(iter(candidates.values()))
    if variable is not None and variable.lstrip("/") in numeric:
        return numeric[variable.lstrip("/")]
    shown = candidates or {name: one for name, one in numeric.items() if len(one.shape) == 2}
    problem = f"has {len(candidates) or 'no'} arrays of order 3 or more"
    problem = problem if variable is None else f"has no array of numbers named {variable!r}"
    listing = ", ".join(f"{name} ({shape_text(one.shape)})" for name, one in shown.items())
    raise ValueError(
        f"{path} {problem}" + f"; give one of these as --variable: {listing}" * bool(shown)
    )


def _arrays_in(path: Path, closing: contextlib.ExitStack) -> _Arrays:
    try:
        read = _reader_of(path)
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror or error}") from error
    try:
        return read(path, closing)
    except ImportError as error:
        raise ImportError(
            f"reading {path} needs {error.name}; run `pip install {error.name}`"
        ) from error
    # Each library has errors of its own for a damaged file.
    except Exception as error:
        kind = ".npy file of numbers, as np.save writes" if read is _npy else "file of its kind"
        raise ValueError(f"{path} is not a whole {kind}: {error}") from error


def _reader_of(path: Path) -> Callable[[Path, contextlib.ExitStack], _Arrays]:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            raise ValueError(f"{path} {_HOW_TO_CONVERT}")
        return _zarr
    with path.open("rb") as file:
        head = file.read(516)
    if head.startswith(_MATLAB):
        return _new_mat if head[512:] == _HDF5 else _old_mat
    if head.startswith(_NETCDF3) or (head.startswith(_HDF5) and path.suffix in _NETCDF_SUFFIXES):
        return _netcdf
    for magic, read in ((_NUMPY, _npy), (_ZIP, _npz), (_HDF5, _hdf5)):
        if head.startswith(magic) and (read is not _npz or _holds_npy(path)):
            return read
    raise ValueError(f"{path} {_HOW_TO_CONVERT}")


def _holds_npy(path: Path) -> bool:
    """Spreadsheets and PyTorch's files are zip archives too."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())
    return False


def _npy(path: Path, _: contextlib.ExitStack) -> _Arrays:
    return {"": np.lib.format.open_memmap(path, mode="r")}


def _npz(path: Path, closing: contextlib.ExitStack) -> _Arrays:
    archive, arrays = closing.enter_context(np.load(path)), {}
    for name in archive.files:
        # An array of objects would need pickle, and is no tensor anyway.
        with contextlib.suppress(ValueError):
            arrays[name] = np.asarray(archive[name])
    return arrays


def _old_mat(path: Path, _: contextlib.ExitStack) -> _Arrays:
    from scipy.io import loadmat

    def within(name: str, value: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from within(f"{name}.{field}", np.asarray(value[field].item()))
        else:
            yield name, value

    variables = loadmat(path, appendmat=False).items()
    return dict(
        pair
        for name, value in variables
        if isinstance(value, np.ndarray)
        for pair in within(name, value)
    )


class _Reversed:
    """MATLAB writes an array's modes to HDF5 in reverse order."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]
        self.chunks = dataset.chunks and dataset.chunks[::-1]
        self._is_complex = dataset.dtype.names == ("real", "imag")
        self.dtype = np.dtype(complex) if self._is_complex else dataset.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        block = self._dataset[index[::-1]].T
        return np.asarray(block["real"] + 1j * block["imag"] if self._is_complex else block)


def _new_mat(path: Path, closing: contextlib.ExitStack) -> _Arrays:
    arrays = _hdf5(path, closing).items()
    return {name.replace("/", "."): _Reversed(one) for name, one in arrays if name[0] != "#"}


def _hdf5(path: Path, closing: contextlib.ExitStack) -> _Arrays:
    import h5py

    arrays: _Arrays = {}
    closing.enter_context(h5py.File(path, "r")).visititems(arrays.__setitem__)
    return {
        name: one for name, one in arrays.items() if isinstance(one, h5py.Dataset) and one.shape
    }


def _netcdf(path: Path, closing: contextlib.ExitStack) -> _Arrays:
    import netCDF4
    import xarray

    def groups(group: Any) -> Iterator[str]:
        yield group.path
        for child in group.groups.values():
            yield from groups(child)

    with netCDF4.Dataset(path) as root:
        names = list(groups(root))
    arrays: _Arrays = {}
    for group in names:
        data = closing.enter_context(xarray.open_dataset(path, group=group, **_AS_NUMBERS))
        arrays |= {f"{group}/{name}".lstrip("/"): one for name, one in data.data_vars.items()}
    return arrays


def _zarr(path: Path, closing: contextlib.ExitStack) -> _Arrays:
    import zarr

    def within(prefix: str, group: Any) -> Iterator[tuple[str, Any]]:
        yield from ((prefix + name, array) for name, array in group.arrays())
        for name, child in group.groups():
            yield from within(f"{prefix}{name}/", child)

    root = zarr.open(str(path), mode="r")
    if not hasattr(root, "groups"):
        return {"": root}
    arrays = dict(within("", root))
    # If xarray wrote it, only xarray knows its names, fill values and scale factors.
    with contextlib.suppress(ImportError, KeyError, ValueError):
        import xarray

        data = xarray.open_zarr(path, chunks=None, consolidated=False, **_AS_NUMBERS)
        arrays |= {str(name): one for name, one in closing.enter_context(data).data_vars.items()}
    return dict(sorted(arrays.items()))
