"""List the arrays in a MATLAB file: plain ones, cells of matrices, and Eigenvector's DataSets.

Both formats are first read into one tree, of a dictionary for each struct and an array of objects
for each cell.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._analysis.labels import distinct
from .._base.display import shape_text
from .._data.containers import Labelled, Labels
from .._data.decoded import loaded
from .found import Contents, Request, Spare, Unusable, bare

_OPAQUE = Unusable("is an object that only MATLAB can read; save it as struct(x) there")
_SPARSE = Unusable(
    "is a sparse tensor, whose absent entries may be zeros or gaps; save it in full, with NaN for "
    "any gaps"
)


def old(request: Request, _: contextlib.ExitStack) -> Contents:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    def tree(value: Any) -> Any:
        if isinstance(value, MatlabOpaque):
            return _OPAQUE
        if not isinstance(value, np.ndarray):
            return None
        if value.dtype.names and value.size == 1:
            return {field: tree(value[field].item()) for field in value.dtype.names}
        return _cell(value, tree) if value.dtype == object else value

    variables = loadmat(request.path, appendmat=False).items()
    return _contents({name: tree(value) for name, value in variables if name[:2] != "__"})


def new(request: Request, closing: contextlib.ExitStack) -> Contents:
    import h5py

    file = closing.enter_context(h5py.File(request.path, "r"))

    def tree(node: Any) -> Any:
        if "MATLAB_object_decode" in node.attrs and not isinstance(node, h5py.Group):
            return _OPAQUE
        if isinstance(node, h5py.Group):
            return {name: tree(child) for name, child in node.items() if name[0] != "#"}
        if node.attrs.get("MATLAB_empty") or not node.shape:
            return np.zeros((0, 0))
        if node.dtype == h5py.ref_dtype:
            return _cell(node[...].T, lambda reference: tree(file[reference]))
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[...].T)])
        return _Reversed(node)

    return _contents(tree(file))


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


def _cell(items: np.ndarray, convert: Any) -> np.ndarray:
    cell = np.empty(items.shape, object)
    for index in np.ndindex(items.shape):
        cell[index] = convert(items[index])
    return cell


def _contents(variables: dict[str, Any]) -> Contents:
    return dict(pair for name, value in variables.items() for pair in _within(name, value))


def _within(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        fields = _contents({f"{name}.{field}": one for field, one in value.items()})
        whole = _SPARSE if {"subs", "vals"} <= value.keys() else _dataset(value)
        if whole:
            yield name, whole
        for key, one in fields.items():
            if not whole or isinstance(one, Labelled):
                yield key, Spare(one) if whole and isinstance(one, Labelled) else one
    elif isinstance(value, Unusable):
        yield name, value
    elif _is_cell(value):
        yield from ((name, stack) for stack in [_stacked(value)] if stack)
    elif value is not None:
        yield name, bare(value)


def _stacked(cell: np.ndarray) -> Labelled | Unusable | None:
    """The cell's own modes come first."""
    items = list(cell.flat)
    if len(items) < 2 or not all(getattr(i, "dtype", np.dtype("O")).kind in "biufc" for i in items):
        return None
    shapes = list(dict.fromkeys(item.shape for item in items))
    if len(shapes) > 1:
        first, second = map(shape_text, shapes[:2])
        return Unusable(f"is a cell of matrices of unlike sizes, such as {first} and {second}")
    sizes = [size for size in (*cell.shape, *shapes[0]) if size != 1]
    return bare(np.array(list(map(loaded, items))).reshape(sizes))


def _dataset(fields: dict[str, Any]) -> Labelled | None:
    """A DataSet without what it excludes."""
    include, data = fields.get("include", fields.get("includ")), fields.get("data")
    if not _is_cell(include) or not hasattr(data, "shape") or _is_cell(data):
        return None
    values = loaded(data)
    kept = [_entry(include, mode).astype(int) - 1 for mode in range(values.ndim)]
    titles = ("".join(map(str, _entry(fields.get("title"), mode))) for mode in range(values.ndim))
    dims = distinct(title.strip() or f"mode_{mode}" for mode, title in enumerate(titles))
    labels: Labels = {}
    for mode, size in enumerate(values.shape):
        given = (_entry(fields.get(name), mode) for name in ("label", "axisscale"))
        # Without labels, what is left must keep the numbers by which MATLAB knows it.
        ticks = next((one for one in given if len(one) == size), np.arange(1, size + 1))
        ticks = np.char.strip(ticks) if ticks.dtype.kind == "U" else ticks
        labels[dims[mode]] = (mode, ticks[kept[mode]], {})
    return Labelled(values[np.ix_(*kept)], tuple(dims), labels)


def _entry(field: Any, mode: int) -> np.ndarray:
    """A DataSet's fields are cells with a row for each mode, whose first item is the default."""
    if not (_is_cell(field) and field.size):
        return np.zeros(0)
    rows = field.T if field.ndim == 2 and len(field) == 1 else field
    item = rows[mode].flat[0] if mode < len(rows) else None
    if item is None:
        return np.zeros(0)
    if _is_cell(item):
        return np.array(["".join(np.ravel(text)) for text in item.flat])
    return loaded(item).ravel()


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object
