"""The user's array as its numbers: unpacked, and with its declared gaps masked."""

import contextlib
from typing import Any

import numpy as np

from ..._base import floating_dtype
from .containers import is_stored, kind_of, off_device, ragged, recognised, stored_chunk, unwrapped
from .encoding import Encoding, encoding_of, without_stale_range
from .matching import like_the_first


class Decoded:
    """An array that stays in its file. Its blocks are masked arrays."""

    def __init__(self, stored: Any, encoding: Encoding) -> None:
        self.stored, self._encoding = stored, encoding
        self.shape, self.chunks = tuple(stored.shape), stored_chunk(stored)
        self.dtype = floating_dtype(np.dtype(stored.dtype))

    def __getitem__(self, index: Any) -> np.ma.MaskedArray:
        with contextlib.ExitStack() as undo:
            if kind_of(stored := self.stored) == "netCDF4":
                # It decodes or not as its owner has set it, and must stay so.
                undo.callback(stored.set_auto_mask, stored.mask)
                undo.callback(stored.set_auto_scale, stored.scale)
                stored.set_auto_maskandscale(False)
            return self._encoding.decoded(np.asanyarray(stored[index]))


def decoded(tensor: Any) -> Any:
    """Unwrapped too. An array that declares nothing comes back as it is."""
    array, kind = given = recognised(tensor)
    if kind == "labelled":
        return decoded(array.values)
    if kind == "list" and array:
        items = like_the_first(array)
        if _holds_arrays_with_gaps(items):
            return _stacked(items)
        given = given._replace(array=items)
    values, encoding = unwrapped(given, "tensor"), encoding_of(given)
    if kind == "xarray":
        encoding = without_stale_range(encoding, array, values)
    return values if encoding.is_plain and kind != "netCDF4" else under(encoding, values)


def under(encoding: Encoding, values: Any) -> Any:
    if kind_of(values) == "dask":
        meta = encoding.decoded(np.zeros((0,) * values.ndim, values.dtype))
        return values.map_blocks(encoding.decoded, meta=meta, dtype=meta.dtype)
    if is_stored(values):
        return Decoded(values, encoding)
    found = encoding.decoded(off_device(values))
    return found if found.mask.any() else found.data


def loaded(values: Any) -> np.ndarray:
    """A decoded array in memory, with any gaps masked."""
    whole = values[(slice(None),) * len(values.shape)]
    found: np.ndarray = np.asanyarray(whole.compute() if kind_of(whole) == "dask" else whole)
    return found


def with_nan(values: Any) -> np.ndarray:
    """Like `loaded`, as floats with NaN in the gaps."""
    whole = loaded(values)
    return np.ma.filled(whole.astype(np.result_type(whole, np.float32), copy=False), np.nan)


def _holds_arrays_with_gaps(nested: Any) -> bool:
    """NumPy would drop their masks and attributes as it joined them."""
    return isinstance(nested, list | tuple) and any(
        np.ma.isMA(item) or _holds_arrays_with_gaps(item) or not encoding_of(item).is_plain
        for item in nested
        if not isinstance(item, float | int)
    )


def _stacked(nested: Any) -> np.ma.MaskedArray:
    parts = [x if np.ma.isMA(x) or np.isscalar(x) else loaded(decoded(x)) for x in nested]
    try:
        return np.ma.MaskedArray(np.ma.stack(parts))
    except ValueError as error:
        raise ragged(parts, "tensor") from error
