"""Recognise other packages' arrays and their labels, without importing them or reading an entry."""

import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from ..._base import Unsupported, active_backend, floating_dtype, to_host
from ..._base.arrays import detached
from ..._base.backends import require_active_backend

Kind: TypeAlias = Literal[
    "array", "list", "labelled", "xarray", "pandas", "dask", "netCDF4", "h5netcdf", "h5py", "zarr",
    "sparse", "cp", "tensorly", "pyttb", "dataset", "tree", "mapping",
]  # fmt: skip

_KINDS_OF_PACKAGES: dict[str, Kind] = {
    "scipy.sparse": "sparse", "cupyx": "sparse", "sparse": "sparse", "tensorly": "tensorly",
    "pyttb": "pyttb", "xarray": "xarray", "pandas": "pandas", "dask": "dask",
    "netCDF4": "netCDF4", "h5netcdf": "h5netcdf", "h5py": "h5py", "zarr": "zarr",
}  # fmt: skip
_KINDS_OF_CLASSES: dict[tuple[Kind, str], Kind] = {
    ("pyttb", "sptensor"): "sparse",
    ("xarray", "Dataset"): "dataset",
    ("xarray", "DataTree"): "tree",
}
_OF_ARRAYS = ("shape", "dtype", "__getitem__")
_REMEDIES: dict[Kind, str] = {
    "cp": "a CPTensor; make it dense with tl.cp_to_tensor",
    "tensorly": "a {}; make it dense with its to_tensor()",
    "pyttb": "a pyttb {}; take its entries with its double()",
    "dataset": "an xarray Dataset; choose a variable, as in data['name'], or stack them with "
    "data.to_dataarray()",
    "tree": "an xarray DataTree; choose a variable, as in data['group/name']",
    "mapping": "a {}; choose one of its arrays, as in data['name']",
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
        self._variable = getattr(array, "variable", array)
        self.shape, self.dtype = array.shape, array.dtype
        preferred = array.encoding.get("preferred_chunks", {})
        sizes = [preferred.get(name, 1) for name in array.dims]
        self.chunks = tuple(size if isinstance(size, int) else size[0] for size in sizes)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._variable[index].values)


class Given(NamedTuple):
    """What the user passed, with its kind. Whatever takes an input takes this too."""

    array: Any
    kind: Kind


def recognised(array: Any) -> Given:
    return array if isinstance(array, Given) else Given(array, kind_of(array))


def kind_of(array: Any) -> Kind:
    return _kind(type(array))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _kind(container: type) -> Kind:
    modules = [f"{base.__module__}." for base in container.__mro__]
    known = _KINDS_OF_PACKAGES.items()
    owners = (kind for name, kind in known for one in modules if one.startswith(f"{name}."))
    kind: Kind = next(owners, "array")
    kind = _KINDS_OF_CLASSES.get((kind, container.__name__), kind)
    if issubclass(container, CPTensor):
        return "cp"
    if issubclass(container, Mapping) and kind not in (*_REMEDIES, "sparse"):
        return "mapping"
    if issubclass(container, list | tuple):
        return "list"
    return "labelled" if issubclass(container, Labelled) else kind


def mode_names_of(tensor: Any) -> tuple[str, ...] | None:
    array, kind = recognised(tensor)
    dims = getattr(array, "dims", None) if kind in ("labelled", "xarray") else None
    return tuple(map(str, dims)) if dims else None


def is_device_array(array: Any) -> bool:
    return bool(tl.is_tensor(array)) and tl.get_backend() != "numpy"


def off_device(array: Any) -> Any:
    """A device's array on the host; anything else as it is."""
    return to_host(array) if is_device_array(array) else array


def is_stored(array: Any) -> bool:
    """Whether the entries stay on disk or on a cluster until they are sliced."""
    if not isinstance(array, np.ndarray):
        return not tl.is_tensor(array)
    mapped = underlying_map(array)
    # joblib maps arrays that were in memory, only to share them with its workers.
    return mapped is not None and "joblib_memmapping_folder" not in str(mapped.filename)


def unwrapped(tensor: Any, what: str) -> Any:
    """Strip labels and nesting, down to something with a shape, a dtype and slices."""
    array, kind = recognised(tensor)
    name = type(array).__name__
    if kind == "sparse" or "sparse" in str(getattr(type(array), "layout", "") and array.layout):
        raise Unsupported(f"The {what} is sparse ({name}); convert it to a dense array.")
    if kind in _REMEDIES:
        raise TypeError(f"The {what} is {_REMEDIES[kind].format(name)}.")
    if kind in ("labelled", "xarray"):
        return unwrapped(array.values if kind == "labelled" else _xarray_values(array), what)
    require_active_backend(array, what)
    if kind == "pandas":
        array = _frame_values(array, what)
    elif isinstance(array, np.matrix) or not all(hasattr(array, name) for name in _OF_ARRAYS):
        array = _nested_values(array, what)
    floating_dtype(array.dtype)
    return detached(array)


