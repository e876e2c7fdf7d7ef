"""What the spectrum says of the true model, if the tensor is one plus white noise.

No CP model beats the truncated SVD of the unfolding, and under white noise the two errors differ
just by the degrees of freedom that each has left.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, gram, nonzero, product
from .._data.operators.compression import Compressed

WORTHWHILE = 1e-3
"""The share of the objective that makes a lead count."""


def least_squared_error(compressed: Compressed, rank: int) -> float:
    return float(max(compressed.energy - compressed.spectrum[:rank].sum(), 0.0))


def noise_floor(compressed: Compressed, rank: int, gaps_hold_mean: bool) -> float:
    """The most that the true model's squared error is likely to be."""
    spectrum, sketch = compressed.spectrum, compressed.sketch
    tail = least_squared_error(compressed, rank)
    left_by_svd = (sketch.size(0) - rank) * (sketch.size(1) - rank)
    left_by_cp = math.prod(sketch.shape) - rank * (sum(sketch.shape) - len(sketch.shape) + 1)
    scatter = 3 * math.sqrt(2 * abs(left_by_cp - left_by_svd)) / left_by_svd
    # The sketch misses this share of the signal (Halko, Martinsson and Tropp, 2011), and
    # the true model pays for having it. That must not hide the loss of a component, unless
    # `has_every_direction` is there to check.
    missed = np.sum(spectrum[rank] / nonzero(spectrum[:rank])) / max(len(spectrum) - rank - 1, 1)
    allowance = min(2 * missed * tail, math.inf if gaps_hold_mean else 0.1 * spectrum[rank - 1])
    return float(tail * left_by_cp / left_by_svd * (1 + scatter + WORTHWHILE) + allowance)


def has_every_direction(compressed: Compressed, model: Factors) -> bool:
    """Whether the model's weakest singular value lies above the gap in the spectrum."""
    spectrum, rank = compressed.spectrum, len(model[0])
    sides = compressed.sketch.sides
    left, right = (to_host(product(gram(model[mode]) for mode in side)) for side in sides)
    weakest = np.linalg.eigvals(left @ right.T).real.min()
    return bool(weakest > math.sqrt(spectrum[rank - 1] * spectrum[rank]))
