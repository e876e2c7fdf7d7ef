"""The switch that puts mode reduction behind TensorLy's own names."""

from __future__ import annotations

import contextlib
from typing import Any

import tensorly.decomposition
from tensorly.tenalg import TenalgBackend, TenalgBackendManager

from .adapters import REPLACEMENTS
from .merging import mode_reduce
from .projection import khatri_rao_projection

_TENALG_FUNCTIONS = (mode_reduce, khatri_rao_projection)

_replaced: dict[str, Any] = {}


class _Switch:
    """Leaving it as a context manager puts back the state from before it."""

    def __init__(self, was_on: bool) -> None:
        self._was_on = was_on

    def __enter__(self) -> None:
        use_mrcpd()

    def __exit__(self, *_: object) -> None:
        if not self._was_on:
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
        In a ``with`` statement, the switch lasts only to the end of the block.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import use_mrcpd
    >>> with use_mrcpd():
    ...     tl.decomposition.non_negative_parafac.__module__
    'tensorly_mrcpd.decomposition'
    """
    if _replaced:
        return _Switch(was_on=True)
    for replacement in REPLACEMENTS:
        _replaced[replacement.__name__] = getattr(tensorly.decomposition, replacement.__name__)
        setattr(tensorly.decomposition, replacement.__name__, replacement)
    for function in _TENALG_FUNCTIONS:
        name = function.__name__
        # On the base class, every tenalg backend inherits it and may override it.
        TenalgBackend.register_method(name, function)
        dispatched = TenalgBackendManager.dispatch_backend_method(name, function)
        setattr(TenalgBackendManager, name, staticmethod(dispatched))
    return _Switch(was_on=False)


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
    if not _replaced:
        return
    for name in list(_replaced):
        setattr(tensorly.decomposition, name, _replaced.pop(name))
    for function in _TENALG_FUNCTIONS:
        delattr(TenalgBackend, function.__name__)
        delattr(TenalgBackendManager, function.__name__)
