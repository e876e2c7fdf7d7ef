"""Faster forms of three routines on NumPy arrays, where the usual call weighed on a fit."""

from __future__ import annotations

import math

import numpy as np

# Cholesky QR loses accuracy by the condition number, which its pivots give away.
_SMALLEST_PIVOT = 1e-4
_NEARLY_ORTHONORMAL = 1e-3
_ROWS_JOINED = 16

# The checks in np.linalg.inv take longer than a small inversion: a tenth of a whole sweep.
inverse = getattr(np.linalg, "_umath_linalg", np.linalg).inv


def orthonormal_by_cholesky(rows: np.ndarray) -> np.ndarray | None:
    """Orthonormal rows with the same span, or None if they are too near to dependent.

    Two rounds of Cholesky QR take less than half as long as Householder's on long rows.
    """
    for is_first in (True, False):
        gram = rows @ rows.conj().T
        try:
            lower = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return None
        if is_first:
            is_safe = np.all(lower.diagonal().real > _SMALLEST_PIVOT * gram.diagonal().real ** 0.5)
        else:
            is_safe = np.abs(gram - np.eye(len(gram))).max() < _NEARLY_ORTHONORMAL
        if not is_safe:
            return None
        rows = inverse(lower) @ rows
    return rows


def squared_norm(matrix: np.ndarray) -> float:
    """One dot product for each row, added up in double precision."""
    if matrix.flags.c_contiguous and matrix.real.itemsize == 8:
        # Double precision can afford longer rows, which BLAS shares out among its threads.
        matrix = matrix.reshape((len(matrix) // math.gcd(len(matrix), _ROWS_JOINED), -1))
    return float((matrix.conj()[:, None, :] @ matrix[:, :, None]).real.sum(dtype=np.float64))
