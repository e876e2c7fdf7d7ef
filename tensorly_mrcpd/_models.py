"""Convert between the user's CPTensors and the package's factors, which are rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment
from tensorly.cp_tensor import CPTensor

from ._backend import Context, Tensor, conj, fused, is_complex, owned, to_host
from ._constraints import Constraints
from ._inputs import as_tensor
from ._linalg import Factors, lengths, product, taken, transposed, unit_rows

_OPPOSED = -0.85
_NOTICEABLE_ENERGY = 1e-4
# Three or more components can cancel with no pair opposed; together they then dwarf the model.
_CANCELLED_ENERGY = 25.0


def cp_parts(model: Any, what: str) -> tuple[Tensor | None, list[Tensor]]:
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
    if not all(math.isfinite(to_host(tl.max(tl.abs(part)))) for part in parts):
        raise ValueError(f"{what} has NaN or infinite entries.")
    return weights, factors


def check_parts(
    weights: Tensor | None,
    factors: list[Tensor],
    what: str,
    shape: Sequence[int],
    rank: int,
    context: Context,
) -> None:
    found, expected = [tuple(f.shape) for f in factors], [(size, rank) for size in shape]
    if found != expected:
        raise ValueError(
            f"{what} has factors of shapes {found}, but rank {rank} and a tensor of shape "
            f"{tuple(shape)} need {expected}."
        )
    if weights is not None and tuple(weights.shape) != (rank,):
        raise ValueError(f"{what} has weights of shape {tuple(weights.shape)}, but rank is {rank}.")
    parts = factors if weights is None else [weights, *factors]
    if not context.is_complex and any(map(is_complex, parts)):
        raise ValueError(f"{what} is complex, but the tensor is real; make both the same.")


def to_rows(model: Any, what: str, shape: Sequence[int], rank: int, context: Context) -> Factors:
    """Check a model, and fold its weights into its last factor."""
    weights, factors = cp_parts(model, what)
    check_parts(weights, factors, what, shape, rank, context)
    return weighted_rows(weights, factors, len(factors) - 1, context)


def weighted_rows(
    weights: Tensor | None, factors: list[Tensor], carrier: int, context: Context
) -> Factors:
    rows = [transposed(context.cast(factor)) for factor in factors]
    if weights is not None:
        rows[carrier] = rows[carrier] * context.cast(weights)[:, None]
    return rows


def component_weights(factors: Factors) -> np.ndarray:
    return to_host(_weights(factors))


@fused()
def _weights(factors: Factors) -> Tensor:
    return product(map(lengths, factors))[..., 0]


@fused()
def cosines(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between every row of one factor and every row of another."""
    return conj(unit_rows(first)) @ transposed(unit_rows(second))


def congruences(first: Factors, second: Factors) -> np.ndarray:
    """The cosine between every component of one model and every component of another."""
    return to_host(_congruences(first, second)).real


@fused()
def _congruences(first: Factors, second: Factors) -> Tensor:
    return product(map(cosines, first, second))


def best_matching(similarities: np.ndarray) -> np.ndarray:
    """The column to pair with each row, for the greatest total."""
    return np.asarray(linear_sum_assignment(similarities, maximize=True)[1])


def agreement(first: Factors, second: Factors) -> np.ndarray:
    """The congruence of each component of one model with its match in another."""
    scores = np.abs(congruences(first, second))
    return np.asarray(scores[np.arange(len(scores)), best_matching(scores)])


def is_degenerate(factors: Factors) -> bool:
    """Whether components largely cancel each other, as those of a diverging fit do."""
    weights, angles = component_weights(factors), congruences(factors, factors)
    weights = weights / (weights.max() or 1.0)
    energy = weights @ angles @ weights
    large = weights**2 > _NOTICEABLE_ENERGY * energy
    has_opposed_pair = (angles[np.ix_(large, large)] < _OPPOSED).any()
    return bool(has_opposed_pair or weights @ weights > _CANCELLED_ENERGY * energy)


def strongest_first(factors: Factors) -> Factors:
    order = np.argsort(-component_weights(factors), kind="stable")
    return taken(factors, order)


@dataclass(frozen=True)
class Export:
    """Turns a model of the scaled tensor into the CPTensor that the user sees."""

    context: Context
    unit: float
    constraints: Constraints
    normalize: bool = False
    kept: dict[int, Tensor] = field(default_factory=dict)
    """The user's own fixed factors, which scaling there and back would round."""
    weights: Tensor | None = None
    """The user's own weights, where no free factor can carry them."""

    def __call__(self, factors: Factors) -> CPTensor:
        double = self.context.double
        columns = [self.columns(mode, rows) for mode, rows in enumerate(factors)]
        ones = double.from_host(np.ones(factors[0].shape[0]))
        weights = ones if self.weights is None else double.cast(self.weights)
        if self.normalize:
            weights, columns = _normalized(weights, columns)
        return CPTensor((self.own(weights), [self.own(column) for column in columns]))

    def columns(self, mode: int, rows: Tensor) -> Tensor:
        if mode in self.kept:
            return self.context.double.cast(self.kept[mode])
        if constraint := self.constraints[mode]:
            return transposed(constraint.rescaled(rows, self.unit))
        return _scaled_columns(rows, self.unit)

    def own(self, tensor: Tensor) -> Tensor:
        """A copy in the tensor's own type."""
        return owned(self.context.cast(tensor))


@fused()
def _scaled_columns(rows: Tensor, unit: float) -> Tensor:
    return transposed(rows * unit)


@fused()
def _normalized(weights: Tensor, columns: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    weights, columns = tl.cp_normalize((weights, columns))
    return weights, columns
