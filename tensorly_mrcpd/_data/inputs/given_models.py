"""Check the CPTensors that the user gives, and turn their columns into rows."""

from typing import Any, NamedTuple

import numpy as np
from tensorly.cp_tensor import CPTensor

from ..._base import Context, Factors, Modes, Tensor, is_complex, to_host
from ..._base.linalg import transposed
from .source import as_tensor

_Parts = tuple[Tensor | None, list[Tensor]]


def is_cp(value: Any) -> bool:
    """Whether ``value`` is a CPTensor, or a pair of weights and factors."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return isinstance(value, CPTensor)
    weights, factors = value
    are_2d = isinstance(factors, tuple | list) and {getattr(f, "ndim", 0) for f in factors} <= {2}
    return are_2d and (weights is None or getattr(weights, "ndim", None) == 1)


def cp_parts(model: Any, what: str) -> _Parts:
    """The weights and factors of a CPTensor or a pair, as finite backend tensors."""
    try:
        weights, factors = model
        factors = list(factors)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a CPTensor or a pair (weights, factors), "
            f"but got {type(model).__name__}."
        ) from error
    factors = [as_tensor(factor, "factor") for factor in factors]
    factors = [factor[:, None] if factor.ndim == 1 else factor for factor in factors]
    weights = None if weights is None else as_tensor(weights, "weight vector")
    parts = factors if weights is None else [weights, *factors]
    if not all(np.isfinite(to_host(part)).all() for part in parts):
        raise ValueError(f"{what} has NaN or infinite entries.")
    return weights, factors


def check_parts(model: _Parts, what: str, shape: Modes, rank: int, context: Context) -> None:
    weights, factors = model
    found, expected = [tuple(f.shape) for f in factors], [(size, rank) for size in shape]
    if found != expected:
        raise ValueError(
            f"{what} has factors of shapes {found}, but rank {rank} and a tensor of shape "
            f"{tuple(shape)} need {expected}."
        )
    if weights is not None and tuple(weights.shape) != (rank,):
        raise ValueError(f"{what} has weights of shape {tuple(weights.shape)}, but rank is {rank}.")
    if not context.is_complex and any(is_complex(x) for x in (weights, *factors) if x is not None):
        raise ValueError(f"{what} is complex, but the tensor is real; make both the same.")


def to_rows(model: Any, what: str, shape: Modes, rank: int, context: Context) -> Factors:
    """Check a model of the active backend, and bring it to ``context``, weights folded in."""
    check_parts(parts := cp_parts(model, what), what, shape, rank, context)
    return weighted_rows(parts, -1, context)


def weighted_rows(model: _Parts, carrier: int, context: Context) -> Factors:
    """Bring parts of the active backend to ``context``; factor ``carrier`` takes the weights."""
    columns = [context.fetch(factor, Context.of(factor)) for factor in model[1]]
    weights = None if model[0] is None else context.fetch(model[0], Context.of(model[0]))
    with context.activated():
        if weights is not None:
            columns[carrier] = columns[carrier] * weights
        return list(map(transposed, columns))


class WarmStart(NamedTuple):
    """The user's start, in the user's units."""

    rows: Factors
    """The weights are folded into the last factor that is free."""
    weights: Tensor | None
    """The weights, if every factor is fixed."""
