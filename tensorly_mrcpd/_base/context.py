"""Where an array lies and in what type: ``tl.context``, made whole on every backend."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import floating_dtype
from .backends import backend_of, is_pinned, switched_to
from .backends.interface import Backend, Tensor
from .backends.numpy import HOST

_UNCHANGED = contextlib.nullcontext()


@dataclass(frozen=True)
class Context:
    """A floating-point type, on a device of a backend."""

    dtype: np.dtype[Any]
    backend: Backend = HOST
    device: Any = None

    @classmethod
    def of(cls, tensor: Tensor) -> Context:
        """The context in which to compute with a host array, or a tensor of the active backend."""
        if type(tensor) is np.ndarray:
            return _on_host(tensor.dtype)
        backend = backend_of(tensor)
        return cls.nearest(floating_dtype(tensor.dtype), backend, backend.device_of(tensor))

    @classmethod
    def nearest(cls, dtype: np.dtype[Any], backend: Backend, device: Any) -> Context:
        """With ``dtype`` if the device has it, and otherwise in single precision."""
        if not backend.has_double_precision(device):
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        return cls(dtype, backend, device)

    @functools.cached_property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @functools.cached_property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @functools.cached_property
    def is_real_host(self) -> bool:
        return self.backend == HOST and not self.is_complex

    @functools.cached_property
    def real(self) -> Context:
        return replace(self, dtype=np.finfo(self.dtype).dtype)

    @functools.cached_property
    def double(self) -> Context:
        return self.nearest(np.promote_types(self.dtype, np.float64), self.backend, self.device)

    @property
    def host(self) -> Context:
        return _on_host(self.dtype)

    def activated(self) -> contextlib.AbstractContextManager[None]:
        """Make ``tl.*`` compute here, in this thread alone."""
        return _UNCHANGED if self.backend is HOST and is_pinned(HOST) else self._switched()

    @contextlib.contextmanager
    def _switched(self) -> Iterator[None]:
        with switched_to(self.backend), self.backend.computing_on(self.device):
            yield

    def cast(self, values: Any) -> Tensor:
        """Bring host data or a tensor of this backend here. The result may share its memory."""
        if self.backend is HOST:
            return np.asarray(values, self.dtype)
        if self.backend.dispatch.is_tensor(values):
            return self.backend.converted(values, self.dtype, self.device)
        return self.backend.upload(np.asarray(values, self.dtype), self.device)

    def fetch(self, tensor: Tensor, origin: Context) -> Tensor:
        """Bring a tensor here from a context that may have another backend."""
        if origin.backend is self.backend is HOST:
            return np.asarray(tensor, self.dtype)
        is_native = origin.backend == self.backend
        return self.cast(tensor if is_native else origin.backend.download(tensor))

    def copy(self, tensor: Tensor, origin: Context) -> Tensor:
        """Like ``fetch``, but C-contiguous and shared with nothing: fit to hand to the user."""
        with origin.activated():
            return self.fetch(origin.backend.owned(tensor), origin)

    def zeros(self, shape: Sequence[int]) -> Tensor:
        return self.cast(np.zeros(shape, self.dtype))

    def normal(self, rng: np.random.Generator, shape: Sequence[int]) -> Tensor:
        """Standard normal draws, made on the host so that all backends see the same."""
        draws = rng.standard_normal(shape)
        return self.cast(draws + 1j * rng.standard_normal(shape) if self.is_complex else draws)


@functools.cache
def _on_host(dtype: np.dtype[Any]) -> Context:
    return Context(floating_dtype(dtype))
