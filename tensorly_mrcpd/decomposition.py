"""TensorLy's CP solvers under their own names and signatures, on this package's engine.

Import them from here, or put them in TensorLy's place with `use_mrcpd`. Unless you pass a ``tol``,
they converge the components, as ``tol="auto"`` does. A call that only TensorLy can serve, such as
one on a sparse tensor, goes to TensorLy; the logger "tensorly_mrcpd" says which ran.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from tensorly.decomposition import _cp, _nn_cp

from ._api.arguments import checked_fixed_modes, number_or_zero
from ._api.estimator import MRCPD
from ._api.mrcpd import CALLED, LOG, announce, mrcpd
from ._api.tangents import refuse_dropped
from ._base import Tensor, Unsupported, checks, warn
from ._base.arrays import tracks_gradient
from ._base.checks import KnownModes, mode_count, mode_indices, plain
from ._data.inputs.containers import mode_names_of, unwrapped
from ._solvers import Constraint
from ._solvers.constraints import Bounded, Nonnegative

__all__ = [
    "CP", "CP_NN", "CP_NN_HALS", "non_negative_parafac", "non_negative_parafac_hals", "parafac",
]  # fmt: skip

_NOT_BELOW_ZERO = ("tol", "n_iter_max", "svd_mask_repeats", "verbose")

_Function: TypeAlias = Callable[..., Any]


class _Hold(NamedTuple):
    thread: int
    options: dict[str, Any]


_HOLDS: dict[object, _Hold] = {}
"""One for each call of `use_mrcpd` that has not ended, the latest last."""


def _switch_options() -> dict[str, Any]:
    """Those of this thread's latest hold. A worker thread has none, and takes the latest of all."""
    holds = list(_HOLDS.values())
    own = [hold for hold in holds if hold.thread == threading.get_ident()]
    return (own or holds)[-1].options if holds else {}


def _in_place_of(original: _Function) -> Callable[[_Function], _Function]:
    """Give a function the signature of ``original``, and hand to that what only it can serve.

    The function gets by name the arguments that the caller gave. Left out, ``tol`` is "auto".
    """
    signature = inspect.signature(original)

    def decorate(ours: _Function) -> _Function:
        @functools.wraps(ours)
        def call(*args: Any, **kwargs: Any) -> Any:
            extras = {k: kwargs.pop(k) for k in list(kwargs) if k not in signature.parameters}
            given = signature.bind(*args, **kwargs).arguments
            theirs = None if extras else functools.partial(original, *args, **kwargs)
            arguments = _switch_options() | _as_tensorly_reads(given) | extras
            served = functools.partial(ours, **arguments)
            return _served(original.__name__, served, theirs, given)

        vars(call)["__signature__"] = signature
        return call

    return decorate


