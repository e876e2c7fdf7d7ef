"""Small batched linear algebra.

Inside the package, vectors are *rows*: a factor has shape ``(rank, size)``, or
``(starts, rank, size)`` when several models advance together. That keeps each
component contiguous, so that contractions are plain batched matrix products.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import tensorly as tl
from scipy.linalg import get_blas_funcs

from .arrays import floating_dtype
from .backends import backend_of
from .backends.interface import Tensor
from .backends.numpy import HOST
from .context import Context

Factors = list[Tensor]

_LARGE_SYSTEM, _LONG_ROWS = 32, 2**15
# Cholesky QR loses accuracy by the condition number, which its pivots give away. The second round
# must start from rows that are all but orthogonal.
_LEAST_PIVOTS = 1e-4, 1 - 1e-6


def transposed(stack: Tensor) -> Tensor:
    """Swap the last two axes."""
    return stack.swapaxes(-1, -2)


def product(tensors: Iterable[Tensor]) -> Tensor:
    """The elementwise product."""
    return functools.reduce(operator.mul, tensors)


def nonzero(values: Tensor) -> Tensor:
    """Turn zeros into ones, for use as a divisor."""
    return values + (values == 0)


def gram(rows: Tensor) -> Tensor:
    """The inner products of the rows, conjugate in the first."""
    return rows.conj() @ rows.swapaxes(-1, -2)


def squares(rows: Tensor) -> Tensor:
    """The squared length of each row, with the last axis kept."""
    return (rows.conj()[..., None, :] @ rows[..., :, None]).real[..., 0]


def lengths(rows: Tensor) -> Tensor:
    squared = squares(rows)
    return np.sqrt(squared) if type(squared) is np.ndarray else tl.sqrt(squared)


def unit_rows(rows: Tensor) -> Tensor:
    return rows / nonzero(lengths(rows))


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """The Kronecker products of matching rows; the last factor varies fastest."""
    merged = factors[-1]
    for factor in factors[-2::-1]:
        outer = factor[..., :, None] * merged[..., None, :]
        merged = outer.reshape((*outer.shape[:-2], -1))
    return merged


def padded(rows: Tensor, count: int) -> Tensor:
    """With rows of zeros, up to this count."""
    return tl.concatenate([rows, Context.of(rows).zeros((count - len(rows), rows.shape[1]))])


def stacked(tensors: Sequence[Tensor]) -> Tensor:
    """``tl.stack``, whose checks on NumPy take longer than small arrays do."""
    return np.array(tensors) if type(tensors[0]) is np.ndarray else tl.stack(list(tensors))


def taken(factors: Sequence[Tensor], index: int | np.ndarray) -> Factors:
    """Index the first axis of each factor: the starts of a batch, or a model's components."""
    return list(map(operator.itemgetter(index), factors))


def best_multiples(rows: Tensor, targets: Tensor) -> Tensor:
    """The multiple of each row that comes nearest to its target, as a column."""
    return tl.sum(rows.conj() * targets, axis=1)[:, None] / nonzero(squares(rows))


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


def balanced(factors: Sequence[Tensor]) -> Factors:
    """The same model, with each component equally long in every mode."""
    sizes = stacked(list(map(squares, factors))) ** 0.5
    scales = product(sizes ** (1 / len(factors))) / nonzero(sizes)
    return [factor * scale for factor, scale in zip(factors, scales, strict=True)]


def generic_vector(length: int, like: Tensor) -> Tensor:
    """A fixed vector without pattern, so that no structured vector is orthogonal to it."""
    vector = np.cos(np.arange(length) ** 1.5).astype(floating_dtype(like.dtype))
    return vector if type(like) is np.ndarray else tl.tensor(vector, **tl.context(like))


