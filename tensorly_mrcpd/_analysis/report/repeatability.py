"""The congruence that each component can expect with itself, between two halves of the samples.

On real data, most of the residual is not noise but structure that the model lacks. What all samples
share of it comes back with the next ones, and turns no component. So the noise in the loadings is
taken from each sample's gradient, as in the sandwich formula. The first mode counts as the samples.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.arrays import to_host
from ..._base.linalg import Factors, nonzero
from ..._data.operators.streamed import Streamed
from ..._fit.estimate import Estimate
from ..._fit.problem import Problem
from ..._solvers.hessian import affords_pairs, residual_pairs
from ..influence import MAX_LEVERAGE
from .turning import turn_variances


def repeatability(
    problem: Problem, end: Estimate, sound: Factors, shares: np.ndarray, is_white: bool
) -> np.ndarray:
    """``sound`` is the model without its undetermined rows. NaN stands for "not known"."""
    data, alive = problem.data, shares > problem.data.eps**2
    model, found = [f[np.flatnonzero(alive)] for f in sound], np.zeros(len(shares))
    freedom, shape = problem.freedom(int(alive.sum())), data.shape
    if freedom < 1 or not alive.any():
        return np.where(alive & (end.status == "exact"), math.nan, found)
    noises = np.tile(max(end.error, data.eps) ** 2 / freedom / shares[alive], (len(model), 1))
    # A half gives each loading twice the variance, and each score the same.
    noises[1:] *= 2
    can_measure = len(shape) > 2 and affords_pairs(shape, problem.rank, math.prod(shape))
    if can_measure and not (is_white or end.status == "exact"):
        noises *= _excess_noise(data, end)[:, alive]
    found[alive] = 1 / (1 + turn_variances(model, noises, problem.rules.fixed))
    # A constraint may or may not hold apart what could otherwise rotate freely.
    return np.where(alive & (found == 0) & any(problem.constraints), math.nan, found)


def _excess_noise(data: Streamed, end: Estimate) -> np.ndarray:
    """For each mode, how much more than white noise lies along a component's other vectors."""
    factors, order = list(map(to_host, end.factors)), len(end.factors)
    means = [(abs(factor) ** 2).mean(axis=1) for factor in factors]
    # A sample pulls a component towards itself, the more so the more of it it holds.
    scores = factors[0].conj() / np.sqrt(nonzero(means[0]))[:, None]
    pulls = scores / (1 - np.minimum(abs(scores) ** 2 / data.shape[0], MAX_LEVERAGE))
    excess, residuals = np.ones((order, len(scores))), residual_pairs(data, end.factors)
    for mode in range(1, order):
        if_white = nonzero(end.error**2 * math.prod(means[1:mode] + means[mode + 1 :]))
        residual = residuals[0, mode] / np.sqrt(if_white)[:, None, None]
        gradients = pulls[..., None] * residual
        # The sum with its neighbour allows for noise that runs on from one sample to the next.
        in_pairs = _energy(gradients[:, 1:] + gradients[:, :-1]) / 2
        # A sample that holds all of a component has no gradient, but the others show its noise.
        by_level = abs(scores) ** 2 @ np.median((abs(residual) ** 2).sum(axis=2), axis=0)
        excess[mode] = np.max([_energy(gradients), in_pairs, by_level], axis=0).clip(1)
        # A score has one sample to go by. Its noise is taken to have a factor for each mode.
        excess[0] *= np.maximum(_energy(residual), 1) ** (1 / (order - 2))
    return excess


def _energy(stack: np.ndarray) -> np.ndarray:
    return np.asarray((abs(stack) ** 2).sum(axis=(1, 2)))