def _xarray_values(array: Any) -> Any:
    variable = getattr(array, "variable", array)
    is_lazy = array.chunks is None and not getattr(variable, "_in_memory", True)
    return _LazyVariable(array) if is_lazy and active_backend().has_views else array.data


def _frame_values(frame: Any, what: str) -> np.ndarray:
    if frame.ndim == 1 and getattr(getattr(frame, "index", None), "nlevels", 1) > 1:
        raise ValueError(
            f"The {what} is a Series with a MultiIndex; give each level a mode with its "
            "to_xarray(), and pass mask='finite' for the absent combinations."
        )
    values: np.ndarray = frame.to_numpy()
    # Nullable and mixed columns come out as objects.
    return frame.to_numpy(float, na_value=np.nan) if values.dtype == object else values


def _nested_values(nested: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(nested)
    except ValueError as error:
        raise ragged(nested, what) from error
    if array.dtype == object and not array.ndim:
        raise TypeError(f"The {what} is a {type(nested).__name__}; pass an array of numbers.")
    return array


def ragged(items: Any, what: str) -> ValueError:
    """For the items of a list that cannot be stacked."""
    try:
        shapes = [tuple(np.shape(item)) for item in items]
    except ValueError:
        shapes = []
    odd = next((at for at, shape in enumerate(shapes) if shape != shapes[0]), None)
    sizes = f"item 0 has shape {shapes[0]}, but item {odd} has {shapes[odd]}" if odd else None
    return ValueError(
        f"The {what} is not a rectangular array: {sizes or 'its parts differ in length'}. Fill the "
        "shorter ones up with NaN, and pass mask='finite' so that those are gaps."
    )


def stored_chunk(array: Any) -> tuple[int, ...]:
    """The shape of the blocks in which a file stores an array."""
    chunks = array.chunking() if kind_of(array) == "netCDF4" else getattr(array, "chunks", None)
    if not isinstance(chunks, tuple | list):
        return (1,) * len(array.shape)
    return tuple(map(min, chunks, array.shape))


def underlying_map(array: Any) -> np.memmap | None:
    """The memory map of which an array is a view, as it was opened."""
    found = None
    while isinstance(array, np.ndarray):
        found, array = array if isinstance(array, np.memmap) else found, array.base
    return found


def labels_of(tensor: Any) -> Labels:
    """A stacked mode has its levels. A coordinate of a repeated dimension serves each mode."""
    tensor, kind = recognised(tensor)
    labels: Labels = tensor.labels if kind == "labelled" else {}
    if kind == "pandas" and tensor.ndim == 2:
        axes = (axis.to_flat_index().to_numpy().copy() for axis in tensor.axes)
        return {f"mode_{mode}": (mode, values, {}) for mode, values in enumerate(axes)}
    for name, one in getattr(tensor, "coords", {}).items() if kind == "xarray" else ():
        if name in tensor.dims and hasattr(tensor.indexes.get(name), "levels"):
            continue
        places: list[Any] = [tuple(map(tensor.dims.index, one.dims))]
        if one.ndim == 1:
            places = [mode for mode, dim in enumerate(tensor.dims) if dim == one.dims[0]]
        for place in places:
            labels[unused(str(name), labels)] = (place, one.to_numpy().copy(), dict(one.attrs))
    return labels


def distinct(names: Iterable[Any]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        found[unused(str(name), found)] = None
    return list(found)


def names_of_modes(names: Sequence[str] | None, order: int) -> list[str]:
    """As saved models have them."""
    return distinct(names or (f"mode_{mode}" for mode in range(order)))


def unused(name: str, taken: Collection[str]) -> str:
    """The name itself, or else with the first free number from 2."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(one for one in itertools.chain([name], numbered) if one not in taken)


def ticks_of(labels: Labels, name: str, mode: int, size: int) -> np.ndarray:
    """A label for each slice: the mode's own coordinate, or else its others, or its indices."""
    if name in labels and labels[name][0] == mode:
        return labels[name][1]
    own = [values for place, values, _ in labels.values() if place == mode]
    if len(own) > 1:
        return np.array([", ".join(map(str, parts)) for parts in zip(*own, strict=True)])
    return own[0] if own else np.arange(size)


def as_text(ticks: np.ndarray) -> tuple[str, ...]:
    """With no more digits than they need."""
    ticks = np.datetime_as_string(ticks, "auto") if ticks.dtype.kind == "M" else ticks
    return tuple(f"{one:.15g}" if isinstance(one, float) else str(one) for one in ticks)
