"""Cut the scatter, weigh the samples alike, and notice variables that swamp the others."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._api.estimator import MRCPD
from .._data import with_nan
from .._files.found import Found, listed
from ..fluorescence import _WIDTHS, _near_scatter, _spectral_modes
from .console import note
from .device import dense

# The middle of each band, in nm on each side. Any cut takes at least this.
_MIDDLES = (4, 4, 4, 4)
# In root mean squares: a blank beside the median sample, and a band's residual beside the rest.
_FAINT, _RIDGE = 0.01, 2
# They are this many times as large as the median variable, and hold this share of the squares.
_TIMES, _SHARE = 10, 0.9
_BLOCK = 2**22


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


def swamping_notes(found: Found, evened_mode: int | None) -> Iterator[str]:
    """Several count only if they have names, as the peak of a spectrum is meant to stand out."""
    if not isinstance(found.values, np.ndarray) or found.values.ndim < 2 or not found.values.size:
        return
    for mode, (squares, counts) in enumerate(_sums(found.values)):
        sizes, ticks = np.sqrt(squares / np.maximum(counts, 1)), found.ticks_by_mode[mode]
        usual = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 0
        large = np.flatnonzero(sizes > _TIMES * usual)
        large = large if ticks.dtype.kind == "U" else large[np.argsort(sizes[large])[-1:]]
        if mode != evened_mode and squares[large].sum() > _SHARE * squares.sum():
            name = found.dims[mode] if found.dims else f"mode {mode}"
            yield (
                f"{squares[large].sum() / squares.sum():.1%} of the sum of squares lies in "
                f"{listed(list(ticks[large]))} of {name!r}, so the model will describe little "
                "else. If the variables have different units, scale them first"
            )


def _sums(values: np.ndarray) -> list[np.ndarray]:
    """For each mode, the squares and the counts of the observed entries in each slice."""
    sums = [np.zeros((2, size)) for size in values.shape]
    step = max(_BLOCK * len(values) // values.size, 1)
    for start in range(0, len(values), step):
        block = values[start : start + step]
        sizes = np.ma.filled(np.ma.abs(block.astype(np.result_type(block, float))), np.nan)
        seen = np.isfinite(sizes)
        with np.errstate(over="ignore"):
            both = np.array([np.where(seen, sizes, 0) ** 2, seen])
        for mode, total in enumerate(sums):
            others = tuple(axis + 1 for axis in range(values.ndim) if axis != mode)
            total[:, slice(start, start + step) if mode == 0 else slice(None)] += both.sum(others)
    return sums if np.isfinite(sums[0].sum()) else []
