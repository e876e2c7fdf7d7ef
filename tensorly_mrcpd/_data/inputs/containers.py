"""Recognise other packages' arrays, without importing those packages or reading any entry."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from ..._base.arrays import detached, floating_dtype
from ..._base.backends import active_backend, require_active_backend
from ..._base.errors import Unsupported

_REMEDIES = {
    "Dataset": "choose a variable, as in data['name'], or stack them with data.to_dataarray()",
    "DataTree": "choose a variable, as in data['group/name']",
}


Labels: TypeAlias = dict[str, tuple[Any, np.ndarray, dict[str, Any]]]
"""For each coordinate: its mode, values and attributes. Plain, so that it can be pickled.

One that lies along no mode or several has a tuple of them.
"""


@dataclass(frozen=True)
class Labelled:
    """An array with names and coordinates, for the command line, which must do without xarray."""

    values: Any
    dims: tuple[str, ...] | None
    labels: Labels

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)


class _LazyVariable:
    """An xarray variable that is still in its file. Its ``data`` would load it whole."""

    def __init__(self, array: Any) -> None:
        self._variable, self.shape, self.dtype = (
            getattr(array, "variable", array),
            array.shape,
            array.dtype,
        )
        preferred = array.encoding.get("preferred_chunks", {})
        sizes = [preferred.get(name, 1) for name in array.dims]
        self.chunks = tuple(size if isinstance(size, int) else size[0] for size in sizes)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._variable[index].values)


def comes_from(array: Any, *packages: str) -> bool:
    """Recognise another package's arrays without importing it."""
    return _is_from(type(array), packages)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _is_from(container: type, packages: tuple[str, ...]) -> bool:
    return any(
        f"{kind.__module__}.".startswith(f"{package}.")
        for kind in container.__mro__
        for package in packages
    )


def is_xarray(array: Any) -> bool:
    """One array, and not a Dataset or a tree of them."""
    return comes_from(array, "xarray") and hasattr(array, "shape")


def mode_names_of(array: Any) -> tuple[str, ...] | None:
    is_labelled = isinstance(array, Labelled) or is_xarray(array)
    return tuple(map(str, array.dims)) if is_labelled and array.dims else None


def is_device_array(array: Any) -> bool:
    return bool(tl.is_tensor(array)) and tl.get_backend() != "numpy"


def is_stored(array: Any) -> bool:
    """Whether the entries stay on disk or on a cluster until they are sliced."""
    if not isinstance(array, np.ndarray):
        return not tl.is_tensor(array)
    mapped = underlying_map(array)
    # joblib maps arrays that were in memory, only to share them with its workers.
    return mapped is not None and "joblib_memmapping_folder" not in str(mapped.filename)


def unwrapped(array: Any, what: str) -> Any:
    """Strip labels and nesting, down to something with a shape, a dtype and slices."""
    _refuse_other_forms(array, what)
    if isinstance(array, Labelled):
        return unwrapped(array.values, what)
    if comes_from(array, "xarray"):
        is_lazy = array.chunks is None and not getattr(
            getattr(array, "variable", array), "_in_memory", True
        )
        return unwrapped(
            _LazyVariable(array) if is_lazy and active_backend().has_views else array.data, what
        )
    require_active_backend(array, what)
    name = type(array).__name__
    if comes_from(array, "pandas"):
        array = _frame_values(array)
    elif isinstance(array, np.matrix) or not all(
        hasattr(array, name) for name in ("shape", "dtype", "__getitem__")
    ):
        array = _nested_values(array, what)
        if array.dtype == object and not array.ndim:
            raise TypeError(f"The {what} is a {name}; pass an array of numbers.")
    floating_dtype(array.dtype)
    return detached(array)


def _frame_values(frame: Any) -> np.ndarray:
    values: np.ndarray = frame.to_numpy()
    # Nullable and mixed columns come out as objects.
    return frame.to_numpy(float, na_value=np.nan) if values.dtype == object else values


def _nested_values(nested: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(nested)
    except ValueError as error:
        raise ValueError(f"The {what} is not a rectangular array: {error}") from error


def _refuse_other_forms(array: Any, what: str) -> None:
    name = type(array).__name__
    is_sparse = comes_from(array, "scipy.sparse", "cupyx", "sparse") or name == "sptensor"
    if is_sparse or "sparse" in str(getattr(type(array), "layout", "") and array.layout):
        raise Unsupported(f"The {what} is sparse ({name}); convert it to a dense array.")
    if isinstance(array, CPTensor):
        raise TypeError(f"The {what} is a CPTensor; make it dense with tl.cp_to_tensor.")
    if comes_from(array, "tensorly"):
        raise TypeError(f"The {what} is a {name}; make it dense with its to_tensor().")
    if comes_from(array, "pyttb"):
        raise TypeError(f"The {what} is a pyttb {name}; take its entries with its double().")
    if comes_from(array, "xarray") and name in _REMEDIES:
        raise TypeError(f"The {what} is an xarray {name}; {_REMEDIES[name]}.")
    if name == "Series" and getattr(getattr(array, "index", None), "nlevels", 1) > 1:
        raise ValueError(
            f"The {what} is a Series with a MultiIndex; give each level a mode with its "
            "to_xarray(), and pass mask='finite' for the absent combinations."
        )
    if isinstance(array, Mapping):
        raise TypeError(f"The {what} is a {name}; choose one of its arrays, as in data['name'].")


def stored_chunk(array: Any) -> tuple[int, ...]:
    """The shape of the blocks in which a file stores an array."""
    chunks = array.chunking() if comes_from(array, "netCDF4") else getattr(array, "chunks", None)
    if not isinstance(chunks, tuple | list):
        return (1,) * len(array.shape)
    return tuple(map(min, chunks, array.shape))


def underlying_map(array: Any) -> np.memmap | None:
    """The memory map of which an array is a view, as it was opened."""
    found = None
    while isinstance(array, np.ndarray):
        found, array = array if isinstance(array, np.memmap) else found, array.base
    return found
