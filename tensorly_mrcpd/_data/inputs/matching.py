"""Match the labels of one array to those of another: of a mask, of new samples, or in a list."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base import warn
from .containers import off_device, recognised, unwrapped

Cut: TypeAlias = slice | np.ndarray
WHOLE = slice(None)
_Move: TypeAlias = tuple[list[int], list[Cut]]
"""The mode and the cut of each axis."""


class Axis(NamedTuple):
    name: str | None
    size: int
    labels: dict[str | None, np.ndarray]
    """By the names of the coordinates. The axis' own has its name."""
    is_casual: bool = False
    """pandas labels every axis, so its names and labels may mean nothing to their owner."""
    counts_rows: bool = False
    """Whether they are only pandas' own numbers, as sorting or filtering has left them."""
    is_listed: bool = False
    """Whether it is that of a list's first item, which may not speak for the others."""


class Wording(NamedTuple):
    owner: str
    lack: str
    """A template with a ``name`` and a ``label``."""


def axes_of(tensor: Any) -> list[Axis] | None:
    """Of an xarray, a DataFrame, a Series, or a list of those. Anything else has none."""
    array, kind = recognised(tensor)
    if kind == "list":
        inner = axes_of(array[0]) if array else None
        return inner and [Axis(None, len(array), {}), *(x._replace(is_listed=True) for x in inner)]
    if kind == "xarray":
        return [_axis_along(array, dim, n) for dim, n in zip(array.dims, array.shape, strict=True)]
    if kind == "pandas" and hasattr(array, "axes"):
        return list(map(_axis_of_index, array.axes))
    return None


def _axis_along(array: Any, dim: Any, size: int) -> Axis:
    """A stacked dimension is known by its levels."""
    is_stacked = hasattr(getattr(array, "indexes", {}).get(dim), "levels")
    along = {k: one for k, one in getattr(array, "coords", {}).items() if one.dims == (dim,)}
    kept = (name for name in along if not (is_stacked and name == dim))
    return Axis(str(dim), size, {str(name): along[name].to_numpy() for name in kept})


def _axis_of_index(index: Any) -> Axis:
    name = None if index.name is None else str(index.name)
    labels = {name: index.to_flat_index().to_numpy()}
    return Axis(name, len(index), labels, is_casual=True, counts_rows=are_row_numbers(index))


def are_row_numbers(index: Any) -> bool:
    """Those of a table from which up to half of the rows may have been dropped."""
    is_whole = index.name is None and index.dtype.kind in "iu" and len(index) > 0
    return bool(is_whole and index.is_unique and 0 <= index.min() <= index.max() < 2 * len(index))


def positions(own: Axis, wanted: Axis, wording: Wording, one_to_one: bool) -> Cut:
    """Where each label of ``wanted`` lies along ``own``. An axis without labels lies as it is.

    One entry of a mask can serve a label that repeats, but one measurement cannot serve two.
    """
    if not (own.labels and wanted.labels):
        return WHOLE
    found, sought = _comparable(own, wanted)
    if found.equals(sought):
        return WHOLE
    places: np.ndarray = found.drop_duplicates().get_indexer(sought)
    # Between two DataFrames, row numbers are labels, as they are to pandas.
    are_frames = all(axis.is_casual and not axis.is_listed for axis in (own, wanted))
    if (own.counts_rows or wanted.counts_rows) and own.size == wanted.size:
        if places.min() >= 0 and not one_to_one and (_only_counts(found) or not are_frames):
            warn(
                f"The row numbers of {wording.owner} are in another order than the tensor's, and "
                f"are {'not ' * (not are_frames)}matched. Give both indexes a name to have them "
                "matched, or pass mask.values to go by position."
            )
        if not are_frames or places.min() < 0:
            return WHOLE
    repeats = not found.is_unique or (one_to_one and not sought.is_unique)
    if not repeats and places.min() >= 0:
        return places
    if (own.is_casual or wanted.is_casual) and own.size in (1, wanted.size):
        if _only_counts(found) or _only_counts(sought):
            return WHOLE
        if places.max() < 0:
            warn(
                f"The labels of {wording.owner} along {wanted.name!r}, such as {found[0]!r}, are "
                f"not those expected, such as {sought[0]!r}. They are taken in their order."
            )
            return WHOLE
    if repeats:
        raise ValueError(
            f"The coordinates of {wording.owner} along {wanted.name!r} repeat and differ from "
            "those expected, so they cannot be matched; give both the same coordinates."
        )
    raise ValueError(wording.lack.format(name=wanted.name, label=sought[places < 0].tolist()[0]))


def shared_positions(own: Axis, wanted: Axis) -> np.ndarray:
    """Like `positions`, with -1 for what ``own`` lacks, or has more than once."""
    if not (own.labels and wanted.labels):
        return np.arange(own.size) if own.size == wanted.size else np.full(wanted.size, -1)
    found, sought = _comparable(own, wanted)
    if found.equals(sought):
        return np.arange(own.size)
    single = np.flatnonzero(~found.duplicated(keep=False))
    return np.asarray(np.append(single, -1)[found[single].get_indexer(sought)])


