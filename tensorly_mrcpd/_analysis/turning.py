"""How far noise turns each component: the variance of its angle, summed over the modes.

That is the bound of Tichavský, Phan and Koldovský (2013), and needs only the factors' Gram
matrices. Part of it is each vector's own noise. The rest is the mixing of components with each
other, which is free where two of them share a profile.

Noise makes such profiles differ a little, and so would seem to determine what it does not. So each
mode first loses as much of its spread as noise alone could have given it.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, gram, unit_rows
from .._base.modes import Modes

# Noise in n dimensions is seldom longer than √n plus this, even in its most favourable direction.
_BEYOND_THE_MEAN = 2.5
# The size of the matrix for components whose mixing is worked out together.
_MAX_SIZE = 200
# Keeps what is singular invertible, and so gives it a huge variance.
_SHIFT = 1e-12


def turn_variances(model: Factors, noises: np.ndarray, fixed: Collection[int]) -> np.ndarray:
    """``noises`` is, for each component, the variance of an entry's noise over its own energy."""
    shape = tuple(factor.shape[1] for factor in model)
    grams = np.array([to_host(gram(unit_rows(factor))) for factor in model])
    free = np.array([m not in fixed and size > 1 for m, size in enumerate(shape)])
    inverses = _inverse(_without_one(grams))
    variances = (np.array(shape) - 1) * free @ np.einsum("nrr->nr", inverses).real
    if free.sum() > 1 and len(noises) > 1:
        grams = np.where(free[:, None, None], _less_noise(grams, inverses, noises, shape), grams)
        for group in _groups(grams[free], max(math.isqrt(_MAX_SIZE // free.sum()), 2)):
            variances[group] += _by_mixing(grams[:, group[:, None], group], free)
    return np.asarray(noises * variances)


def _less_noise(
    grams: np.ndarray, inverses: np.ndarray, noises: np.ndarray, shape: Modes
) -> np.ndarray:
    """Shrink each mode's singular values, in the basis in which its rows' noise is white."""
    roots = np.sqrt(noises)[:, None] * _roots(inverses.conj())
    whitening = np.linalg.inv(roots)
    values, vectors = np.linalg.eigh(whitening @ grams @ _adjoint(whitening))
    edges = (np.sqrt(shape) + _BEYOND_THE_MEAN) ** 2
    kept = np.maximum(values - edges[:, None], _SHIFT * values[:, -1:].clip(_SHIFT, 1))
    rows = roots @ (vectors * np.sqrt(kept)[:, None])
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    return np.asarray(rows @ _adjoint(rows))


def _groups(grams: np.ndarray, most: int) -> list[np.ndarray]:
    """Components in groups of limited size, with the most alike together."""
    rank = grams.shape[-1]
    labels, likeness = np.arange(rank) * (rank > most), np.sort(abs(grams), axis=0)[2:].prod(axis=0)
    if rank > most:
        nearest = np.argsort(np.eye(rank) - likeness, axis=1)[:, : most - 1]
        strengths = np.take_along_axis(likeness, nearest, axis=1)
        for first, place in zip(
            *np.unravel_index(np.argsort(-strengths, None), nearest.shape), strict=True
        ):
            joined = (labels == labels[first]) | (labels == labels[nearest[first, place]])
            labels[joined] = labels[first] if joined.sum() <= most else labels[joined]
    groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [group for group in groups if len(group) > 1]


def _by_mixing(grams: np.ndarray, free: np.ndarray) -> np.ndarray:
    """What the Gauss-Newton matrix adds to the variances that hold if the other modes are known.

    It is that of the smallest model with these Gram matrices.
    """
    rank, identity = grams.shape[-1], np.eye(grams.shape[-1])
    is_own = np.eye(len(grams), dtype=bool)[..., None, None]
    ties = np.where(is_own, 0, np.where(is_own | is_own[:, None], 1, grams).prod(axis=2))
    rows, own = _roots(grams).conj()[free], _without_one(grams)[free]
    matrix = np.einsum("nmrs,nsi,mrj->nrimsj", ties[free][:, free], rows, rows.conj())
    alongs = np.einsum("nri,nrj->nrij", rows, rows.conj())
    for mode, (gram_, along) in enumerate(zip(own, alongs, strict=True)):
        matrix[mode, :, :, mode] = np.einsum("rs,ij->risj", gram_, identity)
        # Scale can be traded between a component's vectors, so all but one are held to theirs.
        matrix[mode, range(rank), :, mode, range(rank)] += along * (mode > 0)
    covariance = _inverse(matrix.reshape((rows.size, -1))).reshape(matrix.shape)
    across = np.einsum("nrinrj,nrji->r", covariance, identity - alongs).real
    return np.asarray(np.maximum(across - (rank - 1) * np.einsum("nrr->r", _inverse(own)).real, 0))


def _without_one(grams: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(np.eye(len(grams), dtype=bool)[..., None, None], 1, grams).prod(1))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.inv(matrices + _SHIFT * np.eye(matrices.shape[-1]))


def _roots(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.maximum(values, _SHIFT / 100))[:, None])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
