"""Read a rank from squared singular values.

White noise of variance v in a P x Q matrix adds values of at most about v (√P + √Q)², the
Marchenko-Pastur edge.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._base import Modes

_MOST_OF_A_SIDE = 0.75
# These are ratios of squared singular values.
_EDGE_MARGIN = 1.15
_GAP_ABOVE_WHITE_NOISE = 1.5
_CHANCE_GAP = 40
GAP_ABOVE_ANY_NOISE = 4.0
# Fewer residual degrees of freedom than this cannot tell noise from signal.
_MIN_FREEDOM = 16
TAIL = 8
# A mode lacks a direction in which unit vectors have no more than this.
_LOST = 1e-4


Evidence: TypeAlias = Literal["zeros", "white noise", "gap"]
"""What follows the values that count."""
Reading: TypeAlias = tuple[int, Evidence | None]


class Extent(NamedTuple):
    """What a spectrum is judged against."""

    sizes: tuple[int, int]
    """The dimensions in which the matrix's rows and columns can vary."""
    energy: float
    eps: float

    def n_nonzero(self, spectrum: np.ndarray) -> int:
        return int(np.sum(spectrum > max(16 * self.eps**2, 1e-22) * self.energy))


def free_size(rows: np.ndarray, shape: Modes) -> int:
    """The dimensions of a side of this shape, less those that centring or empty slices took.

    ``rows`` is an orthonormal basis of all that the tensor has on that side. If that fills what
    its modes' ranks allow, and no long mode has a low rank, then its zeros say nothing of a model.
    """
    if len(rows) <= _MOST_OF_A_SIDE * max(shape):
        return math.prod(shape)
    folded = rows.reshape((len(rows), *shape))
    unfolded = (np.moveaxis(folded, 1 + m, 0).reshape((size, -1)) for m, size in enumerate(shape))
    ranks = [np.linalg.matrix_rank(one, _LOST) for one in unfolded]
    longest = int(np.argmax(shape))
    is_full = math.prod(ranks) == len(rows) and ranks[longest] > _MOST_OF_A_SIDE * shape[longest]
    return len(rows) if is_full else math.prod(shape)


def judged(spectrum: np.ndarray, data: Extent, limit: int, is_last: bool) -> Reading:
    """The rank that squared singular values show, and the evidence if they show it clearly."""
    spectrum = spectrum[: min(data.sizes)]
    n_nonzero = data.n_nonzero(spectrum)
    is_exact = n_nonzero < len(spectrum) and n_nonzero <= limit
    # A few zeros at the very end may come from centring or from empty slices instead.
    if is_exact and n_nonzero <= _MOST_OF_A_SIDE * min(data.sizes):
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


def _rank_above_white_noise(spectrum: np.ndarray, data: Extent, limit: int) -> int | None:
    """The last rank at which a gap parts the values from the Marchenko-Pastur edge of the rest."""
    for rank in reversed(range(1, min(limit + 1, len(spectrum)))):
        rows, columns = data.sizes[0] - rank, data.sizes[1] - rank
        left = max(data.energy - spectrum[:rank].sum(), spectrum[rank:].sum())
        edge = left / (rows * columns) * (math.sqrt(rows) + math.sqrt(columns)) ** 2
        # The fewer values are left, the wider the gaps that chance makes among them.
        gap = _GAP_ABOVE_WHITE_NOISE + _CHANCE_GAP / math.sqrt(rows * columns)
        is_noise = spectrum[rank] <= _EDGE_MARGIN * edge and rows * columns >= _MIN_FREEDOM
        if is_noise and spectrum[rank - 1] > gap * max(spectrum[rank], edge):
            return rank
    return None


def _rank_by_gap(spectrum: np.ndarray, data: Extent, limit: int) -> tuple[int, bool]:
    """The last wide gap. It counts as clear if the values after it fall by far less."""
    gaps = (spectrum[:-1] / spectrum[1:])[:limit]
    freedom = np.subtract.outer(data.sizes, 1.0 + np.arange(len(gaps))).prod(axis=0)
    wide = np.flatnonzero((gaps > GAP_ABOVE_ANY_NOISE) & (freedom >= _MIN_FREEDOM))
    if not wide.size:
        is_full = len(spectrum) == min(data.sizes) <= limit
        return len(spectrum) if is_full else int(np.argmax(gaps)) + 1, len(spectrum) == 1
    rank = int(wide[-1]) + 1
    tail = spectrum[rank : rank + TAIL]
    return rank, bool(len(tail) == TAIL and (tail[0] / tail[-1]) ** 2 < gaps[rank - 1])
