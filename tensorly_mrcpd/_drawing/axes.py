"""What all the pictures do with their axes: count them, and label them so that they can be read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.patches import ConnectionPatch
from matplotlib.ticker import MaxNLocator

from .._data import as_text
from .scales import Scale

_LINE_INCHES = 0.17
MAX_NAMED = 60
"""A mode of up to this many slices has each of them named."""
FONT_SIZE, _LEAST_FONT_SIZE = 8, 5
# A letter's width and a line's height, in font sizes.
LETTER, LINE = 0.62, 1.2
_MAX_LETTERS = 40
_NAMED_OF_MANY = 20


def counted(given: Any, count: int) -> np.ndarray:
    """The user's axes, however they are nested, in one row."""
    if len(axes := np.ravel(np.array(given, object))) != count:
        raise ValueError(f"This picture needs {count} axes, but got {len(axes)}.")
    return axes


def name_points(ax: Axes, points: np.ndarray, names: Sequence[str]) -> None:
    """Each name gets a line of text to itself, as near to its point as that allows.

    Where there is no room for all, the first are named.
    """
    # The layout is yet to be made, and may shrink the axes a little.
    line = _LINE_INCHES * ax.figure.dpi / ax.bbox.height
    points = points[: max(int(1 / line) - 1, 1)]
    places = ax.transLimits.transform(points)
    order, steps = np.argsort(places[:, 1]), line * np.arange(len(points))
    slack = np.maximum.accumulate(np.maximum(places[order, 1] - steps, line / 2))
    for at, height in zip(order, np.minimum(slack, 1 - line * len(points)) + steps, strict=True):
        is_left = places[at, 0] > 0.75
        place = (places[at, 0] + (-0.03 if is_left else 0.03), height)
        style: dict[str, Any] = {"ha": "right" if is_left else "left", "va": "center", "size": 8}
        style |= {"textcoords": ax.transAxes, "parse_math": False}
        ax.annotate(names[at], points[at], place, **style)
        ends = points[at], place, ax.transData, ax.transAxes
        ax.add_artist(ConnectionPatch(*ends, color="0.6", linewidth=0.5))


def legend_beside(ax: Axes, title: str) -> None:
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def texts_of(scale: Scale) -> list[str]:
    texts, half = as_text(scale.ticks), _MAX_LETTERS // 2
    return [x if len(x) <= _MAX_LETTERS else f"{x[: half - 1]}…{x[-half:]}" for x in texts]


def label_axis(ax: Axes, scale: Scale, inches: float, n_ticks: int = 5) -> None:
    """``inches`` is about the width of the axes."""
    # A label such as "$5-$10" is not a formula.
    ax.set_xlabel(scale.name, parse_math=False)
    ticks = scale.ticks
    if not scale.is_continuous:
        _name_slices(ax, scale, 72 * inches)
    elif ticks.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=n_ticks + 1))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif 0 < 1000 * float(ticks.min()) <= ticks.max() and np.median(ticks) < ticks.max() / 10:
        ax.set_xscale("log")
    else:
        is_whole = ticks.dtype.kind != "f"
        ax.xaxis.set_major_locator(MaxNLocator(n_ticks, steps=[1, 2, 5, 10], integer=is_whole))


def _name_slices(ax: Axes, scale: Scale, points: float) -> None:
    texts = texts_of(scale)
    ax.set_xlim(-0.6, len(texts) - 0.4)
    room = min(MAX_NAMED, int(points / (LINE * _LEAST_FONT_SIZE)))
    n_named = len(texts) if len(texts) <= room else max(min(room, _NAMED_OF_MANY), 1)
    step = math.ceil(len(texts) / n_named)
    pitch = points * step / len(texts)
    is_level = (max(map(len, texts)) + 1) * LETTER * FONT_SIZE <= pitch
    angle, size = 0 if is_level else 90, min(FONT_SIZE, pitch / LINE)
    places = range(0, len(texts), step)
    ax.set_xticks(places, texts[::step], rotation=angle, fontsize=size, parse_math=False)
