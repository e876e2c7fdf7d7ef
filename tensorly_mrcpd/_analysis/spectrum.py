"""Read a rank from squared singular values.

White noise of variance v in a P x Q matrix adds values of at most about v (√P + √Q)², the
Marchenko-Pastur edge.
"""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import numpy as np

from .._data.unfolding import Matrix

_MOST_OF_A_SIDE = 0.75
# These are ratios of squared singular values.
_EDGE_MARGIN = 1.15
_GAP_ABOVE_WHITE_NOISE = 1.5
_CHANCE_GAP = 40
GAP_ABOVE_ANY_NOISE = 4.0
# Fewer residual degrees of freedom than this cannot tell noise from signal.
_MIN_FREEDOM = 16
TAIL = 8


Evidence: TypeAlias = Literal["zeros", "white noise", "gap"]
"""What follows the values that count."""


def judged(
    spectrum: np.ndarray, data: Matrix, limit: int, is_last: bool
) -> tuple[int, Evidence | None]:
    """The rank that squared singular values show, and the evidence if they show it clearly."""
    n_nonzero = int(np.sum(spectrum > max(16 * data.eps**2, 1e-22) * data.energy))
    is_exact = n_nonzero < len(spectrum) and n_nonzero <= limit
    # A few zeros at the very end may come from centring or from empty slices instead.
    if is_exact and n_nonzero <= _MOST_OF_A_SIDE * data.size(data.short_side):
        return n_nonzero, "zeros"
    if rank := _rank_above_white_noise(spectrum[:n_nonzero], data, limit):
        return rank, "white noise"
    # A gap that leaves more than white noise proves little while more values could be seen.
    if not is_last or (is_exact and n_nonzero < 2):
        return n_nonzero, None
    rank, is_clear = _rank_by_gap(spectrum[:n_nonzero], data, limit)
    return rank, "gap" if is_clear and not is_exact else None


def is_all_noise(singular_values: np.ndarray, sizes: tuple[int, int]) -> bool:
    """Whether even the largest, relative to the tensor's norm, lies within the edge."""
    edge = sum(map(math.sqrt, sizes)) ** 2 / math.prod(sizes)
    # With fewer values, a single one that holds all the energy would lie within it too.
    return bool(0 < singular_values[0] ** 2 <= _EDGE_MARGIN * edge < 1 / 2)


def _rank_above_white_noise(spectrum: np.ndarray, data: Matrix, limit: int) -> int | None:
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


def _rank_by_gap(spectrum: np.ndarray, data: Matrix, limit: int) -> tuple[int, bool]:
    """The last wide gap. It counts as clear if the values after it fall by far less."""
    gaps = (spectrum[:-1] / spectrum[1:])[:limit]
    freedom = (data.size(0) - 1 - np.arange(len(gaps))) * (data.size(1) - 1 - np.arange(len(gaps)))
    wide = np.flatnonzero((gaps > GAP_ABOVE_ANY_NOISE) & (freedom >= _MIN_FREEDOM))
    if not wide.size:
        is_full = len(spectrum) == data.size(data.short_side) <= limit
        return len(spectrum) if is_full else int(np.argmax(gaps)) + 1, len(spectrum) == 1
    rank = int(wide[-1]) + 1
    tail = spectrum[rank : rank + TAIL]
    return rank, bool(len(tail) == TAIL and (tail[0] / tail[-1]) ** 2 < gaps[rank - 1])
