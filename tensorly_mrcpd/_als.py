"""One sweep of alternating least squares, for a batch of models at once.

Each side of the unfolding costs one thin product with the tensor, which a dimension
tree shares out among the side's modes.
"""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ._backend import Tensor, conj, fused, is_complex, to_host
from ._constraints import Constraints
from ._linalg import (
    Damping,
    Factors,
    gram,
    khatri_rao,
    taken,
)
from ._normal_equations import Equations, RowEquations, SharedEquations
from ._streamed import Streamed
from ._tree import by_mode
from ._unfolding import Modes, Unfolding

# Exact masked updates need rank² products with the mask. Past this rank, or when those
# would outgrow the tensor, imputing the hidden entries in each sweep is cheaper.
_MAX_EXACT_MASKED_RANK = 24
_SMALL_WORKSPACE = 2**23

_Products = tuple[Tensor, Tensor | None]
"""A product with the tensor, and one with its mask if it has one."""


@dataclass(frozen=True)
class Rules:
    """What the updates must respect."""

    constraints: Constraints
    fixed: frozenset[int] = frozenset()
    ridge: float = 0.0
    stride: float = 1.0
    """How far an unconstrained update goes, as a multiple of the way to its optimum."""

    @classmethod
    def free(cls, n_modes: int) -> Rules:
        return cls((None,) * n_modes)


class Swept(NamedTuple):
    """A batch of models, with squared errors and penalised objectives on the host."""

    factors: Factors
    squared_errors: np.ndarray
    objectives: np.ndarray


class Sweeper:
    """Sweeps models of one tensor. Their factors have shape ``(starts, rank, size)``."""

    def __init__(self, data: Unfolding, rank: int, rules: Rules) -> None:
        self._data, self._rank, self._rules = data, rank, rules
        self._masked = data if isinstance(data, Streamed) and data.masked else None
        in_turn = sorted((0, 1), key=lambda side: min(data.sides[side]))
        self._sides = [side for side in in_turn if not rules.fixed.issuperset(data.sides[side])]
        self._damping = Damping.of(rank, data.context, data.eps, rules.ridge).stretched(
            rules.stride
        )
        # So close to an exact fit, a difference of energies is mostly rounding noise.
        self._noisy_share = max(1e4 * data.eps, 1e-10)
        self._latest: tuple[Factors, _Products] | None = None
        """The latest products, with the factors that went into them."""
        self._update = _update_side if any(rules.constraints) else _fused_update_side

    def __call__(self, factors: Factors) -> Swept:
        """Update every free factor once."""
        if self._masked is not None and not _suits_exact_masking(self._data, self._rank):
            factors, squared_errors = self._imputing_sweep(self._masked, factors)
        else:
            factors, squared_errors = self._exact_sweep(factors)
        return Swept(factors, squared_errors, squared_errors + _penalties(factors, self._rules))

    def turn_back(self) -> None:
        """Take the sides in the other order from now on.

        A sweep from where the last one ended then starts with a product that is known.
        """
        self._sides.reverse()

    def _exact_sweep(self, factors: Factors) -> tuple[Factors, np.ndarray]:
        data, rules = self._data, self._rules
        grams: Factors = [None] * len(factors)
        for side in self._sides:
            updated, grams, explained = self._update(
                *self._products(factors, side),
                factors,
                grams,
                rules.ridge or None,
                self._damping,
                modes=data.sides[side],
                constraints=rules.constraints,
                fixed=rules.fixed,
                is_last=side == self._sides[-1],
            )
            factors = [updated.get(mode, factor) for mode, factor in enumerate(factors)]
        squared_errors = np.subtract(data.energy, to_host(explained), dtype=float)
        for start, squared_error in enumerate(squared_errors.tolist()):
            if squared_error < self._noisy_share * data.energy:
                squared_errors[start] = data.error_of(taken(factors, start)) ** 2
        return factors, squared_errors

    def _imputing_sweep(self, data: Streamed, factors: Factors) -> tuple[Factors, np.ndarray]:
        """Sweep each model over the tensor with its own values in the gaps."""
        models = [taken(factors, start) for start in range(factors[0].shape[0])]
        models = [swept_once(data.filled(model), model, self._rules) for model in models]
        return batch_of(*models), np.array([data.error_of(model) ** 2 for model in models])

    def _products(self, factors: Factors, side: int) -> _Products:
        """Contract the other side, for the whole batch at once."""
        others = [factors[mode] for mode in self._data.sides[1 - side]]
        if self._latest is not None and all(map(operator.is_, others, self._latest[0])):
            return self._latest[1]
        self._latest = mask = None
        if self._masked is not None:
            mask = self._masked.contract_mask(1 - side, _as_rows(others, paired=True))
        self._latest = others, (self._data.contract(1 - side, _as_rows(others, paired=False)), mask)
        return self._latest[1]


