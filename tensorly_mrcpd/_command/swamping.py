"""Notice variables so much larger than the others that the model will describe only them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._files.found import Found, listed

# They are this many times as large as the median variable, and hold this share of the squares.
_TIMES, _SHARE = 10, 0.9
_BLOCK = 2**22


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
