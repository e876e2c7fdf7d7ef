"""What the observed entries determine of a model.

Kruskal's condition makes a complete tensor's model unique. A mask can undo that: it may leave a
row free, or split the data into parts whose scales nothing ties together. Then the Gauss-Newton
matrix has more null directions than the trades of scale between a component's vectors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._base.arrays import to_host
from ..._base.kruskal import bounded_kruskal_rank, meets_ksb, small_equivalent
from ..._base.linalg import Factors, transposed
from ..._base.models import batch_of, component_weights
from ..._base.modes import Modes
from ..._data.operators.streamed import Streamed
from ..._fit.problem import Problem
from ..._fit.stability import noisy_rows
from ..._solvers.als import Sweeper
from ..._solvers.gauss_newton import Elimination, GaussNewton
from ..._solvers.hessian import affords_pairs, masked_gauss_newton
from ..._solvers.updates import Rules

# A fit leaves columns that should be dependent only this nearly so.
_DEPENDENT = 1e-6
_N_SUBSETS = 40
# Up to this size of the Schur complement, the Gauss-Newton matrix itself is tested.
_MAX_TESTED = 1500
_NULL = 1e-10


class Uniqueness(NamedTuple):
    holds: bool
    is_proven: bool = True
    """If not, it rests on tests that are only necessary."""


def undetermined_rows(problem: Problem, model: Factors, error: float) -> dict[int, tuple[int, ...]]:
    data, rank, fixed = problem.data, problem.rank, problem.given_rules.fixed
    if not data.masked:
        return {}
    if not problem.rules.imputes:
        _, equations = Sweeper(data, rank, Rules.free(len(model))).known_equations(batch_of(model))
        found = [
            noisy_rows(
                data, model, mode, equations[mode].gram_parts(0), error, by_loading=True
            ).indices
            for mode in range(len(model))
        ]
    else:
        found = [np.flatnonzero(weights < rank) for weights in data.slice_weights]
    return {
        mode: tuple(rows.tolist())
        for mode, rows in enumerate(found)
        if rows.size and mode not in fixed
    }


def uniqueness(problem: Problem, model: Factors) -> Uniqueness:
    """It presumes that no row is undetermined."""
    data, complete = problem.data, _by_kruskal(model)
    if not complete.holds or not data.masked:
        return complete
    sizes = [len(model[0]) * size for size in data.shape]
    if sum(sizes) - max(sizes) <= _MAX_TESTED and problem.weighs_gaps:
        matrix, moves = (
            masked_gauss_newton(data, model),
            np.ones((len(model[0]), sum(data.shape)), bool),
        )
        return complete._replace(holds=regular_inverse(matrix, moves, data.eps) is not None)
    can_test = affords_pairs(data.shape, 1, math.prod(data.shape))
    return Uniqueness(not can_test or _is_connected(data), is_proven=False)


def _by_kruskal(factors: Factors) -> Uniqueness:
    weights = component_weights(factors)
    if weights.min() <= _DEPENDENT * weights.max():
        return Uniqueness(False)
    columns = (small_equivalent(transposed(factor)) for factor in factors)
    found = [bounded_kruskal_rank(matrix, _DEPENDENT, _N_SUBSETS) for matrix in columns]
    holds = len(weights) == 1 or meets_ksb([one.value for one in found], len(weights))
    return Uniqueness(holds, all(one.is_exact for one in found))


def regular_inverse(
    matrix: GaussNewton,
    moves: np.ndarray,
    eps: float,
    ridge: float = 0.0,
    residuals: dict[Modes, np.ndarray] | None = None,
) -> Elimination | None:
    """Over the entries that move, with scale no longer free to trade. None if it is singular."""
    identity = np.eye(len(moves))
    # The shift turns what is singular only to rounding into a failure.
    diagonal = [
        b * (1 - max(_NULL, 30 * eps) * identity) + ridge * identity for b in matrix.diagonal
    ]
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
        anchors[
            components, cut.start + abs(matrix.factors[mode] * moves[:, cut]).argmax(axis=1)
        ] = True
    return anchors


def _is_connected(data: Streamed) -> bool:
    """Whether, for each pair of modes, shared observations link all their rows."""
    ones = [data.context.cast(np.ones((1, size))) for size in data.shape]
    # Along a mode where the mask is constant, its one row stands for all.
    links = (
        sparse.csr_matrix(to_host(counts[0]).real > 0) for counts in data.mask_pair_products(ones)
    )
    graphs = (sparse.bmat([[None, link], [link.T, None]]) for link in links)
    return all(connected_components(graph, directed=False)[0] == 1 for graph in graphs)
