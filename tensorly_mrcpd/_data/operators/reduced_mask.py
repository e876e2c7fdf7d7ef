"""A mask with size one in each mode along which it is constant, as where scatter is cut.

Users pass such masks at full size, so only the values tell.
"""

import math

import numpy as np
import tensorly as tl

from ..._base import Context, Tensor, to_host
from ..._base.modes import flattened
from .tiles import KeptTile, Tiles
from .unfolding import Dense

# It is kept in double precision, which a tensor that is read in tiles may not afford.
_MAX_ENTRIES = 2**22


def reduced_mask(tiles: Tiles, context: Context) -> Dense | None:
    """None unless the weights are in memory, and constant along some mode."""
    source, sides, origin = tiles.source, tiles.reader.sides, tiles.source.context
    if isinstance(tiles, KeptTile):
        stored = flattened(sides)
        observed: Tensor = tiles.tile.observed
        with origin.activated():
            folded = _reduced(observed.reshape([source.shape[mode] for mode in stored]))
            weights = tl.transpose(folded, np.argsort(stored).tolist())
    elif source.gaps is None and type(source.mask) is np.ndarray:
        weights, origin = _reduced(source.mask), origin.host
    else:
        return None
    if math.prod(weights.shape) > min(math.prod(source.shape) // 2, _MAX_ENTRIES):
        return None
    with context.activated():
        return Dense.of(context.fetch(weights, origin), sides)


def _reduced(mask: Tensor) -> Tensor:
    for mode, size in enumerate(mask.shape):
        before = (slice(None),) * mode
        first = mask[(*before, slice(1))]
        # The second slice alone refutes most masks.
        others = (mask[(*before, slice(1, end))] for end in (2, size))
        if size > 1 and not any(_differ(first, some) for some in others):
            mask = first
    return mask


def _differ(first: Tensor, second: Tensor) -> bool:
    differs = first != second
    return bool(differs.any() if type(differs) is np.ndarray else to_host(tl.sum(differs)))
