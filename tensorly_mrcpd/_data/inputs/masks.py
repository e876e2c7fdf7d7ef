"""Which entries are observed, and with what weight: a mask, and the tensor's own gaps."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ..._base import Context, Modes, Tensor, to_host
from .containers import is_device_array, recognised, unwrapped
from .decoded import decoded, loaded
from .matching import WHOLE, Axis, Cut, Wording, axes_of, like_the_items, positions, rearranged

_WORDING = Wording(
    "the mask",
    "The mask lacks the coordinate {label!r} along {name!r}; give it all of the tensor's, or pass "
    "mask.values to match by position.",
)


class Gaps(NamedTuple):
    """How the tensor's own entries mark gaps, besides being masked in a masked array."""

    if_not_finite: bool

    def seen(self, block: Any, values: Tensor, context: Context) -> Tensor:
        """Where a block is observed. ``values`` is the block in ``context``."""
        hidden = np.ma.getmask(block) if isinstance(block, np.ma.MaskedArray) else False
        if not self.if_not_finite:
            return context.real.cast(~np.broadcast_to(hidden, block.shape)) != 0
        seen = tl.abs(values) < math.inf
        return seen & (context.real.cast(hidden) == 0) if np.any(hidden) else seen


def checked_mask(mask: Any, tensor: Any, shape: Modes) -> Any:
    """A mask with all the tensor's modes, each of the tensor's size or of size one."""
    if isinstance(mask, str):
        raise ValueError(f"mask must be an array or 'finite', but got {mask!r}.")
    mask = unwrapped(_aligned(mask, tensor), "mask")
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(0)
    found = tuple(mask.shape)
    padded = (1,) * (len(shape) - len(found)) + found
    sizes = zip(padded, shape, strict=False)
    if len(found) > len(shape) or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"The mask has shape {found}, but the tensor has shape {shape}; counted from the "
            "last, each of the mask's sizes must be the tensor's, or 1."
        )
    if padded != found:
        mask = (mask if hasattr(mask, "reshape") else np.asarray(mask[...])).reshape(padded)
    if isinstance(mask, np.ndarray):
        # A mask that the user has broadcast shrinks back to the entries that it has.
        mask = mask[tuple(slice(None) if stride else slice(1) for stride in mask.strides)]
    return mask


def mask_index(mask: Any, index: tuple[slice, ...]) -> tuple[slice, ...]:
    """The part of a mask that broadcasts to the block at ``index``."""
    return tuple(cut if n > 1 else slice(0, 1) for cut, n in zip(index, mask.shape, strict=True))


def with_own_mask(mask: Any, hidden: Any) -> Any:
    """Hide what either ``mask`` or a masked array's own mask hides."""
    if not np.any(hidden):
        return mask
    return ~hidden if mask is None else mask_on_host(mask) * ~hidden


def mask_on_host(mask: Any) -> np.ndarray:
    return to_host(mask) if is_device_array(mask) else np.ma.filled(loaded(mask), 0)


def _aligned(mask: Any, tensor: Any) -> Any:
    """Match a labelled mask to a labelled tensor: its modes by name, its entries by label."""
    own, given = axes_of(mask), recognised(tensor)
    if not own:
        return like_the_items(mask, given.array) if given.kind == "list" else mask
    wanted = axes_of(given)
    mask = decoded(mask) if isinstance(mask, list | tuple) else mask
    names = [axis.name for axis in wanted or () if axis.name is not None]
    if not wanted or len(set(names)) < len(names):
        return mask
    modes = _modes_of(own, wanted)
    cuts = [_cut(axis, wanted[mode]) for axis, mode in zip(own, modes, strict=True)]
    return rearranged(mask, modes, cuts, len(wanted))


def _cut(own: Axis, wanted: Axis) -> Cut:
    """Coordinates that only one of two xarrays has say nothing of their order."""
    are_indexed = own.name in own.labels and wanted.name in wanted.labels
    if are_indexed or own.is_casual or wanted.is_casual or own.labels.keys() & wanted.labels:
        return positions(own, wanted, _WORDING, one_to_one=False)
    return WHOLE


def _modes_of(own: list[Axis], wanted: list[Axis]) -> list[int]:
    """Dimensions that the tensor lacks are taken by position, counted from the last."""
    known = {axis.name: mode for mode, axis in enumerate(wanted) if axis.name is not None}
    modes = [known.get(one.name or "", at) for at, one in enumerate(own, len(wanted) - len(own))]
    if len(own) > len(wanted) or len(set(modes)) < len(modes):
        found, expected = (tuple(axis.name for axis in axes) for axes in (own, wanted))
        raise ValueError(
            f"The mask has the dimensions {found}, which cannot be matched to the tensor's "
            f"{expected}; rename them, or pass mask.values to match by position."
        )
    return modes
