"""Whether a model can be read.

Least squares need not have a minimum (de Silva and Lim, 2008). For a tiny gain in error, it lets
components grow and cancel each other, or puts any value in a gap. A model is *stable* if it does
neither. Each flaw is measured against its limit, so that a stable model has 1 at most.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base import Factors, batch_of, degeneracy, is_alive, nonzero, taken, to_host
from .._base.linalg import gram, product
from .._base.models import component_weights
from .._base.placement import ROWS_AT_ONCE
from .._data import Streamed, merged_sides
from .._solvers import Sweeper
from .._solvers.normal_equations import Equations
from .estimate import Estimate, Flaw
from .problem import Problem

# A model may pass the largest observed entry by this factor.
_MAX_PEAK = 3.0
LEEWAY = 1.25
"""A flaw that is known to be the data's own, or may yet shrink, can grow by this factor."""
# A direction with less than this share of its energy observed is not observed.
_UNSEEN = 1e-10
# A mask is to blame for a loading's error if it multiplies the variance by this.
_INFLATED = 50
# A loading with this variance, beside a vector of unit length, can make a peak of its own.
_MAX_VARIANCE = 0.01


class Stability(NamedTuple):
    """The limits of the flaws; infinity for one that is not checked."""

    data: Streamed | None = None
    max_degeneracy: float = math.inf
    max_peak: float = math.inf
    checks_rows: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Stability:
        data, schedule = problem.data, problem.schedule
        is_cold = schedule.stabilize and not schedule.is_warm
        # Weights alone hide nothing, and one free factor has nowhere to diverge to.
        n_free = len(data.shape) - len(problem.given_rules.fixed)
        checks_gaps = schedule.stabilize and data.observed_share < 1 and n_free > 1
        return cls(
            data,
            max_degeneracy=1.0 if is_cold and problem.can_cancel else math.inf,
            max_peak=_MAX_PEAK * data.observed_peak if checks_gaps else math.inf,
            checks_rows=checks_gaps and is_cold and not problem.rules.imputes,
        )

    @property
    def checks_cancellation(self) -> bool:
        return self.max_degeneracy < math.inf

    def after(self, start: Estimate) -> Stability:
        """However a model cancels that leaves only white noise, the data do so too."""
        if not start.has_own_flaws:
            return self.allowing(start.factors, "cancellation") if start.is_white else self
        if start.converged:
            return UNCHECKED
        own = self.allowing(start.factors, "cancellation").allowing(start.factors, "gaps")
        return own._replace(checks_rows=False)

    def worst_flaw(self, model: Factors) -> tuple[float, Flaw]:
        cancelling = degeneracy(model) / self.max_degeneracy if self.checks_cancellation else 0.0
        peak = self._peak(model) / self.max_peak if 0 < self.max_peak < math.inf else 0.0
        return (peak, "gaps") if peak > max(cancelling, 1) else (cancelling, "cancellation")

    def flaw_of(self, end: Estimate, sweeper: Sweeper) -> Flaw | None:
        """With those that only an end shows. ``sweeper`` has led there, and has its equations."""
        if end.status == "exact":
            return None
        if end.flaw or (end.status == "diverging" and self.checks_cancellation):
            return end.flaw or "cancellation"
        is_checked = self.checks_rows and not end.ridge.multiple
        return "gaps" if is_checked and self._has_noisy_row(sweeper, end) else None

    def allowing(self, model: Factors, cause: Flaw) -> Stability:
        """The limits for data that are known to have this model's flaw."""
        if cause == "gaps" and self.max_peak < math.inf:
            found = self._replace(max_peak=self.max_peak / LEEWAY)._peak(model)
            return self._replace(max_peak=max(self.max_peak, LEEWAY * found))
        found = degeneracy(model) if cause == "cancellation" and self.checks_cancellation else 0
        return self._replace(max_degeneracy=LEEWAY * found) if found > self.max_degeneracy else self

    def _peak(self, model: Factors) -> float:
        """Exact if it is over the limit. A bound by Cauchy and Schwarz usually spares the work."""
        assert self.data is not None
        left, right = (abs(side) ** 2 for side in merged_sides(model, self.data.sides))
        # The bound is tighter if each component is as large on one side as on the other.
        ratios = (nonzero(right.sum(axis=1)) / nonzero(left.sum(axis=1))) ** 0.5
        bound = math.sqrt(to_host(tl.max(ratios @ left) * tl.max(1 / ratios @ right)))
        return bound if bound <= self.max_peak else self.data.peak(model)

    def _has_noisy_row(self, sweeper: Sweeper, end: Estimate) -> bool:
        """Whether noise decides a row of which something is observed."""
        assert self.data is not None
        batch, equations = sweeper.known_equations(batch_of(end.factors))
        data, model, modes = self.data, taken(batch, 0), equations.items()
        found = (noisy_rows(data, model, *one, end.error, by_loading=False) for one in modes)
        return any(rows.some_seen.any() for rows in found)


UNCHECKED = Stability()


class NoisyRows(NamedTuple):
    indices: np.ndarray
    some_seen: np.ndarray
    """Whether anything is observed of each."""


def noisy_rows(
    data: Streamed, model: Factors, mode: int, equations: Equations, error: float, by_loading: bool
) -> NoisyRows:
    """Those that predict their slice with a variance above the data's mean square.

    A row's Gram matrix has, against a complete slice's, the observed share of each direction as
    its eigenvalues. With ``by_loading``, so are those in which one loading is left to the noise.
    """

    def are_noisy(least: np.ndarray, inverse_sums: np.ndarray) -> np.ndarray:
        scale = data.observed_share / data.mean_weight
        gains = inverse_sums / scale * data.shape[mode] / data.n_entries
        return np.asarray((least * scale <= max(_UNSEEN, 10 * data.eps)) | (error**2 * gains > 1))

    whitening, first, found = _whitening(model, mode), 0, []
    if not len(whitening):
        return NoisyRows(np.zeros(0, int), np.zeros(0, bool))
    loadings = _Loadings(data, model, mode, whitening, error) if by_loading else None
    for grams in map(to_host, equations.gram_parts()):
        # A bound clears most rows; a million eigendecompositions would take longer than the fit.
        least = np.maximum(_least_share_bounds(grams, whitening), _UNSEEN / 2)
        is_unsafe = least < (loadings.safe_share if loadings else 0)
        doubtful = np.flatnonzero(are_noisy(least, len(whitening) / least) | is_unsafe)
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
        noise = max(error, data.eps) ** 2 / data.n_observed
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
