"""Draw matrices over two modes: each component's, or a sample's beside its model and residual."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .axes import FONT_SIZE, counted, label_axis, texts_of
from .loadings import in_words
from .scales import Scale

# In inches, so that two maps fill a journal's column, and a sample's panels one and a half.
_MAP, _PANEL = 1.45, 1.1
_N_LEVELS = 10
# A few spikes would leave the rest of a map without colour.
_SHOWN_PERCENT = 99.5


def draw_maps(
    maps: Sequence[np.ndarray], shares: Sequence[float], scales: Sequence[Scale], given: Any
) -> np.ndarray:
    """Each has a peak of one, so they share their colours."""
    n_columns = min(len(maps), max(2, math.isqrt(len(maps))))
    axes = _axes(len(maps), n_columns, _MAP, given)
    is_signed = min(np.nanmin(one, initial=0) for one in maps) < -1 / _N_LEVELS
    levels = np.linspace(-1.0 * is_signed, 1, _N_LEVELS + 1).tolist()
    for at, (ax, values) in enumerate(zip(axes, maps, strict=True)):
        shown = _draw(ax, values.clip(levels[0]), scales, levels)
        ax.set_title(f"component {at + 1}{in_words(shares[at], ' ({})')}", fontsize=FONT_SIZE)
    _label(axes, n_columns, scales)
    _colour_bar(shown, axes, "relative to the peak", "top")
    return axes


def draw_residuals(
    samples: Sequence[tuple[str, np.ndarray, np.ndarray]], scales: Sequence[Scale], given: Any
) -> np.ndarray:
    """Each sample has its title, its data with NaN in the gaps, and its model."""
    axes = _axes(3 * len(samples), 3, _PANEL, given, margin=1.6).reshape(-1, 3)
    for row, (name, data, model) in zip(axes, samples, strict=True):
        model, residual = np.where(np.isnan(data), np.nan, model), data - model
        top, spread = max(_reach(data), _reach(model)), _reach(residual)
        bottom = -top if np.nanmin(model, initial=0) < -top / _N_LEVELS else 0
        for ax, values in zip(row, (data, model), strict=False):
            shown = _draw(ax, values, scales, (bottom, top))
        _colour_bar(shown, row[1:2])
        _colour_bar(_draw(row[2], residual, scales, (-spread, spread)), row[2:])
        for ax, title in zip(row, (name, "model", "residual"), strict=True):
            ax.set_title(title, fontsize=FONT_SIZE, parse_math=False)
    _label(axes.ravel(), 3, scales)
    return axes


def _reach(values: np.ndarray) -> float:
    sizes = abs(values[np.isfinite(values)])
    return float(np.percentile(sizes, _SHOWN_PERCENT) or sizes.max()) if sizes.any() else 1.0


def _axes(count: int, n_columns: int, inches: float, given: Any, margin: float = 0.6) -> np.ndarray:
    if given is None:
        n_rows = math.ceil(count / n_columns)
        size = n_columns * inches + margin, n_rows * (inches + 0.15) + 0.8
        figure = pyplot.figure(figsize=size, layout="constrained")
        given = [figure.add_subplot(n_rows, n_columns, at + 1) for at in range(count)]
    return counted(given, count)


def _draw(ax: Axes, values: np.ndarray, scales: Sequence[Scale], limits: Sequence[float]) -> Any:
    """Cell by cell between two limits, or as contours at more. Gaps stay blank."""
    rows, columns = (np.argsort(scale.positions) for scale in scales)
    where = scales[1].positions[columns], scales[0].positions[rows]
    shown, colours = values[np.ix_(rows, columns)], "coolwarm" if limits[0] < 0 else "viridis"
    has_names = any(scale.ticks.dtype.kind not in "iufM" for scale in scales)
    if len(limits) == 2 or has_names or min(values.shape) < 2:
        ends: dict[str, Any] = {"vmin": limits[0], "vmax": limits[-1]}
        return ax.pcolormesh(*where, shown, cmap=colours, rasterized=True, **ends)
    return ax.contourf(*where, shown, limits, cmap=colours)


def _label(axes: np.ndarray, n_columns: int, scales: Sequence[Scale]) -> None:
    for at, ax in enumerate(axes):
        label_axis(ax, scales[1], _PANEL, n_ticks=3)
        if not scales[0].is_continuous:
            step = math.ceil(len(texts := texts_of(scales[0])) / 10)
            ax.set_yticks(range(0, len(texts), step), texts[::step], parse_math=False)
        elif scales[0].ticks.dtype.kind in "iu":
            ax.locator_params("y", integer=True, nbins=4)
        is_left, is_lowest = at % n_columns == 0, at + n_columns >= len(axes)
        ax.set_xlabel(scales[1].name * is_lowest, fontsize=FONT_SIZE, parse_math=False)
        ax.set_ylabel(scales[0].name * is_left, fontsize=FONT_SIZE, parse_math=False)
        ax.tick_params(labelsize=FONT_SIZE - 1, labelleft=is_left, labelbottom=is_lowest)


def _colour_bar(shown: Any, axes: np.ndarray, label: str = "", side: str = "right") -> None:
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10])
    bar = axes[0].figure.colorbar(shown, ax=list(axes), location=side, ticks=ticks, pad=0.03)
    bar.set_label(label, fontsize=FONT_SIZE)
    bar.ax.tick_params(labelsize=FONT_SIZE - 1)
    bar.ax.yaxis.get_offset_text().set_size(FONT_SIZE - 1)
