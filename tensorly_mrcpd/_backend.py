"""All that ``tl.*`` lacks. No other module asks which backend is active."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import tensorly as tl

from . import _numpy_kernels

Tensor: TypeAlias = Any
"""An array of the active backend. The backends share no static type."""

_P = ParamSpec("_P")
_T = TypeVar("_T")

_BACKEND_OF_PACKAGE = {"torch": "pytorch", "jax": "jax", "jaxlib": "jax", "cupy": "cupy"}
_UNSUPPORTED_BACKENDS = ("tensorflow", "paddle", "numpy.sparse")
# Up to this size, NumPy inverts several times faster than PyTorch, and starts no threads.
_SMALL_MATRIX = 64


@dataclass(frozen=True)
class Context:
    """A floating-point type and a device: ``tl.context``, made whole on every backend."""

    dtype: np.dtype[Any]
    device: Any = None

    @classmethod
    def of(cls, tensor: Tensor) -> Context:
        """The context in which to compute with a tensor of the active backend."""
        return cls(floating_dtype(tensor.dtype), _device(tensor))

    @functools.cached_property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @functools.cached_property
    def real(self) -> Context:
        return Context(np.finfo(self.dtype).dtype, self.device)

    @property
    def double(self) -> Context:
        """The same in double precision, where the device has it."""
        if not _has_double_precision(self.device):
            return self
        return Context(np.promote_types(self.dtype, np.float64), self.device)

    def from_host(self, values: Any) -> Tensor:
        """Put host data on the device. The result may share memory with ``values``."""
        host = np.asarray(values, dtype=self.dtype)
        if tl.get_backend() == "numpy":
            return host
        if tl.get_backend() == "jax":
            import jax

            return jax.device_put(host, self.device)
        if tl.get_backend() == "pytorch":
            import torch

            # PyTorch shares only writable memory, and takes no negative strides.
            can_share = host.flags.carray and min(host.strides, default=0) >= 0
            return torch.from_numpy(host if can_share else host.copy()).to(self.device)
        return tl.tensor(host, dtype=self._backend_dtype)

    def cast(self, tensor: Tensor) -> Tensor:
        """Bring a backend tensor to this type and device, copying only if needed."""
        if tl.get_backend() == "numpy":
            return tensor.astype(self.dtype, copy=False)
        dtype = self._backend_dtype
        if tl.get_backend() == "pytorch":
            return tensor.to(self.device, dtype)
        if tl.get_backend() == "jax" and _device(tensor) != self.device:
            import jax

            tensor = jax.device_put(tensor, self.device)
        return tensor if tensor.dtype == dtype else tl.tensor(tensor, dtype=dtype)

    def zeros(self, shape: Sequence[int]) -> Tensor:
        return self.from_host(np.zeros(shape, self.dtype))

    def normal(self, rng: np.random.Generator, shape: Sequence[int]) -> Tensor:
        """Standard normal draws, made on the host so that all backends see the same."""
        draws = rng.standard_normal(shape)
        return self.from_host(draws + 1j * rng.standard_normal(shape) if self.is_complex else draws)

    def activated(self) -> contextlib.AbstractContextManager[Any]:
        """Make this the current device: CuPy allocates there, whatever the operands."""
        if tl.get_backend() == "cupy" and self.device is not None:
            return self.device  # type: ignore[no-any-return]
        return contextlib.nullcontext()

    @property
    def _backend_dtype(self) -> Any:
        return getattr(tl.backend, _name(self.dtype))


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


def _device(tensor: Tensor) -> Any:
    if tl.get_backend() == "jax":
        devices = tensor.devices()
        return next(iter(devices)) if len(devices) == 1 else None
    return tensor.device if tl.get_backend() in ("pytorch", "cupy") else None


def _has_double_precision(device: Any) -> bool:
    if tl.get_backend() == "jax":
        import jax

        return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
    return getattr(device, "type", None) != "mps"


def require_active_backend(array: Any, what: str) -> None:
    """Refuse an array that only another backend can compute with."""
    active = tl.get_backend()
    if active in _UNSUPPORTED_BACKENDS:
        raise TypeError(
            f"The {active} backend is not supported; call tl.set_backend with "
            "'numpy', 'pytorch', 'jax' or 'cupy'."
        )
    packages = [kind.__module__.partition(".")[0] for kind in type(array).__mro__]
    owner = next(
        (_BACKEND_OF_PACKAGE[name] for name in packages if name in _BACKEND_OF_PACKAGE), None
    )
    if owner is None and "dask" in packages:
        owner = "numpy"
    if owner not in (None, active):
        raise TypeError(
            f"The {what} needs the {owner} backend, but {active} is active; "
            f"call tl.set_backend({owner!r}) first."
        )


@functools.cache
def _is_complex(dtype: Any) -> bool:
    return _name(dtype).startswith("complex")


def is_complex(tensor: Tensor) -> bool:
    return _is_complex(tensor.dtype)


def conj(tensor: Tensor) -> Tensor:
    """``tl.conj`` without its copy of real arrays."""
    return tensor.conj()


def real(tensor: Tensor) -> Tensor:
    return tensor.real if _is_complex(tensor.dtype) else tensor


def positive_part(tensor: Tensor) -> Tensor:
    """``tl.clip(tensor, 0, None)``, whose overhead on NumPy would dominate a small update."""
    return np.maximum(tensor, 0) if tl.get_backend() == "numpy" else tl.clip(tensor, 0, None)


def inverse(matrices: Tensor) -> Tensor:
    """Invert a stack of small matrices, which must not be singular."""
    if type(matrices) is np.ndarray:
        return _numpy_kernels.inverse(matrices)
    if tl.get_backend() == "pytorch":
        return _torch_inverse(matrices)
    identity = tl.eye(matrices.shape[-1], **tl.context(matrices))
    return tl.solve(matrices, identity + tl.zeros_like(matrices))


def _torch_inverse(matrices: Tensor) -> Tensor:
    import torch

    if matrices.is_cpu and matrices.shape[-1] <= _SMALL_MATRIX and not matrices.requires_grad:
        return torch.from_numpy(_numpy_kernels.inverse(matrices.resolve_conj().numpy()))
    return torch.linalg.inv_ex(matrices).inverse


def quick_orthonormal(rows: Tensor) -> Tensor | None:
    """Orthonormal rows with the same span, where there is a quicker way to them than ``tl.qr``."""
    is_long = type(rows) is np.ndarray and rows.shape[1] >= max(4 * rows.shape[0], 128)
    return _numpy_kernels.orthonormal_by_cholesky(rows) if is_long else None


def to_host(tensor: Tensor) -> np.ndarray:
    """Fetch a scalar or a rank-sized array."""
    if type(tensor) is np.ndarray:
        return tensor
    if tl.get_backend() == "pytorch":
        tensor = tensor.resolve_conj()
    return np.asarray(tl.to_numpy(tensor))


def tracks_gradient(tensor: Any) -> bool:
    return bool(getattr(tensor, "requires_grad", False))


def without_autograd() -> contextlib.AbstractContextManager[Any]:
    """Spare PyTorch its bookkeeping. Afterwards, the tensors made here can only be read."""
    if tl.get_backend() != "pytorch":
        return contextlib.nullcontext()
    import torch

    mode: contextlib.AbstractContextManager[Any] = torch.inference_mode()
    return mode


def detached(tensor: Tensor) -> Tensor:
    return tensor.detach() if tracks_gradient(tensor) else tensor


def owned(tensor: Tensor) -> Tensor:
    """A C-contiguous tensor that no change to another can affect."""
    if tl.get_backend() == "jax":
        return tensor
    return tl.copy(tensor.reshape((-1,))).reshape(tensor.shape)


def replaced(tensor: Tensor, index: Any, values: Tensor) -> Tensor:
    """``tl.index_update``, which works in place, unless a gradient needs the old values."""
    return tl.index_update(tl.copy(tensor) if tracks_gradient(values) else tensor, index, values)


def memory_order(array: Any) -> tuple[int, ...]:
    """The modes from the slowest-varying in memory to the fastest."""
    strides = array.stride() if hasattr(array, "stride") else getattr(array, "strides", None)
    modes = range(len(array.shape))
    return tuple(modes if strides is None else sorted(modes, key=lambda mode: -abs(strides[mode])))


def slices_are_views() -> bool:
    return bool(tl.get_backend() != "jax")


def shapes_are_compiled() -> bool:
    return bool(tl.get_backend() == "jax")


def squared_norm(matrix: Tensor) -> float:
    """The sum of squares, with no temporary of the matrix's size.

    Summing by rows keeps single precision accurate over millions of entries.
    """
    if tl.get_backend() == "numpy":
        return _numpy_kernels.squared_norm(matrix)
    if tl.get_backend() == "pytorch":
        rows = tl.norm(detached(matrix), 2, axis=1) ** 2
    else:
        rows = _row_squares(matrix)
    return float(to_host(tl.sum(Context.of(rows).double.cast(rows))))


def fused(*static: str) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Compile a pure function on JAX, where each eager operation copies and compiles.

    ``static`` names the arguments that are not arrays; they must be hashable.
    """

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        @functools.cache
        def compiled() -> Callable[_P, _T]:
            import jax

            jitted: Callable[_P, _T] = jax.jit(function, static_argnames=static)
            return jitted

        @functools.wraps(function)
        def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            return (compiled() if tl.get_backend() == "jax" else function)(*args, **kwargs)

        return call

    return decorate


@fused()
def _row_squares(matrix: Tensor) -> Tensor:
    return tl.sum(real(conj(matrix) * matrix), axis=1)


def singular_matrix_errors() -> tuple[type[Exception], ...]:
    """What ``tl.solve`` may raise on a singular matrix; JAX and CuPy return NaN instead."""
    if tl.get_backend() == "pytorch":
        import torch

        return (torch.linalg.LinAlgError,)
    return (np.linalg.LinAlgError,)
