"""What the package needs of a backend beyond ``tl.*``, with defaults that suit most."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np
import tensorly as tl

Tensor: TypeAlias = Any
"""An array of any backend. The backends share no static type."""


@dataclass(frozen=True)
class Backend:
    """Its methods need not have ``dispatch`` active, unless they say so."""

    dispatch: Any = field(compare=False)
    """TensorLy's own backend object."""

    has_views: ClassVar[bool] = True
    """Whether slicing and reshaping share memory."""

    def device_of(self, tensor: Tensor) -> Any:
        return None

    def default_device(self) -> Any:
        return self.device_of(self.dispatch.tensor(np.zeros(1, np.float32)))

    def device_named(self, name: str) -> Any:
        """By the library's own name, such as "cuda:1". It may fail here, or when it is used."""
        if name != "cpu":
            raise ValueError("it has only the cpu; for a GPU, give --backend pytorch, jax or cupy")

    def description(self, device: Any) -> str:
        """Of the library and the device, for a bug report."""
        return f"NumPy {np.__version__} on the CPU"

    def shares_host_memory(self, device: Any) -> bool:
        """Whether NumPy can compute on the device's arrays where they lie."""
        return False

    def has_double_precision(self, device: Any) -> bool:
        return True

    def computing_on(self, device: Any) -> contextlib.AbstractContextManager[Any]:
        """The library's own settings for work on a device."""
        return contextlib.nullcontext()

    def upload(self, host: np.ndarray, device: Any) -> Tensor:
        """The result may share memory with ``host``."""
        with self.computing_on(device):
            return self.dispatch.tensor(host, dtype=self._native(host.dtype))

    def download(self, tensor: Tensor) -> np.ndarray:
        """The result may share memory with ``tensor``."""
        return np.asarray(self.dispatch.to_numpy(tensor))

    def converted(self, tensor: Tensor, dtype: np.dtype[Any], device: Any) -> Tensor:
        """Change type and device, copying only if needed."""
        if tensor.dtype == self._native(dtype) and self.device_of(tensor) == device:
            return tensor
        with self.computing_on(device):
            return self.dispatch.tensor(tensor, dtype=self._native(dtype))

    def for_passes(self, tensor: Tensor, like: Tensor) -> Tensor:
        """The user's tensor or mask, laid out for products with the tensor ``like``."""
        return tensor

    def owned(self, tensor: Tensor) -> Tensor:
        """A C-contiguous tensor that no change to another can affect."""
        return self.dispatch.copy(tensor.reshape((-1,))).reshape(tensor.shape)

    def compiled(self, function: Callable[..., Any], static: Sequence[str]) -> Callable[..., Any]:
        """A pure function as one operation, where that is possible."""
        return function

    def factorized(self, routine: Callable[..., Any], matrix: Tensor) -> Sequence[Tensor]:
        """Run ``tl.eigh`` or ``tl.qr``, which some devices lack."""
        return tuple(routine(matrix))

    def solve(self, matrices: Tensor, targets: Tensor) -> Tensor:
        """For a stack of regular matrices. This backend must be active."""
        return tl.solve(matrices, targets)

    def inverse(self, matrices: Tensor) -> Tensor:
        """Invert a stack of regular matrices. This backend must be active."""
        identity = tl.eye(matrices.shape[-1], **tl.context(matrices))
        return tl.solve(matrices, identity + tl.zeros_like(matrices))

    def row_squares(self, matrix: Tensor) -> Tensor:
        """Sums of squares that add up to the matrix's. This backend must be active."""
        return self.compiled(_row_squares, ())(matrix)

    def has_tangent(self, value: Any) -> bool:
        """Whether anything is being differentiated through it."""
        return False

    def mark_as_fitted(self, tensor: Tensor) -> None:
        """Note in its graph that it is the result of a fit."""

    def stems_from_a_fit(self, value: Any) -> bool:
        """Whether its graph holds the result of a fit."""
        return False

    def is_traced(self, value: Any) -> bool:
        """Whether a transformation of the library's hides its values."""
        return False

    def through_symmetric(self, apply: Callable[[np.ndarray], np.ndarray], zero: Tensor) -> Tensor:
        """Pass the derivatives of a zero through a symmetric linear map on the host."""
        raise NotImplementedError

    def singular_matrix_errors(self) -> tuple[type[Exception], ...]:
        """What ``tl.solve`` may raise on a singular matrix; JAX and CuPy return NaN instead."""
        return (np.linalg.LinAlgError,)

    def _native(self, dtype: np.dtype[Any]) -> Any:
        return getattr(self.dispatch, dtype.name)


def _row_squares(matrix: Tensor) -> Tensor:
    return tl.sum((matrix.conj() * matrix).real, axis=1)
