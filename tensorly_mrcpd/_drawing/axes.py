"""What all the pictures do with their axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import ConnectionPatch

_LINE_INCHES = 0.17


def flattened(given: Any) -> np.ndarray:
    return np.ravel(np.array(given, object))


def require_count(axes: np.ndarray, count: int) -> None:
    if len(axes) != count:
        raise ValueError(f"This picture needs {count} axes, but got {len(axes)}.")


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
        ax.annotate(
            names[at], points[at], place, textcoords=ax.transAxes, parse_math=False, **style
        )
        ends = points[at], place, ax.transData, ax.transAxes
        ax.add_artist(ConnectionPatch(*ends, color="0.6", linewidth=0.5))


def legend_beside(ax: Axes, title: str) -> None:
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
