"""Small operations on an array of the host or of the active backend, which ``tl.*`` lacks."""

import functools
from typing import Any

import numpy as np
import tensorly as tl

from .backends import active_backend, backend_of
from .backends.interface import Tensor


@functools.cache
def _name(dtype: Any) -> str:
    return str(getattr(dtype, "name", dtype)).removeprefix("torch.")


@functools.cache
def floating_dtype(dtype: Any) -> np.dtype[Any]:
    """The type to compute in for data of any backend's ``dtype``."""
    name = _name(dtype)
    if name.startswith("complex"):
        return np.dtype(np.complex64 if name in ("complex32", "complex64") else np.complex128)
    if name in ("float16", "bfloat16", "float32"):
        return np.dtype(np.float32)
    if name.startswith(("float", "int", "uint", "bool")):
        return np.dtype(np.float64)
    raise TypeError(f"Expected an array of numbers, but its dtype is {name}; convert it to float.")


def is_complex(tensor: Tensor) -> bool:
    return _name(tensor.dtype).startswith("complex")


def real_or_modulus(values: np.ndarray) -> np.ndarray:
    """How loadings are shown: real ones with their signs, and complex ones by their size."""
    return np.abs(values) if np.iscomplexobj(values) else values


def positive_part(tensor: Tensor) -> Tensor:
    """``tl.clip(tensor, 0, None)``, whose overhead on NumPy would dominate a small update."""
    return np.maximum(tensor, 0) if type(tensor) is np.ndarray else tl.clip(tensor, 0, None)


def to_host(tensor: Tensor) -> np.ndarray:
    """On a device, this waits for all the work so far."""
    return tensor if type(tensor) is np.ndarray else backend_of(tensor).download(tensor)


def in_double(tensor: Tensor) -> np.ndarray:
    """On the host, which has double precision even where a device has none."""
    host = to_host(tensor)
    return np.asarray(host, np.promote_types(host.dtype, np.float64))


def squared_norm(matrix: Tensor) -> float:
    """Summing by rows keeps single precision accurate over millions of entries."""
    return float(to_host(backend_of(matrix).row_squares(matrix)).sum(dtype=np.float64))


def tracks_gradient(tensor: Any) -> bool:
    return active_backend().has_tangent(tensor)


def detached(tensor: Tensor) -> Tensor:
    return tensor.detach() if hasattr(tensor, "requires_grad") else tensor


def replaced(tensor: Tensor, index: Any, values: Tensor) -> Tensor:
    """``tl.index_update``, which works in place, unless a gradient needs the old values."""
    if type(tensor) is np.ndarray:
        # Dispatch would take longer than a small update.
        tensor[index] = values
        return tensor
    return tl.index_update(tl.copy(tensor) if tracks_gradient(values) else tensor, index, values)


def memory_order(array: Any) -> tuple[int, ...]:
    """The modes from the slowest-varying in memory to the fastest."""
    strides = array.stride() if hasattr(array, "stride") else getattr(array, "strides", None)
    modes = range(len(array.shape))
    return tuple(modes if strides is None else sorted(modes, key=lambda mode: -abs(strides[mode])))
