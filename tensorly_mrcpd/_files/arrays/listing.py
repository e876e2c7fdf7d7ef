"""List the arrays in NumPy, netCDF, HDF5 and Zarr files: undecoded, with their labels.

h5py's own access to the scales is not used: the library behind it crashes on labels of a fixed
length, and fails on a scale that was lost when its dataset was copied.
"""

import contextlib
import functools
import importlib.util
import math
import posixpath
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from ..found import Contents, Refusal, Request, Spare, bare
from .coordinates import Variable, contents_of, labelled, text_of

# netCDF gives a dimension that has no coordinates a dataset with this name.
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
_OF_DAMAGE = (IndexError, KeyError, OSError, RuntimeError, TypeError, ValueError)


def npy(request: Request, _: contextlib.ExitStack) -> Contents:
    return {"": bare(npy_format.open_memmap(request.path, mode="r"))}


def npz(request: Request, closing: contextlib.ExitStack) -> Contents:
    archive = closing.enter_context(zipfile.ZipFile(request.path))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): bare(_Zipped(archive, name)) for name in names}


class _Zipped:
    """An array of an archive, which is unpacked only once its size has been checked."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._open = functools.partial(archive.open, name)
        with self._open() as file:
            if npy_format.read_magic(file) == (1, 0):
                self.shape, _, self.dtype = npy_format.read_array_header_1_0(file)
            else:
                self.shape, _, self.dtype = npy_format.read_array_header_2_0(file)

    @functools.cached_property
    def _values(self) -> np.ndarray:
        with self._open() as file:
            return npy_format.read_array(file)

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]


def netcdf(request: Request, closing: contextlib.ExitStack) -> Contents:
    import netCDF4

    def own(group: Any) -> dict[str, Variable]:
        return {k: Variable(v, v.dimensions, v.__dict__) for k, v in group.variables.items()}

    # On Windows the library opens no path with an umlaut, but it reads a map of any file.
    path, is_plain = request.path, str(request.path.resolve()).isascii()
    opened = netCDF4.Dataset(path) if is_plain else netCDF4.Dataset("map", memory=_mapped(path))
    root = closing.enter_context(opened)
    if root.data_model.startswith("NETCDF3"):
        size, least = path.stat().st_size, _least_classic_size(root)
        if size < least:
            raise Refusal(f"is truncated: it has {size} bytes, but its header declares {least}")
    return contents_of(dict(_walked(root, own, lambda group: group.groups.items())))


def _mapped(path: Path) -> Any:
    """The library reads a header in blocks, and refuses a map that ends within the last."""
    is_small = path.stat().st_size < 2**26
    return path.read_bytes() + bytes(2**16) if is_small else np.memmap(path, mode="r")


def _walked(
    group: Any,
    own: Callable[[Any], dict[str, Variable]],
    children: Callable[[Any], Iterable[tuple[str, Any]]],
    prefix: str = "",
    inherited: Mapping[str | None, Variable] = {},
) -> Iterator[tuple[str, Variable]]:
    """A variable that is named after its dimension labels that, in its group and those within."""
    variables = own(group)
    axes = dict(inherited)
    axes.update((k, one) for k, one in variables.items() if list(one.dims[:1]) == [k])
    for name, one in variables.items():
        scales = {mode: axes[dim] for mode, dim in enumerate(one.dims) if dim in axes}
        yield prefix + name, replace(one, scales=scales)
    for name, child in children(group):
        yield from _walked(child, own, children, f"{prefix}{name}/", axes)


def _least_classic_size(root: Any) -> int:
    """By the format's specification. netCDF itself reads zeros past the end of a file."""
    count = 8 if root.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if root.data_model == "NETCDF3_CLASSIC" else 8

    def counted(value: Any) -> int:
        n_bytes = len(value) if isinstance(value, str) else np.asarray(value).nbytes
        return count + 4 * math.ceil(n_bytes / 4)

    def attributes(owner: Any) -> int:
        return 4 + count + sum(counted(k) + 4 + counted(v) for k, v in owner.__dict__.items())

    dimensions = 4 + count + sum(counted(name) + count for name in root.dimensions)
    variables = sum(
        counted(name) + count * (2 + one.ndim) + attributes(one) + 4 + offset
        for name, one in root.variables.items()
    )
    data = sum(math.prod(one.shape) * one.dtype.itemsize for one in root.variables.values())
    return int(4 + count + dimensions + attributes(root) + 4 + count + variables + data)


def zarr_store(request: Request, _: contextlib.ExitStack) -> Contents:
    import zarr

    def variable(array: Any) -> Variable:
        in_format_3 = getattr(getattr(array, "metadata", None), "dimension_names", None)
        return Variable(array, in_format_3 or array.attrs.get("_ARRAY_DIMENSIONS", ()), array.attrs)

    def own(group: Any) -> dict[str, Variable]:
        return {name: variable(one) for name, one in sorted(group.arrays())}

    root = zarr.open(str(request.path), mode="r")
    if not hasattr(root, "groups"):
        return contents_of({"": variable(root)})
    return contents_of(dict(_walked(root, own, lambda group: sorted(group.groups()))))


def hdf5(request: Request, closing: contextlib.ExitStack) -> Contents:
    """netCDF-4 is HDF5 too, and either library can read it."""
    if not importlib.util.find_spec("h5py") and importlib.util.find_spec("netCDF4"):
        return netcdf(request, closing)
    import h5py

    file, nodes = closing.enter_context(h5py.File(request.path, "r")), dict[str, Any]()
    file.visititems(nodes.__setitem__)
    datasets = {k: one for k, one in nodes.items() if isinstance(one, h5py.Dataset) and one.shape}
    known_scales: dict[str, Variable] = {}
    found = contents_of({name: _variable(one, known_scales) for name, one in datasets.items()})
    # A visit names each dataset once, and follows no link.
    if request.variable and isinstance(linked := file.get(request.variable), h5py.Dataset):
        spare = Spare(labelled("", _variable(linked, known_scales), {}))
        found.setdefault(request.variable.lstrip("/"), spare)
    return found


def _variable(dataset: Any, known_scales: dict[str, Variable]) -> Variable:
    dims, scales = list[str | None](), dict[int, Variable]()
    for mode in range(dataset.ndim):
        scale = _scale(dataset, mode)
        dims.append(_label(dataset, mode) or (scale and posixpath.basename(scale.name)))
        if scale and not text_of(scale.attrs.get("NAME")).startswith(_NO_COORDINATES):
            scales[mode] = known_scales.setdefault(scale.name, Variable(scale, (), scale.attrs))
    return Variable(dataset, dims, dataset.attrs, scales)


def _label(dataset: Any, mode: int) -> str | None:
    with contextlib.suppress(*_OF_DAMAGE):
        labels = dataset.attrs["DIMENSION_LABELS"]
        return None if isinstance(labels, str | bytes) else text_of(labels[mode] or "")
    return None


def _scale(dataset: Any, mode: int) -> Any:
    with contextlib.suppress(*_OF_DAMAGE):
        scale = dataset.file[dataset.attrs["DIMENSION_LIST"][mode][0]]
        if scale.name and text_of(scale.attrs["CLASS"]) == "DIMENSION_SCALE":
            return scale
    return None
