"""Estimate the CP rank from the singular values of a balanced unfolding.

A model of rank R unfolds to a matrix of rank R. White noise of variance v in a P x Q matrix adds
squared singular values of at most about v (√P + √Q)², the Marchenko-Pastur edge.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import squares
from .._base.modes import Sides
from .._data.layout import even_sides, split_off
from .._data.source import Source
from .._data.streamed import Streamed, product_context
from .._data.subspace import principal
from .._data.unfolding import Unfolding

_FIRST_LIMIT = 24
_TAIL = 8
_MOST_OF_A_SIDE = 0.75
# These are ratios of squared singular values.
_EDGE_MARGIN = 1.15
_GAP_ABOVE_WHITE_NOISE = 1.5
_CHANCE_GAP = 40
_GAP_ABOVE_ANY_NOISE = 4.0
# Fewer residual degrees of freedom than this cannot tell noise from signal.
_MIN_FREEDOM = 16


class RankEstimate(NamedTuple):
    rank: int
    is_clear: bool
    singular_values: np.ndarray
    """Relative to the tensor's norm."""
    sizes: tuple[int, int]


def rank_estimate(source: Source, limit: int, rng: np.random.Generator) -> RankEstimate:
    sides = even_sides(source.shape, source.order)
    data = Streamed(source, sides, product_context(source, sides, _FIRST_LIMIT))
    with data.context.activated():
        data = data.completed()
        estimate = _widening_estimate(data, limit, rng)
        if not estimate.is_clear or len(source.shape) == 2:
            return estimate
        # Modes of low rank that share a side hide components, so ask for a second opinion.
        second = _widening_estimate(data.refolded(_exchanged(data, source.order)), limit, rng)
    return second if second.is_clear and second.rank > estimate.rank else estimate


def _exchanged(data: Unfolding, order: tuple[int, ...]) -> Sides:
    """The split in which the two modes closest in size have changed sides."""
    pair = min(
        itertools.product(*data.sides),
        key=lambda pair: abs(math.log(data.shape[pair[0]] / data.shape[pair[1]])),
    )
    return split_off(order, [mode for mode in data.sides[0] + pair if mode != pair[0]])


def _widening_estimate(data: Unfolding, limit: int, rng: np.random.Generator) -> RankEstimate:
    """Look at few singular values first, and at more only while no rank shows."""
    sizes = (data.size(0), data.size(1))
    reach = min(_FIRST_LIMIT, limit)
    while True:
        found = principal(data, data.short_side, reach + _TAIL, rng)
        spectrum = np.sort(to_host(squares(found.coefficients))[:, 0])[::-1]
        is_last = reach == limit or len(spectrum) == min(sizes)
        rank, is_clear = _judged(spectrum, data, limit if is_last else reach, is_last)
        if is_clear or is_last:
            return RankEstimate(rank, is_clear, np.sqrt(spectrum), sizes)
        reach = min(4 * reach, limit)


def _judged(spectrum: np.ndarray, data: Unfolding, limit: int, is_last: bool) -> tuple[int, bool]:
    """The rank that squared singular values show, and whether they show it clearly."""
    n_nonzero = int(np.sum(spectrum > max(16 * data.eps**2, 1e-22)))
    is_exact = n_nonzero < len(spectrum) and n_nonzero <= limit
    # A few zeros at the very end may come from centring or from empty slices instead.
    if is_exact and n_nonzero <= _MOST_OF_A_SIDE * data.size(data.short_side):
        return n_nonzero, True
    if rank := _rank_above_white_noise(spectrum[:n_nonzero], data, limit):
        return rank, True
    # A gap that leaves more than white noise proves little while more values could be seen.
    return (
        (n_nonzero, False)
        if is_exact or not is_last
        else _rank_by_gap(spectrum[:n_nonzero], data, limit)
    )


def _rank_above_white_noise(spectrum: np.ndarray, data: Unfolding, limit: int) -> int | None:
    """The last rank at which a gap parts the values from the Marchenko-Pastur edge of the rest."""
    for rank in reversed(range(1, min(limit + 1, len(spectrum)))):
        rows, columns = data.size(0) - rank, data.size(1) - rank
        left = max(data.energy - spectrum[:rank].sum(), spectrum[rank:].sum())
        edge = left / (rows * columns) * (math.sqrt(rows) + math.sqrt(columns)) ** 2
        # The fewer values are left, the wider the gaps that chance makes among them.
        gap = _GAP_ABOVE_WHITE_NOISE + _CHANCE_GAP / math.sqrt(rows * columns)
        is_noise = spectrum[rank] <= _EDGE_MARGIN * edge and rows * columns >= _MIN_FREEDOM
        if is_noise and spectrum[rank - 1] > gap * max(spectrum[rank], edge):
            return rank
    return None


def _rank_by_gap(spectrum: np.ndarray, data: Unfolding, limit: int) -> tuple[int, bool]:
    """The last wide gap. It counts as clear if the values after it fall by far less."""
    gaps = (spectrum[:-1] / spectrum[1:])[:limit]
    freedom = (data.size(0) - 1 - np.arange(len(gaps))) * (data.size(1) - 1 - np.arange(len(gaps)))
    wide = np.flatnonzero((gaps > _GAP_ABOVE_ANY_NOISE) & (freedom >= _MIN_FREEDOM))
    if not wide.size:
        is_full = len(spectrum) == data.size(data.short_side) <= limit
        return len(spectrum) if is_full else int(np.argmax(gaps)) + 1, len(spectrum) == 1
    rank = int(wide[-1]) + 1
    tail = spectrum[rank : rank + _TAIL]
    return rank, bool(len(tail) == _TAIL and (tail[0] / tail[-1]) ** 2 < gaps[rank - 1])
