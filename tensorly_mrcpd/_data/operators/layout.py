"""The sizes and the unfolding to compute with. They follow from shape and rank alone."""

import math
from collections.abc import Sequence

from ..._base import SMALL_TENSOR, Groups, Modes, Sides, group_sizes
from ..inputs.source import Source

_OVERSAMPLING = 6
_USUAL_RANK = 32
# BLAS kernels work on this many rows at a time, so rounding a width up to it is free.
_KERNEL_ROWS = 4
# Up to this many entries, a doubled sketch is no burden on memory.
_ALWAYS_WIDENED = 2**23
# A compressed tensor may be multiplied out if it has this few entries, or this small a share.
_SMALL_CORE = 2**20
_SMALL_SHARE = 1 / 16


def is_small(shape: Sequence[int]) -> bool:
    """Whether a sweep over the tensor costs little more than one over its compression."""
    return math.prod(shape) < SMALL_TENSOR


def is_small_work(source: Source, rank: int) -> bool:
    """Whether a fit's products are too small to gain from the threads of BLAS."""
    limit = SMALL_TENSOR * (1 + source.has_mask)
    return math.prod(source.shape) * max(rank / _USUAL_RANK, 1) < limit


def sketch_width(rank: int) -> int:
    """How many singular directions of the unfolding to keep."""
    return min(2 * rank + 4, _KERNEL_ROWS * math.ceil((rank + _OVERSAMPLING) / _KERNEL_ROWS))


def can_widen(short_size: int, n_entries: int, width: int) -> bool:
    """Whether a sketch has directions left to gain, and is small enough to double."""
    return width < short_size and (n_entries <= _ALWAYS_WIDENED or 16 * width <= short_size)


def compressed_shape(shape: Sequence[int], rank: int) -> Modes:
    """Shrink the long modes; none needs more directions than the others can span."""
    n_entries = math.prod(shape)
    return tuple(min(size, 2 * rank + 4, n_entries // size) for size in shape)


def can_regroup(shape: Sequence[int], rank: int) -> bool:
    """Whether the compressed tensor is small enough to be folded in any way."""
    limit = max(_SMALL_CORE, math.prod(shape) * _SMALL_SHARE)
    return math.prod(compressed_shape(shape, rank)) <= limit


def choose_sides(shape: Modes, order: Modes, rank: int, groups: Groups | None = None) -> Sides:
    """Split the modes for an unfolding that is near square, and a view if that will do.

    ``order`` lists the modes as they lie in memory.
    """

    def short_size(sides: Sides) -> int:
        return min(group_sizes(shape, sides))

    if groups is not None and not can_regroup(shape, rank):
        return max((split_off(order, group) for group in groups), key=short_size)
    view, even = squarest(shape, order), even_sides(shape, order)
    too_thin = short_size(view) < min(4 * sketch_width(rank), short_size(even) / 2)
    return even if too_thin else view


def squarest(shape: Sequence[int], order: Modes) -> Sides:
    """Of the unfoldings that keep the modes in this order."""
    cuts = ((order[:cut], order[cut:]) for cut in range(1, len(order)))
    return max(cuts, key=lambda sides: min(group_sizes(shape, sides)))


def even_sides(shape: Sequence[int], order: Modes) -> Sides:
    """Deal out the modes, longest first, each to the side that is smaller so far."""
    dealt: tuple[list[int], list[int]] = ([], [])
    for mode in sorted(order, key=lambda mode: -shape[mode]):
        smaller = min(dealt, key=lambda side: (math.prod(shape[m] for m in side), len(side)))
        smaller.append(mode)
    return split_off(order, dealt[0])


def split_off(order: Modes, chosen: Sequence[int]) -> Sides:
    """``chosen`` against the rest, with the fastest mode in memory among the columns."""
    inside = tuple(mode for mode in order if mode in chosen)
    outside = tuple(mode for mode in order if mode not in chosen)
    return (outside, inside) if order[-1] in chosen else (inside, outside)
