"""Compress the user's tensor, in two steps, to one on which sweeps are cheap.

The *sketch* is the truncated SVD of a near-square unfolding, whose rank the CP rank bounds:
three passes find it. The *core* is the sketch with each mode in a basis of its own leading
directions (a sequentially truncated HOSVD), which needs no further pass.

A sketch lacks the tensor's weak directions, so its minimum is not the tensor's. But a model's
gradient depends only on the tensor's products with the model's two sides. The least change that
gives the sketch those products gives it the true gradient, and leaves it to supply the curvature.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from ..._base import Factors, Modes, Rng, Tensor, nonzero, orthonormal, padded, squares, to_host
from ..._base.linalg import eigenrows, gram, lengths, transposed
from ..._base.placement import for_intermediates
from .core import Bases, Core, conjugates_of, in_bases, in_coordinates
from .layout import can_widen, compressed_shape, is_small, sketch_width
from .subspace import Subspace, principal_of, sketched
from .unfolding import LowRank, Stored, merged_sides

_CLEAR_GAP = 3.3
# A product's rounding is amplified by the condition of the side, so that has a limit.
_ROUNDING_MARGIN = 1e3
_BySide = dict[int, Tensor]


@dataclass(frozen=True)
class Compressed:
    """A compressed tensor, and what the compression showed of the original."""

    sketch: LowRank
    """The low-rank unfolding, with the modes at full size."""
    core: Stored
    """The sketch with each mode in its basis. It may lie on the host while the sketch does not."""
    bases: Bases
    """Orthonormal rows for each mode, strongest first."""
    spectrum: np.ndarray
    """Squared singular values of the unfolding."""
    mode_spectra: Sequence[np.ndarray]
    """Squared singular values of each mode of the sketch."""
    energy: float
    """The sum of squares of the original."""
    core_energy: float
    eps: float
    """The rounding error of the original."""

    @property
    def lost(self) -> float:
        """The energy that the core lacks."""
        return max(self.energy - self.core_energy, 0.0)

    def as_core(self, whole: Collection[int] = ()) -> Core:
        """The core, with the means to take models there and back."""
        return Core(self.core, self.bases, self.sketch.context, whole)

    def truncated(self, rank: int) -> Factors:
        """The leading singular pairs of the unfolding, which for a matrix are its best model."""
        context = self.sketch.context
        parts = [padded(part[:rank], rank) for part in self.sketch.parts]
        shape, factors = self.sketch.shape, dict[int, Tensor]()
        for part, modes in zip(parts, self.sketch.sides, strict=True):
            *ones, long = sorted(modes, key=shape.__getitem__)
            factors |= {long: part} | {mode: context.cast(np.ones((rank, 1))) for mode in ones}
        return [factors[mode] for mode in range(len(shape))]

    def error_bound(self, core_error: float) -> float:
        """Bound the error of a lifted model on the original, from its error on the core.

        Both truncations are orthogonal projections, and the model lies in the range of
        the second. The allowances cover the rounding in the differences of energies.
        """
        allowance = 16 * self.eps * self.energy
        sketched = self.spectrum.sum()
        by_sketch = max(self.energy - sketched, 0.0) + allowance
        by_bases = max(sketched - self.core_energy, 0.0) + allowance
        return math.sqrt(by_sketch) + math.sqrt(by_bases + core_error**2)


def compress(data: Stored, rank: int, rng: Rng) -> Compressed:
    basis, coefficients = _sketch(data, rank, rng)
    values, sizes = lengths(coefficients), compressed_shape(data.shape, rank)
    order = -1 if data.short_side else 1
    short_modes, long_modes = data.sides[::order]
    # The short side is weighted by the singular values only while its bases are found.
    short, of_short = _in_own_bases(basis * values, short_modes, data.shape, sizes, rng)
    long, of_long = _in_own_bases(coefficients, long_modes, data.shape, sizes, rng)
    found = sorted((of_short | of_long).items())
    bases, spectra = {mode: one[0] for mode, one in found}, [one[1] for _, one in found]
    shape = list(map(len, bases.values()))
    core = _placed_core([short / nonzero(values), long][::order], shape, data)
    with core.context.activated():
        core_energy = core.energy
    sketch = LowRank([basis, coefficients][::order], data.shape, data.sides)
    spectrum = to_host(values)[:, 0] ** 2
    return Compressed(sketch, core, bases, spectrum, spectra, data.energy, core_energy, data.eps)


def _sketch(data: Stored, rank: int, rng: Rng) -> Subspace:
    """The short side's leading singular directions, strongest first.

    A second width of them costs far less than a second look. So the sketch starts wide, and is
    narrowed as soon as its spectrum allows, which spares a third of the memory.
    """
    short = data.short_side
    narrow = min(sketch_width(rank), data.size(short))
    wide = narrow * (1 + can_widen(data.size(short), data.n_entries, narrow))

    def wanted(spectrum: np.ndarray) -> int:
        """Without a gap, the best model draws on weak directions that a narrow sketch blurs."""
        is_exact = spectrum[narrow:].sum() <= 1e3 * data.eps * spectrum.sum()
        return narrow if is_exact or shows_rank(spectrum, rank) else wide

    # On a small tensor, finding out costs more than the wider products do.
    narrows_early = wide > narrow and not is_small(data.shape)
    found = sketched(data, short, wide, rng, wanted if narrows_early else None)
    spectrum, rotation = eigenrows(gram(found.coefficients))
    rotation = rotation[: wanted(to_host(spectrum))]
    return Subspace(rotation.conj() @ found.basis, rotation @ found.coefficients)


def shows_rank(spectrum: np.ndarray, rank: int) -> bool:
    """Whether squared singular values drop after ``rank`` by more than noise would."""
    return bool(len(spectrum) > rank and spectrum[rank - 1] > _CLEAR_GAP * spectrum[rank])


def _in_own_bases(
    rows: Tensor, modes: Modes, shape: Modes, sizes: Modes, rng: Rng
) -> tuple[Tensor, dict[int, tuple[Tensor, np.ndarray]]]:
    """Shrink one side of the sketch. By mode, give the basis and its squared singular values."""
    width, found = len(rows), {}
    # Each round takes the last axis and puts it first, so the order comes full circle.
    for mode in reversed(modes):
        basis, rows = principal_of(transposed(rows.reshape((-1, shape[mode]))), sizes[mode], rng)
        found[mode] = basis, to_host(squares(rows))[:, 0]
    return transposed(rows.reshape((-1, width))), found


def _placed_core(parts: Factors, shape: Sequence[int], data: Stored) -> Stored:
    """The core in its cheapest form, on the host if it is small."""
    (width, n_rows), n_columns = parts[0].shape, parts[1].shape[1]
    context = for_intermediates(data.context, width * (n_rows + n_columns))
    core = LowRank([context.fetch(part, data.context) for part in parts], shape, data.sides)
    return core.cheapest()


def corrected_sketch(
    compressed: Compressed, bases: Bases, model: Factors, residuals: _BySide, gain: float = 1.0
) -> Stored:
    """The ``bases`` must span the model.

    For each side, ``residuals`` has the tensor less the model, summed with the model's other side.
    """
    sketch, conjugates = compressed.sketch, conjugates_of(bases)
    shape = [len(bases[m]) if m in bases else size for m, size in enumerate(sketch.shape)]

    def lowered(rows: Tensor, side: int) -> Tensor:
        return in_bases(rows, sketch.sides[side], sketch.shape, conjugates)

    core = LowRank(list(map(lowered, sketch.parts, (0, 1))), shape, sketch.sides)
    merged = merged_sides(in_coordinates(model, bases), sketch.sides)
    for side, residual in residuals.items():
        product = gram(merged[1 - side]) @ merged[side] + lowered(residual, side)
        core = _with_product(core, side, merged[1 - side], product, compressed.eps)
    return _placed_core([gain * core.parts[0], core.parts[1]], shape, sketch)


def widened(rows: Tensor, compressed: Compressed, mode: int, size: int) -> Tensor:
    """A basis of this size: for the rows, and the mode's strongest directions that they miss."""
    basis, spectrum = orthonormal(rows), compressed.mode_spectra[mode]
    rest = compressed.sketch.context.cast(spectrum[:, None] ** 0.5) * compressed.bases[mode]
    rest = rest - rest @ transposed(basis).conj() @ basis
    strongest = eigenrows(gram(rest))[1][: size - len(basis)] @ rest
    return orthonormal(tl.concatenate([basis, strongest]))


def _with_product(core: LowRank, side: int, other: Tensor, product: Tensor, eps: float) -> LowRank:
    """The nearest matrix that has this product with the rows ``other`` of the other side."""
    missing = product - core.contract(1 - side, other.conj())
    sizes = nonzero(lengths(other))
    values, vectors = eigenrows(gram(other / sizes))
    floor = max(_ROUNDING_MARGIN * core.eps, (_ROUNDING_MARGIN * eps) ** 2)
    whitening = vectors / tl.sqrt(tl.abs(values) + floor)[:, None] / transposed(sizes)
    added = {side: whitening.conj() @ missing, 1 - side: whitening @ other}
    parts = [tl.concatenate([part, added[at]]) for at, part in enumerate(core.parts)]
    return LowRank(parts, core.shape, core.sides)
