"""What a reader finds in a file."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._data.containers import Labelled, Labels


class Request(NamedTuple):
    path: Path
    variable: str | None = None
    modes: Sequence[str] | None = None
    value: str | None = None
    missing: Sequence[str] = ()


class Unusable(NamedTuple):
    """Something that a user may take for a tensor."""

    cause: str


class Spare(NamedTuple):
    """A part of something else. It can be asked for by name, but is never offered."""

    array: Labelled


Contents: TypeAlias = dict[str, Labelled | Unusable | Spare]


class Refusal(ValueError):
    """A fault of the file's contents, which needs no further explanation."""


def bare(array: Any) -> Labelled:
    return Labelled(array, None, {})


def named(array: Any, dims: Sequence[Any] | None, axes: Mapping[str, Any]) -> Labelled:
    """``axes`` has the coordinates, by dimension: their values, and their attributes."""
    if not dims or not all(dims):
        return bare(array)
    labels: Labels = {
        str(dim): (mode, _as_labels(*axes[dim]), {})
        for mode, dim in enumerate(dims)
        if dim in axes and np.shape(axes[dim][0]) == (array.shape[mode],)
    }
    return Labelled(array, tuple(map(str, dims)), labels)


def _as_labels(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Times that netCDF4 can decode become dates; any others stay numbers."""
    values, units = np.ma.getdata(values), str(attributes.get("units", ""))
    if values.dtype.kind in "SO":
        return np.array([v.decode(errors="replace") if isinstance(v, bytes) else v for v in values])
    if " since " in units:
        with contextlib.suppress(ImportError, ValueError, OverflowError):
            import netCDF4

            calendar = attributes.get("calendar", "standard")
            dates = netCDF4.num2date(values, units, calendar, only_use_cftime_datetimes=False)
            return np.asarray(dates)
    return np.asarray(values)
