"""JAX. It compiles each operation for each new shape, and an array may span several devices.

The "device" of such an array is the sharding that repeats a whole array on all of them.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .interface import Backend, Tensor


class Jax(Backend):
    has_views = False

    def device_of(self, tensor: Tensor) -> Any:
        if isinstance(tensor.sharding, NamedSharding):
            return NamedSharding(tensor.sharding.mesh, PartitionSpec())
        return next(iter(tensor.devices()))

    def default_device(self) -> Any:
        return self.device_of(jax.device_put(np.zeros(1, np.float32)))

    def device_named(self, name: str) -> Any:
        platform, _, number = name.partition(":")
        return jax.devices(platform)[int(number or 0)]

    def description(self, device: Any) -> str:
        return f"JAX {jax.__version__} on {device} ({device.device_kind})"

    def has_double_precision(self, device: Any) -> bool:
        return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)

    @contextlib.contextmanager
    def computing_on(self, device: Any) -> Iterator[None]:
        # By default, GPUs and TPUs multiply with as few as eight bits.
        with jax.default_matmul_precision("highest"), _in_mesh_of(device):
            yield

    def upload(self, host: np.ndarray, device: Any) -> Tensor:
        return jax.device_put(host, device)

    def converted(self, tensor: Tensor, dtype: np.dtype[Any], device: Any) -> Tensor:
        if self.device_of(tensor) != device:
            tensor = jax.device_put(tensor, device)
        return tensor if tensor.dtype == dtype else tensor.astype(dtype)

    def for_passes(self, tensor: Tensor, like: Tensor) -> Tensor:
        """Explicit mesh axes refuse a product over a sharded mode; automatic ones work it out."""
        sharding = like.sharding
        if isinstance(sharding, NamedSharding):
            mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
            spec = sharding.spec if tensor.shape == like.shape else PartitionSpec()
            sharding = NamedSharding(mesh, spec)
        return jax.device_put(tensor, sharding)

    def owned(self, tensor: Tensor) -> Tensor:
        return tensor

    def has_tangent(self, value: Any) -> bool:
        return self.is_traced(value)

    def is_traced(self, value: Any) -> bool:
        return isinstance(value, jax.core.Tracer)

    def compiled(self, function: Callable[..., Any], static: Sequence[str]) -> Callable[..., Any]:
        return _jitted(function, tuple(static))


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    jitted: Callable[..., Any] = jax.jit(function, static_argnames=static)
    return jitted


def _in_mesh_of(device: Any) -> Any:
    """A mesh that the user has set must give way to that of the operands."""
    if isinstance(device, NamedSharding) and hasattr(jax, "set_mesh"):
        return jax.set_mesh(device.mesh)
    return contextlib.nullcontext()
