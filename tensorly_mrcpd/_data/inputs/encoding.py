"""How a file encodes its numbers, by the netCDF User Guide and the CF conventions.

This is the one decoder. It reads the same attributes of an HDF5 dataset, a netCDF variable, a Zarr
array and an xarray, and does for the last only what xarray has left undone.

A valid range belongs to the numbers in one file. xarray keeps it, and the file's ``encoding``,
when it joins several files and when it changes an array in place.
"""

import base64
import contextlib
import math
import struct
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import floating_dtype, warn
from .containers import Kind, is_stored, kind_of, off_device, recognised

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# What netCDF leaves where nothing was written. Bytes have none: every value of theirs may be data.
_NETCDF_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "i8": -9223372036854775806, "u8": 18446744073709551614,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
# A file marks its gaps by a few codes. More distinct values than these are measurements.
_MAX_CODES = 10
# The steps of a Dask graph that read or select, and change no value.
_READING = ("original-", "open_dataset-", "xarray-", "getitem-", "transpose-", "rechunk-")


class Encoding(NamedTuple):
    """Fill values and bounds are in the stored units."""

    fills: tuple[Any, ...] = ()
    least: float = -math.inf
    most: float = math.inf
    scale: float = 1.0
    offset: float = 0.0
    is_unsigned: bool = False
    is_unpacked: bool = False
    """Whether the reader has applied the scale and the offset already."""

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def has_range(self) -> bool:
        return (self.least, self.most) != (-math.inf, math.inf)

    @property
    def is_plain(self) -> bool:
        has_gaps = self.fills or self.has_range
        return not (has_gaps or self.is_unsigned or (self.is_packed and not self.is_unpacked))

    def decoded(self, block: np.ndarray) -> np.ma.MaskedArray:
        values, hidden = np.ma.getdata(block), np.ma.getmaskarray(block)
        stored = values.view(values.dtype.str.replace("i", "u")) if self.is_unsigned else values
        if self.is_unpacked:
            stored = np.round((values - self.offset) / self.scale)
        elif self.is_packed:
            values = stored.astype(floating_dtype(stored.dtype)) * self.scale + self.offset
        else:
            values = stored
        for fill in self.fills:
            hidden = hidden | (stored == fill)
        if self.has_range:
            hidden = hidden | (stored < self.least) | (stored > self.most)
        return np.ma.MaskedArray(values, hidden)


def encoding_of(tensor: Any) -> Encoding:
    array, kind = recognised(tensor)
    if kind == "xarray":
        return _left_by_xarray(array)
    if kind == "netCDF4":
        attributes = {name: array.getncattr(name) for name in array.ncattrs()}
    elif kind in ("h5py", "h5netcdf", "zarr"):
        attributes = array.attrs
    else:
        return Encoding()
    own_fill = None if "_FillValue" in attributes else _own_fill(array, kind)
    return _declared(attributes, np.dtype(array.dtype), own_fill)


def held_by(dtype: np.dtype[Any], numbers: Any) -> tuple[Any, ...]:
    """Those that a type can hold. Casting any other would turn it into a value that is data."""
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        fitting = (n for n in numbers if limits.min <= n <= limits.max and n == int(n))
    else:
        largest = float(np.finfo(dtype).max) if dtype.kind in "fc" else -1
        fitting = (n for n in numbers if abs(n) <= largest)
    return tuple(map(dtype.type, fitting))


def _own_fill(array: Any, kind: Kind) -> Any:
    """What the format puts where nothing was written, unless that is an ordinary number."""
    if kind in ("netCDF4", "h5netcdf") or (kind == "h5py" and "_NCProperties" in array.file.attrs):
        return _NETCDF_FILLS.get(np.dtype(array.dtype).str[1:])
    if kind == "h5py":
        return _unless_ordinary(array.fillvalue)
    # This is where xarray keeps a declared one, in Zarr's format 2.
    is_declared = "_ARRAY_DIMENSIONS" in array.attrs
    return array.fill_value if is_declared else _unless_ordinary(array.fill_value)


