"""The user's array as its numbers: unpacked, and with its declared gaps masked."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.arrays import floating_dtype, to_host
from .containers import (
    Labelled,
    comes_from,
    is_device_array,
    is_stored,
    is_xarray,
    stored_chunk,
    unwrapped,
)
from .encoding import Encoding, encoding_of
from .matching import like_the_first
from .valid_range import without_stale_range


class Decoded:
    """An array that stays in its file. Its blocks are masked arrays."""

    def __init__(self, stored: Any, encoding: Encoding) -> None:
        self.stored, self._encoding = stored, encoding
        self.shape, self.chunks = tuple(stored.shape), stored_chunk(stored)
        self.dtype = floating_dtype(np.dtype(stored.dtype))

    def __getitem__(self, index: Any) -> np.ma.MaskedArray:
        with _as_stored(self.stored):
            return self._encoding.decoded(np.asanyarray(self.stored[index]))


def decoded(tensor: Any) -> Any:
    """Unwrapped too. An array that declares nothing comes back as it is."""
    tensor = tensor.values if isinstance(tensor, Labelled) else tensor
    if isinstance(tensor, list | tuple) and tensor:
        tensor = like_the_first(tensor)
    if _holds_arrays_with_gaps(tensor):
        return _stacked(tensor)
    values = unwrapped(tensor, "tensor")
    encoding = encoding_of(tensor)
    if is_xarray(tensor):
        encoding = without_stale_range(encoding, tensor, values)
    return under(encoding, values)


def under(encoding: Encoding, values: Any) -> Any:
    if encoding.is_plain and not comes_from(values, "netCDF4"):
        return values
    if comes_from(values, "dask"):
        meta = encoding.decoded(np.zeros((0,) * values.ndim, values.dtype))
        return values.map_blocks(encoding.decoded, meta=meta, dtype=meta.dtype)
    if is_stored(values):
        return Decoded(values, encoding)
    found = encoding.decoded(to_host(values) if is_device_array(values) else values)
    return found if found.mask.any() else found.data


def loaded(values: Any) -> np.ndarray:
    """A decoded array in memory, with any gaps masked."""
    whole = values[(slice(None),) * len(values.shape)]
    found: np.ndarray = np.asanyarray(whole.compute() if comes_from(whole, "dask") else whole)
    return found


def _holds_arrays_with_gaps(nested: Any) -> bool:
    """NumPy would drop their masks and attributes as it joined them."""
    return isinstance(nested, list | tuple) and any(
        np.ma.isMA(item) or _holds_arrays_with_gaps(item) or not encoding_of(item).is_plain
        for item in nested
        if not isinstance(item, float | int)
    )


def _stacked(nested: Any) -> np.ma.MaskedArray:
    parts = [
        item if np.ma.isMA(item) or np.isscalar(item) else loaded(decoded(item)) for item in nested
    ]
    try:
        return np.ma.MaskedArray(np.ma.stack(parts))
    except ValueError as error:
        raise ValueError(f"The tensor is not a rectangular array: {error}") from error


@contextlib.contextmanager
def _as_stored(array: Any) -> Iterator[None]:
    """A netCDF4 variable decodes or not as its owner has set it, and must stay so."""
    if not comes_from(array, "netCDF4"):
        yield
        return
    masks, scales = array.mask, array.scale
    array.set_auto_maskandscale(False)
    try:
        yield
    finally:
        array.set_auto_mask(masks)
        array.set_auto_scale(scales)
