"""Standard errors from the curvature at the minimum, and a test of the white noise that they need.

Under independent noise of variance σ²/weight, the factors have covariance σ² (JᴴWJ)⁻¹, once the
trade of scale between a component's vectors is fixed (Tichavský, Phan and Koldovský, 2013). What
does not depend on how it is fixed is each vector's direction, and the component's whole weight.

White noise of variance v, with at most P entries in a row and Q in a column, has squared singular
values up to about v (√P + √Q)². Correlation, or slices with more noise, lift the largest higher.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._base import Factors, Tensor, checks, is_alive, nonzero, orthonormal, squares, to_host
from ..._base.linalg import gram, unit_rows
from ..._data import Streamed
from ..._solvers import Rules
from ..._solvers.gauss_newton import Array, Elimination, GaussNewton, Uniform
from ..._solvers.hessian import masked_gauss_newton
from ..report.identifiability import Rows, regular_inverse

# The size of the dense matrix to invert: about half a minute, and 2 GB.
_MAX_SIZE = 6000
# White noise passes the edge by a few per cent, and on a tiny tensor by up to a half.
_PLAINLY_ABOVE = 2.0
_N_PROBES, _N_ROUNDS = 4, 2


class StandardErrors(NamedTuple):
    weights: Array
    """Of each component's weight, as a share of it."""
    directions: list[Array]
    """Of the entries of each vector of unit length."""

    @classmethod
    def of(cls, weights: Array, entries: Array, matrix: GaussNewton) -> Self:
        """From variances. Those of the entries are shaped like a step."""
        roots = np.sqrt(np.maximum(entries, 0))
        return cls(np.sqrt(np.maximum(weights, 0)), [roots[:, cut] for cut in matrix.cuts])


class Curvature(NamedTuple):
    matrix: GaussNewton
    inverse: Elimination
    moves: Array
    """The entries that were estimated, and lie at no bound."""
    is_pinned: Array
    freedom: float
    """Of the residual."""

    def own_variances(self) -> Array:
        """Of the unit vectors' entries under unit noise, if all other modes were known."""
        parts = []
        for factor, grams in zip(self.matrix.factors, self.matrix.diagonal, strict=True):
            variances = np.einsum("...rr->r...", np.linalg.pinv(grams, hermitian=True)).real
            by_entry = np.broadcast_to(variances.reshape((len(factor), -1)), factor.shape)
            parts.append(by_entry / nonzero(squares(factor)))
        return np.hstack(parts)


def curvature_at(data: Streamed, model: Factors, rules: Rules, undetermined: Rows) -> Curvature:
    factors = list(map(to_host, model))
    _require_small(factors)
    matrix = masked_gauss_newton(data, model) if data.masked else Uniform(factors)
    counts, is_pinned = _roles(matrix, rules, undetermined)
    moves = counts & ~is_pinned
    inverse = regular_inverse(matrix, moves, data.eps, rules.ridge, {})
    n_trades = len(moves) * (len(factors) - len(rules.fixed) - 1)
    freedom = data.n_observed - moves.sum() + n_trades
    if inverse is None or freedom < 1:
        raise ValueError(
            "The observed entries do not determine this model, so it has no standard errors; "
            "read report_, and try a lower rank."
        )
    return Curvature(matrix, inverse, moves, is_pinned, freedom)


def white_noise_errors(curvature: Curvature, error: float) -> StandardErrors:
    weights, variances = _variances(curvature.matrix, curvature.inverse)
    # An entry at its bound has the error that it would have if it alone were set free.
    variances = np.where(curvature.is_pinned, curvature.own_variances(), variances)
    noise = error**2 / curvature.freedom
    return StandardErrors.of(noise * weights, noise * variances, curvature.matrix)


def _require_small(factors: list[Array]) -> None:
    size = sum(factor.size for factor in factors) - max(factor.size for factor in factors)
    if size > _MAX_SIZE:
        raise ValueError(
            f"Standard errors allow {_MAX_SIZE} loadings outside the longest mode, but this "
            f"model has {size}; bin a mode, or lower the rank."
        )


def _roles(matrix: GaussNewton, rules: Rules, undetermined: Rows) -> tuple[Array, Array]:
    """Which entries were estimated, and which of those lie at a bound."""
    counts, is_pinned = [], []
    for mode, factor in enumerate(matrix.factors):
        constraint = rules.constraints[mode]
        if constraint and not constraint.is_bound and mode not in rules.fixed:
            raise ValueError(
                f"Standard errors allow no constraint but 'nonnegative', and mode {mode} has "
                "another; fit without it, or resample."
            )
        counts.append(np.full(factor.shape, mode not in rules.fixed))
        counts[-1][:, list(undetermined.get(mode, ()))] = False
        is_pinned.append(counts[-1] & (factor == 0) & bool(constraint))
    weights = np.prod([np.linalg.norm(factor, axis=1) for factor in matrix.factors], axis=0)
    alive = is_alive(weights)[:, None]
    return np.hstack(counts) & alive, np.hstack(is_pinned) & alive


def _variances(matrix: GaussNewton, inverse: Elimination) -> tuple[Array, Array]:
    """For unit noise: those of the relative weights, and of the unit vectors' entries."""
    point, variances = np.hstack(matrix.factors), inverse.inverse_diagonal()
    weights = np.zeros(len(point))
    for component, vectors in enumerate(point):
        # A step's inner product with one of these is that vector's relative growth.
        growths = vectors * matrix.members
        squared = nonzero((abs(growths) ** 2).sum(axis=1, keepdims=True))
        probes = np.zeros((len(growths), *point.shape), point.dtype)
        probes[:, component] = growths = growths / squared
        responses = np.array([inverse.solve(probe)[component] for probe in probes])
        covariance = (growths.conj() @ responses.T).real
        # Of a complex change, half is in the phase.
        weights[component] = covariance.sum() / (1 + np.iscomplexobj(point))
        with_growth = (responses * matrix.members).sum(axis=0)
        variances[component] += abs(vectors) ** 2 * (covariance.diagonal() @ matrix.members)
        variances[component] -= 2 * (vectors.conj() * with_growth).real
        variances[component] /= squared[:, 0] @ matrix.members
    return weights, variances


def is_white(data: Streamed, model: Factors, error: float) -> bool:
    """A residual at the level of rounding counts as white, as it misleads nobody."""
    if error < math.sqrt(data.eps):
        return True
    variance = error**2 / data.n_observed
    edge = variance * sum(map(math.sqrt, data.most_observed())) ** 2
    return _largest_square(data, model) <= _PLAINLY_ABOVE * edge


def _largest_square(data: Streamed, model: Factors) -> float:
    """From below, by subspace iteration."""
    short = data.short_side
    shape = (min(_N_PROBES, data.size(short)), data.size(short))
    rows: Tensor = data.context.normal(checks.generator(0), shape)
    for _ in range(_N_ROUNDS):
        images = unit_rows(data.contract_residual(model, short, rows).conj())
        rows = orthonormal(data.contract_residual(model, 1 - short, images).conj())
    products = to_host(gram(data.contract_residual(model, short, rows)))
    return float(np.linalg.eigvalsh(products)[-1])
