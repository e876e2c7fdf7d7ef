"""The rows of a factor that the observed entries leave to the noise.

Against the Gram matrix of a complete slice, that of a row has an eigenvalue for each direction in
which the row can change: the share of that direction which is observed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.linalg import Factors, gram, nonzero, product
from .._base.models import component_weights, is_alive
from .._base.placement import ROWS_AT_ONCE
from .._data.operators.streamed import Streamed

# A direction with less than this share of its energy observed is not observed.
_UNSEEN = 1e-10
# A mask is to blame for a loading's error if it multiplies the variance by this.
_INFLATED = 50
# A loading with this variance, beside a vector of unit length, can make a peak of its own.
_MAX_VARIANCE = 0.01


class NoisyRows(NamedTuple):
    indices: np.ndarray
    some_seen: np.ndarray
    """Whether anything is observed of each."""


def noisy_rows(
    data: Streamed,
    model: Factors,
    mode: int,
    gram_parts: Iterable[Tensor],
    error: float,
    by_loading: bool = False,
) -> NoisyRows:
    """Those that predict their slice with a variance above the data's mean square.

    With ``by_loading``, also those in which the mask leaves one component's loading to the noise.
    """

    def are_noisy(least: np.ndarray, inverse_sums: np.ndarray) -> np.ndarray:
        scale = data.observed_share / data.mean_weight
        gains = inverse_sums / scale * data.shape[mode] / math.prod(data.shape)
        return np.asarray((least * scale <= max(_UNSEEN, 10 * data.eps)) | (error**2 * gains > 1))

    whitening, first, found = _whitening(model, mode), 0, []
    if not len(whitening):
        return NoisyRows(np.zeros(0, int), np.zeros(0, bool))
    loadings = _Loadings(data, model, mode, whitening, error) if by_loading else None
    for grams in map(to_host, gram_parts):
        # A bound clears most rows; a million eigendecompositions would take longer than the fit.
        least = np.maximum(_least_share_bounds(grams, whitening), _UNSEEN / 2)
        may_be_noisy = are_noisy(least, len(whitening) / least)
        doubtful = np.flatnonzero(
            may_be_noisy | (least < loadings.safe_share if loadings else False)
        )
        whitened = whitening.conj() @ grams[..., doubtful].transpose(2, 0, 1) @ whitening.T
        shares = np.linalg.eigvalsh(whitened)
        flags = are_noisy(shares[:, 0], (1 / np.maximum(shares, _UNSEEN)).sum(axis=1))
        if loadings:
            flags |= loadings.are_noisy(whitened)
        found.append((first + doubtful[flags], shares[flags, -1] > _UNSEEN))
        first += len(least)
    return NoisyRows(*map(np.concatenate, zip(*found, strict=True)))


class _Loadings:
    """The test of single loadings. What seems observed of a component may be only its noise."""

    def __init__(
        self, data: Streamed, model: Factors, mode: int, whitening: np.ndarray, error: float
    ) -> None:
        weights = component_weights(model)
        alive = is_alive(weights)
        # For these loadings, each component's other vectors have a length of one.
        self._basis = (whitening * component_weights([*model[:mode], *model[mode + 1 :]]))[:, alive]
        usual = (abs(self._basis) ** 2).sum(axis=0) / data.mean_weight
        noise = max(error, data.eps) ** 2 / (data.observed_share * math.prod(data.shape))
        least_signal = noise * (1 / _MAX_VARIANCE + sum(data.shape) - data.shape[mode])
        self._limits = np.maximum(_INFLATED * usual, weights[alive] ** 2 / least_signal)
        self.safe_share = data.mean_weight * (usual / self._limits).max(initial=0.0)
        """A row passes if this much of every direction is observed."""

    def are_noisy(self, whitened: np.ndarray) -> np.ndarray:
        inverses = np.linalg.inv(whitened + _UNSEEN * np.eye(len(self._basis)))
        variances = (self._basis * (inverses @ self._basis.conj())).sum(axis=1).real
        return np.asarray((variances > self._limits).any(axis=1))


def _whitening(model: Factors, mode: int) -> np.ndarray:
    """The rows of a basis in which a complete slice's Gram matrix is the identity."""
    complete = to_host(product(gram(f) for other, f in enumerate(model) if other != mode))
    scales = nonzero(np.sqrt(complete.diagonal().real))
    values, vectors = np.linalg.eigh(complete / scales / scales[:, None])
    spans = values > math.sqrt(_UNSEEN) ** 1.5 * values.max()
    return np.asarray(vectors[:, spans] / np.sqrt(values[spans]) / scales[:, None]).T


def _least_share_bounds(grams: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """From the mean and the variance of each row's shares (Wolkowicz and Styan, 1980)."""
    size, bounds = len(whitening), []
    for part in np.array_split(grams, 1 + grams.shape[-1] // ROWS_AT_ONCE, axis=-1):
        part = np.tensordot(whitening.conj(), whitening @ part, axes=1)
        means = np.einsum("rri->i", part).real / size
        squares = np.einsum("rsi,rsi->i", part, part.conj()).real / size
        variances = abs(squares - means**2) + 16 * np.finfo(float).eps * squares
        bounds.append(means - np.sqrt((size - 1) * variances))
    return np.concatenate(bounds)
