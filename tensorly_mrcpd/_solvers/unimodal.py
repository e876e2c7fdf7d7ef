"""The nearest nonnegative vector with a single peak.

It is a rising fit of some prefix, joined to a falling fit of the rest. Pooling adjacent violators
gives the errors of all prefixes in one scan, so two scans find the best cut (Stout, 2008).
"""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .constraints import NONNEGATIVE, Constraint

_LEAST_WEIGHT = 1e-12


class Unimodal(Constraint):
    is_nonnegative = True

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        values = to_host(rows)
        masses = np.broadcast_to(1.0 if weights is None else to_host(weights), values.shape)
        pairs = zip(*(x.reshape((-1, values.shape[-1])) for x in (values, masses)), strict=True)
        return Context.of(rows).cast(np.reshape([_fitted(*pair) for pair in pairs], values.shape))

    def for_search(self) -> Constraint:
        """The scans run in Python, which a pool cannot afford."""
        return NONNEGATIVE


def _fitted(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    masses = np.maximum(masses / (masses.max() or 1.0), _LEAST_WEIGHT)
    rising, falling = (
        _Prefixes(values[::step].tolist(), masses[::step].tolist()) for step in (1, -1)
    )
    cut = int(np.argmax(np.add(rising.explained, falling.explained[::-1])))
    return np.concatenate([rising.fit(cut), falling.fit(len(values) - cut)[::-1]])


class _Prefixes:
    """The best rising, nonnegative fit of each prefix. It ends in one level block."""

    def __init__(self, values: list[float], masses: list[float]) -> None:
        # Entry n of each list is for the prefix of length n, and for the block that ends it.
        self.explained = explained = [0.0]
        self._starts, self._levels = starts, levels = [0], [-math.inf]
        block_masses = [0.0]
        for start, (level, mass) in enumerate(zip(values, masses, strict=True)):
            while levels[start] >= level:
                before = block_masses[start]
                mass += before
                level += (levels[start] - level) * before / mass
                start = starts[start]
            starts.append(start)
            levels.append(level)
            block_masses.append(mass)
            explained.append(explained[start] + (mass * level * level if level > 0 else 0.0))

    def fit(self, length: int) -> np.ndarray:
        fitted = np.empty(length)
        while length:
            fitted[self._starts[length] : length] = max(self._levels[length], 0.0)
            length = self._starts[length]
        return fitted
