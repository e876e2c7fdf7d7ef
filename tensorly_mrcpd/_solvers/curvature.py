"""The quadratic model of the objective around a CP model, on the host.

With residual E and Jacobian J, half the squared error changes along a step v by

    -Re⟨JᴴE, v⟩ + ‖Jv‖² / 2 - Re Σ ⟨E, a component with two of its vectors replaced by v's⟩.

The second term is Gauss-Newton's. The third matters on real data, whose residuals are large;
the pair products of E give it.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from .._base.arrays import conj, to_host
from .._base.linalg import Factors
from .._base.modes import Modes
from .._data.operators.pair_products import n_pair_entries, pairs_of
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import Unfolding
from .gauss_newton import Array, GaussNewton, Masked, Uniform, longest_mode, to_single_modes
from .updates import paired

# The pair products may have this many entries, or a quarter of the tensor's.
_PAIR_WORKSPACE = 2**23


@dataclass(frozen=True)
class Quadratic:
    slope: Array
    """JᴴE: half the direction of steepest descent of the squared error."""
    gauss_newton: GaussNewton
    residuals: dict[Modes, Array] = field(default_factory=dict)
    """The pair products of the residual, or none if the third term is left out."""

    def residual_times(self, step: Array) -> Array:
        """The product of the third term's matrix with a step."""
        long, rest, rows = self._residual_rows
        result, flipped = np.empty_like(step), step.conj()
        result[:, rest] = (rows @ flipped[:, :, None])[..., 0]
        result[:, long] = (flipped[:, None, rest] @ rows[:, :, long])[:, 0]
        return result

    @functools.cached_property
    def _residual_rows(self) -> tuple[slice, Array, Array]:
        """That symmetric matrix for each component, without the rows of the longest mode."""
        cuts, long = self.gauss_newton.cuts, longest_mode(self.gauss_newton)
        rest = np.flatnonzero(self.gauss_newton.members[long] == 0)
        rows = np.zeros((len(self.slope), len(rest), cuts[-1].stop), self.slope.dtype)
        for (n, m), block in self.residuals.items():
            for own, other, part in ((n, m, block), (m, n, block.swapaxes(1, 2))):
                if own != long:
                    start = np.searchsorted(rest, cuts[own].start)
                    rows[:, start : start + part.shape[1], cuts[other]] = part
        return cuts[long], rest, rows


def affords_pairs(shape: Modes, n_rows: int, n_entries: int) -> bool:
    """Whether so many rows of pair products take little memory beside a tensor's entries."""
    return n_rows * n_pair_entries(shape) <= max(_PAIR_WORKSPACE, n_entries // 4)


def exact_quadratic(data: Unfolding, model: Factors) -> Quadratic:
    """It takes one pass over the tensor, and another over its mask."""
    factors = list(map(to_host, model))
    if isinstance(data, Streamed) and data.masked:
        gauss_newton: GaussNewton = masked_gauss_newton(data, model)
    else:
        gauss_newton = Uniform(factors)
    return _with_slope(gauss_newton, residual_pairs(data, model, gauss_newton))


def imputed_quadratic(data: Streamed, model: Factors) -> Quadratic:
    """Exact but for the Gauss-Newton matrix, which spreads the gaps evenly. It takes one pass."""
    factors = list(map(to_host, model))
    return _with_slope(Uniform(factors, data.mean_weight), observed_residual_pairs(data, model))


def _with_slope(gauss_newton: GaussNewton, residuals: dict[Modes, Array]) -> Quadratic:
    slopes = to_single_modes(residuals, [factor.conj() for factor in gauss_newton.factors])
    return Quadratic(np.concatenate(slopes, axis=1), gauss_newton, residuals)


def masked_gauss_newton(data: Streamed, model: Factors) -> Masked:
    products = map(to_host, data.mask_pair_products(list(map(paired, model))))
    whole = [
        np.broadcast_to(product, (len(product), data.shape[n], data.shape[m]))
        for product, (n, m) in zip(products, pairs_of(len(model)), strict=True)
    ]
    return Masked(list(map(to_host, model)), whole)


def residual_pairs(data: Unfolding, model: Factors, matrix: GaussNewton) -> dict[Modes, Array]:
    products = data.pair_products([conj(factor) for factor in model])
    return {
        pair: to_host(product) - matrix.pair_product(*pair)
        for pair, product in zip(pairs_of(len(model)), products, strict=True)
    }


def observed_residual_pairs(data: Streamed, model: Factors) -> dict[Modes, Array]:
    """`residual_pairs` without the mask's own products: the model fills the gaps instead."""
    complete = data.imputed(model) if data.masked else data
    return residual_pairs(complete, model, Uniform(list(map(to_host, model))))
