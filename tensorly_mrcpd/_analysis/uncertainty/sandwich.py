"""Standard errors for independent samples, whatever the noise within each is like.

The loadings have covariance H⁺ (Σ gᵢgᵢᴴ) H⁺, where gᵢ is sample i's gradient. A sample pulls the
fit towards itself, so gᵢ is divided by one minus its leverage, as for the estimator known as HC3.

Each sample's own noise puts a further error in its scores. No refit shows it, as all score the
sample from the same entries, and noise that resembles a component leaves no residual. So its size
is inferred from the rest, as if the correlation were separable: a product of one for each mode.
"""

import math

import numpy as np

from ..._base import Factors, leverage, nonzero, squares, to_host
from ..._base.linalg import gram, product
from ..._base.models import MAX_LEVERAGE
from ..._data import Streamed, merged_sides
from ..._data.operators.pair_products import PairProducts
from ..._fit import Problem
from ..._solvers import equations_at
from ..._solvers.gauss_newton import Array, Elimination, GaussNewton
from ..._solvers.hessian import affords_pairs, residual_pairs
from ..report.identifiability import regular_inverse
from .curvature import Curvature, StandardErrors

_N_ROUNDS = 10


def sandwich_errors(
    problem: Problem, model: Factors, curvature: Curvature, mode: int
) -> StandardErrors:
    data, matrix = problem.data, curvature.matrix
    residuals = residual_pairs(data, model)
    gradients = _gradients(matrix, residuals, mode)
    inverse = _inverse(problem, curvature, residuals)
    weights, variances = np.zeros(problem.rank), np.zeros(curvature.moves.shape)
    is_loading = matrix.members[mode] == 0
    flat = gradients.reshape((len(gradients), -1))
    # No more of them are needed than each has entries, for the same sum of outer products.
    fewest = np.linalg.qr(flat)[1] if len(flat) > flat.shape[1] else flat
    for gradient in fewest.reshape((-1, *gradients.shape[1:])):
        target = np.zeros(variances.shape, gradient.dtype)
        target[:, is_loading] = gradient
        growths, turns = _split(matrix, inverse.solve(target))
        weights, variances = weights + growths**2, variances + abs(turns) ** 2
    # An entry at its bound has the error that it would have if it alone were set free.
    own = curvature.own_variances()
    squared = squares(np.hstack(matrix.factors)[:, None] * matrix.members)[..., 0] @ matrix.members
    alone = (abs(gradients) ** 2).sum(axis=0) * (own**2 * squared)[:, is_loading]
    variances[:, is_loading] += alone * curvature.is_pinned[:, is_loading]
    noise = own_noise(problem, model, mode, residuals)
    weights, variances = weights + noise.weights**2, variances + np.hstack(noise.directions) ** 2
    return StandardErrors.of(weights, variances, matrix)


def _gradients(matrix: GaussNewton, residuals: PairProducts, mode: int) -> Array:
    """Of shape ``(samples, rank, loadings)``. They are centred, as a penalty offsets their sum."""
    scores = matrix.factors[mode]
    own = ((n == mode, product) for (n, m), product in residuals.items() if mode in (n, m))
    joined = np.concatenate([x if is_first else x.swapaxes(1, 2) for is_first, x in own], axis=2)
    gradients = (scores.conj()[:, :, None] * joined).swapaxes(0, 1)
    kept = 1 - np.minimum(leverage(scores.T), MAX_LEVERAGE)
    return np.asarray((gradients - gradients.mean(axis=0)) / kept[:, None, None])


def _inverse(problem: Problem, curvature: Curvature, residuals: PairProducts) -> Elimination:
    """Of the whole Hessian where that is positive definite, since a real residual curves it too."""
    data, ridge = problem.data, problem.rules.ridge
    if data.context.is_complex:
        return curvature.inverse
    whole = regular_inverse(curvature.matrix, curvature.moves, data.eps, ridge, residuals)
    return whole or curvature.inverse


