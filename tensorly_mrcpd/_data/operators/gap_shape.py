"""Whether gaps come as scattered entries, or as whole fibres and slabs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import to_host
from ..._base.modes import Modes, against_rest
from .streamed import Streamed

# The fibres along a mode are not counted if there are more than this.
_MAX_FIBRES = 2**24
# A tenth of fewer blocks is too few to judge a model by.
_MIN_BLOCKS = 50
N_FOLDS = 10


Slices: TypeAlias = Sequence[np.ndarray]
"""For each mode, a flag for each slice. If empty, none is flagged."""


class GapShape(NamedTuple):
    modes: Modes = ()
    """Those along which a *block* is whole: one for a fibre, more for a slab."""
    share: float = 0.0
    """Of the hidden entries, those in blocks of which nothing is observed."""
    n_seen: float = math.inf
    """The blocks of which something is."""
    thin: Slices = ()
    """Those with so few blocks that they might need any one of them for their own loadings."""


def gap_shape(data: Streamed) -> GapShape:
    """The blocks that account for most gaps. Empty slices do not count: no model predicts them."""
    order, n_entries = len(data.shape), math.prod(data.shape)
    if data.observed_share == 1 or order < 3:
        return GapShape()
    kept = [np.flatnonzero(weights) for weights in data.slice_weights]
    sizes = list(map(len, kept))
    n_hidden = math.prod(sizes) - round(data.observed_share * n_entries)

    def shape_of(seen: np.ndarray) -> GapShape:
        modes = tuple(mode for mode in range(order) if seen.shape[mode] < sizes[mode])
        # A slice of a few blocks, as is a sample of a few visits, has no tenth of them to spare.
        is_usable = (
            n_hidden and seen.size >= N_FOLDS * max(seen.shape) and seen.sum() >= _MIN_BLOCKS
        )
        share = (1 - seen.mean()) * math.prod(sizes) / n_hidden if is_usable else 0.0
        return GapShape(modes, min(float(share), 1.0), int(seen.sum()))

    def most_telling(blocks: list[np.ndarray]) -> np.ndarray:
        return max(blocks, key=lambda seen: shape_of(seen).share)

    countable = [m for m in range(order) if sizes[m] > 1 and n_entries <= _MAX_FIBRES * sizes[m]]
    if not countable:
        return GapShape()
    seen = most_telling([_seen_fibres(data, mode, kept) for mode in countable])
    while wider := [seen.max(m, keepdims=True) for m in range(order) if seen.shape[m] > 1]:
        if shape_of(most_telling(wider)).share <= shape_of(seen).share / 2:
            break
        seen = most_telling(wider)
    return shape_of(seen)._replace(thin=list(_thin_slices(seen, kept, data.shape)))


def _thin_slices(seen: np.ndarray, kept: list[np.ndarray], shape: Modes) -> Iterator[np.ndarray]:
    for mode, size in enumerate(shape):
        flags = np.zeros(size, bool)
        counts = np.moveaxis(seen, mode, 0).reshape((seen.shape[mode], -1)).sum(axis=1)
        flags[kept[mode]] = 2 * counts < N_FOLDS
        yield flags


def nearly_empty_slices(data: Streamed) -> Slices:
    """Those with far fewer entries than is usual, and too few for a tenth to be one."""
    weights = data.slice_weights if data.observed_share < 1 else ()
    enough = N_FOLDS * data.mean_weight / data.observed_share
    return [one < min(enough, one.mean() / 2) for one in weights]


def _seen_fibres(data: Streamed, mode: int, kept: list[np.ndarray]) -> np.ndarray:
    """Whether anything is observed of each fibre along a mode, which keeps a size of one."""
    ones = data.context.cast(np.ones((1, data.shape[mode])))
    weights = data.refolded(against_rest((mode,), len(kept))).contract_mask(0, ones)
    seen = to_host(weights).real.reshape([1 if m == mode else n for m, n in enumerate(data.shape)])
    return np.asarray(seen[np.ix_(*([0] if m == mode else at for m, at in enumerate(kept)))] > 0)
