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
from .containers import comes_from, is_device_array, is_xarray, unwrapped
from .decoded import Decoded, loaded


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


def gaps_of(values: Any, if_not_finite: bool) -> Gaps | None:
    is_masked = isinstance(values, Decoded) or np.ma.isMA(getattr(values, "_meta", None))
    return Gaps(if_not_finite) if if_not_finite or is_masked else None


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
    return mask_on_host(mask) * ~hidden


def mask_on_host(mask: Any) -> np.ndarray:
    return to_host(mask) if is_device_array(mask) else np.ma.filled(loaded(mask), 0)


def _aligned(mask: Any, tensor: Any) -> Any:
    """Match a labelled mask to a labelled tensor: its modes by name, its entries by coordinate."""
    if (
        comes_from(mask, "pandas")
        and comes_from(tensor, "pandas")
        and mask.ndim == tensor.ndim == 2
    ):
        return mask.iloc[tuple(map(_positions, mask.axes, tensor.axes, ("index", "columns")))]
    if not (is_xarray(mask) and is_xarray(tensor)) or len(set(tensor.dims)) < tensor.ndim:
        return mask
    mask = _with_known_dims(mask, tensor)
    pairs = {name: _shared_labels(mask, tensor, name) for name in mask.dims}
    mask = mask.isel({name: _positions(*pair, name) for name, pair in pairs.items() if pair})
    mask = getattr(mask, "variable", mask)
    return mask.transpose(*tensor.dims) if mask.ndim == tensor.ndim else mask.set_dims(tensor.dims)


def _shared_labels(mask: Any, tensor: Any, name: str) -> tuple[Any, Any] | None:
    """The two indexes of a dimension, or failing those, the other coordinates that both have."""
    if all(name in getattr(x, "indexes", {}) for x in (mask, tensor)):
        return mask.indexes[name], tensor.indexes[name]
    own, wanted = (
        {
            key: one.to_numpy()
            for key, one in getattr(x, "coords", {}).items()
            if one.dims == (name,)
        }
        for x in (mask, tensor)
    )
    if not (shared := [key for key in wanted if key in own]):
        return None
    import pandas

    first, second = (
        pandas.MultiIndex.from_arrays([one[k] for k in shared]) for one in (own, wanted)
    )
    return first, second


def _with_known_dims(mask: Any, tensor: Any) -> Any:
    """Dimensions that the tensor lacks are taken by position, counted from the last."""
    places = dict(zip(mask.dims[::-1], tensor.dims[::-1], strict=False))
    renamed = {own: name for own, name in places.items() if own not in tensor.dims}
    if mask.ndim > tensor.ndim or set(renamed.values()) & set(mask.dims):
        raise ValueError(
            f"The mask has the dimensions {mask.dims}, which cannot be matched to the tensor's "
            f"{tensor.dims}; rename them, or pass mask.values to match by position."
        )
    return mask.rename(renamed) if renamed else mask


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
