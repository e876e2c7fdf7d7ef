"""Estimate the CP rank from the singular values of a balanced unfolding.

A model of rank R unfolds to a matrix of rank R, and scaling its slices leaves it so. Slices whose
noise is uneven are therefore scaled until it is even. Gaps are imputed by a fit of a rank
above the estimate.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import Factors, Monitor, Rng, Sides, Tensor, squares, to_host
from ..._base.linalg import unit_rows
from ..._data import Source, Streamed, Unfolding, merged_sides, principal
from ..._data.operators.layout import even_sides, split_off
from ..._data.operators.streamed import product_context
from ..._data.operators.unfolding import Matrix
from ..._fit import Problem, Schedule, default_fit
from ..._solvers import Rules
from .spectrum import GAP_ABOVE_ANY_NOISE, TAIL, Evidence, Extent, free_size, is_all_noise, judged

_FIRST_LIMIT = 24
_FIRST_FILLING = 6
_MAX_ROUNDS = 4
# Noise is uneven if one slice has this many times the variance of another, beyond chance.
_UNEVEN = 2.0
# Weak components that are this much stronger in some slices may be those slices' noise.
_LOCAL = 10.0
# No slice is scaled as if it had less than this share of the highest variance.
_LEAST_VARIANCE = 1e-6


class RankEstimate(NamedTuple):
    rank: int
    evidence: Evidence | None
    singular_values: np.ndarray
    """Relative to the tensor's norm."""
    sizes: tuple[int, int]
    parts: Sequence[Tensor]
    """The unfolding's SVD, as a factor for each side."""
    is_scaled: bool = False

    @property
    def is_clear(self) -> bool:
        return self.evidence is not None

    @property
    def is_noise(self) -> bool:
        return not self.is_clear and is_all_noise(self.singular_values, self.sizes)

    def truncated(self, rank: int) -> list[Tensor]:
        return [part[: max(rank, 1)] for part in self.parts]


class _Scaled(Matrix):
    """A tensor with each slice times a number."""

    def __init__(self, data: Streamed, scales: list[np.ndarray]) -> None:
        super().__init__(data.shape, data.sides, data.context)
        self._data, self.scales = data, scales
        self._by_side = merged_sides([data.context.cast(one[None]) for one in scales], data.sides)

    @property
    def eps(self) -> float:
        return self._data.eps

    @functools.cached_property
    def energy(self) -> float:
        return float(self.misfits(0 * self._by_side[0], self._by_side[1])[0].sum())

    def contract(self, side: int, rows: Tensor) -> Tensor:
        return self._data.contract(side, rows * self._by_side[side]) * self._by_side[1 - side]

    def misfits(self, left: Tensor, right: Tensor) -> list[np.ndarray]:
        first, second = self._by_side
        return self._data.slice_misfits(left / first, right / second, first, second)


def rank_estimate(source: Source, limit: int, rng: Rng) -> RankEstimate:
    sides = even_sides(source.shape, source.order)
    data = Streamed(source, sides, product_context(source, sides, _FIRST_LIMIT))
    with data.context.activated():
        estimate = _under_even_noise(data.completed(), limit, rng)
        if estimate.is_noise:
            return estimate._replace(rank=0)
        if data.masked:
            estimate = _over_gaps(data, estimate, limit, rng)
        if not (estimate.is_clear and estimate.rank) or len(source.shape) == 2:
            return estimate
        return _confirmed(data, estimate, limit, rng)


def _confirmed(data: Streamed, estimate: RankEstimate, limit: int, rng: Rng) -> RankEstimate:
    """By a second unfolding, or else by a fit. Modes of low rank on one side hide components."""
    if not data.masked:
        other = data.refolded(_exchanged(data, data.source.order))
        second = _under_even_noise(other, limit, rng)
        if second.is_clear and second.rank == estimate.rank:
            return estimate
        is_higher = second.is_clear and second.rank > estimate.rank and not estimate.is_scaled
        if is_higher and _has_cp_model(other, second.rank, rng):
            return second
    return estimate if _has_cp_model(data, estimate.rank, rng) else _doubted(estimate)


def _has_cp_model(data: Streamed, rank: int, rng: Rng) -> bool:
    """Whether a fit explains about as much as the counted singular values do.

    Smoothing gives noise a low rank as a matrix too, but no CP model of that rank.
    """
    model = _rough_model(data, rank, rng)
    complete = data.imputed(model) if data.masked else data
    found = principal(complete, data.short_side, rank, rng, oversampling=TAIL)
    values = np.sort(to_host(squares(found.coefficients))[:, 0])
    left = math.prod(max(1 - rank / data.size(side), 1 / data.size(side)) for side in (0, 1))
    noise = max(complete.energy - values.sum(), 0.0) / left
    # A fit that ends in a local minimum lacks a few components.
    lacking = values[: math.ceil(rank / 4)].sum()
    return bool(data.error_of(model) ** 2 <= 2 * noise + lacking)


