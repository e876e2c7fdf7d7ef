"""Compare and order the components of models, and say how much each slice steers them.

The congruence of two components is the cosine between them as tensors, which is the product
of the cosines between their vectors in each mode.
"""

import sys

import numpy as np
from scipy.optimize import linear_sum_assignment

from .arrays import to_host
from .backends.interface import Tensor
from .linalg import Factors, gram, lengths, nonzero, product, stacked, taken, transposed, unit_rows

SAME_COMPONENTS = 0.9
"""Two fits have found the same component from this congruence on."""

_DEAD = 1e-9
# With more components, it pays to drop the dead ones before comparing all pairs.
_MANY = 100
_OPPOSED = -0.85
_NOTICEABLE_ENERGY = 1e-4
# Three or more components can cancel with no pair opposed; together they then dwarf the model.
_MAX_CANCELLATION = 10.0
MAX_LEVERAGE = 0.95
"""In a sandwich formula. A sample that alone sets a component would get an infinite gradient."""


def component_weights(factors: Factors) -> np.ndarray:
    return to_host(product(map(lengths, factors))[..., 0])


def dispensable_first(factors: Factors) -> np.ndarray:
    """The components, by the error of dropping each and refitting the others' weights."""
    products = to_host(product(map(gram, factors)))
    ridge = (1e-12 * np.trace(products).real + 1e-150) * np.eye(len(products))
    return np.argsort(-np.linalg.inv(products + ridge).diagonal().real)


def is_alive(weights: np.ndarray) -> np.ndarray:
    """Which components count. A penalty or a constraint can shrink one to nothing."""
    return np.asarray(weights > _DEAD * weights.max())


def cosines(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between every row of one factor and every row of another."""
    return unit_rows(first).conj() @ transposed(unit_rows(second))


def congruences(first: Factors, second: Factors) -> np.ndarray:
    """The cosine between every component of one model and every component of another."""
    return to_host(product(map(cosines, first, second))).real


def best_matching(similarities: np.ndarray) -> np.ndarray:
    """The column to pair with each row, for the greatest total."""
    return np.asarray(linear_sum_assignment(similarities, maximize=True)[1])


def agreement(first: Factors, second: Factors) -> np.ndarray:
    """The congruence of each component of one model with its match in another."""
    scores = np.abs(congruences(first, second))
    return np.asarray(scores[np.arange(len(scores)), best_matching(scores)])


def largest_change(before: Factors, after: Factors) -> float:
    """How far any vector has turned, or any component's weight changed, as a share of its size."""
    old, new = component_weights(before), component_weights(after)
    turns = [lengths(unit_rows(b) - unit_rows(a)) for a, b in zip(before, after, strict=True)]
    changes = np.maximum(to_host(stacked(turns))[..., 0].max(axis=0), abs(new - old) / nonzero(new))
    return float(changes.max(where=is_alive(new), initial=0.0))


def degeneracy(factors: Factors) -> float:
    """How much components cancel each other. From 1, a model is degenerate; it grows without end.

    That is a pair with a congruence of -0.85, or components with ten times the model's energy.
    """
    if len(factors[0]) > _MANY:
        factors = taken(factors, np.flatnonzero(is_alive(component_weights(factors))))
    products = to_host(product(map(gram, factors))).real
    squared, tiny = products.diagonal(), sys.float_info.epsilon
    energy = max(products.sum(), tiny * squared.sum())
    if not 0 < energy < np.inf:
        return 0.0
    by_pair = (1 + _OPPOSED) / max(1 + _noticeable_congruences(products, energy).min(), tiny)
    return float(max(by_pair, squared.sum() / energy / _MAX_CANCELLATION))


def is_degenerate(factors: Factors) -> bool:
    return degeneracy(factors) > 1


def cancelling(factors: Factors) -> np.ndarray:
    """The components that make a model degenerate: opposed pairs, and those that outweigh it."""
    if not is_degenerate(factors):
        return np.zeros(len(factors[0]), bool)
    products = to_host(product(map(gram, factors))).real
    squared, energy = products.diagonal(), products.sum()
    is_opposed = _noticeable_congruences(products, energy).min(axis=1) < _OPPOSED
    is_inflated = squared.sum() > _MAX_CANCELLATION * energy
    return np.asarray(is_opposed | (is_inflated & (squared >= min(energy, squared.mean()))))


def _noticeable_congruences(products: np.ndarray, energy: float) -> np.ndarray:
    """From the components' inner products. One that is too faint to matter has zero with all."""
    squared = products.diagonal()
    weights = np.where(squared > _NOTICEABLE_ENERGY * energy, np.sqrt(squared), np.inf)
    return np.asarray(products / weights / weights[:, None])


def strongest_first(factors: Factors) -> Factors:
    order = np.argsort(-component_weights(factors), kind="stable")
    return taken(factors, order)


def batch_of(*models: Factors) -> Factors:
    if len(models) == 1:
        # Not a copy, because the factor of a long mode can be a fifth of the tensor.
        return [factor[None] for factor in models[0]]
    return [stacked(factors) for factors in zip(*models, strict=True)]


def leverage(factor: np.ndarray) -> np.ndarray:
    """The diagonal of the projection on a factor's columns: 1 if a row alone sets a component."""
    columns = factor / nonzero(np.linalg.norm(factor, axis=0))
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    spans = values > max(factor.shape) * np.finfo(values.dtype).eps * values.max()
    return np.asarray((abs(vectors[:, spans]) ** 2).sum(axis=1))
