"""Pictures of a fit. They need matplotlib; for further diagnostics, see TLViz.

Each draws on the axes that you give it, or else on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from ._analysis.alignment import fitted_axes
from ._analysis.fitted import Fitted
from ._analysis.rank.sweep import RankSweep
from ._analysis.report.result import Report
from ._analysis.resampling.result import Resampling
from ._analysis.slices import Slices
from ._api.comparison import Loadings, side_by_side
from ._api.estimator import MRCPD
from ._api.ranks import checked_estimate
from ._base import Tensor, checks, leverage, nonzero, real_or_modulus, to_host
from ._data import Labels, as_text, distinct, labels_of, ticks_of

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

    from ._drawing.axes import counted, legend_beside, name_points
    from ._drawing.colours import checked_colouring
    from ._drawing.loadings import Panel, Picture, draw, draw_comparison
    from ._drawing.maps import draw_maps, draw_residuals
    from ._drawing.scales import Scale, scale_of
except ImportError as error:
    raise ImportError(f"{__name__} needs matplotlib; run `pip install matplotlib`.") from error

__all__ = [
    "compare", "convergence", "factors", "influence", "maps", "rank_sweep", "residuals", "spectrum",
]  # fmt: skip

_WITHOUT_MODEL = ("validate", "compress", "plan", "reduce", "solve")
_MAX_NAMED, _N_WORST = 12, 3
# A 95% interval spans this many standard errors each way.
_SPREAD = 1.96


def convergence(fit: MRCPD | Report, ax: Axes | None = None) -> Axes:
    """Plot the error of the best model so far against time, coloured by stage.

    During the search it is judged on the compressed tensor, so it can be a little off.

    Parameters
    ----------
    fit : fitted MRCPD, or its ``report_``
    ax : Axes, optional

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD, plot
    >>> estimator = MRCPD(2).fit(tl.random.random_tensor((5, 6, 7, 8), random_state=0))
    >>> plot.convergence(estimator).get_ylabel()
    'relative error'
    """
    report = getattr(fit, "report_", fit)
    if not isinstance(report, Report):
        raise ValueError(
            f"Expected a fitted MRCPD or its report_, but got {fit!r}; call fit first."
        )
    ax = ax or _new_axes()[0]
    points = _records(report._history) or _ends_of_stages(report)
    times, errors = 1e3 * np.array([point[1] for point in points]), [point[2] for point in points]
    ax.plot(times, errors, "-", color="0.6", linewidth=1)
    for name in dict.fromkeys(point[0] for point in points):
        own = [at for at, point in enumerate(points) if point[0] == name]
        ax.plot(times[own], np.take(errors, own), "o", markersize=4, label=name)
    ax.ticklabel_format(axis="y", useOffset=False)
    if 0 < 10 * min(errors) < max(errors):
        ax.set_yscale("log")
    ax.set(xlabel="time (ms)", ylabel="relative error", xlim=(0, None))
    legend_beside(ax, title="stage")
    return ax


def _records(history: Sequence[tuple[str, float, float]]) -> Sequence[tuple[str, float, float]]:
    """Every sweep over the tensor, and before them each start that was the best so far."""
    best = np.minimum.accumulate([point[2] for point in history])
    return [p for p, low in zip(history, best, strict=True) if p[2] <= low or p[0] == "refine"]


def _ends_of_stages(report: Report) -> Sequence[tuple[str, float, float]]:
    """For a fit with no history, such as one that release 0.1.0 stored."""
    ends = np.cumsum([stage.seconds for stage in report.stages])
    points = [(one.name, end, one.error) for one, end in zip(report.stages, ends, strict=True)]
    with_model = [point for point in points if point[0] not in _WITHOUT_MODEL]
    return with_model or [("exact", 0, report.error)]


def rank_sweep(sweep: RankSweep, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Plot the evidence for each rank, marking degenerate models and the best rank.

    Parameters
    ----------
    sweep : the result of `sweep_ranks`
    axes : three Axes, optional

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import plot, sweep_ranks
    >>> sweep = sweep_ranks(tl.random.random_tensor((5, 6, 7), random_state=0), [1, 2])
    >>> [ax.get_xlabel() for ax in plot.rank_sweep(sweep)]
    ['rank', 'rank', 'rank']
    """
    panels = {
        "relative error": {"fitted": sweep.errors, "held out": sweep.held_out_errors},
        "core consistency (cut off at 0)": {"": tuple(np.maximum(sweep.core_consistency, 0))},
        "congruence": {"between starts": sweep.agreement, "between halves": sweep.split_half},
    }
    axes = list(counted(_new_axes(len(panels)) if axes is None else axes, len(panels)))
    for ax, (label, lines) in zip(axes, panels.items(), strict=True):
        for (name, values), style in zip(lines.items(), ("o-", "s--"), strict=False):
            ax.plot(sweep.ranks, values, style, markersize=5, label=name)
        _mark_ranks(ax, sweep, is_labelled=ax is axes[0])
        ax.set(xlabel="rank", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[1].set_ylim(-5, 105)
    axes[2].set_ylim(-0.05, 1.05)
    for ax in (axes[0], axes[2]):
        ax.legend(fontsize="small")
    return axes


def _mark_ranks(ax: Axes, sweep: RankSweep, is_labelled: bool) -> None:
    if any(sweep.degenerate):
        points = np.asarray(ax.lines[0].get_xydata())[list(sweep.degenerate)]
        ax.plot(*points.T, "x", color="C3", markersize=11, label="degenerate" * is_labelled)
    if sweep.best_rank is not None:
        ax.axvline(sweep.best_rank, color="0.85", lw=6, zorder=0, label="best rank" * is_labelled)


def spectrum(
    tensor: Tensor,
    max_rank: int | None = None,
    ax: Axes | None = None,
    *,
    mask: Tensor | None = None,
    random_state: Any = None,
) -> Axes:
    """Plot the singular values behind `estimate_rank`, and mark its estimate.

    Parameters
    ----------
    tensor, max_rank
        As for `estimate_rank`.
    ax : Axes, optional
    mask, random_state
        As for `estimate_rank`.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import plot
    >>> tensor = tl.random.random_cp((5, 5, 5, 5), rank=8, full=True, random_state=0)
    >>> plot.spectrum(tensor).get_legend().get_texts()[0].get_text()
    'rank 8'
    """
    estimate = checked_estimate(tensor, max_rank, mask, random_state)
    ax = ax or _new_axes()[0]
    values = np.maximum(estimate.singular_values, np.finfo(float).eps)
    if not estimate.is_clear:
        # Zeros that settle nothing would only squash the picture.
        values = values[values > 1e-10]
    ax.semilogy(np.arange(1, len(values) + 1), values, "o", markersize=4)
    label = f"{'rank' if estimate.is_clear else 'no clear rank; guess'} {estimate.rank}"
    ax.axvline(estimate.rank + 0.5, color="C3", linestyle="--", label=label)
    rows, columns = estimate.sizes
    ax.set(xlabel=f"index in the {rows} x {columns} matricization", ylabel="singular value / norm")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def factors(
    model: CPTensor | MRCPD,
    data: Any = None,
    axes: Sequence[Axes] | None = None,
    *,
    errors: CPTensor | Resampling | bool = False,
    layout: str = "auto",
    color_by: str | None = None,
) -> Any:
    """Plot the loadings of each component, scaled to unit length; of complex ones, the modulus.

    Spectra, times and doses are drawn as lines. Names and sample numbers are drawn as points or
    bars, and up to 60 of them are all labelled. Each component is shown with its share of the
    data's sum of squares, or for a CPTensor of the model's.

    Parameters
    ----------
    model : CPTensor or fitted MRCPD
    data : xarray.DataArray, optional
        The decomposed tensor, whose dimensions and coordinates label the axes. An estimator
        knows its own.
    axes : sequence of Axes, optional
        One for each mode; or for a grid, a row of those for each component.
    errors : bool, CPTensor or Resampling
        Draw 95% intervals: from the estimator's `standard_errors`, from the given ones, or from
        the result of its `resample`.
    layout : {"auto", "overlay", "grid"}
        An overlay has all components in one panel for each mode. A grid has a row for each
        component, and is chosen where they would hide each other, or with ``color_by``.
    color_by : str, optional
        A coordinate by which to colour the slices of its mode, such as the samples' diagnosis.
        In a grid, more than 60 slices are sorted into its classes, each with a box of quartiles.

    Returns
    -------
    sequence of Axes
        One for each mode, which in a grid are the bottom row; their ``figure`` has the others.
        With ``layout="grid"``, all rows.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from tensorly_mrcpd import mrcpd, plot
    >>> values = np.random.default_rng(0).random((4, 5, 6))
    >>> data = xr.DataArray(values, dims=("sample", "time", "dose"))
    >>> [ax.get_xlabel() for ax in plot.factors(mrcpd(data, 2), data)]
    ['sample', 'time', 'dose']
    >>> data["status"] = "sample", ["ill", "well", "ill", "well"]
    >>> plot.factors(mrcpd(data, 2), data, layout="grid", color_by="status").shape
    (2, 3)
    """
    checks.one_of(layout, "layout", ("auto", "overlay", "grid"))
    rows = draw(_picture(model, data, errors, color_by), layout, axes, pyplot.figure)
    return rows if layout == "grid" else list(rows[-1])


def _picture(model: Any, data: Any, errors: Any, color_by: str | None) -> Picture:
    cp, names, labels = _labelled_model(model, data)
    colouring = None if color_by is None else checked_colouring(color_by, labels)
    ends, panels = _intervals(errors, model, cp), []
    for mode, name in enumerate(names):
        columns = to_host(cp.factors[mode])
        lengths = nonzero(np.linalg.norm(columns, axis=0))
        columns = real_or_modulus(columns) / lengths
        scale = _scale(name, labels, mode, columns)
        if colouring and colouring.mode == mode:
            scale = scale._replace(is_continuous=False)
        panels.append(Panel(scale, columns, None if ends is None else ends[mode] / lengths))
    if isinstance(model, MRCPD):
        return Picture(panels, model.report_.shares or [np.nan] * cp.rank, "data", colouring)
    return Picture(panels, _shares_of_model(cp), "model", colouring)


def _scale(name: str, labels: Labels, mode: int, columns: np.ndarray) -> Scale:
    unit = labels[name][2].get("units", "") if name in labels else ""
    return scale_of(name, ticks_of(labels, name, mode, len(columns)), str(unit), columns)


def _shares_of_model(cp: CPTensor) -> list[float]:
    weights, *columns = (to_host(part).astype(complex) for part in (cp.weights, *cp.factors))
    products = np.prod([one.conj().T @ one for one in (weights[None], *columns)], axis=0).real
    return list(np.diag(products) / (products.sum() or 1))


def _labelled_model(model: Any, data: Any) -> tuple[CPTensor, list[str], Labels]:
    names, labels = getattr(data, "dims", None), labels_of(data)
    if isinstance(model, MRCPD):
        cp = model._model()
        names, labels = names or model.report_.plan.mode_names, labels or model._labels
    else:
        cp = CPTensor(model)
    if data is not None and tuple(data.shape) != cp.shape:
        raise ValueError(f"data has shape {tuple(data.shape)}, but the model has shape {cp.shape}.")
    return cp, distinct(names or (f"mode {mode}" for mode in range(len(cp.shape)))), labels


def _intervals(errors: Any, model: Any, cp: CPTensor) -> list[np.ndarray] | None:
    """For each mode, the lower and the upper ends, stacked."""
    if errors is None or errors is False:
        return None
    if errors is True and not isinstance(model, MRCPD):
        raise ValueError("errors=True needs a fitted MRCPD; with a CPTensor, pass its errors.")
    if isinstance(errors, Resampling):
        _require_like(errors.standard_errors, cp)
        ends = zip(*(end.factors for end in errors.interval()), strict=True)
        return [np.array(list(map(to_host, pair))) for pair in ends]
    errors = model.standard_errors() if errors is True else CPTensor(errors)
    _require_like(errors, cp)
    return [
        real_or_modulus(to_host(factor)) + np.multiply.outer([-_SPREAD, _SPREAD], to_host(error))
        for factor, error in zip(cp.factors, errors.factors, strict=True)
    ]


def _require_like(errors: CPTensor, cp: CPTensor) -> None:
    if (errors.shape, errors.rank) != (cp.shape, cp.rank):
        raise ValueError(f"errors must be shaped like the model, {cp.shape} at rank {cp.rank}.")


def compare(
    models: Sequence[Any] | Mapping[Any, Any], axes: Any = None, *, modes: Any = None
) -> np.ndarray:
    """Plot the loadings of several models over each other, matched in order and sign.

    There is a row for each component of the first model, and then for those that only others
    have. A mode is drawn if the first model shares it with another. Columns have unit length.

    Parameters
    ----------
    models : sequence, or dict by name
        Two or more, in any form that `diagnostics.match` takes. The first gives the labels.
    axes : Axes, optional
        A row for each component, with one for each mode that is drawn.
    modes : sequence of int or str, optional
        As for `diagnostics.match`.

    Returns
    -------
    array of Axes, of shape (components, modes)

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import mrcpd, plot
    >>> tensor = tl.random.random_cp((6, 7, 8), rank=3, full=True, random_state=0)
    >>> plot.compare({"rank 2": mrcpd(tensor, 2), "rank 3": mrcpd(tensor, 3)}).shape
    (3, 3)
    """
    named = dict(enumerate(models, 1)) if isinstance(models, list | tuple) else models
    if not isinstance(named, Mapping) or isinstance(models, CPTensor) or len(named) < 2:
        raise ValueError(f"Expected a list or a dict of two or more models, but got {models!r}.")
    first, *others = (Loadings.of(model, f"Model {name}") for name, model in named.items())
    shared, matched = side_by_side(first.only(modes), others)
    names = distinct(first.names or (f"mode {mode}" for mode in range(len(first.factors))))
    scales = [_scale(names[m], first.labels, m, real_or_modulus(first.factors[m])) for m in shared]
    shown = ([real_or_modulus(factors[mode]) for mode in shared] for factors in matched)
    by_name = dict(zip(map(str, named), shown, strict=True))
    return draw_comparison(scales, by_name, axes, pyplot.figure)


def influence(estimator: MRCPD, mode: int | str = 0, ax: Axes | None = None) -> Axes:
    """Plot each slice's relative residual against its leverage, and name those that stand out.

    A slice to the right steers the model, and one at the top is fitted badly. The dashed lines lie
    at twice the mean leverage and twice the median residual.

    Parameters
    ----------
    estimator : fitted MRCPD
    mode : int or str
    ax : Axes, optional

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD, plot
    >>> estimator = MRCPD(2).fit(tl.random.random_tensor((9, 6, 7), random_state=0))
    >>> plot.influence(estimator).get_xlabel()
    'leverage'
    """
    cp, names, labels = _labelled_fit(estimator)
    mode = checks.mode_index(mode, estimator.report_.plan.mode_names or len(names), "mode")
    pulls = leverage(to_host(cp.factors[mode]))
    residuals = estimator._recalled(Fitted.relative_residuals)[mode]
    ax = ax or _new_axes()[0]
    ax.plot(pulls, residuals, "o", markersize=5)
    limits = min(2 * pulls.mean(), 1), 2 * np.nanmedian(residuals)
    ax.axvline(limits[0], color="0.7", linestyle="--", linewidth=1)
    ax.axhline(limits[1], color="0.7", linestyle="--", linewidth=1)
    ticks = ticks_of(labels, names[mode], mode, len(pulls))
    excess = np.fmax(pulls / nonzero(limits[0]), residuals / nonzero(limits[1]))
    ax.set(xlabel="leverage", ylabel="relative residual", xlim=(0, None), ylim=(0, None))
    named = np.argsort(-excess)[: min(int((excess > 1).sum()), _MAX_NAMED)]
    name_points(ax, np.c_[pulls, np.nan_to_num(residuals)][named], list(map(str, ticks[named])))
    ax.set_title(names[mode], parse_math=False)
    return ax


def _labelled_fit(estimator: MRCPD) -> tuple[CPTensor, list[str], Labels]:
    if not isinstance(estimator, MRCPD):
        raise ValueError(f"Expected a fitted MRCPD, but got {type(estimator).__name__}.")
    return _labelled_model(estimator, None)


def maps(estimator: MRCPD, modes: Any = None, axes: Any = None) -> np.ndarray:
    """Draw each component as a contour map over two modes, scaled to a peak of one.

    Parameters
    ----------
    estimator : fitted MRCPD
    modes : two ints or names, optional
        Those along the height and the width; by default, the last two. Undetermined rows are blank.
    axes : Axes, one for each component, optional

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD, plot
    >>> len(plot.maps(MRCPD(2).fit(tl.random.random_tensor((5, 6, 7), random_state=0))))
    2
    """
    chosen, scales = _two_modes(estimator, modes)
    rows, columns = (estimator._determined_loadings()[mode] for mode in chosen)
    matrices = [np.outer(*pair) for pair in zip(rows.T, columns.T, strict=True)]
    scaled = [one / (np.nanmax(abs(one), initial=0) or 1) for one in matrices]
    return draw_maps(scaled, estimator.report_.shares, scales, axes)


def residuals(
    estimator: MRCPD, data: Any, samples: Any = None, *, modes: Any = None, axes: Any = None
) -> np.ndarray:
    """Draw the data, the model and the residual of some samples. Gaps and cuts are left blank.

    A residual should look like noise. A ridge in it is scatter that was left, and a peak is a
    component that the model lacks. The title has the sample's relative residual.

    Parameters
    ----------
    estimator : fitted MRCPD
    data : array or xarray.DataArray
        The fitted tensor.
    samples : labels or indices, optional
        Along the first mode that is not drawn; by default, the three with the largest relative
        residuals. Where there are further modes, each sample shows its worst matrix.
    modes : two ints or names, optional
        As for `maps`.
    axes : Axes, a row of three for each sample, optional

    Returns
    -------
    array of Axes, of shape (samples, 3)

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD, plot
    >>> tensor = tl.random.random_tensor((5, 6, 7), random_state=0)
    >>> plot.residuals(MRCPD(2).fit(tensor), tensor, samples=[0, 4]).shape
    (2, 3)
    """
    (cp, names, labels), (chosen, scales) = _labelled_fit(estimator), _two_modes(estimator, modes)
    known = fitted_axes(estimator.report_.plan.mode_names, labels, cp.shape)
    slices = Slices(cp, data, estimator._setting("mask"), known, chosen)
    ticks = [ticks_of(labels, names[mode], mode, cp.shape[mode]) for mode in slices.others]
    wanted = None if samples is None else _sample_indices(samples, ticks[0] if ticks else [0])
    shown = []
    for index, residual in slices.worst(wanted, _N_WORST).items():
        name = ", ".join(as_text(own)[at] for own, at in zip(ticks, index, strict=True))
        measured, _, model = map(real_or_modulus, slices.read(index))
        shown.append((f"{name or 'data'} ({residual:.1%})", measured, model))
    return draw_residuals(shown, scales, axes)


def _two_modes(estimator: MRCPD, modes: Any) -> tuple[tuple[int, ...], list[Scale]]:
    cp, names, labels = _labelled_fit(estimator)
    known = estimator.report_.plan.mode_names or len(names)
    chosen = checks.mode_indices((-2, -1) if modes is None else modes, known, "modes")
    if not len(chosen) == len(set(chosen)) == 2:
        raise ValueError(f"modes must name two different modes, but got {modes!r}.")
    columns = [real_or_modulus(to_host(factor)) for factor in cp.factors]
    return chosen, [_scale(names[mode], labels, mode, columns[mode]) for mode in chosen]


def _sample_indices(samples: Any, ticks: Any) -> list[int]:
    """Numbers are labels if the samples have them all, and otherwise indices."""
    given, known = np.ravel(np.array(samples, object)).tolist(), list(ticks)
    if given and all(one in known for one in given):
        return list(map(known.index, given))
    if given and all(checks.is_integer(one) and -len(known) <= one < len(known) for one in given):
        return [one % len(known) for one in given]
    valid = f"labels such as {str(known[0])!r}, or indices below {len(known)}"
    raise ValueError(f"samples must list {valid}, but got {samples!r}.")


def _new_axes(count: int = 1) -> list[Axes]:
    size = (6.4, 3.6) if count == 1 else (3.2 * count + 0.8, 3.8)
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])
