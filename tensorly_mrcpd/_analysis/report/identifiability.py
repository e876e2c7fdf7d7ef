"""What the observed entries determine of a model.

Kruskal's condition makes a complete tensor's model unique. A mask can undo that: it may leave a
row free, or split the data into parts whose scales nothing ties together. Then the Gauss-Newton
matrix has more null directions than the trades of scale between a component's vectors.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._base import Context, Factors, to_host
from ..._base.kruskal import bounded_kruskal_rank, meets_ksb, small_equivalent
from ..._base.linalg import transposed
from ..._data import Streamed
from ..._data.operators.pair_products import PairProducts, pairs_of
from ..._fit import Problem
from ..._fit.stability import noisy_rows
from ..._solvers import equations_at
from ..._solvers.gauss_newton import Elimination, GaussNewton
from ..._solvers.hessian import affords_pairs, masked_gauss_newton

DEPENDENT = 1e-6
"""A fit leaves columns that should be dependent, or weights that should be 0, this nearly so."""
_N_SUBSETS = 40
# Up to this size of the Schur complement, the Gauss-Newton matrix itself is tested.
_MAX_TESTED = 1500
_NULL = 1e-10

Rows: TypeAlias = dict[int, tuple[int, ...]]
"""For each mode that has any."""


def undetermined_rows(problem: Problem, model: Factors, error: float) -> Rows:
    data, rank, fixed = problem.data, problem.rank, problem.given_rules.fixed
    if not data.masked:
        return {}
    if not problem.rules.imputes:
        modes = sorted(equations_at(data, model).items())
        found = [noisy_rows(data, model, *one, error, by_loading=True).indices for one in modes]
    else:
        found = [np.flatnonzero(weights < rank) for weights in data.slice_weights]
    return {m: tuple(rows.tolist()) for m, rows in enumerate(found) if rows.size and m not in fixed}


def without_rows(model: Factors, rows: Rows) -> Factors:
    """With zeros in their place."""
    if not rows:
        return model
    flags = _kept_rows([factor.shape[1] for factor in model], rows)
    return [f * Context.of(f).real.cast(1.0 * kept) for f, kept in zip(model, flags, strict=True)]


def _kept_rows(shape: Sequence[int], rows: Rows) -> list[np.ndarray]:
    return [~np.isin(np.arange(size), rows.get(mode, ())) for mode, size in enumerate(shape)]


def uniqueness(problem: Problem, model: Factors, rows: Rows) -> tuple[bool, bool]:
    """Whether it is unique but for these rows, in which it has zeros; and whether that is proven,
    or rests on tests that are only necessary."""
    data, rank = problem.data, len(model[0])
    columns = (small_equivalent(transposed(factor)) for factor in model)
    found = [bounded_kruskal_rank(matrix, DEPENDENT, _N_SUBSETS) for matrix in columns]
    holds = rank == 1 or meets_ksb([one.value for one in found], rank)
    is_proven = all(one.is_exact for one in found)
    if not holds or not data.masked:
        return holds, is_proven
    sizes, kept = [rank * size for size in data.shape], _kept_rows(data.shape, rows)
    if sum(sizes) - max(sizes) <= _MAX_TESTED and problem.weighs_gaps:
        matrix, moves = masked_gauss_newton(data, model), np.tile(np.hstack(kept), (rank, 1))
        return regular_inverse(matrix, moves, data.eps, 0, {}) is not None, is_proven
    can_test = affords_pairs(data.shape, 1, data.n_entries)
    return not can_test or _is_connected(data, kept), False


def regular_inverse(
    matrix: GaussNewton, moves: np.ndarray, eps: float, ridge: float, residuals: PairProducts
) -> Elimination | None:
    """Over the entries that move, with scale no longer free to trade. None if it is singular."""
    identity = np.eye(len(moves))
    # The shift turns what is singular only to rounding into a failure.
    shift = 1 - max(_NULL, 30 * eps) * identity
    diagonal = [block * shift + ridge * identity for block in matrix.diagonal]
    try:
        free = moves & ~_anchors(matrix, moves)
        return Elimination(matrix, diagonal, free, residuals).factorised()
    except np.linalg.LinAlgError:
        return None


def _anchors(matrix: GaussNewton, moves: np.ndarray) -> np.ndarray:
    """The largest entry of each vector, in all the free modes but one."""
    anchors, components = np.zeros_like(moves), np.arange(len(moves))
    free = [mode for mode, cut in enumerate(matrix.cuts) if moves[:, cut].any()]
    for mode in free[1:]:
        cut = matrix.cuts[mode]
        largest = abs(matrix.factors[mode] * moves[:, cut]).argmax(axis=1)
        anchors[components, cut.start + largest] = True
    return anchors


def _is_connected(data: Streamed, kept: list[np.ndarray]) -> bool:
    """Whether, for each pair of modes, shared observations link all these rows."""
    counts = data.mask_pair_products([data.context.cast(1.0 * flags[None]) for flags in kept])
    # Along a mode where the mask is constant, its one row stands for all.
    rows = [np.flatnonzero(m in data.constant_modes or one) for m, one in enumerate(kept)]
    links = (
        sparse.csr_matrix(to_host(count[0]).real[np.ix_(rows[n], rows[m])] > 0)
        for count, (n, m) in zip(counts, pairs_of(len(kept)), strict=True)
    )
    graphs = (sparse.bmat([[None, link], [link.T, None]]) for link in links)
    return all(connected_components(graph, directed=False)[0] == 1 for graph in graphs)
