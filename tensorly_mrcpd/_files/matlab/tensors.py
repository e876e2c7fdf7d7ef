"""Find the tensors among MATLAB's variables: plain, in pieces, unfolded, or in a DataSet.

A file of either format is read into a tree, with a dictionary for each struct and an array of
objects for each cell. An array of structs is a struct of cells.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import shape_text
from ..._data import loaded
from ..found import Contents, Found, Request, Spare, Unusable, bare, is_numeric
from ..limits import MAX_ENTRIES
from .labels import as_dataset, is_cell, with_vectors

_OPAQUE = Unusable("is an object that only MATLAB can read; save it as struct(x) there")
_SPARSE = Unusable(
    "is a sparse tensor, whose absent entries may be zeros or gaps; save it in full, with NaN for "
    "any gaps"
)
# The depth of a folded matrix, which so comes after any stack.
_UNFOLDED = 9
_Fields = Mapping[str, Any]
_Listing = Iterator[tuple[str, Found | Unusable | Spare]]


def old(request: Request, _: contextlib.ExitStack) -> Contents:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    def tree(value: Any) -> Any:
        if isinstance(value, MatlabOpaque):
            return _OPAQUE
        if not isinstance(value, np.ndarray):
            return None
        if fields := value.dtype.names:
            structs = _as_cell(value, lambda one: {field: tree(one[field]) for field in fields})
            return structs.item() if structs.size == 1 else structs
        return _as_cell(value, tree) if value.dtype == object else value

    variables = loadmat(request.path, appendmat=False).items()
    return _contents_of({name: tree(value) for name, value in variables if name[:2] != "__"})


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
            return _as_cell(node[...].T, lambda reference: tree(file[reference]))
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[...].T)])
        return _Reversed(node)

    return _contents_of(tree(file))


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


def _contents_of(variables: _Fields, prefix: str = "", depth: int = 0) -> Contents:
    found = (_within(prefix, name, value, variables, depth) for name, value in variables.items())
    return dict(itertools.chain.from_iterable(found))


def _as_cell(items: np.ndarray, convert: Any) -> np.ndarray:
    cell = np.empty(items.shape, object)
    for index in np.ndindex(items.shape):
        cell[index] = convert(items[index])
    return cell


def _within(prefix: str, name: str, value: Any, siblings: _Fields, depth: int) -> _Listing:
    if isinstance(value, dict):
        yield from _in_struct(prefix + name, value, depth)
    elif is_cell(value) and value.size and all(isinstance(item, dict) for item in value.flat):
        yield from _contents_of(_by_field(value), f"{prefix}{name}.", depth + 1).items()
    elif isinstance(value, Unusable):
        yield prefix + name, value
    elif value is not None:
        found = _stacked(value, depth + 1) if is_cell(value) else _folded(name, value, siblings)
        if isinstance(found, Found) and is_numeric(found.values) and len(found.shape) > 1:
            others = {key: one for key, one in siblings.items() if key[:3].lower() != "dim"}
            found = with_vectors(found, others)
        if found:
            yield prefix + name, found


def _by_field(structs: np.ndarray) -> dict[str, np.ndarray]:
    fields = dict.fromkeys(field for one in structs.flat for field in one)
    return {name: _as_cell(structs, lambda one, name=name: one.get(name)) for name in fields}


def _in_struct(name: str, fields: dict[str, Any], depth: int) -> _Listing:
    whole = _SPARSE if {"subs", "vals"} <= fields.keys() else as_dataset(fields)
    if whole:
        yield name, whole
    for key, one in _contents_of(fields, f"{name}.", depth).items():
        if not whole or isinstance(one, Found):
            yield key, Spare(one) if whole and isinstance(one, Found) else one


def _stacked(cell: np.ndarray, depth: int) -> Found | Unusable | None:
    """The cell's own modes come first."""
    items = list(cell.flat)
    if len(items) < 2 or not all(map(is_numeric, items)):
        return None
    shapes = list(dict.fromkeys(item.shape for item in items))
    if len(shapes) > 1:
        first, second = map(shape_text, shapes[:2])
        return Unusable(f"is a cell of matrices of unlike sizes, such as {first} and {second}")
    sizes = [size for size in (*cell.shape, *shapes[0]) if size != 1]
    if 0 in sizes:
        return None
    if math.prod(sizes) > 10 * MAX_ENTRIES:
        return Unusable(f"is a cell of {shape_text(sizes)} entries, too many to stack")
    values = np.array(list(map(loaded, items))).reshape(sizes)
    return replace(bare(values, depth), origin=f"a stack of {len(items)} arrays")


def _folded(name: str, array: Any, siblings: _Fields) -> Found:
    """The N-way toolbox keeps a tensor X as a matrix, with a row for each sample, and DimX."""
    key = next((key for key in siblings if key.lower() == f"dim{name.lower()}"), None)
    sizes: Any = siblings.get(key or "")
    if len(array.shape) != 2 or not is_numeric(sizes) or not 2 < math.prod(sizes.shape) < 32:
        return bare(array)
    shape = [int(size) for size in np.nan_to_num(loaded(sizes)).flat]
    if shape[0] != array.shape[0] or math.prod(shape[1:]) != array.shape[1] or min(shape) < 1:
        doubt = f"{name} is read as a matrix, since it is not {shape_text(shape)} as {key} says"
        return replace(bare(array), doubts=[doubt])
    values = loaded(array).reshape(shape, order="F")
    return replace(bare(values, _UNFOLDED), origin=f"folded by {key}")
