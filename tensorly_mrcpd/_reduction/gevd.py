"""An algebraic start for a three-way tensor, from generalized eigendecompositions.

Every slice of an exact model is ``A @ diag(c) @ B.T``. Where ``A`` and ``B`` are
square, the eigenvectors of one mixture of slices against another are the columns of
``A``. Noise blurs the eigenvectors of close eigenvalues, so several pencils compete.
"""

import numpy as np
import tensorly as tl

from .._base import Context, Factors, Rng, Tensor, against_rest, squares, taken, to_host
from .._base.linalg import contract_leading, contract_trailing, least_squares, transposed, unit_rows
from .._data import Dense, matricized
from .._data.operators.subspace import Subspace, principal_of
from .._solvers.als import free_sweeper
from .method import Method

# With one alone, a hard problem of too low a rank is missed twice as often.
_N_PENCILS = 4
# Unless a search follows, nothing would notice or mend a poor start.
_N_PENCILS_IF_UNREFINED = 12
_POWER_STEPS = 2
_NULL_ENERGY = 1e-24
_SPARE_LENGTH = 1e-2


def gevd_start(
    reduced: Tensor, rank: int, method: Method, rng: Rng, n_pencils: int | None
) -> Factors:
    """The best of several pencils. Components that no pencil can reach start small and random."""
    context = Context.of(reduced)
    unfoldings = [matricized(reduced, against_rest((mode,), 3)) for mode in range(3)]
    if method.starts_from_core and method.svd == "truncated_svd":
        # The slices of a core already lie along its leading directions.
        spaces = [Subspace(context.cast(np.eye(len(matrix))), matrix) for matrix in unfoldings]
    else:
        spaces = [_leading(matrix, rank, method, rng) for matrix in unfoldings]
    spectra = [to_host(squares(space.coefficients))[:, 0] for space in spaces]
    ranks = [max(1, int(np.sum(spectrum > _NULL_ENERGY * spectrum[0]))) for spectrum in spectra]
    # The pencil is spanned by the two modes whose last direction is strongest.
    order = sorted(range(3), key=lambda mode: (-ranks[mode], -spectra[mode][ranks[mode] - 1]))
    reached = ranks[order[1]]
    bases = [spaces[mode].basis[:reached] for mode in order[:2]]
    n_pencils = n_pencils or (_N_PENCILS if method.refine else _N_PENCILS_IF_UNREFINED)
    found = _best_pencil(tl.transpose(reduced, order), bases, n_pencils, rng)
    factors = [found[order.index(mode)] for mode in range(3)]
    if reached == rank:
        return factors
    spares = [unit_rows(context.normal(rng, (rank - reached, size))) for size in reduced.shape]
    return [tl.concatenate([f, _SPARE_LENGTH * s]) for f, s in zip(factors, spares, strict=True)]


def _leading(matrix: Tensor, size: int, method: Method, rng: Rng) -> Subspace:
    if method.svd == "truncated_svd":
        return principal_of(matrix, size, rng)
    here = Context.of(matrix)
    there = method.home if callable(method.svd) else here
    with there.activated():
        options = {"n_eigenvecs": min(size, *matrix.shape), "flip_sign": False}
        seed, moved = int(rng.integers(2**31)), there.fetch(matrix, here)
        vectors = tl.svd_interface(moved, method=method.svd, random_state=seed, **options)[0]
    basis = transposed(here.fetch(vectors, there))
    return Subspace(basis, basis.conj() @ matrix)


def _best_pencil(reduced: Tensor, bases: Factors, n_pencils: int, rng: Rng) -> Factors:
    context = Context.of(reduced)
    mixtures = context.normal(rng, (2 * n_pencils, reduced.shape[2]))
    mixed = tl.transpose(reduced @ transposed(mixtures), (2, 0, 1))
    slices = to_host(bases[0].conj() @ mixed @ transposed(bases[1].conj()))
    vectors = np.stack(list(map(_eigenvectors, slices[::2], slices[1::2])))
    first = context.cast(vectors) @ bases[0]
    data = Dense.of(reduced, ((0,), (1, 2)))
    merged = least_squares(first, first.conj()) @ data.to_matrix()
    guess = context.normal(rng, (*first.shape[:2], reduced.shape[2]))
    models = [first, *_rank_one(merged, guess)]
    if n_pencils == 1:
        return taken(models, 0)
    swept, squared_errors, _ = free_sweeper(data, first.shape[1])(models)
    return taken(swept, int(np.argmin(squared_errors)))


def _eigenvectors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The eigenvectors of ``first @ inv(second)``, as rows."""
    try:
        ratio = np.linalg.solve(second.T, first.T).T
    except np.linalg.LinAlgError:
        ratio = first @ np.linalg.pinv(second)
    values, vectors = np.linalg.eig(ratio)
    if np.iscomplexobj(first):
        return vectors.T
    # A conjugate pair spans the same real plane as the real and imaginary parts of either.
    return np.where(values.imag < 0, vectors.imag, vectors.real).T


def _rank_one(rows: Tensor, second: Tensor) -> Factors:
    """A rough rank-one fit of each row, folded: enough to start ALS from."""
    for _ in range(_POWER_STEPS):
        first = unit_rows(contract_trailing(rows, second.conj()))
        second = contract_leading(rows, first.conj())
    return [first, second]
