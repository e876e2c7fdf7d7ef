"""Recognise what the user passed as a tensor and a mask, without reading either."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from ..._base import Context, Tensor, Unsupported, active_backend, floating_dtype, to_host
from ..._base.arrays import memory_order
from ..._base.checks import KnownModes
from ..._base.placement import for_passes
from .containers import is_device_array, is_stored, kind_of, mode_names_of, recognised, unwrapped
from .decoded import Decoded, decoded
from .masks import Gaps, checked_mask, mask_index, with_own_mask

MAX_ORDER = 32


@dataclass(frozen=True)
class Source:
    """The user's tensor, with the mask that weighs its entries."""

    values: Any
    mask: Any
    """Its sizes are the tensor's, or 1."""
    context: Context
    """Where passes over the tensor run, and in what type."""
    home: Context
    """The tensor's own backend, type and device, which all that the user gets must have."""
    in_memory: bool
    mode_names: tuple[str, ...] | None = None
    gaps: Gaps | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """For another process, which has no use for the user's device."""
        fields = vars(self) | {"values": self.values.transpose(self.order), "home": self.home.host}
        return _unpickled, (self.order, {name: fields[name] for name in self.__match_args__})

    @property
    def has_mask(self) -> bool:
        return self.mask is not None or self.gaps is not None

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.values.shape)

    @property
    def modes(self) -> KnownModes:
        return self.mode_names or len(self.shape)

    @property
    def order(self) -> tuple[int, ...]:
        return memory_order(self.values)

    @property
    def is_dask(self) -> bool:
        return kind_of(self.values) == "dask"

    def block(self, index: tuple[slice, ...]) -> tuple[Any, Any]:
        mask = None if self.mask is None else self.mask[mask_index(self.mask, index)]
        return self.values[index], mask

    def require_in_memory(self, option: str) -> None:
        if not self.in_memory:
            raise Unsupported(
                f"{option} needs the whole tensor in memory, but this one is a "
                f"{_class_name(self.values)}; drop the option, or load the tensor first."
            )


def _unpickled(order: tuple[int, ...], fields: dict[str, Any]) -> Source:
    """The modes keep their order in memory, on which the rounding depends."""
    values = np.asarray(fields["values"]).transpose(np.argsort(order))
    mask = None if fields["mask"] is None else np.asarray(fields["mask"])
    return replace(Source(**fields), values=values, mask=mask)


def as_source(tensor: Any, mask: Any = None) -> Source:
    """Check a tensor and its mask, and put them where the passes will run."""
    given = recognised(tensor)
    values, names = decoded(given), mode_names_of(given)
    shape, in_memory = tuple(values.shape), not is_stored(values)
    check_shape(shape)
    if not (in_memory or active_backend().has_views):
        raise Unsupported(
            f"The {tl.get_backend()} backend cannot stream a {_class_name(values)}; "
            "call tl.set_backend('numpy'), or load the tensor first."
        )
    home = _context_of(values)
    is_finite = isinstance(mask, str) and mask == "finite"
    is_masked = isinstance(values, Decoded) or np.ma.isMA(getattr(values, "_meta", None))
    gaps = Gaps(is_finite) if is_finite or is_masked else None
    mask = None if mask is None or is_finite else checked_mask(mask, given, shape)
    if isinstance(values, np.ma.MaskedArray):
        values, mask = values.data, with_own_mask(mask, np.ma.getmask(values))
    context = for_passes(home, math.prod(shape))
    values, mask = (_placed(array, context, values) for array in (values, mask))
    context = Context.of(values) if is_device_array(values) else context
    return Source(values, mask, context, home, in_memory, names, gaps)


def _class_name(values: Any) -> str:
    return type(getattr(values, "stored", values)).__name__


def _placed(array: Any, context: Context, values: Any) -> Any:
    """Move a device's array to ``context``. All others are converted as they are read."""
    if not is_device_array(array):
        return array
    own = Context.of(array)
    if context.backend != own.backend:
        # NumPy lacks some of the devices' types.
        return to_host(own.cast(array) if "float" in str(array.dtype) else array)
    return own.backend.for_passes(array, values if is_device_array(values) else array)


def as_tensor(array: Any, what: str) -> Tensor:
    """A small array as a floating-point tensor of the active backend."""
    values = unwrapped(array, what)
    return on_backend(values, _context_of(values))


def on_backend(array: Any, context: Context) -> Tensor:
    """Convert a tensor of the context's backend, or host data, copying only if needed."""
    if isinstance(array, np.ma.MaskedArray):
        # Some readers mask their fill values; those must not pass for data.
        array = np.ma.filled(array.astype(context.dtype, copy=False), np.nan)
    return context.cast(array)


def check_shape(shape: tuple[int, ...]) -> None:
    if not 2 <= len(shape) <= MAX_ORDER:
        raise ValueError(
            f"The tensor has order {len(shape)} (shape {shape}), but the order must be "
            f"between 2 and {MAX_ORDER}; reshape it."
        )
    if any(math.isnan(size) for size in shape):
        raise ValueError(f"The shape {shape} is unknown; call compute_chunk_sizes() on the array.")
    if min(shape) < 1:
        raise ValueError(f"The tensor of shape {shape} is empty; every mode needs an entry.")


def _context_of(values: Any) -> Context:
    """Host data belong to the active backend's default device."""
    if is_device_array(values):
        return Context.of(values)
    backend = active_backend()
    device = backend.default_device()
    return Context.nearest(floating_dtype(values.dtype), backend, device)
