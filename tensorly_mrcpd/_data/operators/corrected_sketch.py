"""The values of a core that agrees with the tensor at one model.

A sketch lacks the tensor's weak directions, so its minimum is not the tensor's. But a model's
gradient depends only on the tensor's products with the model's two sides. The least change that
gives the sketch those products gives it the true gradient, and leaves it to supply the curvature.
"""

from __future__ import annotations

import tensorly as tl

from ..._base.arrays import conj
from ..._base.backends.interface import Tensor
from ..._base.linalg import Factors, eigenrows, gram, lengths, nonzero, orthonormal, transposed
from .compression import Compressed, placed_core
from .core import Bases, in_bases, in_coordinates
from .unfolding import LowRank, Stored, merged_sides

# A product's rounding is amplified by the condition of the side, so that has a limit.
_ROUNDING_MARGIN = 1e3


def corrected_sketch(
    compressed: Compressed,
    bases: Bases,
    model: Factors,
    residuals: dict[int, Tensor],
    gain: float = 1.0,
) -> Stored:
    """The ``bases`` must span the model.

    For each side, ``residuals`` has the tensor less the model, summed with the model's other side.
    """
    sketch, conjugates = compressed.sketch, {mode: conj(rows) for mode, rows in bases.items()}
    shape = [len(bases[m]) if m in bases else size for m, size in enumerate(sketch.shape)]

    def lowered(rows: Tensor, side: int) -> Tensor:
        return in_bases(rows, sketch.sides[side], sketch.shape, conjugates)

    core = LowRank(list(map(lowered, sketch.parts, (0, 1))), shape, sketch.sides)
    merged = merged_sides(in_coordinates(model, bases), sketch.sides)
    for side, residual in residuals.items():
        product = gram(merged[1 - side]) @ merged[side] + lowered(residual, side)
        core = _with_product(core, side, merged[1 - side], product, compressed.eps)
    return placed_core([gain * core.parts[0], core.parts[1]], shape, sketch)


def widened(rows: Tensor, compressed: Compressed, mode: int, size: int) -> Tensor:
    """A basis of this size: for the rows, and the mode's strongest directions that they miss."""
    basis, spectrum = orthonormal(rows), compressed.mode_spectra[mode]
    rest = compressed.sketch.context.cast(spectrum[:, None] ** 0.5) * compressed.bases[mode]
    rest = rest - rest @ conj(transposed(basis)) @ basis
    strongest = eigenrows(gram(rest))[1][: size - len(basis)] @ rest
    return orthonormal(tl.concatenate([basis, strongest]))


def _with_product(core: LowRank, side: int, other: Tensor, product: Tensor, eps: float) -> LowRank:
    """The nearest matrix that has this product with the rows ``other`` of the other side."""
    missing = product - core.contract(1 - side, conj(other))
    sizes = nonzero(lengths(other))
    values, vectors = eigenrows(gram(other / sizes))
    floor = max(_ROUNDING_MARGIN * core.eps, (_ROUNDING_MARGIN * eps) ** 2)
    whitening = vectors / tl.sqrt(tl.abs(values) + floor)[:, None] / transposed(sizes)
    added = {side: conj(whitening) @ missing, 1 - side: whitening @ other}
    parts = [tl.concatenate([part, added[at]]) for at, part in enumerate(core.parts)]
    return LowRank(parts, core.shape, core.sides)