def _as_tensorly_reads(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """To TensorLy, a negative count is none, and a negative tolerance is never met."""

    def is_negative(value: Any) -> bool:
        return not tracks_gradient(value) and isinstance(plain(value), Real) and plain(value) < 0

    zeroed = {k: 0 for k in _NOT_BELOW_ZERO if is_negative(arguments.get(k))}
    return {**arguments, **zeroed}


def _served(name: str, ours: _Function, theirs: _Function | None, given: dict[str, Any]) -> Any:
    called = CALLED.set(name)
    try:
        refuse_dropped(given if theirs else {})
        return ours()
    except Unsupported as error:
        if theirs is None:
            raise
        LOG.info("%s is left to TensorLy. %s", name, error)
    finally:
        CALLED.reset(called)
    return theirs()


@_in_place_of(_cp.parafac)
def parafac(**arguments: Any) -> Any:
    """TensorLy's ``parafac``, computed by `mrcpd`, whose further keywords it takes too.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.decomposition import parafac
    >>> parafac(tl.random.random_tensor((5, 6, 7), random_state=0), 2).rank
    2
    """
    return mrcpd(**arguments)


@_in_place_of(_nn_cp.non_negative_parafac)
def non_negative_parafac(**arguments: Any) -> Any:
    """TensorLy's ``non_negative_parafac``, computed by `mrcpd`.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.decomposition import non_negative_parafac
    >>> model = non_negative_parafac(tl.random.random_tensor((5, 6, 7), random_state=0), 2)
    >>> bool(min(factor.min() for factor in model.factors) >= 0)
    True
    """
    return mrcpd(**arguments, constraint="nonnegative")


@_in_place_of(_nn_cp.non_negative_parafac_hals)
def non_negative_parafac_hals(
    tensor: Tensor,
    nn_modes: Any = "all",
    sparsity_coefficients: Any = None,
    exact: bool = False,
    **arguments: Any,
) -> Any:
    """TensorLy's ``non_negative_parafac_hals``, computed by `mrcpd`. It takes a ``mask`` too.

    ``sparsity_coefficients`` weigh the sum of each nonnegative factor against half the squared
    error. If only some modes have one, the others keep columns of at most unit length, since the
    penalty would otherwise fade as scale moved to them. With ``exact``,
    every update of a nonnegative factor is solved to rounding.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.decomposition import non_negative_parafac_hals
    >>> tensor = tl.random.random_tensor((5, 6, 7), random_state=0) - 0.5
    >>> model = non_negative_parafac_hals(tensor, 2, nn_modes=[0])
    >>> [bool(factor.min() >= 0) for factor in model.factors]
    [True, False, False]
    """
    known = mode_names_of(tensor) or len(unwrapped(tensor, "tensor").shape)
    every, is_all = range(mode_count(known)), isinstance(nn_modes, str) and nn_modes == "all"
    listed = () if nn_modes is None else nn_modes
    modes = every if is_all else mode_indices(listed, known, "nn_modes")
    lassos = _lassos(sparsity_coefficients, known)
    if any(lasso and mode not in modes for mode, lasso in enumerate(lassos)):
        warn("sparsity_coefficients act only on the modes in nn_modes; the others are ignored.")
    constraint: dict[int, Constraint] = {m: Nonnegative(lassos[m], bool(exact)) for m in modes}
    free = set(every) - checked_fixed_modes(arguments.get("fixed_modes"), known)
    if penalised := {mode for mode in free & set(modes) if lassos[mode]}:
        constraint |= {mode: Bounded(constraint.get(mode)) for mode in free - penalised}
    return mrcpd(tensor, **arguments, constraint=constraint)


def _lassos(coefficients: Any, known: KnownModes) -> list[float]:
    n_modes = mode_count(known)
    if isinstance(coefficients, Mapping):
        modes = mode_indices(coefficients.keys(), known, "sparsity_coefficients")
        by_mode = dict(zip(modes, coefficients.values(), strict=True))
        coefficients = list(map(by_mode.get, range(n_modes)))
    listed = list(coefficients) if np.iterable(plain(coefficients)) else [coefficients] * n_modes
    if len(listed) != n_modes:
        raise ValueError(
            f"sparsity_coefficients needs an entry for each of the {n_modes} modes, "
            f"but got {coefficients!r}."
        )
    return [number_or_zero(one, "sparsity_coefficients") for one in listed]


def _arguments_of(estimator: Any, original: type) -> dict[str, Any]:
    """An estimator's parameters. Those at their defaults are left out, as if never given."""
    parameters = inspect.signature(original).parameters
    given = {name: getattr(estimator, name) for name in parameters}
    if checks.is_auto(given["tol"]):
        del given["tol"]
    simple = [name for name, one in given.items() if isinstance(one, Real | str | None)]
    defaults = {name for name in simple if given[name] == parameters[name].default}
    return {name: one for name, one in given.items() if name not in defaults}


class _AdoptsMRCPD(type):
    """An `MRCPD` is a ``tl.decomposition.CP``, and must stay one under the switch."""

    def __instancecheck__(cls, instance: Any) -> bool:
        return cls.__subclasscheck__(type(instance))

    def __subclasscheck__(cls, other: type) -> bool:
        return issubclass(other, MRCPD) if cls is CP else super().__subclasscheck__(other)


class CP(MRCPD, metaclass=_AdoptsMRCPD):
    """TensorLy's ``CP``: an `MRCPD` that hands to TensorLy what only that can serve.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.decomposition import CP
    >>> CP(2).fit_transform(tl.random.random_tensor((5, 6, 7), random_state=0)).rank
    2
    """

    __signature__ = inspect.signature(_cp.CP)

    def fit_transform(self, tensor: Tensor) -> Any:
        def theirs() -> Any:
            fitted = _cp.CP(**_arguments_of(self, _cp.CP)).fit(tensor)
            self.__dict__.pop("report_", None)
            self.decomposition_, self.errors_ = fitted.decomposition_, fitted.errors_
            return self.decomposition_

        ours = functools.partial(super().fit_transform, tensor)
        arguments = {"tensor": tensor, **_arguments_of(self, _cp.CP)}
        return _served("CP", ours, theirs if self.constraint is None else None, arguments)

    def _run(self, tensor: Tensor) -> Any:
        given = _switch_options() | _arguments_of(self, MRCPD)
        run = MRCPD(**_as_tensorly_reads(given))._run(tensor)
        # A program that was written for TensorLy's class does not know of the report.
        announce(run.problem, run.end)
        return run


class CP_NN(_nn_cp.CP_NN):  # type: ignore[misc]
    """TensorLy's ``CP_NN``, computed by `non_negative_parafac`.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.decomposition import CP_NN
    >>> CP_NN(2).fit_transform(tl.random.random_tensor((5, 6, 7), random_state=0)).rank
    2
    """

    __signature__ = inspect.signature(_nn_cp.CP_NN)

    def __init__(self, rank: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(rank, *args, **kwargs)
        # TensorLy 0.9 forgets it.
        self.rank = rank

    def fit_transform(self, tensor: Tensor) -> Any:
        arguments = _arguments_of(self, _nn_cp.CP_NN) | {"return_errors": True}
        self.decomposition_, self.errors_ = non_negative_parafac(tensor, **arguments)
        return self.decomposition_


class CP_NN_HALS(_nn_cp.CP_NN_HALS):  # type: ignore[misc]
    """TensorLy's ``CP_NN_HALS``, computed by `non_negative_parafac_hals`.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.decomposition import CP_NN_HALS
    >>> CP_NN_HALS(2).fit_transform(tl.random.random_tensor((5, 6, 7), random_state=0)).rank
    2
    """

    def fit_transform(self, tensor: Tensor) -> Any:
        arguments = _arguments_of(self, _nn_cp.CP_NN_HALS) | {"return_errors": True}
        self.decomposition_, self.errors_ = non_negative_parafac_hals(tensor, **arguments)
        return self.decomposition_
