"""Shrink the long modes of a Gauss-Newton problem, without loss.

With even weights and no constraint, the step in each mode lies in the span of that mode's factor
and slope. So a mode of any length needs only twice the rank in coordinates.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.linalg import nonzero
from .gauss_newton import Array
from .updates import Rules

# A mode is worth shrinking from this many times the rank.
_LONG = 200


class Spans:
    def __init__(self, factors: list[Array], slopes: list[Array], rules: Rules) -> None:
        self.factors, self.slopes = list(factors), list(slopes)
        self._ways_back: dict[int, tuple[Array, Array, Array]] = {}
        for mode, (factor, slope) in enumerate(zip(factors, slopes, strict=True)):
            if factor.shape[1] > _LONG * len(factor) and not rules.constraints[mode]:
                coordinates, back = _coordinates(factor, slope)
                self.factors[mode], self.slopes[mode] = np.split(coordinates, 2)
                self._ways_back[mode] = factor, slope, back

    def lifted(self, factors: list[Array]) -> list[Array]:
        factors = list(factors)
        for mode, (factor, slope, back) in self._ways_back.items():
            first, second = np.split((factors[mode] - self.factors[mode]) @ back, 2, axis=1)
            factors[mode] = factor + first @ factor + second @ slope
        return factors


def _coordinates(factor: Array, slope: Array) -> tuple[Array, Array]:
    """Those of both in an orthonormal basis, and that basis as mixtures of them."""
    products = np.block([[a @ b.conj().T for b in (factor, slope)] for a in (factor, slope)])
    scales = nonzero(np.sqrt(products.diagonal().real))
    values, vectors = np.linalg.eigh(products / scales / scales[:, None])
    kept = values >= math.sqrt(np.finfo(float).eps) ** 1.5 * values.max()
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return scales[:, None] * vectors * roots, (vectors / nonzero(roots)).conj().T / scales
