"""The switch that puts mode reduction behind TensorLy's own names."""

import contextlib
import threading
from typing import Any

import tensorly.decomposition
from tensorly.tenalg import TenalgBackend, TenalgBackendManager

from . import decomposition
from ._api.arguments import checked_steering
from ._api.estimator import MRCPD, PARAMETERS
from ._api.merging import khatri_rao_projection, mode_reduce
from ._data import as_source
from .decomposition import _HOLDS, _Hold, _switch_options

_TENALG_FUNCTIONS = (mode_reduce, khatri_rao_projection)
# These describe one tensor, or change what a call returns.
_OF_ONE_CALL = ("rank", "mask", "constraint", "fixed_modes", "groups", "sparsity")

_replaced: dict[str, Any] = {}
_lock = threading.RLock()


class _Switch:
    """Leaving it as a context manager ends its own hold, and no other."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._hold(options)

    def __enter__(self) -> None:
        """Unlike a bare call, a block keeps the options that were set around it."""
        with _lock:
            _HOLDS.pop(self, None)
            self._hold(_switch_options() | self._options)

    def __exit__(self, *_: object) -> None:
        with _lock:
            _HOLDS.pop(self, None)
            if not _HOLDS:
                use_default_parafac()

    def _hold(self, options: dict[str, Any]) -> None:
        with _lock:
            if not _replaced:
                _replace()
            _HOLDS[self] = _Hold(threading.get_ident(), options)

    def _ipython_display_(self) -> None:
        """A notebook cell that ends with the switch shows nothing."""


def use_mrcpd(**options: Any) -> contextlib.AbstractContextManager[None]:
    """Put `tensorly_mrcpd.decomposition` in the place of TensorLy's CP solvers.

    That is ``parafac``, ``non_negative_parafac``, ``non_negative_parafac_hals`` and their classes
    in ``tensorly.decomposition``, for the whole process. It also adds `mode_reduce` and
    `khatri_rao_projection` to ``tensorly.tenalg``. A module that has already run
    ``from tensorly.decomposition import parafac`` keeps what it got, so call this before
    importing the library that you want to speed up.

    Parameters
    ----------
    **options
        Arguments of `mrcpd` for every switched call that does not give its own. They say how to
        fit, and not what: ``rank``, ``mask`` and ``constraint`` belong in the call.

        Each call is the best of several starts. So a library that measures stability across seeds
        sees more than TensorLy would show, and may miss a second minimum; ``n_starts=1`` makes
        each seed one start again.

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
    _check(options)
    return _Switch(options)


def _check(options: dict[str, Any]) -> None:
    """Now, since a library might swallow the error of a later call."""
    allowed = [name for name in PARAMETERS if name not in _OF_ONE_CALL]
    if refused := [name for name in options if name not in allowed]:
        raise TypeError(f"use_mrcpd takes no option {refused[0]!r}, only {', '.join(allowed)}.")
    if not isinstance(options.get("init", ""), str):
        raise ValueError("The init of use_mrcpd must be 'svd' or 'random'; a model fits one call.")
    if options:
        checked_steering(MRCPD(1, **options), as_source([[[1.0]]]), 1)


def _replace() -> None:
    for name in decomposition.__all__:
        _replaced[name] = getattr(tensorly.decomposition, name)
        setattr(tensorly.decomposition, name, getattr(decomposition, name))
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
        _HOLDS.clear()
