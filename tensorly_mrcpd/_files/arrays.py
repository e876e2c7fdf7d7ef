"""List the arrays in NumPy, HDF5, netCDF and Zarr files: undecoded, with their labels."""

from __future__ import annotations

import contextlib
import importlib.util
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.decoded import decoded, loaded
from .found import Contents, Refusal, Request, Spare, bare, named

# netCDF gives a dimension that has no coordinates a dataset with this name.
_NO_COORDINATES = b"This is a netCDF dimension but not a netCDF variable"


def npy(request: Request, _: contextlib.ExitStack) -> Contents:
    return {"": bare(np.lib.format.open_memmap(request.path, mode="r"))}


def npz(request: Request, closing: contextlib.ExitStack) -> Contents:
    archive, arrays = closing.enter_context(np.load(request.path)), Contents()
    for name in archive.files:
        # An array of objects would need pickle, and is no tensor anyway.
        with contextlib.suppress(ValueError):
            arrays[name] = bare(np.asarray(archive[name]))
    return arrays


def hdf5(request: Request, closing: contextlib.ExitStack) -> Contents:
    """netCDF-4 is HDF5 too, and either library can read it."""
    if not _is_installed("h5py") and _is_installed("netCDF4"):
        return netcdf(request, closing)
    import h5py

    file, nodes = closing.enter_context(h5py.File(request.path, "r")), dict[str, Any]()
    file.visititems(nodes.__setitem__)
    arrays: Contents = {
        name: _with_scales(one)
        for name, one in nodes.items()
        if isinstance(one, h5py.Dataset) and one.shape
    }
    # A visit names each dataset once, and follows no link.
    if request.variable and isinstance(linked := file.get(request.variable), h5py.Dataset):
        arrays.setdefault(request.variable.lstrip("/"), Spare(_with_scales(linked)))
    return arrays


def _with_scales(dataset: Any) -> Any:
    dims, axes = list[Any](), dict[Any, Any]()
    for dimension in dataset.dims:
        scale = dimension[0] if len(dimension) else None
        dims.append(dimension.label or (scale and scale.name.rpartition("/")[2]))
        if scale and not np.bytes_(scale.attrs.get("NAME", b"")).startswith(_NO_COORDINATES):
            texts = {k: v.decode() if isinstance(v, bytes) else v for k, v in scale.attrs.items()}
            axes[dims[-1]] = _axis(scale), texts
    return named(dataset, dims, axes)


def _axis(array: Any) -> Any:
    is_numeric = getattr(array.dtype, "kind", "") in tuple("iuf")
    if is_numeric:
        return loaded(decoded(array))
    values = np.asarray(array[...])
    is_letters = values.dtype == "S1" and values.ndim == 2
    return np.array([b"".join(row) for row in values]) if is_letters else values


def netcdf(request: Request, closing: contextlib.ExitStack) -> Contents:
    import netCDF4

    def within(group: Any, axes: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        own = (one for name, one in group.variables.items() if one.dimensions[:1] == (name,))
        axes = axes | {one.name: (_axis(one), one.__dict__) for one in own}
        for name, one in group.variables.items():
            yield f"{group.path}/{name}".lstrip("/"), named(one, one.dimensions, axes)
        for child in group.groups.values():
            yield from within(child, axes)

    root = closing.enter_context(netCDF4.Dataset(request.path))
    if root.data_model.startswith("NETCDF3"):
        size, least = request.path.stat().st_size, _least_classic_size(root)
        if size < least:
            raise Refusal(f"is truncated: it has {size} bytes, but its header declares {least}")
    return dict(within(root, {}))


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

    def dims_of(array: Any) -> Any:
        in_format_3 = getattr(getattr(array, "metadata", None), "dimension_names", None)
        return in_format_3 or array.attrs.get("_ARRAY_DIMENSIONS")

    def within(prefix: str, group: Any) -> Iterator[tuple[str, Any]]:
        arrays = dict(group.arrays())
        own = {name: one for name, one in arrays.items() if list(dims_of(one) or ()) == [name]}
        axes = {name: (_axis(one), one.attrs) for name, one in own.items()}
        yield from ((prefix + name, named(one, dims_of(one), axes)) for name, one in arrays.items())
        for name, child in group.groups():
            yield from within(f"{prefix}{name}/", child)

    root = zarr.open(str(request.path), mode="r")
    if not hasattr(root, "groups"):
        return {"": named(root, dims_of(root), {})}
    return dict(sorted(within("", root)))


def _is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None
