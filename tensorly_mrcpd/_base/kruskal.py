"""The Kruskal rank: the largest k such that every k columns are independent.

A CP model of order N and rank R is unique if its factors' Kruskal ranks sum to at least
2R + N - 1 (Kruskal; Sidiropoulos and Bro). There can be too many subsets, so the work is bounded.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .arrays import to_host
from .backends import backend_of
from .backends.interface import Tensor

_BATCH_ENTRIES = 2**22


class KruskalRank(NamedTuple):
    value: int
    is_exact: bool
    """If not, ``value`` is an upper bound, which a sample of subsets failed to lower."""


def small_equivalent(matrix: Tensor) -> np.ndarray:
    """A rank-sized host matrix whose columns have the same inner products."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    return to_host(backend_of(matrix).factorized(tl.qr, matrix)[1] if is_tall else matrix)


def bounded_kruskal_rank(columns: np.ndarray, tol: float, max_subsets: int) -> KruskalRank:
    """Start from the rank, and come down each time that a dependent subset turns up."""
    norms = np.linalg.norm(columns, axis=0)
    if not norms.all():
        return KruskalRank(0, True)
    columns, count = columns / norms, columns.shape[1]
    size = int(np.linalg.matrix_rank(columns, tol=tol))
    if size == count:
        return KruskalRank(size, True)
    if _has_parallel_pair(columns, tol):
        return KruskalRank(1, True)
    while size > 1:
        if is_exhaustive := math.comb(count, size) <= max_subsets:
            subsets = np.array(list(itertools.combinations(range(count), size)))
        else:
            subsets = np.random.default_rng(0).random((max_subsets, count)).argsort()[:, :size]
        if (dependent := _dependent_size(columns, subsets, tol)) is None:
            return KruskalRank(size, is_exhaustive)
        size = dependent - 1
    return KruskalRank(1, True)


def meets_ksb(kruskal_ranks: Sequence[int], rank: int) -> bool:
    return min(kruskal_ranks) > 0 and sum(kruskal_ranks) >= 2 * rank + len(kruskal_ranks) - 1


def _has_parallel_pair(columns: np.ndarray, tol: float) -> bool:
    cosines = np.abs(columns.conj().T @ columns) - np.eye(columns.shape[1])
    closest = np.array([np.unravel_index(np.argmax(cosines), cosines.shape)])
    is_pair = len(columns) > 1 and cosines.max() > 0.5 and _dependent_size(columns, closest, tol)
    return len(columns) == 1 or bool(is_pair)


def _dependent_size(columns: np.ndarray, subsets: np.ndarray, tol: float) -> int | None:
    """How many columns take part in the first dependence found, if there is any."""
    for batch in np.array_split(subsets, 1 + subsets.size * len(columns) // _BATCH_ENTRIES):
        matrices = columns.T[batch].swapaxes(1, 2)
        found = np.flatnonzero(np.linalg.svd(matrices, compute_uv=False)[:, -1] <= tol)
        if found.size:
            null_vector = np.linalg.svd(matrices[found[0]])[2][-1]
            return int(np.sum(np.abs(null_vector) > tol))
    return None
