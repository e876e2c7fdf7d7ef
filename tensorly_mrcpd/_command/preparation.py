"""Cut the scatter, and weigh the samples alike."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._api.estimator import MRCPD
from .._data.inputs.decoded import with_nan
from .._files.found import Found
from ..fluorescence import _WIDTHS, _near_scatter, _spectral_modes
from .console import note
from .device import dense

# The middle of each band, in nm on each side. Any cut takes at least this.
_MIDDLES = (4, 4, 4, 4)
# In root mean squares: a blank beside the median sample, and a band's residual beside the rest.
_FAINT, _RIDGE = 0.01, 2


def without_scatter(tensor: Found) -> Found:
    values = np.where(_bands(tensor, _WIDTHS), np.nan, with_nan(tensor.values))
    return replace(tensor, values=values)


def uncut_scatter(tensor: Found) -> np.ndarray | None:
    """Where it lies, if these are fluorescence data that have values there."""
    if not isinstance(tensor.values, np.ndarray):
        return None
    try:
        bands = np.broadcast_to(_bands(tensor, _MIDDLES), tensor.shape)
    except ValueError:
        return None
    # Someone who has cut the strong bands has chosen to leave the others.
    seen = np.isfinite(with_nan(tensor.values))
    return bands & seen if seen[bands].sum() > 0.9 * bands.sum() else None


def shows_scatter(estimator: MRCPD, tensor: Found, bands: np.ndarray) -> bool:
    """No few components can follow a diagonal, so its residuals stand out."""
    squares = abs(with_nan(tensor.values) - dense(estimator.decomposition_)) ** 2
    return bool(squares[bands].mean() > _RIDGE**2 * np.nanmean(squares[~bands]))


def equal_weights(tensor: Found, mode: int) -> np.ndarray:
    """A mask that gives each sample the same mean square."""
    values = with_nan(tensor.values)
    seen, others = np.isfinite(values), tuple(m for m in range(values.ndim) if m != mode)
    sizes = np.where(seen, abs(values), 0).astype(float)
    squares = ((sizes / (sizes.max() or 1)) ** 2).sum(others, keepdims=True)
    squares /= np.maximum(seen.sum(others, keepdims=True), 1)
    if not (known := squares[squares > 0]).size:
        return np.asarray(seen)
    if known.min() < _FAINT**2 * np.median(known):
        faintest = tensor.ticks_by_mode[mode][squares.ravel().tolist().index(known.min())]
        note(f"{faintest} is very faint, so --equal-samples magnifies its noise; is it a blank?")
    return np.asarray(seen * known.min() / np.where(squares > 0, squares, np.median(known)))


def _bands(tensor: Found, widths: tuple[int, ...]) -> np.ndarray:
    emission, excitation = _spectral_modes(tensor.dims, tensor.labels)
    is_near = _near_scatter(emission.nm, excitation.nm, widths)
    spread = is_near.reshape(is_near.shape + (1,) * (len(tensor.shape) - 2))
    return np.moveaxis(spread, (0, 1), (emission.mode, excitation.mode))
