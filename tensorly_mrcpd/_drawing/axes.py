"""What all the pictures do with their axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes


def flattened(given: Any) -> np.ndarray:
    return np.ravel(np.array(given, object))


def require_count(axes: np.ndarray, count: int) -> None:
    if len(axes) != count:
        raise ValueError(f"This picture needs {count} axes, but got {len(axes)}.")


def legend_beside(ax: Axes, title: str) -> None:
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
