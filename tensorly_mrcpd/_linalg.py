"""Small batched linear algebra.

Inside the package, vectors are *rows*: a factor has shape ``(rank, size)``, or
``(starts, rank, size)`` when several models advance together. That keeps each
component contiguous, so that contractions are plain batched matrix products.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ._backend import Context, Tensor, conj, fused, inverse, quick_orthonormal, real

Factors = list[Tensor]


def transposed(stack: Tensor) -> Tensor:
    """Swap the last two axes."""
    return stack.swapaxes(-1, -2)


def product(tensors: Iterable[Tensor]) -> Tensor:
    """The elementwise product."""
    return functools.reduce(operator.mul, tensors)


@fused()
def nonzero(values: Tensor) -> Tensor:
    """Turn zeros into ones, for use as a divisor."""
    return values + (values == 0)


def gram(rows: Tensor) -> Tensor:
    """The inner products of the rows, conjugate in the first."""
    return rows.conj() @ rows.swapaxes(-1, -2)


@fused()
def squares(rows: Tensor) -> Tensor:
    """The squared length of each row, with the last axis kept."""
    return real(conj(rows)[..., None, :] @ rows[..., :, None])[..., 0]


@fused()
def lengths(rows: Tensor) -> Tensor:
    return tl.sqrt(squares(rows))


@fused()
def unit_rows(rows: Tensor) -> Tensor:
    return rows / nonzero(lengths(rows))


@fused()
def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """The Kronecker products of matching rows; the last factor varies fastest."""
    merged = factors[-1]
    for factor in factors[-2::-1]:
        outer = factor[..., :, None] * merged[..., None, :]
        merged = outer.reshape((*outer.shape[:-2], -1))
    return merged


@fused()
def taken(factors: Sequence[Tensor], index: int | np.ndarray) -> Factors:
    """Index the first axis of each factor: the starts of a batch, or a model's components."""
    return [factor[index] for factor in factors]


def best_multiples(rows: Tensor, targets: Tensor) -> Tensor:
    """The multiple of each row that comes nearest to its target, as a column."""
    return tl.sum(conj(rows) * targets, axis=1)[:, None] / nonzero(squares(rows))


def contract_leading(rows: Tensor, vectors: Tensor) -> Tensor:
    """Fold each row into a matrix, and multiply it from the left by its vector."""
    *batch, size = vectors.shape
    left = vectors.reshape((-1, 1, size))
    return (left @ rows.reshape((left.shape[0], size, -1))).reshape((*batch, -1))


def contract_trailing(rows: Tensor, vectors: Tensor) -> Tensor:
    """Fold each row into a matrix, and multiply it from the right by its vector."""
    *batch, size = vectors.shape
    right = vectors.reshape((-1, size, 1))
    return (rows.reshape((right.shape[0], -1, size)) @ right).reshape((*batch, -1))


@fused()
def balanced(factors: Sequence[Tensor]) -> Factors:
    """The same model, with each component equally long in every mode."""
    common = product(lengths(factor) ** (1 / len(factors)) for factor in factors)
    return [unit_rows(factor) * common for factor in factors]


def generic_vector(length: int, like: Tensor) -> Tensor:
    """A fixed vector without pattern, so that no structured vector is orthogonal to it."""
    return tl.tensor(np.cos(np.arange(length) ** 1.5), **tl.context(like))


@fused()
def eigenrows(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in falling order, and the eigenvectors as rows."""
    # Negating is quicker than flipping, and leaves no negative strides.
    values, vectors = tl.eigh(-hermitian)
    return -values, transposed(vectors)


def whitened(rows: Tensor) -> Tensor:
    """Rows with the same span that are orthonormal up to their squared condition number."""
    return _whitened(rows, Context.of(rows).eps)


@fused()
def _whitened(rows: Tensor, eps: float) -> Tensor:
    values, vectors = eigenrows(gram(rows))
    scales = tl.sqrt(nonzero(tl.abs(values) + eps * values[0]))
    return (vectors / scales[:, None]) @ rows


@fused()
def orthonormal(rows: Tensor) -> Tensor:
    """Orthonormal rows whose span holds that of ``rows``, whatever their rank."""
    quick = quick_orthonormal(rows)
    return transposed(tl.qr(transposed(rows))[0]) if quick is None else quick


class Damping(NamedTuple):
    """Makes Gram matrices safe to invert, by raising their diagonals a little."""

    scale: Tensor
    shift: Tensor

    @classmethod
    def of(cls, rank: int, context: Context, eps: float, ridge: float = 0.0) -> Damping:
        """Enough to outweigh rounding noise of size ``eps``, too little to slow a fit.

        The floor is for a component of length zero, which a relative rise would not help.
        """
        identity, floor = np.eye(rank), math.sqrt(np.finfo(context.dtype).tiny)
        scale, shift = 1 + eps**0.75 * identity, (ridge + floor) * identity
        return cls(context.from_host(scale), context.from_host(shift))

    def stretched(self, stride: float) -> Damping:
        """Makes every step ``stride`` times as long, at no cost."""
        return Damping(self.scale / stride, self.shift / stride)

    def inverse(self, grams: Tensor) -> Tensor:
        return inverse(grams * self.scale + self.shift)


def least_squares(rows: Tensor, products: Tensor) -> Tensor:
    """The coefficients of a target on ``rows``, given ``conj(rows) @ target``."""
    context = Context.of(rows)
    return _least_squares(rows, products, Damping.of(rows.shape[-2], context, context.eps))


@fused()
def _least_squares(rows: Tensor, products: Tensor, damping: Damping) -> Tensor:
    grams = gram(rows)
    damped = damping.inverse(grams)
    solution = damped @ products
    # One step of iterative refinement takes the damping's bias out again.
    return solution + damped @ (products - grams @ solution)
