"""Where work runs. Size alone decides, before the tensor is read.

An operation on a device costs a launch, and on JAX a compilation, however small it is. A fit
makes thousands of tiny ones, so whatever is small goes to the host.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .backends import active_backend, can_switch
from .backends.interface import Tensor
from .context import Context

_P = ParamSpec("_P")
_T = TypeVar("_T")

# A pass over a tensor of fewer entries takes the host about a millisecond.
SMALL_TENSOR = 10**6
# An intermediate of more entries stays on the device: moving it costs more than the launches.
SMALL_INTERMEDIATE = 2**22
# The host takes the rows of a long mode this many at a time, so that they stay in its cache.
ROWS_AT_ONCE = 2**13


def for_passes(home: Context, n_entries: int) -> Context:
    """Where to multiply by a tensor that lies at ``home``."""
    # Two libraries that take turns on the CPU slow each other: their idle threads spin.
    suits_host = n_entries < SMALL_TENSOR or _is_on_cpu(home)
    return home.host if suits_host and can_switch() else home


def for_intermediates(origin: Context, n_entries: int) -> Context:
    """Where to work, in double precision, on arrays of this size that are made at ``origin``."""
    return (origin.host if n_entries < SMALL_INTERMEDIATE and can_switch() else origin).double


def _is_on_cpu(context: Context) -> bool:
    return context.backend.shares_host_memory(context.device)


def on_device_of_input(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a public function with the device of its first device array current."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        backend, found = active_backend(), next(_tensors_in([*args, *kwargs.values()]), None)
        if backend.is_traced(found):
            # Whatever traces it also places the work.
            return function(*args, **kwargs)
        device = backend.default_device() if found is None else backend.device_of(found)
        with backend.computing_on(device):
            return function(*args, **kwargs)

    return call


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, tuple | list | CPTensor):
        for item in value:
            yield from _tensors_in(item)
    elif tl.is_tensor(value):
        yield value