def _split(matrix: GaussNewton, step: Array) -> tuple[Array, Array]:
    """A step as each component's relative growth, and the changes of its unit vectors."""
    point, members = np.hstack(matrix.factors), matrix.members
    squared = nonzero(abs(point) ** 2 @ members.T)
    growths = (point.conj() * step) @ members.T / squared
    turns = (step - growths @ members * point) / np.sqrt(squared @ members)
    return growths.real.sum(axis=1), turns


def own_noise(
    problem: Problem, model: Factors, mode: int, residuals: PairProducts | None = None
) -> StandardErrors:
    """The errors of the other modes are zero. ``residuals`` are the pair products, if known."""
    data, scores = problem.data, to_host(model[mode])
    misfits = data.slice_misfits(*merged_sides(model, data.sides))[mode]
    variances = _under_unit_noise(problem, model, mode) * _noise_levels(problem, misfits, mode)
    variances *= _excess(data, model, mode, misfits.sum(), residuals)[:, None]
    squared = nonzero((abs(scores) ** 2).sum(axis=1, keepdims=True))
    directions = [np.zeros(factor.shape) for factor in model]
    directions[mode] = np.sqrt(variances / squared)
    growths = np.linalg.norm(directions[mode] * scores / squared**0.5, axis=1)
    return StandardErrors(growths, directions)


def _under_unit_noise(problem: Problem, model: Factors, mode: int) -> np.ndarray:
    """The scores' variances, if the loadings were known."""
    grams = equations_at(problem.data, model)[mode].gram_parts()
    parts = (to_host(part).transpose(2, 0, 1) for part in grams)
    inverses = (np.linalg.pinv(part, hermitian=True) for part in parts)
    return np.hstack([abs(np.einsum("irr->ri", inverse)) for inverse in inverses])


def _noise_levels(problem: Problem, misfits: np.ndarray, mode: int) -> np.ndarray:
    """The variance of an entry, in each sample."""
    data, freedom = problem.data, max(problem.freedom(problem.rank), 1)
    weights = data.slice_weights[mode] if data.masked else np.ones(len(misfits))
    return np.asarray(misfits / nonzero(freedom * weights / weights.sum()))


def _excess(
    data: Streamed, model: Factors, mode: int, misfit: float, residuals: PairProducts | None
) -> np.ndarray:
    """How many times the variance of each component's scores exceeds that under white noise.

    The residual lacks the noise that the scores took up. So each round puts back what the last
    has inferred, as in expectation-maximisation.
    """
    factors, others = list(map(to_host, model)), [m for m in range(len(model)) if m != mode]
    # Beside a tensor in memory, the pair products may be as large again.
    room = data.n_entries * (4 if data.source.in_memory else 1)
    if len(others) < 2 or not misfit or not affords_pairs(data.shape, len(factors[0]), room):
        return np.ones(len(factors[0]))
    residuals = residuals or residual_pairs(data, model)
    # Each shows the noise's products along the components in all modes but one.
    seen = [gram(part.reshape((len(part), -1))) for pair, part in residuals.items() if mode in pair]
    grams = [gram(factors[m]).conj() for m in others]
    partial = [product(grams[:at] + grams[at + 1 :]) for at in range(len(grams))]
    whole = product(grams)
    inverse, phases = np.linalg.pinv(whole, hermitian=True), whole / nonzero(abs(whole))
    covariance = np.zeros_like(whole)
    for _ in range(_N_ROUNDS):
        total = misfit + abs(np.vdot(covariance, whole))
        restored = (
            abs(one + part @ (covariance * own.conj()) @ part) / total
            for one, part, own in zip(seen, partial, grams, strict=True)
        )
        along = total * phases * product(restored) ** (1 / (len(others) - 1))
        covariance = inverse @ along @ inverse
    n_left = max(math.prod(data.shape[m] for m in others) - len(whole), 1)
    if_white = misfit / n_left * inverse.diagonal().real
    return np.asarray(np.maximum(covariance.diagonal().real / nonzero(if_white), 1))
