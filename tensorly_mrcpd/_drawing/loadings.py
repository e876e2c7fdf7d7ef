"""Draw loadings: the components of one model, or the matched ones of several over each other."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .axes import FONT_SIZE, LETTER, LINE, MAX_NAMED, counted, label_axis, legend_beside, texts_of
from .colours import Colouring
from .scales import Scale

# More curves than these, or more points in one mode, hide each other.
_MAX_OVERLAID_CURVES, _MAX_OVERLAID_POINTS = 6, 60
# A taller grid fits on no page.
_MAX_ROWS = 20
_MAX_LEGEND_ENTRIES = 10
# A curve with up to this many points shows them.
_MAX_MARKED = 24
# More bars would be too thin to see.
_MAX_BARS = 120
_MARKERS = "os^Dv<>PX*"
_NEUTRAL = "0.35"
_NewFigure = Callable[..., Figure]
_DASHES = ("-", "--", ":", "-.")


class Panel(NamedTuple):
    """The loadings of one mode."""

    scale: Scale
    columns: np.ndarray
    ends: np.ndarray | None
    """The lower and the upper ones of intervals, stacked."""
    groups: np.ndarray | None = None
    """If the scale names groups, that of each slice."""


class Picture(NamedTuple):
    panels: Sequence[Panel]
    shares: Sequence[float]
    whole: str
    """What those are shares of."""
    colouring: Colouring | None

    @property
    def rank(self) -> int:
        return len(self.shares)

    @property
    def needs_grid(self) -> bool:
        """Colour cannot show both the components and a coordinate."""
        n_points = (one.columns.size for one in self.panels if not one.scale.is_continuous)
        is_crowded = max(n_points, default=0) > _MAX_OVERLAID_POINTS and self.rank > 1
        is_crowded |= self.rank > _MAX_OVERLAID_CURVES
        return bool(self.colouring) or (is_crowded and self.rank <= _MAX_ROWS)

    def grouped(self) -> Self:
        """Slices that are too many to name are drawn by their classes, to compare those."""
        if not self.colouring or not isinstance(key := self.colouring.key, dict):
            return self
        panels, mode = list(self.panels), self.colouring.mode
        if len(panels[mode].columns) > MAX_NAMED:
            is_in = [(self.colouring.colours == colour).all(axis=1) for colour in key.values()]
            scale = Scale(self.colouring.name, np.array(list(key)), is_continuous=False)
            panels[mode] = panels[mode]._replace(scale=scale, groups=np.argmax(is_in, axis=0))
        return self._replace(panels=panels)

    def colours(self, mode: int) -> np.ndarray | None:
        return self.colouring.colours if self.colouring and self.colouring.mode == mode else None


def draw(picture: Picture, layout: str, given: Any, new_figure: _NewFigure) -> np.ndarray:
    """Return the axes, in rows and columns. The number of any given ones decides for "auto"."""
    n_modes, is_grid = len(picture.panels), layout == "grid"
    if layout == "auto":
        fills_grid = np.array(given, object).size == picture.rank * n_modes > n_modes
        is_grid = picture.needs_grid if given is None else fills_grid
    picture = picture.grouped() if is_grid else picture
    if given is None:
        given = _new_axes(picture, is_grid, new_figure, 0.5 if is_grid else 1.5)
    axes = counted(given, n_modes * (picture.rank if is_grid else 1)).reshape(-1, n_modes)
    if is_grid:
        _draw_grid(picture, axes)
    else:
        _draw_overlay(picture, axes[0])
    return axes


def _new_axes(picture: Picture, is_grid: bool, new_figure: _NewFigure, margin: float) -> np.ndarray:
    """In rows and columns, with room for every label, and so many inches for a legend."""
    widths = [_width(panel, 1 if is_grid else picture.rank) for panel in picture.panels]
    n_rows = picture.rank if is_grid else 1
    named = [texts_of(one.scale) for one in picture.panels if not one.scale.is_continuous]
    n_letters = max((len(text) for texts in named for text in texts), default=0)
    below = 0.5 + n_letters * LETTER * FONT_SIZE / 72 + 0.6 * bool(picture.colouring)
    height = max(2.4, min(1.15, 40 / n_rows) * n_rows) + below
    size = sum(widths) + 0.55 * len(widths) + margin, height
    figure = new_figure(figsize=size, layout="constrained")
    shape = n_rows, len(widths)
    return np.asarray(figure.subplots(*shape, sharex="col", squeeze=False, width_ratios=widths))


def _width(panel: Panel, n_side_by_side: int) -> float:
    """In inches."""
    size = len(panel.columns)
    if panel.groups is not None:
        return max(1.6, 0.4 * len(panel.scale.ticks))
    if panel.scale.is_continuous or size > MAX_NAMED:
        return 2.4 if panel.scale.is_continuous else 4.0
    return max(1.2, size * max(1.1 * LINE * FONT_SIZE / 72, min(0.07 * n_side_by_side, 8 / size)))


def _draw_overlay(picture: Picture, axes: Sequence[Axes]) -> None:
    for mode, (panel, ax) in enumerate(zip(picture.panels, axes, strict=True)):
        for at, share in enumerate(picture.shares):
            style = {"color": f"C{at}", "label": f"{at + 1}{in_words(share, ' ({})')}"}
            if panel.scale.is_continuous:
                _draw_curve(ax, panel, at, style)
            else:
                _draw_points(ax, panel, at, style, picture.colours(mode))
        _finish(ax, panel, is_labelled=True)
    axes[0].set_ylabel("loading")
    if picture.rank <= _MAX_LEGEND_ENTRIES:
        title = "component" + f"\n(share of {picture.whole})" * bool(np.isfinite(picture.shares[0]))
        legend_beside(axes[-1], title)
    if picture.colouring:
        picture.colouring.explain([axes[picture.colouring.mode]])


def _draw_grid(picture: Picture, axes: np.ndarray) -> None:
    for (at, mode), ax in np.ndenumerate(axes):
        panel, colours = picture.panels[mode], picture.colours(mode)
        colour = _NEUTRAL if picture.colouring else f"C{at}"
        if panel.scale.is_continuous:
            _draw_curve(ax, panel, at, {"color": colour})
        elif panel.groups is not None:
            _draw_groups(ax, panel, at, panel.groups, colours)
        else:
            _draw_bars(ax, panel, at, colour if colours is None else colours)
        ax.locator_params("y", nbins=3)
        _finish(ax, panel, is_labelled=at == picture.rank - 1)
    for at, share in enumerate(picture.shares):
        text = f"component {at + 1}" + in_words(share, f"\n{{}} of {picture.whole}")
        axes[at, 0].set_ylabel(text, fontsize=FONT_SIZE + 1)
    if picture.colouring:
        picture.colouring.explain(list(axes[:, picture.colouring.mode]))


def in_words(share: float, template: str) -> str:
    """A model that an old release stored has no shares."""
    percent = f"{100 * share:.0f}%" if share >= 0.0995 else f"{100 * share:.2g}%"
    return template.format("<0.01%" if share < 1e-4 else percent) if np.isfinite(share) else ""


def _draw_curve(ax: Axes, panel: Panel, at: int, style: dict[str, Any]) -> None:
    order = np.argsort(panel.scale.positions)
    positions, is_short = panel.scale.positions[order], len(order) <= _MAX_MARKED
    ax.plot(positions, panel.columns[order, at], "o-" if is_short else "-", markersize=3, **style)
    if panel.ends is not None:
        lower, upper = _ends(panel.ends, at)[:, order]
        if is_short:
            ax.vlines(positions, lower, upper, color=style["color"], linewidth=1)
        else:
            ax.fill_between(positions, lower, upper, color=style["color"], alpha=0.25, linewidth=0)


def _draw_points(
    ax: Axes, panel: Panel, at: int, style: dict[str, Any], colours: np.ndarray | None
) -> None:
    """The components of one slice stand side by side."""
    (size, rank), heights = panel.columns.shape, panel.columns[:, at]
    positions = np.arange(size) + 0.7 * (at - (rank - 1) / 2) / rank
    marker, points = _MARKERS[at % len(_MARKERS)], 4 if size <= MAX_NAMED else 2
    if colours is None:
        ax.plot(positions, heights, marker, markersize=points, **style)
    else:
        ax.scatter(positions, heights, points**2, colours, marker=marker, label=style["label"])
    if panel.ends is not None:
        colour = style["color"] if colours is None else colours
        ax.vlines(positions, *_ends(panel.ends, at), color=colour, linewidth=1)


def _draw_bars(ax: Axes, panel: Panel, at: int, colour: Any) -> None:
    positions, heights = panel.scale.positions, panel.columns[:, at]
    if len(positions) <= _MAX_BARS:
        ax.bar(positions, heights, color=colour)
    else:
        ax.scatter(positions, heights, 6, color=colour, linewidths=0)
    if panel.ends is not None:
        ink = "black" if len(positions) <= _MAX_BARS else colour
        ax.vlines(positions, *_ends(panel.ends, at), color=ink, linewidth=0.7)


def _draw_groups(ax: Axes, panel: Panel, at: int, groups: np.ndarray, colours: Any) -> None:
    """Each group's points lie side by side, in their order, beneath its quartiles and median."""
    places, heights, n_groups = np.zeros(len(groups)), panel.columns[:, at], len(panel.scale.ticks)
    for group in range(n_groups):
        places[groups == group] = group + np.linspace(-0.3, 0.3, (groups == group).sum() + 2)[1:-1]
    ax.scatter(places, heights, 6, color=colours, linewidths=0)
    if panel.ends is not None:
        ax.vlines(places, *_ends(panel.ends, at), color=colours, linewidth=0.4, alpha=0.5)
    ax.boxplot(
        [heights[groups == group] for group in range(n_groups)], positions=range(n_groups),
        widths=0.7, whis=0, showfliers=False, showcaps=False, manage_ticks=False,
        boxprops={"linewidth": 0.6}, medianprops={"color": "black", "linewidth": 1.2},
    )  # fmt: skip


