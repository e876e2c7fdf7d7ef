"""Label an array as netCDF's conventions do, which HDF5 and Zarr files follow too."""

from __future__ import annotations

import contextlib
import itertools
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Labels, decoded, distinct, loaded
from ..found import Contents, Found, Spare, bare

_KEPT = ("units", "long_name")
# A longer coordinate is not worth reading before the tensor has passed its own checks.
_MAX_LENGTH = 10**7


@dataclass(frozen=True)
class Variable:
    array: Any
    dims: Sequence[str | None]
    attributes: Mapping[str, Any]
    scales: Mapping[int, Variable] = field(default_factory=dict)
    """By mode, the variable that labels it."""

    @cached_property
    def as_labels(self) -> np.ndarray:
        """One coordinate often labels all the arrays of a file."""
        return _values(self)


def contents_of(variables: Mapping[str, Variable]) -> Contents:
    """By their paths. Those that only locate another's entries are never offered as the tensor."""
    pairs = itertools.product(variables.items(), ("coordinates", "bounds"))
    spares = {path for (name, one), key in pairs for path in _referred(name, one, key)}
    found = {name: labelled(name, one, variables) for name, one in variables.items()}
    return {name: Spare(one) if name and name in spares else one for name, one in found.items()}


def text_of(value: Any) -> str:
    """Older files write their µ and ° in Latin-1."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _referred(name: str, variable: Variable, key: str) -> Iterator[str]:
    for other in _attribute(variable, key).split():
        yield posixpath.normpath(posixpath.join(posixpath.dirname(name), other)).lstrip("/")


def _attribute(variable: Variable, key: str) -> str:
    with contextlib.suppress(KeyError, OSError, TypeError, ValueError):
        return text_of(variable.attributes[key])
    return ""


def labelled(name: str, variable: Variable, variables: Mapping[str, Variable]) -> Found:
    array = variable.array
    if len(array.shape) < 2 or len(variable.dims) != len(array.shape) or not any(variable.dims):
        return bare(array)
    dims = distinct(dim or f"mode_{mode}" for mode, dim in enumerate(variable.dims))
    scales = {dims[mode]: (mode, scale) for mode, scale in variable.scales.items()}
    others = {
        posixpath.basename(path): (dims.index(one.dims[0]), one)
        for path in _referred(name, variable, "coordinates")
        if (one := variables.get(path)) and len(one.dims) == 1 and one.dims[0] in dims
    }
    descriptions = _labels({k: v for k, v in others.items() if k not in dims}, array.shape)
    return Found(array, tuple(dims), _labels(scales, array.shape), descriptions)


def _labels(coordinates: Mapping[str, tuple[int, Variable]], shape: Sequence[int]) -> Labels:
    """A tensor is worth more than its labels, so any that cannot be read are left out."""
    labels: Labels = {}
    for name, (mode, variable) in coordinates.items():
        if variable.array.shape[:1] == (shape[mode],) and shape[mode] <= _MAX_LENGTH:
            with contextlib.suppress(OSError, RuntimeError, TypeError, ValueError):
                values = variable.as_labels
                kept = {} if values.dtype == object else {k: _attribute(variable, k) for k in _KEPT}
                if values.ndim == 1:
                    labels[name] = (mode, values, {k: text for k, text in kept.items() if text})
    return labels


def _values(variable: Variable) -> np.ndarray:
    """Times that netCDF4 can decode become dates; any others stay numbers."""
    if getattr(variable.array.dtype, "kind", "") not in tuple("iuf"):
        texts = np.asarray(variable.array[...])
        is_letters = texts.dtype == "S1" and texts.ndim == 2
        return np.array([text_of(b"".join(one) if is_letters else one) for one in texts])
    values = np.asarray(np.ma.getdata(loaded(decoded(variable.array))))
    if " since " in (units := _attribute(variable, "units")):
        with contextlib.suppress(ImportError, ValueError, OverflowError):
            import netCDF4

            calendar = _attribute(variable, "calendar") or "standard"
            dates = netCDF4.num2date(values, units, calendar, only_use_cftime_datetimes=False)
            return np.asarray(dates)
    return values
