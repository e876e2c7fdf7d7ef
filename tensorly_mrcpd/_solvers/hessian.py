"""The quadratic model of the objective around a CP model, on the host.

With residual E and Jacobian J, half the squared error changes along a step v by

    -Re⟨JᴴE, v⟩ + ‖Jv‖² / 2 - Re Σ ⟨E, a component with two of its vectors replaced by v's⟩.

The second term is Gauss-Newton's. The third matters on real data, whose residuals are large;
the pair products of E give it.
"""

import contextlib
import functools
import math
from dataclasses import dataclass, field

import numpy as np

from .._base import HOST, Factors, Modes, is_alive, to_host
from .._base.arrays import in_double
from .._data import Streamed, Unfolding
from .._data.operators.pair_products import PairProducts, n_pair_entries, pairs_of, to_single_modes
from .gauss_newton import Array, Elimination, GaussNewton, Masked, Operator, Uniform, Woodbury
from .updates import Rules, paired

# The pair products may have this many entries, or a quarter of the tensor's.
_PAIR_WORKSPACE = 2**23


@dataclass(frozen=True)
class Quadratic:
    negative_gradient: Array
    """JᴴE: that of half the squared error."""
    gauss_newton: GaussNewton
    residuals: PairProducts = field(default_factory=dict)
    """The pair products of the residual, or none if the third term is left out."""

    def residual_times(self, step: Array) -> Array:
        """The product of the third term's matrix with a step."""
        result, flipped, cuts = np.zeros_like(step), step.conj(), self.gauss_newton.cuts
        for (n, m), block in self.residuals.items():
            result[:, cuts[n]] += (block @ flipped[:, cuts[m], None])[..., 0]
            result[:, cuts[m]] += (flipped[:, None, cuts[n]] @ block)[:, 0]
        return result


def affords_pairs(shape: Modes, n_rows: int, n_entries: int) -> bool:
    """Whether so many rows of pair products take little memory beside a tensor's entries."""
    return n_rows * n_pair_entries(shape) <= max(_PAIR_WORKSPACE, n_entries // 4)


def exact_quadratic(data: Unfolding, model: Factors) -> Quadratic:
    """It takes one pass over the tensor, and another over its mask."""
    factors, residuals = list(map(to_host, model)), residual_pairs(data, model)
    matrix: GaussNewton = Uniform(factors)
    if isinstance(data, Streamed) and data.masked:
        matrix = masked_gauss_newton(data, model)
    gradients = to_single_modes(residuals, [factor.conj() for factor in factors])
    return Quadratic(np.concatenate(gradients, axis=1), matrix, residuals)


def masked_gauss_newton(data: Streamed, model: Factors) -> Masked:
    products = map(to_host, data.mask_pair_products(list(map(paired, model))))
    whole = [
        np.broadcast_to(product, (len(product), data.shape[n], data.shape[m]))
        for product, (n, m) in zip(products, pairs_of(len(model)), strict=True)
    ]
    return Masked(list(map(to_host, model)), whole)


def residual_pairs(data: Unfolding, model: Factors) -> PairProducts:
    """The pair products of the observed residual: the model imputes any gaps."""
    complete = data.imputed(model) if isinstance(data, Streamed) and data.masked else data
    products = complete.pair_products([factor.conj() for factor in model])
    pairs = zip(pairs_of(len(model)), products, strict=True)
    own = Uniform(list(map(to_host, model)))
    return {pair: to_host(product) - own.pair_product(*pair) for pair, product in pairs}


class Hessian:
    def __init__(self, quadratic: Quadratic, rules: Rules, eps: float) -> None:
        self._quadratic, self._matrix = quadratic, quadratic.gauss_newton
        factors, self.cuts = self._matrix.factors, self._matrix.cuts
        self.point = in_double(np.concatenate(factors, axis=1))
        self._sizes = np.array([factor.shape[1] for factor in factors])
        self._starts = np.array([cut.start for cut in self.cuts])
        self.squares = self.by_mode(abs(self.point) ** 2)
        """The squared length of each component in each mode."""
        counts = is_alive(np.sqrt(self.squares.prod(axis=1)))[:, None]
        self._divisors = np.where(counts, self.squares, 1.0)
        self._is_free = is_free = np.array([m not in rules.fixed for m in range(len(factors))])
        self.negative_gradient = downhill = quadratic.negative_gradient - rules.ridge * self.point
        is_bounded = is_free & [bool(one and one.is_bound) for one in rules.constraints]
        is_pinned = np.repeat(is_bounded, self._sizes) & (self.point == 0) & (downhill.real <= 0)
        self.moves = np.repeat(is_free, self._sizes) & counts & ~is_pinned
        """Which entries a step may change."""
        # A floor keeps each block regular. A higher one keeps rounding noise from moving a row of
        # which too little is observed.
        scales = np.where(counts.T, self.squares.prod(axis=1) / self._divisors.T, 1.0)
        self.diagonal = [
            block + np.diag(rules.ridge + eps ** (0.5 if block.ndim == 3 else 0.75) * scale)
            for block, scale in zip(self._matrix.diagonal, scales, strict=True)
        ]
        self._own_times, self.n_products = self._matrix.block_operator(self.diagonal), 0

    def times(self, step: Array) -> Array:
        self.n_products += 1
        gauss_newton = self._matrix.coupling(step) + self._own_times(step)
        return np.asarray(gauss_newton - self._quadratic.residual_times(step))

    def size(self, step: Array) -> float:
        """The largest change of any vector, as a share of its length."""
        return math.sqrt((self.by_mode((step * step.conj()).real) / self._divisors).max())

    def preconditioner(self, damping: float | None) -> Operator:
        """The inverse of the damped Gauss-Newton matrix, or with None of the blocks of a sweep."""
        if damping is not None:
            diagonal = [(1 + damping) * block for block in self.diagonal]
            with contextlib.suppress(np.linalg.LinAlgError):
                if isinstance(self._matrix, Uniform):
                    return Woodbury(self._matrix, list(map(HOST.inverse, diagonal))).solve
                return Elimination(self._matrix, diagonal, self.moves, {}).factorised().solve
        return self._matrix.block_operator(list(map(HOST.inverse, self.diagonal)))

    def by_mode(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=1)

    def allowed(self, step: Array) -> Array:
        """Without what may not move, and what only trades scale between a component's vectors.

        Away from a minimum, the residual's term would show such a trade as a way down.
        """
        (vectors, trades), step = self._gauge, step * self.moves
        return np.asarray(step - ((step[:, None] @ vectors) @ trades)[:, 0])

    @functools.cached_property
    def _gauge(self) -> tuple[Array, Array]:
        vectors = self.point[:, None] * self._matrix.members
        weights = (self._is_free / self._divisors)[:, None]
        centring = np.eye(len(self.cuts)) - weights.swapaxes(1, 2) / weights.sum(axis=2)[..., None]
        return vectors.conj().swapaxes(1, 2), (centring * weights) @ vectors


def inner(first: Array, second: Array) -> float:
    return float(np.vdot(first, second).real)
