"""Whether an xarray's valid range still describes its values.

A range belongs to the numbers in one file. xarray keeps it, and the file's ``encoding``, when it
joins several files and when it changes an array in place.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base.arrays import to_host
from ..._base.warn import warn
from .containers import is_device_array, is_stored, kind_of
from .encoding import Encoding

# A file marks its gaps by a few codes. More distinct values than these are measurements.
_MAX_CODES = 10
# The steps of a Dask graph that read or select, and change no value.
_READING = ("original-", "open_dataset-", "xarray-", "getitem-", "transpose-", "rechunk-")


def without_stale_range(encoding: Encoding, array: Any, values: Any) -> Encoding:
    """``values`` is the xarray, unwrapped."""
    if not encoding.has_range:
        return encoding
    is_changed = _is_changed(array, values)
    if is_stored(values) and not is_changed:
        return encoding
    unbounded = encoding._replace(least=-math.inf, most=math.inf)
    counts = _counts_outside(encoding, unbounded, values)
    is_data = len(counts) > _MAX_CODES
    if is_changed and is_data:
        return unbounded
    if is_data or (is_changed and 1 in counts):
        warn(
            f"{counts.sum()} entries lie outside the tensor's valid range, and count as gaps. If "
            "you have changed or joined its values, pass tensor.values, or drop those attributes."
        )
    return encoding


def _is_changed(array: Any, values: Any) -> bool:
    """For certain. An array in memory may have been changed without a trace."""
    if kind_of(values) == "dask":
        steps = list(map(str, getattr(values.dask, "layers", [values.name])))
        n_files = sum(step.startswith("original-") for step in steps)
        return n_files != 1 or not all(step.startswith(_READING) for step in steps)
    return math.prod(values.shape) > math.prod(array.encoding.get("original_shape", values.shape))


def _counts_outside(encoding: Encoding, unbounded: Encoding, values: Any) -> np.ndarray:
    """How often each value occurs that only the range hides; in a block, only the first few."""

    def outside(block: Any, limit: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        is_outside = encoding.decoded(block).mask & ~unbounded.decoded(block).mask
        found, counts = np.unique(np.asarray(block)[is_outside], return_counts=True)
        return found[:limit], counts[:limit]

    if kind_of(values) != "dask":
        return outside(to_host(values) if is_device_array(values) else values)[1]
    import dask

    blocks = values.to_delayed().flat
    parts = dask.compute(*(dask.delayed(outside)(block, _MAX_CODES + 1) for block in blocks))
    found, counts = map(np.concatenate, zip(*parts, strict=True))
    return np.bincount(np.unique(found, return_inverse=True)[1], counts).astype(int)
