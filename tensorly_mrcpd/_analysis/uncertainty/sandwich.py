"""Standard errors for independent samples, whatever the noise within each is like.

The loadings have covariance H⁺ (Σ gᵢgᵢᴴ) H⁺, where gᵢ is sample i's gradient. A sample pulls the
fit towards itself, so gᵢ is divided by one minus its leverage, as for the estimator known as HC3.
The scores have a further error from each sample's own noise; see `score_noise`.
"""

from __future__ import annotations

import numpy as np

from ..._base.linalg import Factors, nonzero, squares
from ..._base.modes import Modes
from ..._fit.problem import Problem
from ..._solvers.gauss_newton import Array, Elimination, GaussNewton
from ..._solvers.hessian import residual_pairs
from ..influence import MAX_LEVERAGE, leverage
from ..report.identifiability import regular_inverse
from .curvature import Curvature, StandardErrors
from .score_noise import own_noise


def sandwich_errors(
    problem: Problem, model: Factors, curvature: Curvature, mode: int
) -> StandardErrors:
    data, matrix = problem.data, curvature.matrix
    residuals = residual_pairs(data, model)
    by_sample = {
        sum(pair) - mode: product if pair[0] == mode else product.swapaxes(1, 2)
        for pair, product in residuals.items()
        if mode in pair
    }
    gradients = _gradients(matrix, by_sample, mode)
    inverse = _inverse(problem, curvature, residuals)
    weights, variances = np.zeros(problem.rank), np.zeros(curvature.moves.shape)
    is_loading = matrix.members[mode] == 0
    for gradient in _fewest_rows(gradients):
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


def _gradients(matrix: GaussNewton, by_sample: dict[int, Array], mode: int) -> Array:
    """Of shape ``(samples, rank, loadings)``. They are centred, as a penalty offsets their sum."""
    scores = matrix.factors[mode]
    joined = np.concatenate([by_sample[other] for other in sorted(by_sample)], axis=2)
    gradients = (scores.conj()[:, :, None] * joined).swapaxes(0, 1)
    kept = 1 - np.minimum(leverage(scores.T), MAX_LEVERAGE)
    return np.asarray((gradients - gradients.mean(axis=0)) / kept[:, None, None])


def _fewest_rows(gradients: Array) -> Array:
    """No more of them than each has entries, with the same sum of outer products."""
    flat = gradients.reshape((len(gradients), -1))
    rows = np.linalg.qr(flat)[1] if len(flat) > flat.shape[1] else flat
    return rows.reshape((-1, *gradients.shape[1:]))


def _inverse(problem: Problem, curvature: Curvature, residuals: dict[Modes, Array]) -> Elimination:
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