def swept_once(data: Unfolding, model: Factors, rules: Rules) -> Factors:
    return taken(Sweeper(data, model[0].shape[0], rules)(batch_of(model)).factors, 0)


@fused()
def batch_of(*models: Factors) -> Factors:
    return [tl.stack(factors) for factors in zip(*models, strict=True)]


def _penalties(factors: Factors, rules: Rules) -> np.ndarray | float:
    if not rules.ridge:
        return 0.0
    free = [factor for mode, factor in enumerate(factors) if mode not in rules.fixed]
    sizes = to_host(sum(tl.sum(tl.abs(factor) ** 2, axis=(1, 2)) for factor in free))
    return np.asarray(rules.ridge * sizes)


def _suits_exact_masking(data: Unfolding, rank: int) -> bool:
    workspace = rank**2 * max(data.size(0), data.size(1))
    allowed = max(_SMALL_WORKSPACE, math.prod(data.shape) // 8)
    return rank <= _MAX_EXACT_MASKED_RANK and workspace <= allowed


@fused("paired")
def _as_rows(factors: Factors, paired: bool) -> Tensor:
    merged = (_merged_pairs if paired else _merged)(factors)
    return merged.reshape((-1, merged.shape[-1]))


def _merged(factors: Factors) -> Tensor:
    return (factors[0] if len(factors) == 1 else khatri_rao(factors)).conj()


@functools.cache
def _pairs(rank: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of components in a Gram matrix, and where each of its entries is found."""
    first, second = np.triu_indices(rank) if symmetric else np.divmod(np.arange(rank**2), rank)
    places = np.empty((rank, rank), dtype=int)
    places[second, first] = places[first, second] = np.arange(len(first))
    return first, second, places


def _merged_pairs(factors: Factors) -> Tensor:
    """Products of pairs of components: summed under the mask, they give each row's Gram matrix."""
    first, second, _ = _pairs(factors[0].shape[1], not is_complex(factors[0]))
    return khatri_rao([conj(factor[:, first]) * factor[:, second] for factor in factors])


def _update_side(
    products: Tensor,
    mask_products: Tensor | None,
    factors: Factors,
    grams: Factors,
    ridge: float | None,
    damping: Damping,
    *,
    modes: Modes,
    constraints: Constraints,
    fixed: frozenset[int],
    is_last: bool,
) -> tuple[dict[int, Tensor], Factors, Tensor]:
    """Update the factors of one side; after the last, find the energy that the models explain.

    ``grams`` holds the factors' Gram matrices, or None where one is yet to be computed.
    """
    factors, grams = list(factors), list(grams)
    by_start = (factors[0].shape[0], -1, products.shape[1])
    if mask_products is not None:
        masks = by_mode(mask_products.reshape(by_start), modes, factors, _merged_pairs)
    for mode, target in by_mode(products.reshape(by_start), modes, factors, _merged):
        if mask_products is None:
            equations: Equations = SharedEquations(_shared_gram(factors, grams, mode), target)
        else:
            places = _pairs(target.shape[1], not is_complex(target))[2]
            equations = RowEquations(next(masks)[1][:, places], target)
        if mode not in fixed:
            factors[mode] = equations.improved(factors[mode], constraints[mode], ridge, damping)
            grams[mode] = None
    explained = equations.explained(factors[mode]) if is_last else None
    return {mode: factors[mode] for mode in modes}, grams, explained


# Constraints may be the user's own code, so only unconstrained updates are compiled.
_fused_update_side = fused("modes", "constraints", "fixed", "is_last")(_update_side)


def _shared_gram(factors: Factors, grams: Factors, mode: int) -> Tensor:
    """The Gram matrix of all the other modes merged. It fills in the ``grams`` that it needs."""
    shared = None
    for other, known in enumerate(grams):
        if other != mode:
            if known is None:
                known = grams[other] = gram(factors[other])
            shared = known if shared is None else shared * known
    return shared
