"""One sweep of alternating least squares, for a batch of models at once.

A dimension tree shares the work between modes: each side of the unfolding costs
one thin product with the tensor, and that product is split in halves down to
single modes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ._backend import Tensor, conj, fused, is_complex, real, to_host
from ._constraints import Constraints
from ._linalg import (
    Factors,
    contract_leading,
    contract_trailing,
    damping_for,
    gram,
    khatri_rao,
    product,
)
from ._normal_equations import RowEquations, SharedEquations
from ._streamed import Streamed
from ._unfolding import Modes, Unfolding

# Exact masked updates need rank² products with the mask. Past this rank, or when those
# would outgrow the tensor, imputing the hidden entries in each sweep is cheaper.
_MAX_EXACT_MASKED_RANK = 24
_SMALL_WORKSPACE = 2**23


@dataclass(frozen=True)
class Rules:
    """What the updates must respect."""

    constraints: Constraints
    fixed: frozenset[int] = frozenset()
    ridge: float = 0.0

    @classmethod
    def free(cls, n_modes: int) -> Rules:
        return cls((None,) * n_modes)


class Swept(NamedTuple):
    """A batch of models, with squared errors and penalised objectives on the host."""

    factors: Factors
    squared_errors: np.ndarray
    objectives: np.ndarray


def sweep(data: Unfolding, factors: Factors, rules: Rules) -> Swept:
    """Update every free factor once. Factors have shape ``(starts, rank, size)``."""
    if data.masked and not _suits_exact_masking(data, factors):
        return _imputing_sweep(data, factors, rules)
    update = _update_side if any(rules.constraints) else _fused_update_side
    grams = [gram(factor) for factor in factors]
    for side in (0, 1):
        if not rules.fixed.issuperset(data.sides[side]):
            products = _side_products(data, factors, side)
            factors, grams, explained = update(
                products, factors, grams, rules.ridge, damping_for(data.eps),
                modes=data.sides[side], constraints=rules.constraints, fixed=rules.fixed,
            )  # fmt: skip
    squared_errors = data.energy - to_host(explained).astype(float)
    # So close to an exact fit, that difference is mostly rounding noise.
    for start in np.flatnonzero(squared_errors < max(1e4 * data.eps, 1e-10) * data.energy).tolist():
        squared_errors[start] = data.error_of(model_of(factors, start)) ** 2
    return Swept(factors, squared_errors, squared_errors + _penalties(factors, rules))


def model_of(factors: Factors, start: int) -> Factors:
    return [factor[start] for factor in factors]


def batch_of(*models: Factors) -> Factors:
    return [tl.stack(factors) for factors in zip(*models, strict=True)]


def _penalties(factors: Factors, rules: Rules) -> np.ndarray | float:
    if not rules.ridge:
        return 0.0
    free = [factor for mode, factor in enumerate(factors) if mode not in rules.fixed]
    sizes = to_host(sum(tl.sum(tl.abs(factor) ** 2, axis=(1, 2)) for factor in free))
    return np.asarray(rules.ridge * sizes)


def _suits_exact_masking(data: Unfolding, factors: Factors) -> bool:
    rank = factors[0].shape[1]
    workspace = rank**2 * max(data.size(0), data.size(1))
    allowed = max(_SMALL_WORKSPACE, math.prod(data.shape) // 8)
    return bool(rank <= _MAX_EXACT_MASKED_RANK and workspace <= allowed)


def _imputing_sweep(data: Unfolding, factors: Factors, rules: Rules) -> Swept:
    """Sweep each model over the tensor with its own values in the gaps."""
    assert isinstance(data, Streamed)
    models = [model_of(factors, start) for start in range(factors[0].shape[0])]
    models = [model_of(sweep(data.filled(m), batch_of(m), rules).factors, 0) for m in models]
    squared_errors = np.array([data.error_of(model) ** 2 for model in models])
    factors = batch_of(*models)
    return Swept(factors, squared_errors, squared_errors + _penalties(factors, rules))


class _Products(NamedTuple):
    """The tensor, and its mask if it has one, contracted over the modes not being updated."""

    data: Tensor
    mask: Tensor | None

    def contracted(self, contract: Callable[..., Tensor], factors: Factors) -> _Products:
        mask = None if self.mask is None else contract(self.mask, _merged_pairs(factors))
        return _Products(contract(self.data, conj(khatri_rao(factors))), mask)


def _side_products(data: Unfolding, factors: Factors, side: int) -> _Products:
    others = [factors[mode] for mode in data.sides[1 - side]]

    def batched(contract: Callable[[int, Tensor], Tensor], rows: Tensor) -> Tensor:
        flat = contract(1 - side, rows.reshape((-1, rows.shape[-1])))
        return flat.reshape((*rows.shape[:-1], -1))

    mask = None
    if data.masked:
        assert isinstance(data, Streamed)
        mask = batched(data.contract_mask, _merged_pairs(others))
    return _Products(batched(data.contract, conj(khatri_rao(others))), mask)


@functools.cache
def _pairs(rank: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of components in a Gram matrix, and where each of its entries is found."""
    first, second = np.triu_indices(rank) if symmetric else np.divmod(np.arange(rank**2), rank)
    places = np.empty((rank, rank), dtype=int)
    places[second, first] = places[first, second] = np.arange(len(first))
    return first, second, places


@fused()
def _merged_pairs(factors: Factors) -> Tensor:
    """Products of pairs of components: summed under the mask, they give each row's Gram matrix."""
    first, second, _ = _pairs(factors[0].shape[1], not is_complex(factors[0]))
    return khatri_rao([conj(factor[:, first]) * factor[:, second] for factor in factors])


def _update_side(
    products: _Products,
    factors: Factors,
    grams: Factors,
    ridge: float,
    damping: float,
    *,
    modes: Modes,
    constraints: Constraints,
    fixed: frozenset[int],
) -> tuple[Factors, Factors, Tensor]:
    """Update the factors of one side; also return the energy that the models then explain."""
    factors, grams = list(factors), list(grams)

    def descend(products: _Products, modes: Modes) -> SharedEquations | RowEquations:
        if len(modes) > 1:
            head, tail = modes[: len(modes) // 2], modes[len(modes) // 2 :]
            descend(products.contracted(contract_trailing, [factors[m] for m in tail]), head)
            return descend(products.contracted(contract_leading, [factors[m] for m in head]), tail)
        (mode,) = modes
        equations = _equations(products, grams[:mode] + grams[mode + 1 :])
        if mode not in fixed:
            factors[mode] = equations.improved(factors[mode], constraints[mode], ridge, damping)
            grams[mode] = gram(factors[mode])
        return equations

    equations = descend(products, modes)
    last = factors[modes[-1]]
    explained = conj(last) * (2 * equations.target - equations.applied(last))
    return factors, grams, real(tl.sum(explained, axis=(1, 2)))


# Constraints may be the user's own code, so only unconstrained updates are compiled.
_fused_update_side = fused("modes", "constraints", "fixed")(_update_side)


def _equations(products: _Products, other_grams: Factors) -> SharedEquations | RowEquations:
    if products.mask is None:
        return SharedEquations(product(other_grams), products.data)
    places = _pairs(products.data.shape[1], not is_complex(products.data))[2]
    return RowEquations(products.mask[:, places], products.data)
