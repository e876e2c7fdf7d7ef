"""A dataset that can be saved, whatever its labels are.

netCDF has no time zones, periods, mixed types or complex numbers, and no slash in a name. These
stay as they are in memory, and are converted only on their way to a file.
"""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas
import xarray

from .._data import unused

# xarray sets these itself as it encodes a time, and would not decode other data past them.
_OF_TIMES = ("units", "calendar")


class _ConvertedOnSaving(xarray.Dataset):  # type: ignore[misc]
    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        takes_complex = kwargs.get("auto_complex") or kwargs.get("engine") == "h5netcdf"
        dataset = _converted(self)
        return (dataset if takes_complex else _in_parts(dataset)).to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return _converted(self).to_zarr(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return xarray.Dataset, (dict(self.data_vars), dict(self.coords), self.attrs)


def savable_dataset(*parts: Any) -> Any:
    dataset = xarray.Dataset(*parts)
    is_odd = _complex_names(dataset) or any(_is_odd(one.values) for one in dataset.coords.values())
    is_same = not is_odd and _converted(dataset).identical(dataset)
    return dataset if is_same else _ConvertedOnSaving(*parts)


def _complex_names(dataset: Any) -> list[Any]:
    return [name for name, one in dataset.data_vars.items() if one.dtype.kind == "c"]


def _in_parts(dataset: Any) -> Any:
    """A last dimension for the real and imaginary parts, as netCDF4's ``auto_complex`` reads it."""
    part = unused("complex", [*dataset.dims, *dataset.variables])
    whole = {name: dataset[name] for name in _complex_names(dataset)}
    parts = {k: ((*x.dims, part), np.stack([x.real, x.imag], -1)) for k, x in whole.items()}
    return dataset.assign(parts)


def _converted(dataset: Any) -> Any:
    names: dict[Any, str] = {}
    keys = dict.fromkeys([*dataset.dims, *dataset.variables])
    for key in keys:
        legal = _legal(str(key))
        names[key] = legal if legal == key else unused(legal, [*keys, *names.values()])

    def converted(key: Any) -> tuple[Any, ...]:
        variable = dataset.variables[key]
        values, notes = _storable(variable.values)
        own = _OF_TIMES if values.dtype.kind in "mM" else ()
        kept = {_legal(str(k)): _attribute(x) for k, x in variable.attrs.items() if k not in own}
        notes |= {"original_name": str(key)} if names[key] != key else {}
        return [names[dim] for dim in variable.dims], values, kept | notes

    groups = (dataset.data_vars, dataset.coords)
    return xarray.Dataset(*({names[k]: converted(k) for k in one} for one in groups), dataset.attrs)


def _legal(name: str) -> str:
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).strip()
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


def _is_odd(values: np.ndarray) -> bool:
    """Whether it holds objects other than strings or the dates of a model's calendar."""
    kinds = set(map(type, values.flat)) if values.dtype == object else {str}
    is_cftime = len(kinds) == 1 and all(kind.__module__.startswith("cftime") for kind in kinds)
    return not (is_cftime or all(issubclass(kind, str) for kind in kinds))


def _storable(values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """With attributes that say what the conversion left out."""
    if values.dtype == np.float16 or values.dtype.kind == "c":
        return values.astype(np.promote_types(values.dtype, np.float32)), {}
    if not _is_odd(values):
        return values, {}
    items = [item for item in values.flat if item is not pandas.NaT]
    if all(isinstance(item, datetime.date) for item in items):
        zone = getattr(items[0], "tzinfo", None) if items else None
        notes = {"stored_as": "UTC", "zone": str(zone)} if zone else {}
        # pandas 2 refuses distant years, which are then stored as text.
        with contextlib.suppress(pandas.errors.OutOfBoundsDatetime):
            times = pandas.to_datetime(values.ravel(), utc=True).tz_localize(None).to_numpy()
            return times.reshape(values.shape), notes
    return np.array(list(map(str, values.flat)), object).reshape(values.shape), {}


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return np.int8(value)
    is_list = isinstance(value, list | tuple) and all(map(np.isscalar, value))
    is_array = is_list or isinstance(value, np.ndarray) or np.isscalar(value)
    array = np.asarray(value if is_array else None)
    return value if array.dtype.kind in "iufSU" and array.ndim <= 1 else str(value)
