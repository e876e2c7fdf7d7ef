"""The error that each sample's own noise puts in its scores.

No refit shows it, since all of them score the sample from the same entries. Noise that resembles a
component leaves no residual either. So its size is inferred from the rest, as if the correlation
were separable: a product of one for each mode.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.arrays import to_host
from ..._base.linalg import Factors, gram, nonzero, product
from ..._base.models import batch_of
from ..._base.modes import Modes
from ..._data.operators.streamed import Streamed
from ..._data.operators.unfolding import merged_sides
from ..._fit.problem import Problem
from ..._solvers.als import Sweeper
from ..._solvers.hessian import affords_pairs, residual_pairs
from ..._solvers.updates import Rules
from .curvature import StandardErrors

_N_ROUNDS = 10


def own_noise(
    problem: Problem, model: Factors, mode: int, residuals: dict[Modes, np.ndarray] | None = None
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
    rules = Rules.free(len(model))
    _, equations = Sweeper(problem.data, problem.rank, rules).known_equations(batch_of(model))
    parts = (to_host(part).transpose(2, 0, 1) for part in equations[mode].gram_parts(0))
    inverses = (np.linalg.pinv(part, hermitian=True) for part in parts)
    return np.hstack([abs(np.einsum("irr->ri", inverse)) for inverse in inverses])


def _noise_levels(problem: Problem, misfits: np.ndarray, mode: int) -> np.ndarray:
    """The variance of an entry, in each sample."""
    data, freedom = problem.data, max(problem.freedom(problem.rank), 1)
    weights = data.slice_weights[mode] if data.masked else np.ones(len(misfits))
    return np.asarray(misfits / nonzero(freedom * weights / weights.sum()))


def _excess(
    data: Streamed,
    model: Factors,
    mode: int,
    misfit: float,
    residuals: dict[Modes, np.ndarray] | None,
) -> np.ndarray:
    """How many times the variance of each component's scores exceeds that under white noise.

    The residual lacks the noise that the scores took up. So each round puts back what the last
    has inferred, as in expectation-maximisation.
    """
    factors, others = list(map(to_host, model)), [m for m in range(len(model)) if m != mode]
    # Beside a tensor in memory, the pair products may be as large again.
    room = math.prod(data.shape) * (4 if data.source.in_memory else 1)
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
