"""Arguments that are being differentiated, but to which no gradient of ours flows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import Unsupported, active_backend, warn
from .._base.arrays import detached

_PLAIN = (bool, int, float, str, type(None))


def warn_of_dropped(arguments: Mapping[str, Any]) -> None:
    for name in _differentiated(arguments):
        warn(f"No gradient flows to {name}.")


def refuse_dropped(arguments: Mapping[str, Any]) -> None:
    """So that TensorLy serves the call, if it can."""
    names = _differentiated(arguments)
    if "init" in names and _only_goes_on(arguments):
        names.remove("init")
    if names and _suit_tensorly(arguments):
        raise Unsupported(f"No gradient flows to {names[0]}.")


def _only_goes_on(arguments: Mapping[str, Any]) -> bool:
    """An earlier fit is only a place to start, unless some of its factors are to stay."""
    fixed = arguments.get("fixed_modes")
    is_earlier_fit = _holds(active_backend().stems_from_a_fit, arguments["init"])
    return is_earlier_fit and (fixed is None or not np.size(fixed))


def _suit_tensorly(arguments: Mapping[str, Any]) -> bool:
    """It knows no "finite" or "auto", subtracts a mask from one, and lets NaN through a mask."""
    tensor, mask = arguments.get("tensor"), arguments.get("mask")
    if any(isinstance(arguments.get(name), str) for name in ("mask", "tol", "l2_reg")):
        return False
    if not tl.is_tensor(tensor):
        return False
    if mask is None or active_backend().is_traced(tensor):
        return True
    is_numeric = tl.is_tensor(mask) and "bool" not in str(mask.dtype)
    return bool(is_numeric and tl.all(tl.abs(detached(tensor)) < np.inf))


def _differentiated(arguments: Mapping[str, Any]) -> list[str]:
    has_tangent = active_backend().has_tangent
    # Most arguments are plain options, and every fit asks.
    others = {k: one for k, one in arguments.items() if type(one) not in _PLAIN and k != "tensor"}
    return [name for name, value in others.items() if _holds(has_tangent, value)]


def _holds(is_wanted: Callable[[Any], bool], value: Any, depth: int = 0) -> bool:
    value = list(value.values()) if isinstance(value, dict) else value
    if isinstance(value, tuple | list | CPTensor):
        # Deeper lie only the numbers of a nested list.
        return depth < 2 and any(_holds(is_wanted, item, depth + 1) for item in value)
    return is_wanted(value)
