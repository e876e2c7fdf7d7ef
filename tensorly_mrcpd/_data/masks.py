"""Which entries are observed, and with what weight: a mask, and the tensor's own gaps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.modes import Modes
from .containers import comes_from, is_device_array, unwrapped

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")


class Gaps(NamedTuple):
    """How the tensor's own entries mark gaps, besides being masked in a masked array."""

    if_not_finite: bool
    fill_values: tuple[Any, ...] = ()

    def seen(self, block: Any, values: Tensor, context: Context) -> Tensor:
        """Where a block is observed. ``values`` is the block in ``context``."""
        hidden = np.ma.getmask(block) if isinstance(block, np.ma.MaskedArray) else False
        for fill in self.fill_values:
            hidden = hidden | (np.asarray(block) == fill)
        if not self.if_not_finite:
            return context.real.cast(~np.broadcast_to(hidden, block.shape)) != 0
        seen = tl.abs(values) < math.inf
        return seen & (context.real.cast(hidden) == 0) if np.any(hidden) else seen


def gaps_of(tensor: Any, values: Any, if_not_finite: bool) -> Gaps | None:
    """``tensor`` is the user's, and ``values`` what it unwraps to."""
    if if_not_finite:
        attributes = getattr(tensor, "attrs", {}) if not comes_from(tensor, "netCDF4") else {}
        fills = [np.ravel(attributes[name]) for name in _FILL_ATTRIBUTES if name in attributes]
        numbers = (fill for some in fills if some.dtype.kind in "iuf" for fill in some)
        return Gaps(
            True,
            tuple(np.array(fill).astype(values.dtype) for fill in numbers if np.isfinite(fill)),
        )
    is_masked = isinstance(getattr(values, "_meta", None), np.ma.MaskedArray)
    return Gaps(False) if is_masked or comes_from(values, "netCDF4") else None


def checked_mask(mask: Any, tensor: Any, shape: Modes) -> Any:
    """A mask with all the tensor's modes, each of the tensor's size or of size one."""
    if isinstance(mask, str):
        raise ValueError(f"mask must be an array or 'finite', but got {mask!r}.")
    mask = unwrapped(_aligned(mask, tensor), "mask")
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(0)
    found = tuple(mask.shape)
    padded = (1,) * (len(shape) - len(found)) + found
    if len(found) > len(shape) or any(
        n not in (1, size) for n, size in zip(padded, shape, strict=False)
    ):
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
    return tuple(
        cut if size > 1 else slice(0, 1) for cut, size in zip(index, mask.shape, strict=True)
    )


def with_own_mask(mask: Any, hidden: Any) -> Any:
    """Hide what either ``mask`` or a masked array's own mask hides."""
    if not np.any(hidden):
        return mask
    if mask is None:
        return ~hidden
    return (to_host(mask) if is_device_array(mask) else np.asarray(mask)) * ~hidden


def _aligned(mask: Any, tensor: Any) -> Any:
    """Match a labelled mask to a labelled tensor: its modes by name, its entries by coordinate."""
    if (
        comes_from(mask, "pandas")
        and comes_from(tensor, "pandas")
        and mask.ndim == tensor.ndim == 2
    ):
        return mask.iloc[tuple(map(_positions, mask.axes, tensor.axes, ("index", "columns")))]
    is_labelled = all(comes_from(x, "xarray") and hasattr(x, "shape") for x in (mask, tensor))
    if not is_labelled or not set(mask.dims) <= set(tensor.dims):
        return mask
    own, wanted = (getattr(x, "indexes", {}) for x in (mask, tensor))
    shared = (name for name in mask.dims if name in own and name in wanted)
    mask = mask.isel({name: _positions(own[name], wanted[name], name) for name in shared})
    if absent := [name for name in tensor.dims if name not in mask.dims]:
        mask = mask.expand_dims(absent)
    return mask.transpose(*tensor.dims)


def _positions(own: Any, wanted: Any, name: str) -> slice | np.ndarray:
    """Where each of the tensor's labels lies among the mask's."""
    if own.equals(wanted):
        return slice(None)
    if not own.is_unique:
        raise ValueError(
            f"The mask's coordinates along {name!r} repeat and differ from the tensor's, so they "
            "cannot be matched; give both the same coordinates."
        )
    positions: np.ndarray = own.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"The mask lacks the coordinate {wanted[positions < 0].tolist()[0]!r} along {name!r}; "
            "give it all of the tensor's, or pass mask.values to match by position."
        )
    return positions
