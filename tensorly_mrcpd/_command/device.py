"""The backend and the device that the flags ask for."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import SMALL_TENSOR, Context, active_backend, floating_dtype, to_host
from .._data import with_nan
from .._files.found import Found
from .console import note


def chosen_device(backend: str | None, name: str | None, closing: contextlib.ExitStack) -> Context:
    """In its highest precision. The backend stays active until ``closing`` ends."""
    try:
        if backend not in (None, tl.get_backend()):
            closing.callback(tl.set_backend, active_backend().dispatch)
            tl.set_backend(backend)
    except ImportError as error:
        raise ImportError(f"--backend {backend} cannot be loaded: {error}") from error
    active = active_backend()
    try:
        device = active.default_device() if name is None else active.device_named(name)
        home = Context.nearest(np.dtype(float), active, device)
        to_host(home.zeros((1,)))
    # Each library has errors of its own for a device that it lacks.
    except Exception as error:
        cause, wanted = str(error).partition("\n")[0], name or "its default device"
        raise ValueError(f"the {tl.get_backend()} backend cannot use {wanted}: {cause}") from error
    return home


def uploaded(tensor: Found, home: Context) -> Found:
    values = with_nan(tensor.values)
    if values.size < SMALL_TENSOR:
        note(f"a tensor of under {SMALL_TENSOR:,} entries is fitted on the CPU, which is quicker")
    context = Context.nearest(floating_dtype(values.dtype), home.backend, home.device)
    return replace(tensor, values=context.cast(values))


def timed(fit: Callable[[], CPTensor]) -> tuple[CPTensor, float]:
    """A device works on by itself, so the time runs until it has handed over a factor."""
    started = time.perf_counter()
    to_host((model := fit()).factors[-1])
    return model, time.perf_counter() - started


def dense(model: CPTensor) -> np.ndarray:
    """By NumPy alone, whatever the backend would make of it."""
    weights, *factors = map(to_host, (model.weights, *model.factors))
    with Context.of(weights).activated():
        return np.asarray(tl.cp_to_tensor((weights, factors)))
