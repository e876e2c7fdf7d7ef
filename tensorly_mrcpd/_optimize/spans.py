"""Shrink the long modes of a Newton step's problem.

With even weights and no constraint, the Gauss-Newton step in each mode lies in the span of that
mode's factor and slope. So a mode of any length needs only twice the rank in coordinates. The
residual's curvature pulls a step further, mostly along the mode's leading directions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.linalg import Factors, nonzero, transposed
from .._base.modes import Modes
from .._data.unfolding import LowRank, Unfolding, merged_sides
from .curvature import affords_pairs
from .gauss_newton import Array
from .updates import Rules

# A mode is worth shrinking by this factor; or by far less, if that spares products with a sketch.
_SHRINKAGE, _SHRINKAGE_WITH_SKETCH = 100, 2


class Probe(NamedTuple):
    """A model, and for each free side the tensor's product with the model's other side."""

    model: Factors
    products: dict[int, Tensor]


class Spans:
    """``factors`` and ``slopes`` are on the host, and in the new coordinates."""

    def __init__(
        self, model: Factors, slopes: Factors, rules: Rules, further: Sequence[Factors] = ()
    ) -> None:
        """Each of ``further`` has more rows for every mode to keep, for the sake of a sketch."""
        self.factors, self.slopes = list(map(to_host, model)), list(map(to_host, slopes))
        self._spans: dict[int, _Span] = {}
        shrinkage = _SHRINKAGE_WITH_SKETCH if further else _SHRINKAGE
        for mode, constraint in enumerate(rules.constraints):
            parts = [self.factors[mode], self.slopes[mode], *(rows[mode] for rows in further)]
            if not constraint and shrinkage * sum(map(len, parts)) <= parts[0].shape[1]:
                self._spans[mode] = span = _Span(list(map(to_host, parts)))
                self.factors[mode], self.slopes[mode] = span.coordinates[:2]

    @property
    def shape(self) -> Modes:
        return tuple(factor.shape[1] for factor in self.factors)

    def affords_pairs(self, data: Unfolding) -> bool:
        return affords_pairs(self.shape, len(self.factors[0]), math.prod(data.shape))

    def lifted(self, factors: list[Array]) -> list[Array]:
        spans = self._spans
        return [spans[mode].moved(f) if mode in spans else f for mode, f in enumerate(factors)]

    def lowered(self, sketch: LowRank, probes: Sequence[Probe]) -> LowRank:
        """The sketch in the new coordinates, made to agree with the tensor at the probes."""
        cast, sides = sketch.context.cast, sketch.sides
        bases = {mode: cast(span.basis().conj()) for mode, span in self._spans.items()}

        def lowered(rows: Tensor, side: int) -> Tensor:
            return in_bases(rows, sides[side], sketch.shape, bases)

        small = LowRank(list(map(lowered, sketch.parts, (0, 1))), self.shape, sides)
        models = list(map(tl.concatenate, zip(*(probe.model for probe in probes), strict=True)))
        models = [in_bases(f, (mode,), sketch.shape, bases) for mode, f in enumerate(models)]
        products = {
            side: tl.concatenate([lowered(probe.products[side], side) for probe in probes])
            for side in probes[0].products
        }
        return small.corrected(merged_sides(models, sides), products)


def in_bases(rows: Tensor, modes: Modes, shape: Modes, bases: dict[int, Tensor]) -> Tensor:
    """Multiply each row, folded, by the bases of those of its modes that have one."""
    n_rows, n_after = len(rows), 1
    for mode in reversed(modes):
        if mode in bases and n_after == 1:
            rows = rows.reshape((-1, shape[mode])) @ transposed(bases[mode])
        elif mode in bases:
            rows = bases[mode] @ rows.reshape((-1, shape[mode], n_after))
        n_after *= len(bases[mode]) if mode in bases else shape[mode]
    return rows.reshape((n_rows, -1))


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

    def basis(self) -> Array:
        return np.asarray(np.hstack(self._mixtures) @ np.vstack(self._parts))

    def moved(self, coordinates: Array) -> Array:
        """The first matrix, with new coordinates. What the basis misses of it stays."""
        change, result = coordinates - self.coordinates[0], self._parts[0].copy()
        for mixture, part in zip(self._mixtures, self._parts, strict=True):
            result += (change @ mixture) @ part
        return result
