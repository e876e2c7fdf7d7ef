"""Compress the user's tensor to a stand-in on which sweeps are cheap.

Three passes find the leading singular directions of a near-square unfolding, whose
rank the CP rank bounds. A sequentially truncated HOSVD of that sketch then shrinks
the long modes without reading the tensor again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from ._backend import Tensor, conj, fused, to_host
from ._layout import can_widen, compressed_shape, sketch_width
from ._linalg import Factors, eigenrows, gram, lengths, nonzero, squares, transposed
from ._subspace import Subspace, principal_of, sketched, widened
from ._unfolding import Dense, LowRank, Modes, Unfolding

_CLEAR_GAP = 4.0


@dataclass(frozen=True)
class StandIn:
    """A compressed tensor, and what the compression showed of the original."""

    sketch: LowRank
    """The low-rank unfolding, with the modes at full size."""
    core: Unfolding
    """The sketch with each mode in its basis."""
    bases: Factors
    """Orthonormal rows for each mode, strongest first."""
    spectrum: np.ndarray
    """Squared singular values of the unfolding."""
    mode_spectra: list[np.ndarray]
    """Squared singular values of each mode of the sketch."""
    energy: float
    """The sum of squares of the original."""
    eps: float
    """The rounding error of the original."""

    @property
    def lost(self) -> float:
        """The energy that the core lacks."""
        return max(self.energy - self.core.energy, 0.0)

    def lifted(self, factors: Factors) -> Factors:
        """A model of the core as a model of the original."""
        return _changed_basis(factors, self.bases)

    def lowered(self, factors: Factors) -> Factors:
        """A model of the original as the nearest model of the core."""
        return _changed_basis(factors, [conj(transposed(basis)) for basis in self.bases])

    def truncated(self, rank: int) -> Factors:
        """The leading singular pairs of the unfolding, which for a matrix are its best model."""
        context, missing = self.sketch.context, max(rank - len(self.spectrum), 0)
        parts = [
            tl.concatenate([p[:rank], context.zeros((missing, p.shape[1]))])
            for p in self.sketch.parts
        ]
        return parts if self.sketch.sides[0] == (0,) else parts[::-1]

    def error_bound(self, core_error: float) -> float:
        """Bound the error of a lifted model on the original, from its error on the core.

        Both truncations are orthogonal projections, and the model lies in the range of
        the second. The allowances cover the rounding in the differences of energies.
        """
        allowance = 16 * self.eps * self.energy
        sketched = self.spectrum.sum()
        by_sketch = max(self.energy - sketched, 0.0) + allowance
        by_bases = max(sketched - self.core.energy, 0.0) + allowance
        return math.sqrt(by_sketch) + math.sqrt(by_bases + core_error**2)


def compress(data: Unfolding, rank: int, rng: np.random.Generator) -> StandIn:
    short = data.short_side
    basis, coefficients = _sketch(data, rank, rng)
    values = lengths(coefficients)
    modes = _ModeBases(data.shape, compressed_shape(data.shape, rank), rng)
    # The short side is weighted by the singular values only while its bases are found.
    core_parts = [
        modes.shrink(basis * values, data.sides[short]) / nonzero(values),
        modes.shrink(coefficients, data.sides[1 - short]),
    ]
    order = -1 if short else 1
    return StandIn(
        sketch=LowRank([basis, coefficients][::order], data.shape, data.sides),
        core=_cheapest_form(LowRank(core_parts[::order], modes.shape, data.sides)),
        bases=modes.bases,
        spectrum=to_host(values)[:, 0] ** 2,
        mode_spectra=modes.spectra,
        energy=data.energy,
        eps=data.eps,
    )


def _sketch(data: Unfolding, rank: int, rng: np.random.Generator) -> Subspace:
    """The short side's leading singular directions, strongest first."""
    short = data.short_side
    found = sketched(data, short, min(sketch_width(rank), data.size(short)), rng)
    spectrum, rotation = eigenrows(gram(found.coefficients))
    if _needs_widening(data, to_host(spectrum), rank):
        found = widened(data, short, found)
        rotation = eigenrows(gram(found.coefficients))[1]
    return Subspace(conj(rotation) @ found.basis, rotation @ found.coefficients)


def shows_rank(spectrum: np.ndarray, rank: int) -> bool:
    """Whether squared singular values drop after ``rank`` by more than noise would."""
    return bool(len(spectrum) > rank and spectrum[rank - 1] > _CLEAR_GAP * spectrum[rank])


def _needs_widening(data: Unfolding, spectrum: np.ndarray, rank: int) -> bool:
    """Without a gap, the best model draws on weak directions that a narrow sketch blurs."""
    is_complete = spectrum.sum() >= (1 - 1e3 * data.eps) * data.energy
    has_room = can_widen(data.size(data.short_side), math.prod(data.shape), len(spectrum))
    return has_room and not is_complete and not shows_rank(spectrum, rank)


class _ModeBases:
    """Shrinks one side of the sketch after the other, and collects what it finds."""

    def __init__(self, shape: Modes, sizes: Modes, rng: np.random.Generator) -> None:
        self.shape = list(shape)
        self.bases: Factors = [None] * len(shape)
        self.spectra = [np.zeros(0)] * len(shape)
        self._sizes = sizes
        self._rng = rng

    def shrink(self, rows: Tensor, modes: Modes) -> Tensor:
        width = rows.shape[0]
        # Each round takes the last axis and puts it first, so the order comes full circle.
        for mode in reversed(modes):
            unfolded = transposed(rows.reshape((-1, self.shape[mode])))
            self.bases[mode], rows = principal_of(unfolded, self._sizes[mode], self._rng)
            self.shape[mode] = rows.shape[0]
            self.spectra[mode] = to_host(squares(rows))[:, 0]
        return transposed(rows.reshape((-1, width)))


def _cheapest_form(core: LowRank) -> Unfolding:
    n_rows, n_columns = core.size(0), core.size(1)
    if n_rows * n_columns > 2 * core.parts[0].shape[0] * (n_rows + n_columns):
        return core
    return Dense(core.to_matrix(), core.shape, core.sides)


@fused()
def _changed_basis(factors: Factors, bases: Factors) -> Factors:
    return [factor @ basis for factor, basis in zip(factors, bases, strict=True)]
