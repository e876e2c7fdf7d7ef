"""Pictures of a fit. They need matplotlib; for further diagnostics, see TLViz."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from ._api.estimator import MRCPD
from ._api.ranks import checked_estimate
from ._base.arrays import to_host
from ._base.backends.interface import Tensor
from ._fit.rank_survey import RankSweep
from ._fit.report import Report

try:
    from matplotlib import pyplot
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "tensorly_mrcpd.plot needs matplotlib; run `pip install matplotlib`."
    ) from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "factors", "rank_sweep", "spectrum"]

# Planning and reducing make no model, so they have no error of their own to draw.
_STAGE_STYLES = {
    "compress": "C0s",
    "solve": "C1v",
    "project": "C2o",
    "search": "C3x",
    "impute": "C4^",
    "refine": "C5D",
}
_MAX_NAMED_TICKS = 24
_MAX_LEGEND_ENTRIES = 10


def convergence(fit: MRCPD | Report, ax: Axes | None = None) -> Axes:
    """Plot the error after each stage of a fit, against time.

    Parameters
    ----------
    fit : fitted MRCPD, or its ``report_``
    ax : Axes, optional

    Returns
    -------
    Axes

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
    ends = 1e3 * np.cumsum([stage.seconds for stage in report.stages])
    for name, style in _STAGE_STYLES.items():
        runs = [
            (end, s.error) for end, s in zip(ends, report.stages, strict=True) if s.name == name
        ]
        if runs:
            ax.plot(*zip(*runs, strict=True), style, label=name, fillstyle="none", markersize=8)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.axhline(report.error, color="0.6", linewidth=1, zorder=0)
    errors = [stage.error for stage in report.stages]
    if 0 < 100 * min(errors) < max(errors):
        ax.set_yscale("log")
    ax.set(xlabel="time (ms)", ylabel="relative error", xlim=(0, None))
    _legend_beside(ax, title="after")
    return ax


def rank_sweep(sweep: RankSweep, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Plot error, core consistency and agreement against rank, marking degenerate models.

    Parameters
    ----------
    sweep : the result of `sweep_ranks`
    axes : three Axes, optional

    Returns
    -------
    three Axes

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import plot, sweep_ranks
    >>> sweep = sweep_ranks(tl.random.random_tensor((5, 6, 7), random_state=0), [1, 2])
    >>> [ax.get_xlabel() for ax in plot.rank_sweep(sweep)]
    ['rank', 'rank', 'rank']
    """
    panels = {
        "relative error": np.array(sweep.errors),
        "core consistency (cut off at 0)": np.maximum(sweep.core_consistency, 0),
        "agreement between starts": np.array(sweep.agreement),
    }
    axes = _checked_axes(axes, len(panels))
    ranks, degenerate = np.array(sweep.ranks), np.array(sweep.degenerate)
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        ax.plot(ranks, values, "o-")
        ax.plot(
            ranks[degenerate],
            values[degenerate],
            "x",
            color="C3",
            markersize=11,
            label="degenerate",
        )
        ax.set(xlabel="rank", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[1].set_ylim(-5, 105)
    axes[2].set_ylim(-0.05, 1.05)
    if degenerate.any():
        axes[0].legend()
    return axes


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

    Returns
    -------
    Axes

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
    label = (
        f"rank {estimate.rank}" if estimate.is_clear else f"no clear rank; guess {estimate.rank}"
    )
    ax.axvline(estimate.rank + 0.5, color="C3", linestyle="--", label=label)
    rows, columns = estimate.sizes
    ax.set(xlabel=f"index in the {rows} x {columns} matricization", ylabel="singular value / norm")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def factors(
    model: CPTensor | MRCPD, data: Any = None, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Plot the columns of each factor, scaled to unit length; of complex ones, the modulus.

    Parameters
    ----------
    model : CPTensor or fitted MRCPD
    data : xarray.DataArray, optional
        The decomposed tensor, whose dimensions and coordinates label the axes.
    axes : sequence of Axes, optional
        One for each mode.

    Returns
    -------
    sequence of Axes

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from tensorly_mrcpd import mrcpd, plot
    >>> values = np.random.default_rng(0).random((4, 5, 6))
    >>> data = xr.DataArray(values, dims=("sample", "time", "dose"))
    >>> [ax.get_xlabel() for ax in plot.factors(mrcpd(data, 2), data)]
    ['sample', 'time', 'dose']
    """
    cp, names = _model_and_names(model, data)
    axes = _checked_axes(axes, len(names))
    for ax, name, factor in zip(axes, names, cp.factors, strict=True):
        columns = to_host(factor)
        coordinates = getattr(data, "coords", {})
        labels = np.asarray(coordinates[name]) if name in coordinates else np.arange(len(columns))
        _draw_columns(ax, labels, np.abs(columns) if np.iscomplexobj(columns) else columns)
        ax.set_xlabel(str(name))
    axes[0].set_ylabel("loading")
    if cp.rank <= _MAX_LEGEND_ENTRIES:
        _legend_beside(axes[-1], title="component")
    return axes


def _model_and_names(model: Any, data: Any) -> tuple[CPTensor, Sequence[Any]]:
    names = None
    if isinstance(model, MRCPD):
        if not hasattr(model, "report_"):
            raise ValueError("This MRCPD has no model yet; call fit first.")
        names = model.report_.plan.mode_names
        model = model.decomposition_[0] if model.sparsity else model.decomposition_
    cp = tl.cp_normalize(model)
    if data is not None and tuple(data.shape) != cp.shape:
        raise ValueError(f"data has shape {tuple(data.shape)}, but the model has shape {cp.shape}.")
    return cp, getattr(data, "dims", names) or [f"mode {mode}" for mode in range(len(cp.shape))]


def _draw_columns(ax: Axes, labels: np.ndarray, columns: np.ndarray) -> None:
    is_ordered = labels.dtype.kind in "iufM"
    positions = labels if is_ordered else np.arange(len(labels))
    order = np.argsort(positions)
    is_short = len(labels) <= _MAX_NAMED_TICKS
    for component, column in enumerate(columns.T, start=1):
        style = "-" if not is_short else "o-" if is_ordered else "o:"
        ax.plot(positions[order], column[order], style, markersize=4, label=str(component))
    if not is_ordered:
        step = -(-len(labels) // _MAX_NAMED_TICKS)
        ax.set_xticks(positions[::step], map(str, labels[::step]), rotation=90, fontsize="small")
    elif labels.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=90)
    elif 0 < 1000 * labels.min() <= labels.max() and np.median(labels) < labels.max() / 10:
        ax.set_xscale("log")
    elif labels.dtype.kind != "f":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _new_axes(count: int = 1) -> list[Axes]:
    size = (6.4, 3.6) if count == 1 else (3.2 * count + 0.8, 3.8)
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def _checked_axes(axes: Sequence[Axes] | None, count: int) -> Sequence[Axes]:
    chosen = _new_axes(count) if axes is None else list(np.ravel(np.array(axes, dtype=object)))
    if len(chosen) != count:
        raise ValueError(f"This picture needs {count} axes, but got {len(chosen)}.")
    return chosen


def _legend_beside(ax: Axes, title: str) -> None:
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
