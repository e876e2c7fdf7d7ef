"""Shrink the long modes of a Newton step's problem.

With even weights and no constraint, the Gauss-Newton step in each mode lies in the span of that
mode's factor and slope. So a mode of any length needs only twice the rank in coordinates.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import in_double
from .._base.linalg import Factors, nonzero
from .gauss_newton import Array
from .updates import Rules

# A mode is worth shrinking by this factor.
_SHRINKAGE = 100


class Spans:
    """``factors`` and ``slopes`` are on the host, and in the new coordinates."""

    def __init__(self, model: Factors, slopes: Factors, rules: Rules) -> None:
        self.factors, self.slopes = list(map(in_double, model)), list(map(in_double, slopes))
        self._spans: dict[int, _Span] = {}
        for mode, constraint in enumerate(rules.constraints):
            parts = [self.factors[mode], self.slopes[mode]]
            if not constraint and _SHRINKAGE * sum(map(len, parts)) <= parts[0].shape[1]:
                self._spans[mode] = span = _Span(parts)
                self.factors[mode], self.slopes[mode] = span.coordinates[:2]

    def lifted(self, factors: list[Array]) -> list[Array]:
        spans = self._spans
        return [spans[mode].moved(f) if mode in spans else f for mode, f in enumerate(factors)]


class _Span:
    """An orthonormal basis for the rows of some matrices, kept as mixtures of those rows."""

    def __init__(self, parts: list[Array]) -> None:
        products = np.vstack([np.hstack([a @ b.conj().T for b in parts]) for a in parts])
        scales = nonzero(np.sqrt(products.diagonal().real))
        values, vectors = np.linalg.eigh(products / scales / scales[:, None])
        kept = values >= math.sqrt(np.finfo(float).eps) ** 1.5 * values.max()
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        ends = np.cumsum([len(part) for part in parts])[:-1]
        self.coordinates = np.split(scales[:, None] * vectors * roots, ends)
        self._mixtures = np.split((vectors / nonzero(roots)).conj().T / scales, ends, axis=1)
        self._parts = parts

    def moved(self, coordinates: Array) -> Array:
        """The first matrix, with new coordinates. What the basis misses of it stays."""
        change, result = coordinates - self.coordinates[0], self._parts[0].copy()
        for mixture, part in zip(self._mixtures, self._parts, strict=True):
            result += (change @ mixture) @ part
        return result
