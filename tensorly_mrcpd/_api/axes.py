"""Draw the columns of a factor against a mode's labels, whatever their type."""

from __future__ import annotations

import datetime
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED_TICKS = 24
_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "ms",
    "us": "µs",
    "ns": "ns",
}


def draw_columns(
    ax: Axes, name: str, labels: np.ndarray, columns: np.ndarray, ends: np.ndarray | None
) -> None:
    """``ends`` are the lower and the upper ones of intervals, stacked."""
    labels, unit = _as_numbers(_as_numpy_times(labels))
    is_ordered = labels.dtype.kind in "iufM"
    positions = labels if is_ordered else np.arange(len(labels))
    order, is_short = np.argsort(positions), len(labels) <= _MAX_NAMED_TICKS
    style = "-" if not is_short else "o-" if is_ordered else "o:"
    for component, column in enumerate(columns[order].T):
        (line,) = ax.plot(positions[order], column, style, markersize=4, label=str(component + 1))
        if ends is not None:
            lower, upper = np.nan_to_num(
                ends[:, order, component], posinf=np.nan, neginf=np.nan, nan=np.nan
            )
            draw: Any = (
                ax.vlines if is_short else functools.partial(ax.fill_between, alpha=0.25, lw=0)
            )
            draw(positions[order], lower, upper, color=line.get_color())
    # A label such as "$5-$10" is not a formula.
    ax.set_xlabel(name + (f" ({unit})" if unit else ""), parse_math=False)
    _set_ticks(ax, labels, is_ordered)


def _set_ticks(ax: Axes, labels: np.ndarray, is_ordered: bool) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    if not is_ordered:
        step = -(-len(labels) // _MAX_NAMED_TICKS)
        texts = list(map(str, labels[::step]))
        ax.set_xticks(
            range(0, len(labels), step), texts, rotation=90, fontsize="small", parse_math=False
        )
    elif labels.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif 0 < 1000 * float(labels.min()) <= labels.max() and np.median(labels) < labels.max() / 10:
        ax.set_xscale("log")
    elif labels.dtype.kind != "f":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _as_numpy_times(labels: np.ndarray) -> np.ndarray:
    """Python's and pandas' dates and durations come as objects. A zoned time keeps its clock's."""
    if labels.dtype != object:
        return labels
    items = [getattr(item, "start_time", item) for item in labels]
    if all(isinstance(item, datetime.timedelta) for item in items):
        return np.array(items, "m8[us]")
    if all(isinstance(item, datetime.date) for item in items):
        naive = (i.replace(tzinfo=None) if isinstance(i, datetime.datetime) else i for i in items)
        return np.array(list(naive), "M8[us]")
    return labels


def _as_numbers(labels: np.ndarray) -> tuple[np.ndarray, str]:
    """Durations in the largest unit of which the longest has a few."""
    if labels.dtype.kind != "m":
        return labels, ""
    in_units = {name: labels / np.timedelta64(1, code) for code, name in _UNITS.items()}  # type: ignore[call-overload]
    name = next((name for name, values in in_units.items() if np.nanmax(abs(values)) >= 3), "ns")
    return in_units[name], name