def eigenrows(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in falling order, and the eigenvectors as rows."""
    # Negating is quicker than flipping, and leaves no negative strides.
    if type(hermitian) is np.ndarray:
        values, vectors = HOST.eigh(-hermitian)
    else:
        values, vectors = backend_of(hermitian).factorized(tl.eigh, -hermitian)
    return -values, vectors.swapaxes(-1, -2)


def orthonormal(rows: Tensor) -> Tensor:
    """Orthonormal rows whose span holds that of ``rows``, whatever their rank."""
    if type(rows) is np.ndarray and rows.shape[1] > _LONG_ROWS:
        with contextlib.suppress(np.linalg.LinAlgError):
            return _by_cholesky(rows)
    return transposed(backend_of(rows).factorized(tl.qr, transposed(rows))[0])


def _by_cholesky(rows: np.ndarray) -> np.ndarray:
    """On long rows, two rounds of Cholesky QR take less than half as long as Householder's."""
    for least_pivot in _LEAST_PIVOTS:
        lower = np.linalg.cholesky(products := rows @ rows.conj().T)
        if not np.all(lower.diagonal().real > least_pivot * products.diagonal().real ** 0.5):
            raise np.linalg.LinAlgError("The rows are too near to dependent.")
        rows = HOST.inverse(lower) @ rows
    return rows


class Damping(NamedTuple):
    """Makes Gram matrices safe to invert, by raising their diagonals a little."""

    scale: Tensor
    shift: Tensor

    @classmethod
    def of(cls, rank: int, context: Context, eps: float, ridge: float, relaxation: float) -> Self:
        """Enough to outweigh rounding noise of size ``eps``, too little to slow a fit.

        The floor is for a component of length zero, which a relative rise would not help.
        Every step comes out ``relaxation`` times as long, at no cost.
        """
        identity, floor = np.eye(rank), math.sqrt(np.finfo(context.dtype).tiny)
        scale, shift = 1 + eps**0.75 * identity, (ridge + floor) * identity
        return cls(context.cast(scale) / relaxation, context.cast(shift) / relaxation)

    def inverse(self, grams: Tensor) -> Tensor:
        return backend_of(grams).inverse(grams * self.scale + self.shift)

    def solved(self, grams: Tensor, targets: Tensor) -> Tensor:
        """An inverse is quicker to call, but takes three times the arithmetic to make."""
        rank, n_targets = targets.shape[-2:]
        if n_targets > 1 and (rank < _LARGE_SYSTEM or n_targets > rank):
            return self.inverse(grams) @ targets
        return backend_of(grams).solve(grams * self.scale + self.shift, targets)


def least_squares(rows: Tensor, products: Tensor) -> Tensor:
    """The coefficients of a target on ``rows``, given ``rows.conj() @ target``."""
    context, grams = Context.of(rows), gram(rows)
    damped = Damping.of(rows.shape[-2], context, context.eps, 0, 1).inverse(grams)
    solution = damped @ products
    # One step of iterative refinement takes the damping's bias out again.
    return solution + damped @ (products - grams @ solution)


def cholesky_solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For a host matrix. It raises LinAlgError unless that is positive definite."""
    upper = np.linalg.cholesky(matrix).conj().T
    # SciPy's factorisations would wake a second pool of BLAS threads; this routine does not.
    substitute = get_blas_funcs("trsv", (upper,))
    return lambda target: np.asarray(substitute(upper, substitute(upper, target, trans=2)))


def as_singular_pairs(factors: Factors) -> Factors:
    """The same model of a matrix, which may have further modes of size one, as its SVD."""
    *ones, short, long = sorted(range(len(factors)), key=lambda mode: factors[mode].shape[1])
    if len(factors[short]) > factors[short].shape[1]:
        return factors
    basis = orthonormal(factors[short])
    rest = basis.conj() @ transposed(factors[short]) @ product(factors[m] for m in (*ones, long))
    rotation = eigenrows(gram(rest))[1]
    turned = {short: rotation.conj() @ basis, long: rotation @ rest}
    return [turned.get(mode, factor**0) for mode, factor in enumerate(factors)]
