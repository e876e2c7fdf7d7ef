"""Which backend is active, and how to make another active in this thread alone."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np
import tensorly as tl
from tensorly.backend import BackendManager

from ..errors import Unsupported
from .interface import Backend, Tensor
from .numpy import HOST

_P = ParamSpec("_P")
_T = TypeVar("_T")

# By module, so that a library is imported only once its backend is in use.
_CLASSES = {"pytorch": "PyTorch", "jax": "Jax", "cupy": "CuPy"}
_BACKEND_OF_PACKAGE = {"torch": "pytorch", "jax": "jax", "jaxlib": "jax", "cupy": "cupy"}
_UNSUPPORTED_BACKENDS = ("tensorflow", "paddle", "numpy.sparse")


def active_backend() -> Backend:
    return _adapted(BackendManager.current_backend())


@functools.cache
def _adapted(dispatch: Any) -> Backend:
    name = dispatch.backend_name
    if name not in _CLASSES:
        return HOST if name == "numpy" else Backend(dispatch)
    module = importlib.import_module(f".{name}", __name__)
    adapter: Backend = getattr(module, _CLASSES[name])(dispatch)
    return adapter


def backend_of(tensor: Tensor) -> Backend:
    return HOST if isinstance(tensor, np.ndarray | np.generic) else active_backend()


def can_switch() -> bool:
    """After ``tl.use_static_dispatch()``, TensorLy's functions stay with one backend."""
    return not isinstance(vars(BackendManager)["backend_name"], str)


def is_pinned(backend: Backend) -> bool:
    """Whether this thread has been switched to it, so that no other thread can change that."""
    return vars(BackendManager._THREAD_LOCAL_DATA).get("backend") is backend.dispatch


@contextlib.contextmanager
def switched_to(backend: Backend) -> Iterator[None]:
    """``tl.backend_context`` will not do: on leaving, it sets the backend of all threads."""
    local = vars(BackendManager._THREAD_LOCAL_DATA)
    before = local.get("backend")
    local["backend"] = backend.dispatch
    try:
        yield
    finally:
        if before is None:
            del local["backend"]
        else:
            local["backend"] = before


def fused(*static: str) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Mark a pure function that runs on the device. JAX would copy and compile at each step.

    ``static`` names the arguments that are not arrays; they must be hashable.
    """

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        @functools.wraps(function)
        def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            if is_pinned(HOST):
                return function(*args, **kwargs)
            result: _T = active_backend().compiled(function, static)(*args, **kwargs)
            return result

        return call

    return decorate


def require_active_backend(array: Any, what: str, may_be_traced: bool = False) -> None:
    """Refuse an array that only another backend can compute with."""
    active = tl.get_backend()
    if active in _UNSUPPORTED_BACKENDS:
        raise Unsupported(
            f"The {active} backend is not supported; call tl.set_backend with "
            "'numpy', 'pytorch', 'jax' or 'cupy'."
        )
    packages = [kind.__module__.partition(".")[0] for kind in type(array).__mro__]
    if not may_be_traced and active_backend().is_traced(array):
        tracer = "JAX, as by jax.jit or jax.grad" if active == "jax" else "torch.func"
        raise Unsupported(
            f"The {what} is being traced by {tracer}, but the fit makes decisions from its values; "
            "call it outside of that."
        )
    owner = next(filter(None, map(_BACKEND_OF_PACKAGE.get, packages)), None)
    if owner is None and "dask" in packages:
        owner = "numpy"
    if owner not in (None, active):
        raise TypeError(
            f"The {what} needs the {owner} backend, but {active} is active; "
            f"call tl.set_backend({owner!r}) first."
        )
