"""Find the tensors among MATLAB's variables: plain, in pieces, unfolded, or in a DataSet.

The variables come as a tree, with a dictionary for each struct and an array of objects for each
cell. An array of structs is a struct of cells.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.display import shape_text
from ..._data.inputs.decoded import loaded
from ..found import Contents, Found, Spare, Unusable, bare, is_numeric
from ..limits import MAX_ENTRIES
from .labels import as_dataset, is_cell, with_vectors

_SPARSE = Unusable(
    "is a sparse tensor, whose absent entries may be zeros or gaps; save it in full, with NaN for "
    "any gaps"
)
# The depth of a folded matrix, which so comes after any stack.
_UNFOLDED = 9


def contents_of(variables: Mapping[str, Any], prefix: str = "", depth: int = 0) -> Contents:
    return {
        key: one
        for name, value in variables.items()
        for key, one in _within(prefix, name, value, variables, depth)
    }


def as_cell(items: np.ndarray, convert: Any) -> np.ndarray:
    cell = np.empty(items.shape, object)
    for index in np.ndindex(items.shape):
        cell[index] = convert(items[index])
    return cell


def _within(
    prefix: str, name: str, value: Any, siblings: Mapping[str, Any], depth: int
) -> Iterator[tuple[str, Found | Unusable | Spare]]:
    if isinstance(value, dict):
        yield from _in_struct(prefix + name, value, depth)
    elif is_cell(value) and value.size and all(isinstance(item, dict) for item in value.flat):
        yield from contents_of(_by_field(value), f"{prefix}{name}.", depth + 1).items()
    elif isinstance(value, Unusable):
        yield prefix + name, value
    elif value is not None:
        found = _stacked(value, depth + 1) if is_cell(value) else _folded(name, value, siblings)
        if isinstance(found, Found) and is_numeric(found.values) and len(found.shape) > 1:
            found = with_vectors(
                found, {k: v for k, v in siblings.items() if k[:3].lower() != "dim"}
            )
        if found:
            yield prefix + name, found


def _by_field(structs: np.ndarray) -> dict[str, np.ndarray]:
    fields = dict.fromkeys(field for one in structs.flat for field in one)
    return {name: as_cell(structs, lambda one, name=name: one.get(name)) for name in fields}


def _in_struct(
    name: str, fields: dict[str, Any], depth: int
) -> Iterator[tuple[str, Found | Unusable | Spare]]:
    whole = _SPARSE if {"subs", "vals"} <= fields.keys() else as_dataset(fields)
    if whole:
        yield name, whole
    for key, one in contents_of(fields, f"{name}.", depth).items():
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


def _folded(name: str, array: Any, siblings: Mapping[str, Any]) -> Found:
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
