"""The congruence that each component can expect with itself, between two halves of the samples.

On real data, most of the residual is not noise but structure that the model lacks. What all samples
share of it comes back with the next ones, and turns no component. So the noise in the loadings is
taken from each sample's gradient, as in the sandwich formula. The first mode counts as the samples.

How far that turns a component is bounded as by Tichavský, Phan and Koldovský (2013), from the
factors' Gram matrices alone. Part of it is each vector's own noise. The rest is the mixing of
components with each other, which is free where two of them share a profile.

Noise makes such profiles differ a little, and so would seem to determine what it does not. So each
mode first loses as much of its spread as noise alone could have given it.
"""

import math
from collections.abc import Collection

import numpy as np

from ..._base import SAME_COMPONENTS, Factors, nonzero, to_host
from ..._base.linalg import gram, unit_rows
from ..._base.models import MAX_LEVERAGE
from ..._data import Streamed
from ..._fit import Estimate, Problem
from ..._solvers.gauss_newton import Uniform
from ..._solvers.hessian import affords_pairs, residual_pairs

# Noise in n dimensions is seldom longer than √n plus this, even in its most favourable direction.
_BEYOND_THE_MEAN = 2.5
# A component with more variance of its own is not repeatable. It resembles any other to within its
# noise, and must not cast that doubt on them.
_CLEAR_OF_NOISE = 1 / SAME_COMPONENTS - 1
# The size of the matrix for components whose mixing is worked out together.
_MAX_SIZE = 200
# Keeps what is singular invertible, and so gives it a huge variance.
_SHIFT = 1e-12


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


def turn_variances(model: Factors, noises: np.ndarray, fixed: Collection[int]) -> np.ndarray:
    """Those of the components' angles, summed over the modes. ``noises[mode, component]`` is the
    variance of a unit vector's entries, were it alone."""
    sizes = np.array([factor.shape[1] for factor in model])
    grams = np.array([to_host(gram(unit_rows(factor))) for factor in model])
    free = (sizes > 1) & [mode not in fixed for mode in range(len(model))]
    roots = np.sqrt(noises)[..., None]
    without_one = np.where(np.eye(len(grams), dtype=bool)[..., None, None], 1, grams).prod(1)
    covariances = roots * _inverse(without_one).conj() * roots.swapaxes(1, 2)
    variances = (sizes - 1) * free @ np.einsum("nrr->nr", covariances).real
    clear = np.flatnonzero(variances < _CLEAR_OF_NOISE)
    if free.sum() < 2 or len(clear) < 2:
        return np.asarray(variances)
    grams, covariances = (one[:, clear[:, None], clear] for one in (grams, covariances))
    edges = (np.sqrt(sizes) + _BEYOND_THE_MEAN)[:, None, None] ** 2 * covariances
    variances[clear[_can_rotate(grams, edges, free)]] = math.inf
    grams = np.where(free[:, None, None], _less_noise(grams, edges), grams)
    for group in _groups(grams[free], max(math.isqrt(_MAX_SIZE // free.sum()), 2)):
        mixing = _by_mixing(grams[:, group[:, None], group], free)
        variances[clear[group]] += mixing * noises[:, clear[group]].max(axis=0)
    return np.asarray(variances)


def _can_rotate(grams: np.ndarray, edges: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Kruskal's condition for each pair: it must differ in three modes, or in a fixed one."""
    own, phases = np.einsum("nrr->nr", edges).real, grams / nonzero(abs(grams))
    by_noise = own[:, None] + own[..., None] - 2 * (phases.conj() * edges).real
    differs = 2 * (1 - abs(grams)) > by_noise * free[:, None, None] + _SHIFT
    is_apart = (differs.sum(axis=0) >= 3) | differs[~free].any(axis=0)
    np.fill_diagonal(is_apart, True)
    return np.asarray(~is_apart.all(axis=1))


def _less_noise(grams: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Shrink each mode's singular values, in the basis in which its rows' noise is white."""
    scales = np.sqrt(np.einsum("nrr->nr", edges).real)[..., None]
    roots = scales * _roots(edges / scales / scales.swapaxes(1, 2))
    whitening = np.linalg.inv(roots)
    values, vectors = np.linalg.eigh(whitening @ grams @ _adjoint(whitening))
    rows = roots @ (vectors * np.sqrt(np.maximum(values - 1, _SHIFT))[:, None])
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    return np.asarray(rows @ _adjoint(rows))


def _groups(grams: np.ndarray, most: int) -> list[np.ndarray]:
    """Components in groups of limited size, with the most alike together."""
    rank = grams.shape[-1]
    if rank <= most:
        return [np.arange(rank)]
    # Two components mix freely if they are alike in all modes but two.
    labels, likeness = np.arange(rank), np.sort(abs(grams), axis=0)[2:].prod(axis=0)
    nearest = np.argsort(np.eye(rank) - likeness, axis=1)[:, : most - 1]
    pairs = [(first, second) for first, seconds in enumerate(nearest) for second in seconds]
    for first, second in sorted(pairs, key=lambda pair: -likeness[pair]):
        joined = (labels == labels[first]) | (labels == labels[second])
        if joined.sum() <= most:
            labels[joined] = labels[first]
    groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [group for group in groups if len(group) > 1]


def _by_mixing(grams: np.ndarray, free: np.ndarray) -> np.ndarray:
    """What the Gauss-Newton matrix adds to the variances that hold if the other modes are known.

    It is that of the smallest model with these Gram matrices.
    """
    rank, identity = grams.shape[-1], np.eye(grams.shape[-1])
    smallest = Uniform(list(_roots(grams).conj()))
    rows, own = np.array(smallest.factors)[free], np.array(smallest.diagonal)[free]
    matrix = np.einsum("nmrs,nsi,mrj->nrimsj", smallest.ties[free][:, free], rows, rows.conj())
    alongs = np.einsum("nri,nrj->nrij", rows, rows.conj())
    for mode, (gram_, along) in enumerate(zip(own, alongs, strict=True)):
        matrix[mode, :, :, mode] = np.einsum("rs,ij->risj", gram_, identity)
        # Scale can be traded between a component's vectors, so all but one are held to theirs.
        matrix[mode, range(rank), :, mode, range(rank)] += along * (mode > 0)
    covariance = _inverse(matrix.reshape((rows.size, -1))).reshape(matrix.shape)
    across = np.einsum("nrinrj,nrji->r", covariance, identity - alongs).real
    return np.asarray(np.maximum(across - (rank - 1) * np.einsum("nrr->r", _inverse(own)).real, 0))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.inv(matrices + _SHIFT * np.eye(matrices.shape[-1]))


def _roots(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.maximum(values, _SHIFT / 100))[:, None])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
