"""The switch that puts mode reduction behind TensorLy's own names."""

from __future__ import annotations

import contextlib
import threading
from typing import Any

import tensorly.decomposition
from tensorly.tenalg import TenalgBackend, TenalgBackendManager

from .adapters import REPLACEMENTS
from .merging import mode_reduce
from .projection import khatri_rao_projection

_TENALG_FUNCTIONS = (mode_reduce, khatri_rao_projection)

_replaced: dict[str, Any] = {}
_holds: set[object] = set()
"""The switch is on while there is any: a call, or a ``with`` block in any thread."""
_lock = threading.RLock()


class _Switch:
    """Leaving it as a context manager ends its own hold, and no other."""

    def __init__(self) -> None:
        self._hold = object()
        self.__enter__()

    def __enter__(self) -> None:
        with _lock:
            if not _holds:
                _replace()
            _holds.add(self._hold)

    def __exit__(self, *_: object) -> None:
        with _lock:
            _holds.discard(self._hold)
            if not _holds:
                use_default_parafac()

    def _ipython_display_(self) -> None:
        """A notebook cell that ends with the switch shows nothing."""


def use_mrcpd() -> contextlib.AbstractContextManager[None]:
    """Put `tensorly_mrcpd.decomposition` in the place of TensorLy's CP solvers.

    That is ``parafac``, ``non_negative_parafac``, ``non_negative_parafac_hals`` and their classes
    in ``tensorly.decomposition``, for the whole process. It also adds `mode_reduce` and
    `khatri_rao_projection` to ``tensorly.tenalg``. A module that has already run
    ``from tensorly.decomposition import parafac`` keeps what it got, so call this before
    importing the library that you want to speed up.

    Returns
    -------
    context manager
        In a ``with`` statement, the switch lasts only to the end of the block, or of the last such
        block in any thread.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import use_mrcpd
    >>> with use_mrcpd():
    ...     tl.decomposition.non_negative_parafac.__module__
    'tensorly_mrcpd.decomposition'
    """
    return _Switch()


def _replace() -> None:
    for replacement in REPLACEMENTS:
        _replaced[replacement.__name__] = getattr(tensorly.decomposition, replacement.__name__)
        setattr(tensorly.decomposition, replacement.__name__, replacement)
    for function in _TENALG_FUNCTIONS:
        name = function.__name__
        # On the base class, every tenalg backend inherits it and may override it.
        TenalgBackend.register_method(name, function)
        dispatched = TenalgBackendManager.dispatch_backend_method(name, function)
        setattr(TenalgBackendManager, name, staticmethod(dispatched))


def use_default_parafac() -> None:
    """Undo `use_mrcpd`; if that was not called, do nothing.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import use_default_parafac, use_mrcpd
    >>> _ = use_mrcpd()
    >>> use_default_parafac()
    >>> tl.decomposition.parafac.__module__
    'tensorly.decomposition._cp'
    """
    with _lock:
        for function in _TENALG_FUNCTIONS if _replaced else ():
            delattr(TenalgBackend, function.__name__)
            delattr(TenalgBackendManager, function.__name__)
        for name in list(_replaced):
            setattr(tensorly.decomposition, name, _replaced.pop(name))
        _holds.clear()
