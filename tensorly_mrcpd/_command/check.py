"""Test a backend and a device on made-up data, against NumPy and against the truth."""

import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from .. import __version__
from .._api.mrcpd import mrcpd
from .._base import SMALL_TENSOR, Context, to_host
from .._base.placement import for_passes
from .._compiled import instruction_set
from ..diagnostics import match
from .console import say
from .device import dense, timed

_NOISE, _HIDDEN = 0.01, 0.2
# Of the tensor's norm: a tenth of the noise, and far above single precision's rounding.
_TOLERANCE = 1e-3
_CONGRUENCE, _GRADIENT_TOLERANCE = 0.99, 0.02


class _Case(NamedTuple):
    """Each has enough entries to stay on a device."""

    shape: tuple[int, ...] = (40, 30, 30, 30)
    rank: int = 4
    is_masked: bool = False
    constraint: Any = None


_CASES = {
    "plain": _Case(),
    "masked": _Case(is_masked=True),
    "nonnegative": _Case(constraint="nonnegative"),
    "one long mode": _Case((100_000, 5, 4), 3),
    "high rank": _Case((100, 100, 100), 30),
}


def check(home: Context) -> bool:
    """Whether all passed."""
    failed, n_tests = [], 0
    for name, test in _tests(home):
        try:
            outcome = f"passed  {test()}"
        # Whatever a device raises is a finding, and the other tests may add to it.
        except Exception as error:
            outcome = f"FAILED  {type(error).__name__}: {' '.join(str(error).split())[:200]}"
            failed.append(name)
        n_tests += 1
        say(f"{name:24}{outcome}".rstrip())
    say("\n".join(["", "For a bug report, paste this:", *_surroundings(home)]))
    say(f"FAILED: {'; '.join(failed)}" if failed else f"All {n_tests} tests passed.")
    return not failed


def _tests(home: Context) -> Iterator[tuple[str, Callable[[], str]]]:
    for context in dict.fromkeys([home, replace(home, dtype=np.dtype(np.float32))]):
        for name, case in _CASES.items():
            yield f"{name}, {context.dtype}", partial(_test_fit, case, context)
        if hasattr(context.zeros((1,)), "requires_grad_"):
            yield f"gradient, {context.dtype}", partial(_test_gradient, context)


def _surroundings(home: Context) -> Iterator[str]:
    code = f"compiled code ({instruction_set()})" if instruction_set() else "no compiled code"
    yield f"tensorly-mrcpd {__version__}, {code}, TensorLy {tl.__version__}, NumPy {np.__version__}"
    yield f"Python {platform.python_version()} on {platform.platform()}"
    is_shared = for_passes(home, SMALL_TENSOR) != home
    yield home.backend.description(home.device) + ", where NumPy makes our passes" * is_shared


def _planted(case: _Case) -> tuple[list[np.ndarray], np.ndarray, np.ndarray | None]:
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, case.rank)) for size in case.shape]
    factors = [abs(one) for one in factors] if case.constraint else factors
    with Context.of(factors[0]).activated():
        values = tl.cp_to_tensor((None, factors))
    values += _NOISE * values.std() * rng.standard_normal(case.shape)
    return factors, values, rng.random(case.shape) > _HIDDEN if case.is_masked else None


def _by_numpy(values: np.ndarray, rank: int, **options: Any) -> np.ndarray:
    with Context.of(values).activated():
        return dense(mrcpd(values, rank, **options))


def _test_fit(case: _Case, context: Context) -> str:
    truth, values, seen = _planted(case)
    expected = _by_numpy(values, case.rank, mask=seen, constraint=case.constraint)
    with context.activated():
        tensor, mask = context.cast(values), None if seen is None else context.cast(seen)
        fit = partial(mrcpd, tensor, case.rank, mask=mask, constraint=case.constraint)
        _require_right(fit(), truth, expected, context)
        seconds = timed(fit)[1]
        if case.constraint:
            return f"{seconds:6.3f} s"
        # Its own starts are made in double precision, which some devices lack.
        rng = np.random.default_rng(1)
        start = None, [context.normal(rng, (size, case.rank)) for size in case.shape]
        theirs = partial(parafac, tensor, case.rank, mask=mask, init=start)
        theirs(n_iter_max=2)
        return f"{seconds:6.3f} s, parafac {timed(theirs)[1]:6.3f} s"


def _require_right(model: CPTensor, truth: Any, expected: np.ndarray, context: Context) -> None:
    if any(Context.of(factor) != context for factor in model.factors):
        raise ValueError("the model has not the tensor's type and device")
    # The second tests the device's own products, even where NumPy has made the passes.
    for found in (dense(model), to_host(tl.cp_to_tensor(model))):
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        if not difference < _TOLERANCE:
            raise ArithmeticError(f"the model differs from NumPy's by {difference:.2g}")
    if not (congruence := match(truth, model).congruence.min()) > _CONGRUENCE:
        raise ArithmeticError(f"a component has a congruence of {congruence:.3f} with the true one")


def _test_gradient(context: Context) -> str:
    """Of the model's product with a direction, along that direction, against NumPy's difference."""
    values, rank = _planted(_CASES["plain"])[1], _CASES["plain"].rank
    step = _NOISE * np.random.default_rng(1).standard_normal(values.shape)
    above, below = (_by_numpy(values + one, rank, tol=1e-12) for one in (step, -step))
    tensor = context.cast(values).requires_grad_()
    tl.sum(tl.cp_to_tensor(mrcpd(tensor, rank)) * context.cast(step)).backward()
    difference = abs(np.vdot(to_host(tensor.grad), step) / np.vdot(above - below, step / 2) - 1)
    if not difference < _GRADIENT_TOLERANCE:
        raise ArithmeticError(f"the gradient differs from NumPy's by {difference:.2g}")
    return ""