def _unless_ordinary(fill: Any) -> Any:
    """Arrays are commonly created as zeros or ones."""
    return None if fill in (0, 1) else fill


def _left_by_xarray(array: Any) -> Encoding:
    """Arithmetic keeps the attributes but drops the ``encoding``, and then no range holds."""
    done, attributes = array.encoding, dict(array.attrs)
    if "dtype" not in done:
        return _declared({k: attributes[k] for k in _FILLS if k in attributes}, array.dtype, None)
    stored = np.dtype(done["dtype"])
    is_zarr = bool({"compressor", "compressors"} & done.keys())
    fill = _NETCDF_FILLS.get(stored.str[1:]) if "source" in done else None
    fill = _unless_ordinary(done.get("fill_value")) if is_zarr else fill
    fill = None if "_FillValue" in {**done, **attributes} else fill
    packing = {name: done[name] for name in _PACKING if name in done}
    if not packing:
        return _declared(attributes, stored, fill)
    if stored.kind in "iu":
        # xarray misses a missing_value of unsigned integers.
        fills = {name: done[name] for name in _FILLS if name in done and "_Unsigned" in done}
        found = _declared(attributes | packing | fills, stored, fill)
        return found._replace(is_unsigned=False, is_unpacked=True)
    found = _declared(attributes | packing, stored, None)
    least, most = sorted(end * found.scale + found.offset for end in (found.least, found.most))
    return Encoding((), least, most)


def _declared(attributes: Mapping[str, Any], dtype: np.dtype[Any], own_fill: Any) -> Encoding:
    def numbers(name: str) -> list[Any]:
        return list(_numbers(attributes[name])) if name in attributes else []

    (scale, *_), (offset, *_) = numbers("scale_factor") or [1], numbers("add_offset") or [0]
    is_unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
    fills = [*numbers("_FillValue"), *numbers("missing_value"), *_numbers(own_fill)]
    ends = numbers("valid_range")
    if len(ends) != 2:
        ends = [next(iter(numbers(name)), None) for name in ("valid_min", "valid_max")]
    if is_unsigned:
        n_values, dtype = 256**dtype.itemsize, np.dtype(dtype.str.replace("i", "u"))
        fills, ends = (
            [n + n_values if isinstance(n, int) and -n_values // 2 <= n < 0 else n for n in some]
            for some in (fills, ends)
        )
    encoding = Encoding(held_by(dtype, fills), scale=scale, offset=offset, is_unsigned=is_unsigned)
    return _bounded(encoding, ends, dtype)


def _bounded(encoding: Encoding, ends: list[Any], dtype: np.dtype[Any]) -> Encoding:
    least = -math.inf if ends[0] is None else ends[0]
    most = math.inf if ends[1] is None else ends[1]
    if dtype.kind in "iu" and encoding.is_packed and any(isinstance(end, float) for end in ends):
        # Bounds of packed integers that are not integers themselves are in the unpacked units.
        least, most = sorted((end - encoding.offset) / encoding.scale for end in (least, most))
        least, most = least - 0.5, most + 0.5
    return encoding._replace(least=least, most=most) if dtype.kind in "iuf" else encoding


def _numbers(value: Any) -> Iterator[Any]:
    """An attribute's finite numbers. In Zarr's format 3, xarray writes a float as base64."""
    for item in () if value is None else np.ravel(value).tolist():
        if isinstance(item, str | bytes):
            with contextlib.suppress(ValueError, struct.error):
                is_base64 = len(item) == 12 and str(item).endswith("=")
                item = struct.unpack("<d", base64.b64decode(item))[0] if is_base64 else float(item)
        if isinstance(item, int | float) and math.isfinite(item):
            yield item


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
        return outside(off_device(values))[1]
    import dask

    blocks = values.to_delayed().flat
    parts = dask.compute(*(dask.delayed(outside)(block, _MAX_CODES + 1) for block in blocks))
    found, counts = map(np.concatenate, zip(*parts, strict=True))
    return np.bincount(np.unique(found, return_inverse=True)[1], counts).astype(int)
