"""Recognise what the user passed as a tensor and a mask, without reading either."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base.arrays import detached, floating_dtype, memory_order, to_host
from .._base.backends import active_backend, require_active_backend
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.placement import for_passes

MAX_ORDER = 32


@dataclass(frozen=True)
class Source:
    """The user's tensor, with the mask that is true where it is observed."""

    values: Any
    mask: Any
    context: Context
    """Where passes over the tensor run, and in what type."""
    home: Context
    """The tensor's own backend, type and device, which all that the user gets must have."""
    in_memory: bool
    mode_names: tuple[str, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.values.shape)

    @property
    def order(self) -> tuple[int, ...]:
        return memory_order(self.values)

    @property
    def is_dask(self) -> bool:
        return _comes_from(self.values, "dask")

    @property
    def chunk(self) -> tuple[int, ...]:
        """The shape of the blocks in which a file stores the tensor."""
        chunks = getattr(self.values, "chunks", None) or (1,) * len(self.shape)
        return tuple(map(min, chunks, self.shape))

    def block(self, index: tuple[slice, ...]) -> tuple[Any, Any]:
        return self.values[index], None if self.mask is None else self.mask[index]

    def require_in_memory(self, option: str) -> None:
        if not self.in_memory:
            raise ValueError(
                f"{option} needs the whole tensor in memory, but this one is a "
                f"{type(self.values).__name__}; drop the option, or load the tensor first."
            )


def as_source(tensor: Any, mask: Any = None) -> Source:
    """Check a tensor and its mask, and put them where the passes will run."""
    names = tuple(map(str, tensor.dims)) if _comes_from(tensor, "xarray") else None
    values = _unwrapped(tensor, "tensor")
    shape = tuple(values.shape)
    check_shape(shape)
    if _is_stored(values) and not active_backend().has_views:
        raise TypeError(
            f"The {tl.get_backend()} backend cannot stream a {type(values).__name__}; "
            "call tl.set_backend('numpy'), or load the tensor first."
        )
    home = _context_of(values)
    if mask is not None:
        mask = _checked_mask(_unwrapped(_aligned(mask, tensor), "mask"), shape)
    if isinstance(values, np.ma.MaskedArray):
        values, mask = values.data, _joined(mask, np.ma.getmask(values))
    in_memory, context = not _is_stored(values), for_passes(home, math.prod(shape))
    values, mask = (_placed(array, context, values) for array in (values, mask))
    context = Context.of(values) if _is_device_array(values) else context
    return Source(values, _broadcast(mask, shape, context), context, home, in_memory, names)


def _placed(array: Any, context: Context, values: Any) -> Any:
    """Move a device's array to ``context``. All others are converted as they are read."""
    if not _is_device_array(array):
        return array
    own = Context.of(array)
    if context.backend != own.backend:
        # NumPy lacks some of the devices' types.
        return to_host(own.cast(array) if "float" in str(array.dtype) else array)
    return own.backend.for_passes(array, values if _is_device_array(values) else array)


def as_tensor(array: Any, what: str) -> Tensor:
    """A small array as a floating-point tensor of the active backend."""
    values = _unwrapped(array, what)
    return on_backend(values, _context_of(values))


def on_backend(array: Any, context: Context) -> Tensor:
    """Convert a tensor of the context's backend, or host data, copying only if needed."""
    if isinstance(array, np.ma.MaskedArray):
        # Some readers mask their fill values; those must not pass for data.
        array = np.ma.filled(array.astype(context.dtype), np.nan)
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


def _comes_from(array: Any, *packages: str) -> bool:
    """Recognise another package's arrays without importing it."""
    return any(
        f"{kind.__module__}.".startswith(f"{package}.")
        for kind in type(array).__mro__
        for package in packages
    )


def _is_device_array(array: Any) -> bool:
    return bool(tl.is_tensor(array)) and tl.get_backend() != "numpy"


def _is_stored(array: Any) -> bool:
    """Whether the entries stay on disk or on a cluster until they are sliced."""
    if not isinstance(array, np.ndarray):
        return not tl.is_tensor(array)
    while array is not None and not isinstance(array, np.memmap):
        array = getattr(array, "base", None)
    return array is not None


def _context_of(values: Any) -> Context:
    """Host data belong to the active backend's default device."""
    if _is_device_array(values):
        return Context.of(values)
    backend = active_backend()
    device = backend.default_device()
    return Context.nearest(floating_dtype(values.dtype), backend, device)


def _unwrapped(array: Any, what: str) -> Any:
    """Strip labels and nesting, down to something with a shape, a dtype and slices."""
    if _comes_from(array, "xarray"):
        array = array.data
    if _comes_from(array, "scipy.sparse", "cupyx", "sparse") or "sparse" in str(
        getattr(array, "layout", "")
    ):
        raise TypeError(
            f"The {what} is sparse ({type(array).__name__}); convert it to a dense array."
        )
    if isinstance(array, CPTensor):
        raise TypeError(f"The {what} is a CPTensor; make it dense with tl.cp_to_tensor.")
    require_active_backend(array, what)
    if _comes_from(array, "pandas"):
        array = _frame_values(array)
    elif isinstance(array, np.matrix) or not all(
        hasattr(array, name) for name in ("shape", "dtype", "__getitem__")
    ):
        array = _nested_values(array, what)
    floating_dtype(array.dtype)
    return detached(array)


def _frame_values(frame: Any) -> np.ndarray:
    values: np.ndarray = frame.to_numpy()
    # Nullable and mixed columns come out as objects.
    return frame.to_numpy(float, na_value=np.nan) if values.dtype == object else values


def _nested_values(nested: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(nested)
    except ValueError as error:
        raise ValueError(f"The {what} is not a rectangular array: {error}") from error


def _aligned(mask: Any, tensor: Any) -> Any:
    """Match the modes of a labelled mask to those of a labelled tensor by name."""
    labelled = _comes_from(mask, "xarray") and _comes_from(tensor, "xarray")
    return mask.transpose(*tensor.dims) if labelled and set(mask.dims) == set(tensor.dims) else mask


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(0)
    found = tuple(mask.shape)
    if len(found) != len(shape) or any(
        n not in (1, size) for n, size in zip(found, shape, strict=True)
    ):
        raise ValueError(
            f"The mask has shape {found}, but the tensor has shape {shape}; each of the mask's "
            "sizes must be the tensor's, or 1."
        )
    return mask


def _broadcast(mask: Any, shape: tuple[int, ...], context: Context) -> Any:
    if mask is None or tuple(mask.shape) == shape:
        return mask
    if not _is_device_array(mask):
        return np.broadcast_to(mask, shape)
    with context.activated():
        mask = context.real.cast(mask)
        return mask + tl.zeros(shape, **tl.context(mask))


def _joined(mask: Any, hidden: Any) -> Any:
    """Hide what either ``mask`` or a masked array's own mask hides."""
    if not np.any(hidden):
        return mask
    if mask is None:
        return ~hidden
    return (to_host(mask) if _is_device_array(mask) else np.asarray(mask)) * ~hidden
