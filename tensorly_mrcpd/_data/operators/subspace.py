"""Leading singular subspaces, from as few products as will do.

With random Ω, the rows of Ω Xᴴ X nearly span the leading right singular vectors of X (Halko,
Martinsson and Tropp, 2011). Projecting X on that span gives the coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._base import Context, Rng, Tensor, nonzero, orthonormal, to_host
from ..._base.linalg import eigenrows, generic_vector, gram, transposed
from .unfolding import Dense, LowRank, Matrix

# Up to this many rows for each vector wanted, a Gram matrix is cheaper than a sketch.
_DIRECT_RATIO = 3
_DIRECT_ROWS = 64

Wanted = Callable[[np.ndarray], int]
"""Given squared singular values, up to a factor: how many directions to keep."""


class Subspace(NamedTuple):
    """``basis.T @ coefficients`` approximates a matrix; the basis is orthonormal."""

    basis: Tensor
    coefficients: Tensor


def principal(data: Matrix, side: int, size: int, rng: Rng, oversampling: int = 0) -> Subspace:
    """Find ``size`` leading directions of one side, or as many as there are, strongest first."""
    size = min(size, data.size(0), data.size(1))
    if isinstance(data, LowRank):
        return _of_low_rank(data, side, size, rng)
    if isinstance(data, Dense) and data.size(side) <= max(_DIRECT_RATIO * size, _DIRECT_ROWS):
        matrix = data.to_matrix()
        return _leading(transposed(matrix) if side else matrix, size)
    basis, coefficients = sketched(data, side, size + oversampling, rng, None)
    return _leading(coefficients, size, basis)


def sketched(data: Matrix, side: int, width: int, rng: Rng, wanted: Wanted | None) -> Subspace:
    """About the leading directions of one side, in no particular order: three passes.

    After each of the first two, only as many as are ``wanted`` go on.
    """
    basis = _range_of(data, side, width, rng, wanted)
    return Subspace(basis, data.contract(side, basis.conj()))


def principal_of(matrix: Tensor, size: int, rng: Rng) -> Subspace:
    """Find leading directions in the column space of a matrix in memory."""
    return principal(Dense(matrix, matrix.shape, ((0,), (1,))), 0, size, rng, oversampling=4)


def _leading(coefficients: Tensor, size: int, basis: Tensor | None = None) -> Subspace:
    """Turn a subspace to its singular directions; with no ``basis``, it is the whole space."""
    rotation = eigenrows(gram(coefficients))[1][:size]
    turned = rotation.conj() if basis is None else rotation.conj() @ basis
    # Signs depend on the library and on rounding. Pinning them to a fixed vector lets the
    # random starts, and so the result, be the same on every backend and in any chunking.
    leans = nonzero(turned @ generic_vector(turned.shape[1], turned))[:, None]
    phases = leans / abs(leans)
    return Subspace(turned * phases.conj(), (rotation * phases) @ coefficients)


def _range_of(data: Matrix, side: int, width: int, rng: Rng, wanted: Wanted | None) -> Tensor:
    """An orthonormal basis from a random sketch and one power iteration: two passes."""
    context = data.context
    if data.size(side) <= min(width, data.size(1 - side)):
        return context.cast(np.eye(data.size(side)))
    if data.size(1 - side) <= width:
        probes = context.cast(np.eye(data.size(1 - side)))
    else:
        probes = data.contract(side, context.normal(rng, (width, data.size(side)))).conj()
        # The next product squares the condition number, which single precision cannot afford.
        if wanted or data.eps > np.finfo(float).eps:
            probes = _whitened(probes, wanted or len)
    images = data.contract(1 - side, probes)
    return orthonormal(_whitened(images, wanted) if wanted and len(images) == width else images)


def _whitened(rows: Tensor, wanted: Wanted) -> Tensor:
    """The strongest mixtures of the rows, orthonormal up to their squared condition number."""
    values, vectors = eigenrows(gram(rows))
    scales = tl.sqrt(nonzero(tl.abs(values) + Context.of(rows).eps * values[0]))
    return (vectors / scales[:, None])[: wanted(to_host(values))] @ rows


def _of_low_rank(data: LowRank, side: int, size: int, rng: Rng) -> Subspace:
    """Only the Gram matrix of the other side matters, so a root of it can stand in."""
    values, vectors = eigenrows(data.grams[1 - side])
    weighted = (tl.sqrt(tl.abs(values))[:, None] * vectors.conj()) @ data.parts[side]
    basis = principal_of(transposed(weighted), size, rng).basis
    return Subspace(basis, data.contract(side, basis.conj()))