def _comparable(own: Axis, wanted: Axis) -> tuple[Any, Any]:
    """Two indexes: of the coordinates that both axes have, or else of each one's own."""
    import pandas

    shared = [key for key in wanted.labels if key in own.labels]
    shared = [wanted.name] if wanted.name in shared else shared

    def index(axis: Axis) -> Any:
        keys = shared or ([axis.name] if axis.name in axis.labels else list(axis.labels))
        levels = [axis.labels[key] for key in keys]
        if len(levels) > 1:
            return pandas.MultiIndex.from_arrays(levels).to_flat_index()
        return pandas.Index(levels[0], tupleize_cols=False)

    pair = index(own), index(wanted)
    if any(one.dtype.kind in "iuf" for one in pair):
        # The header of a table is text, even where it holds wavelengths.
        with contextlib.suppress(TypeError, ValueError):
            first, second = (pandas.to_numeric(x) if x.dtype.kind == "O" else x for x in pair)
            return first, second
    return pair


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def rearranged(array: Any, modes: Sequence[int], cuts: Sequence[Cut], n_modes: int) -> Any:
    """Cut each axis and move it to its mode. The modes left over get a size of one.

    An xarray stays one, and so stays in its file and keeps its encoding.
    """
    array, kind = given = recognised(array)
    array = getattr(array, "variable", array) if kind == "xarray" else unwrapped(given, "array")
    if kind == "xarray":
        array = array.copy(deep=False)
        array.dims = list(map(str, modes))
    for axis, cut in enumerate(cuts):
        if array.shape[axis] > 1 and cut is not WHOLE:
            array = array[(WHOLE,) * axis + (cut,)]
    if kind != "xarray":
        spread = tuple(WHOLE if mode in modes else None for mode in range(n_modes))
        return array.transpose(*np.argsort(modes))[spread]
    dims = list(map(str, range(n_modes)))
    whole = array.transpose(*dims) if len(modes) == n_modes else array.set_dims(dims)
    whole.encoding = array.encoding
    return whole


def like_the_first(items: Sequence[Any]) -> Sequence[Any]:
    """Bring into one order the items of a list that have the same labels. Others stay as they are.

    Each may well have labels of its own, as trials have their times.
    """
    moves = _moves(items)
    return [_moved(item, move) for item, move in zip(items, moves, strict=True)] if moves else items


def like_the_items(mask: Any, items: Sequence[Any]) -> Any:
    """A mask without labels may have a part for each item, which must then move with it."""
    if not any(moves := _moves(items)):
        return mask
    parts = mask if isinstance(mask, list | tuple) else unwrapped(mask, "mask")
    if len(parts) != len(items) or any(
        np.ndim(part) != np.ndim(item)
        or any(n not in (1, size) for n, size in zip(np.shape(part), np.shape(item), strict=True))
        for part, item in zip(parts, items, strict=True)
    ):
        return mask
    on_host = (np.asanyarray(off_device(part)) for part in parts)
    return np.ma.stack(list(map(_moved, on_host, moves)))


def _moves(items: Sequence[Any]) -> list[_Move | None]:
    first = axes_of(items[0]) if items else None
    return [_move(item, first) for item in items] if first else []


def _moved(item: Any, move: _Move | None) -> Any:
    return rearranged(item, *move, len(move[0])) if move else item


def _move(item: Any, first: list[Axis]) -> _Move | None:
    axes, names = axes_of(item), [axis.name for axis in first]
    if axes is None or len(axes) != len(first) or isinstance(item, list | tuple):
        return None
    is_named = len(set(names)) == len(names) and {axis.name for axis in axes} == set(names)
    modes = [names.index(axis.name) if is_named else at for at, axis in enumerate(axes)]
    cuts = [_permutation(axis, first[mode]) for axis, mode in zip(axes, modes, strict=True)]
    return None if modes == sorted(modes) and all(c is WHOLE for c in cuts) else (modes, cuts)


def _permutation(own: Axis, wanted: Axis) -> Cut:
    if own.size != wanted.size or not (own.labels and wanted.labels):
        return WHOLE
    found, sought = _comparable(own, wanted)
    if found.equals(sought) or not (found.is_unique and sought.is_unique):
        return WHOLE
    places: np.ndarray = found.get_indexer(sought)
    are_numbers = own.counts_rows or wanted.counts_rows
    if are_numbers and places.min() >= 0 and 0 not in found:
        warn(
            "The items of the list have the same row numbers in different orders, and are stacked "
            "as they lie. If those are labels, give the indexes a name to have them matched."
        )
    return places if places.min() >= 0 and not are_numbers else WHOLE