def _ends(ends: np.ndarray, at: int) -> np.ndarray:
    return np.where(np.isfinite(ends[..., at]), ends[..., at], np.nan)


def _finish(ax: Axes, panel: Panel, is_labelled: bool) -> None:
    # As a patch, the line of zero stays out of `ax.lines`, which holds the components.
    ax.axhspan(0, 0, color="0.8", linewidth=0.6, zorder=0).sticky_edges.y.clear()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=FONT_SIZE)
    cell = ax.get_subplotspec()
    share = ax.get_position().width if cell is None else _share_of_width(cell)
    label_axis(ax, panel.scale, share * ax.figure.bbox.width / ax.figure.dpi)
    if not is_labelled:
        ax.set_xlabel("")
        ax.tick_params(labelbottom=False)


def _share_of_width(cell: Any) -> float:
    """The layout is yet to be made. It leaves about a quarter to the margins."""
    ratios = np.array(cell.get_gridspec().get_width_ratios())
    return float(0.75 * ratios[list(cell.colspan)].sum() / ratios.sum())


def draw_comparison(
    scales: list[Scale], models: dict[str, list[np.ndarray]], given: Any, new_figure: _NewFigure
) -> np.ndarray:
    """Each model has a matrix for each scale, with NaN where it lacks a row or a component."""
    first = next(iter(models.values()))
    panels = [Panel(scale, columns, None) for scale, columns in zip(scales, first, strict=True)]
    picture = Picture(panels, [np.nan] * first[0].shape[1], "", None)
    given = _new_axes(picture, True, new_figure, 1.5) if given is None else given
    axes = counted(given, picture.rank * len(panels)).reshape(picture.rank, -1)
    for (at, mode), ax in np.ndenumerate(axes):
        order = np.argsort(scales[mode].positions)
        for number, (name, factors) in enumerate(models.items()):
            style = _style(number, scales[mode])
            ax.plot(scales[mode].positions[order], factors[mode][order, at], label=name, **style)
        ax.locator_params("y", nbins=3)
        _finish(ax, panels[mode], is_labelled=at == picture.rank - 1)
    for at, ax in enumerate(axes[:, 0]):
        ax.set_ylabel(f"component {at + 1}", fontsize=FONT_SIZE + 1)
    legend_beside(axes[0, -1], "model")
    return axes


def _style(number: int, scale: Scale) -> dict[str, Any]:
    """Models that agree lie on each other, so dashes and open markers let each be seen."""
    colour = {"color": f"C{number}"}
    if scale.is_continuous:
        return colour | {"linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1.4}
    marker = _MARKERS[number % len(_MARKERS)]
    return colour | {"linestyle": "", "marker": marker, "markersize": 4, "fillstyle": "none"}
