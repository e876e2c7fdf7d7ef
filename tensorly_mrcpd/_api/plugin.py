"""The switch that puts mode reduction behind TensorLy's own names."""

from __future__ import annotations

from typing import Any

import tensorly.decomposition
from tensorly.tenalg import TenalgBackend, TenalgBackendManager

from .estimator import MRCPD
from .merging import mode_reduce
from .mrcpd import mrcpd
from .projection import khatri_rao_projection

_REPLACEMENTS = {"parafac": mrcpd, "CP": MRCPD}
_TENALG_FUNCTIONS = (mode_reduce, khatri_rao_projection)

_replaced: dict[str, Any] = {}


def use_mrcpd() -> None:
    """Make ``tensorly.decomposition.parafac`` and ``CP`` run `mrcpd`.

    It also adds `mode_reduce` and `khatri_rao_projection` to ``tensorly.tenalg``. A module
    that has already run ``from tensorly.decomposition import parafac`` keeps what it
    got, so call this before importing the library that you want to speed up.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import mrcpd, use_default_parafac, use_mrcpd
    >>> use_mrcpd()
    >>> tl.decomposition.parafac is mrcpd
    True
    >>> use_default_parafac()
    """
    if _replaced:
        return
    for name, replacement in _REPLACEMENTS.items():
        _replaced[name] = getattr(tensorly.decomposition, name)
        setattr(tensorly.decomposition, name, replacement)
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
    >>> use_mrcpd()
    >>> use_default_parafac()
    >>> tl.decomposition.parafac.__name__
    'parafac'
    """
    if not _replaced:
        return
    for name in _REPLACEMENTS:
        setattr(tensorly.decomposition, name, _replaced.pop(name))
    for function in _TENALG_FUNCTIONS:
        delattr(TenalgBackend, function.__name__)
        delattr(TenalgBackendManager, function.__name__)
