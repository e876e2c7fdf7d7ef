"""Draw the matched loadings of several models over each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .axes import flattened, legend_beside, require_count
from .loadings import MARKERS, Panel, Picture, finish, new_axes
from .scales import Scale
from .ticks import FONT_SIZE

_DASHES = ("-", "--", ":", "-.")


def draw_comparison(
    scales: Sequence[Scale],
    models: Mapping[str, Sequence[np.ndarray]],
    given: Any,
    new_figure: Callable[..., Figure],
) -> np.ndarray:
    """Each model has a matrix for each scale, with NaN where it lacks a row or a component."""
    first = next(iter(models.values()))
    panels = [Panel(scale, columns, None) for scale, columns in zip(scales, first, strict=True)]
    picture = Picture(panels, [np.nan] * first[0].shape[1], "", None)
    axes = flattened(new_axes(picture, True, new_figure, 1.5) if given is None else given)
    require_count(axes, picture.rank * len(panels))
    axes = axes.reshape(picture.rank, -1)
    for (at, mode), ax in np.ndenumerate(axes):
        order = np.argsort(scales[mode].positions)
        for number, (name, factors) in enumerate(models.items()):
            style = _style(number, scales[mode])
            ax.plot(scales[mode].positions[order], factors[mode][order, at], label=name, **style)
        ax.locator_params("y", nbins=3)
        finish(ax, panels[mode], is_labelled=at == picture.rank - 1)
    for at, ax in enumerate(axes[:, 0]):
        ax.set_ylabel(f"component {at + 1}", fontsize=FONT_SIZE + 1)
    legend_beside(axes[0, -1], "model")
    return axes


def _style(number: int, scale: Scale) -> dict[str, Any]:
    """Models that agree lie on each other, so dashes and open markers let each be seen."""
    colour = {"color": f"C{number}"}
    if scale.is_continuous:
        return colour | {"linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1.4}
    marker = MARKERS[number % len(MARKERS)]
    return colour | {"linestyle": "", "marker": marker, "markersize": 4, "fillstyle": "none"}
