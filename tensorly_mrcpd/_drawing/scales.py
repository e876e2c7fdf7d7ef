"""Whether a mode's labels lie on a scale, as wavelengths and times do, or only name its slices."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "ms": "ms", "µs": "us"}
_OF_SCALES = re.compile(
    r"time|second|minute|hour|day|week|month|year|dose|wavelength|wavenumber|emission|excitation"
    r"|frequency|nm|depth|temperature|concentration"
)
_OF_NAMES = re.compile(
    r"sample|subject|donor|patient|participant|animal|mouse|judge|assessor|batch|replicate|site"
    r"|station|well|neuron|id|number"
)
_MEASURE = re.compile(r"(?P<before>[^\d-]*)(?P<number>-?\d+(\.\d+)?) ?(?P<unit>[^\d.]*|cm-1)")
_UNIT = re.compile(r"nm|cm-1|ppm|[kM]?Hz|m?s|sec|min|h|hrs?|d|days?|weeks?|[mnuµ]M|°C")


class Scale(NamedTuple):
    name: str
    ticks: np.ndarray
    is_continuous: bool

    @property
    def positions(self) -> np.ndarray:
        return self.ticks if self.is_continuous else np.arange(len(self.ticks))


def scale_of(name: str, labels: np.ndarray, unit: str, columns: np.ndarray) -> Scale:
    ticks, time_unit = _as_numbers(_as_numpy_times(labels))
    if (measured := _as_measured(name, ticks)) is not None:
        return Scale(_titled(name, measured[1]), measured[0], True)
    is_continuous = bool(time_unit) or _is_continuous(name, ticks, unit, columns)
    return Scale(_titled(name, time_unit or unit), ticks, is_continuous)


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and f"({unit})" not in name else name


def _as_measured(name: str, ticks: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The numbers and the unit of labels such as "240 nm", "day 7", or R's "X240"."""
    parts = [_MEASURE.fullmatch(str(tick)) for tick in ticks] if ticks.dtype.kind in "UO" else []
    frames = {part and (part["before"], part["unit"]) for part in parts}
    if len(frames) != 1 or not (frame := frames.pop()):
        return None
    before, unit = frame
    numbers = np.array([float(part["number"]) for part in parts if part])
    is_from_r = before == "X" and numbers.min() > 1
    is_scale = is_from_r or _UNIT.fullmatch(unit) or _by_name(f"{name} {before}")
    return (numbers, unit) if is_scale and len(set(numbers)) == len(numbers) else None


def _by_name(name: str) -> bool | None:
    """Whether a word in it is that of a scale, or else of names."""
    words = [word.lower().removesuffix("s") for word in re.findall("[A-Z]*[a-z]+|[A-Z]+", name)]
    patterns = {True: _OF_SCALES, False: _OF_NAMES}
    return next((key for key, one in patterns.items() if any(map(one.fullmatch, words))), None)


def _is_continuous(name: str, ticks: np.ndarray, unit: str, columns: np.ndarray) -> bool:
    """Whole numbers can be either. The mode's name tells, or else their steps, or the loadings."""
    if ticks.dtype.kind not in "iuf":
        return ticks.dtype.kind == "M"
    if unit or (ticks != np.round(ticks)).any():
        return True
    if (answer := _by_name(name)) is not None:
        return answer
    order = np.argsort(ticks)
    steps = np.diff(ticks[order].astype(float))
    only_counts = ticks.min() in (0, 1) and (steps == 1).all()
    is_regular = len(steps) > 1 and (np.ptp(steps) <= 1 or (np.diff(steps) >= 0).all())
    return bool(is_regular and not only_counts) or _is_smooth(columns[order])


def _is_smooth(columns: np.ndarray) -> bool:
    """Between independent values, the mean squared step is twice the variance."""
    return len(columns) > 2 and bool(np.mean(np.diff(columns, axis=0) ** 2) < columns.var(0).mean())


def _as_numpy_times(labels: np.ndarray) -> np.ndarray:
    """Python's and pandas' dates and durations come as objects. A zoned time keeps its clock's."""
    if labels.dtype != object:
        return labels
    items: list[Any] = [getattr(item, "start_time", item) for item in labels]
    if all(isinstance(item, datetime.timedelta) for item in items):
        return np.array(items, "m8[us]")
    if all(isinstance(item, datetime.date) for item in items):
        naive = (i.replace(tzinfo=None) if isinstance(i, datetime.datetime) else i for i in items)
        return np.array(list(naive), "M8[us]")
    if all(hasattr(item, "dayofyr") for item in items):
        # The calendars of climate models, in years.
        return np.array([item.year + (item.dayofyr - 1 + item.hour / 24) / 366 for item in items])
    return labels


def _as_numbers(labels: np.ndarray) -> tuple[np.ndarray, str]:
    """Durations in the largest unit of which the longest has a few."""
    if labels.dtype.kind != "m":
        return labels, ""
    in_units = {name: labels / np.timedelta64(1, code) for name, code in _UNITS.items()}  # type: ignore[call-overload]
    name = next((name for name, values in in_units.items() if np.nanmax(abs(values)) >= 3), "ns")
    return in_units.get(name, labels / np.timedelta64(1, "ns")), name
