"""Whether a residual could be white noise, by its largest singular value.

Independent entries of variance v, with at most P in a row and Q in a column, reach about
v (√P + √Q)². Correlation, or slices with more noise than the others, lift the largest above that.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base import checks
from ..._base.arrays import conj, to_host
from ..._base.backends.interface import Tensor
from ..._base.linalg import Factors, gram, orthonormal, unit_rows
from ..._data.operators.streamed import Streamed

# White noise passes the edge by a few per cent, and on a tiny tensor by up to a half.
_PLAINLY_ABOVE = 2.0
_N_PROBES, _N_ROUNDS = 4, 2


def is_white(data: Streamed, model: Factors, error: float) -> bool:
    """A residual at the level of rounding counts as white, as it misleads nobody."""
    if error < math.sqrt(data.eps):
        return True
    variance = error**2 / (data.observed_share * math.prod(data.shape))
    edge = variance * sum(map(math.sqrt, data.most_observed())) ** 2
    return _largest_square(data, model) <= _PLAINLY_ABOVE * edge


def _largest_square(data: Streamed, model: Factors) -> float:
    """From below, by subspace iteration."""
    short = data.short_side
    shape = (min(_N_PROBES, data.size(short)), data.size(short))
    rows: Tensor = data.context.normal(checks.generator(0), shape)
    for _ in range(_N_ROUNDS):
        images = unit_rows(conj(data.contract_residual(model, short, rows)))
        rows = orthonormal(conj(data.contract_residual(model, 1 - short, images)))
    products = to_host(gram(data.contract_residual(model, short, rows)))
    return float(np.linalg.eigvalsh(products)[-1])
