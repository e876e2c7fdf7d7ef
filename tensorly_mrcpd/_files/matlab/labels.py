"""Label a MATLAB array: by the vectors saved beside it, or as an Eigenvector DataSet does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data import Labels, distinct, loaded
from ..found import Found, is_numeric
from ..tabular.levels import is_even, is_monotone
from ..tabular.numbers import whole_if_all_are


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def with_vectors(found: Found, siblings: Mapping[str, Any]) -> Found:
    """A vector belongs to a mode if no other mode is as long.

    The one that is most like an axis labels and names the mode, and any others describe it.
    """
    shape, dims = found.shape, [f"mode_{mode}" for mode in range(len(found.shape))]
    if min(shape) < 2 and len(shape) < 3:
        return found
    vectors = {k: one for k, x in siblings.items() if (one := _vector(x, shape)) is not None}
    labels: Labels = {}
    descriptions: Labels = {}
    doubts = list(found.doubts)
    for name, vector in sorted(vectors.items(), key=lambda pair: -_likeness_to_axis(pair[1])):
        mode, is_axis = shape.index(len(vector)), _likeness_to_axis(vector) > 0
        if shape.count(len(vector)) > 1:
            doubt = f"{name} labels no mode, as several have its length, {len(vector)}"
            doubts += [doubt] * is_axis
        elif is_axis and dims[mode] not in labels:
            dims[mode], labels[name] = name, (mode, vector, {})
        else:
            descriptions[name] = (mode, vector, {})
    for mode, _, _ in descriptions.values():
        labels.setdefault(dims[mode], (mode, np.arange(shape[mode]), {}))
    names = tuple(dims) if labels else None
    return replace(found, dims=names, labels=labels, descriptions=descriptions, doubts=doubts)


def _vector(value: Any, lengths: tuple[int, ...]) -> np.ndarray | None:
    """Of real numbers or of text, and of one of these lengths."""
    shape = getattr(value, "shape", ())
    if not shape or max(shape) < 2 or max(shape) != np.prod(shape) or max(shape) not in lengths:
        return None
    if is_cell(value):
        items = list(value.flat)
        if not all(getattr(x, "shape", None) in ((1,), (1, 1)) and not is_cell(x) for x in items):
            return None
        value = np.array([loaded(item).item() for item in items])
    vector = loaded(value).ravel()
    if vector.dtype.kind == "U":
        return np.char.strip(vector)
    return whole_if_all_are(vector) if vector.dtype.kind in "biuf" else None


def _likeness_to_axis(vector: np.ndarray) -> int:
    """Distinct names, then even steps, then any rise or fall."""
    if vector.dtype.kind == "U":
        return 3 * (len(set(vector)) == len(vector))
    return is_even(vector) + is_monotone(vector)


def as_dataset(fields: Mapping[str, Any]) -> Found | None:
    """A DataSet without what it excludes. Any other struct is none."""
    include, data = fields.get("include", fields.get("includ")), fields.get("data", np.zeros(0))
    if not (is_cell(include) and is_numeric(data)):
        return None
    shape = data.shape
    numbers = [_entry(include, mode) for mode in range(len(shape))]
    if not all(map(_are_indices, numbers, shape)):
        return None
    kept = [one.astype(int) - 1 for one in numbers]
    titles = ("".join(map(str, _entry(fields.get("title"), mode))) for mode in range(len(shape)))
    dims = distinct(title.strip() or f"mode_{mode}" for mode, title in enumerate(titles))
    labels: Labels = {}
    for mode, size in enumerate(shape):
        given = (_entry(fields.get(name), mode) for name in ("label", "axisscale"))
        # Without labels, what is left must keep the numbers by which MATLAB knows it.
        ticks = next((one for one in given if len(one) == size), np.arange(1, size + 1))
        ticks = np.char.strip(ticks) if ticks.dtype.kind == "U" else ticks
        labels[dims[mode]] = (mode, ticks[kept[mode]], {})
    classes: Labels = {
        f"{dims[mode]}_class": (mode, whole_if_all_are(one)[kept[mode]], {})
        for mode, size in enumerate(shape)
        if len(one := _entry(fields.get("class"), mode)) == size and is_numeric(one)
    }
    values, origin = loaded(data)[np.ix_(*kept)], "a DataSet without what it excludes"
    return Found(values, tuple(dims), labels, classes, origin=origin)


def _are_indices(numbers: np.ndarray, size: int) -> bool:
    is_given = is_numeric(numbers) and len(numbers) > 0
    return is_given and bool(np.isin(numbers, range(1, size + 1)).all())


def _entry(field: Any, mode: int) -> np.ndarray:
    """A DataSet's fields are cells with a row for each mode, whose first item is the default."""
    if not (is_cell(field) and field.size):
        return np.zeros(0)
    rows = field.T if field.ndim == 2 and len(field) == 1 else field
    item: Any = rows[mode].flat[0] if mode < len(rows) else None
    if is_cell(item):
        return np.array(["".join(map(str, np.ravel(text))) for text in item.flat])
    return loaded(item).ravel() if hasattr(item, "shape") else np.zeros(0)