def _doubted(estimate: RankEstimate) -> RankEstimate:
    """Any true components come before the widest of the early gaps."""
    values = estimate.singular_values[: estimate.rank // 2 + 1]
    rank = int(np.argmax(values[:-1] / values[1:])) + 1 if len(values) > 1 else 1
    return estimate._replace(rank=rank, evidence=None)


def _over_gaps(data: Streamed, estimate: RankEstimate, limit: int, rng: Rng) -> RankEstimate:
    """A spare component in the imputation fits only noise, and so stays below the noise's edge."""
    rank = estimate.rank + 1 if estimate.is_clear else _FIRST_FILLING
    while data.energy and rank <= _FIRST_LIMIT:
        estimate = _under_even_noise(data.imputed(_rough_model(data, rank, rng)), limit, rng)
        if estimate.rank < rank or not estimate.is_clear:
            return estimate
        rank = max(2 * rank, estimate.rank + 1)
    return estimate._replace(evidence=None) if data.energy else estimate


def _rough_model(data: Streamed, rank: int, rng: Rng) -> Factors:
    rules, schedule = Rules.free(len(data.shape)), Schedule(settles=False)
    problem = Problem.of(data.source, rank, rules, rng, Monitor(), schedule)
    return [data.context.fetch(f, problem.data.context) for f in default_fit(problem).factors]


def _under_even_noise(data: Streamed, limit: int, rng: Rng) -> RankEstimate:
    """A scaled estimate counts if it leaves white noise; otherwise it can only cast doubt."""
    estimate = plain = _widening_estimate(data, limit, rng)
    scaled = _Scaled(data, [np.ones(size) for size in data.shape])
    for _ in range(_MAX_ROUNDS):
        misfits = _uneven_misfits(scaled, estimate)
        if misfits is None:
            break
        variances = [one / scale**2 for one, scale in zip(misfits, scaled.scales, strict=True)]
        scales = [np.maximum(v / v.max(), _LEAST_VARIANCE) ** -0.5 for v in variances]
        scaled = _Scaled(data, [scale / np.median(scale) for scale in scales])
        estimate = _widening_estimate(scaled, limit, rng)._replace(is_scaled=True)
    if estimate is plain or estimate.evidence == "white noise":
        return estimate
    if estimate.rank == plain.rank and plain.evidence != "zeros":
        return plain
    return min(plain, estimate, key=lambda one: one.rank)._replace(evidence=None)


def _uneven_misfits(data: _Scaled, estimate: RankEstimate) -> list[np.ndarray] | None:
    """What the components, or those before their last wide gap, leave of each slice, if uneven."""
    values = estimate.singular_values[: estimate.rank] ** 2
    wide = np.flatnonzero(values[:-1] > GAP_ABOVE_ANY_NOISE * values[1:])
    trials = [(int(wide[-1]) + 1, _LOCAL)] if wide.size else []
    if estimate.evidence != "zeros" and 2 * estimate.rank <= min(estimate.sizes):
        trials.append((estimate.rank, _UNEVEN))
    for rank, ratio in trials:
        misfits = data.misfits(*estimate.truncated(rank))
        chance = (1 + 6 * math.sqrt(size / data.n_entries) for size in data.shape)
        # An empty slice adds no singular value, so only those above the median count.
        if any(x.max() > ratio * by * np.median(x) for x, by in zip(misfits, chance, strict=True)):
            return misfits
    return None


def _exchanged(data: Unfolding, order: tuple[int, ...]) -> Sides:
    """The split in which the two modes closest in size have changed sides."""
    pairs = itertools.product(*data.sides)
    pair = min(pairs, key=lambda two: abs(math.log(data.shape[two[0]] / data.shape[two[1]])))
    return split_off(order, [mode for mode in data.sides[0] + pair if mode != pair[0]])


def _widening_estimate(data: Matrix, limit: int, rng: Rng) -> RankEstimate:
    """Look at few singular values first, and at more only while no rank shows."""
    reach = min(_FIRST_LIMIT, limit)
    while True:
        found = principal(data, data.short_side, reach + TAIL, rng)
        spectrum = np.sort(to_host(squares(found.coefficients))[:, 0])[::-1]
        parts = found[:: 1 - 2 * data.short_side]
        extent = _extent(data, parts, spectrum)
        is_last = reach == limit or len(spectrum) >= min(extent.sizes)
        rank, evidence = judged(spectrum, extent, limit if is_last else reach, is_last)
        if evidence or is_last:
            break
        reach = min(4 * reach, limit)
    values = np.sqrt(spectrum / (data.energy or 1.0))
    return RankEstimate(rank, evidence, values, extent.sizes, parts)


def _extent(data: Matrix, parts: Sequence[Tensor], spectrum: np.ndarray) -> Extent:
    whole = Extent((data.size(0), data.size(1)), data.energy, data.eps)
    n_nonzero = whole.n_nonzero(spectrum)
    if not 0 < n_nonzero < len(spectrum):
        return whole
    first, second = (
        free_size(to_host(unit_rows(part[:n_nonzero])), tuple(data.shape[mode] for mode in side))
        for part, side in zip(parts, data.sides, strict=True)
    )
    return whole._replace(sizes=(first, second))
