"""The shortcuts in the linear algebra give what the plain routines give."""

import numpy as np
import pytest
from helpers import draw_factors
from numpy.testing import assert_allclose

from tensorly_mrcpd._base.arrays import squared_norm
from tensorly_mrcpd._base.linalg import orthonormal


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("weakest", [1, 1e-3, 1e-6, 1e-9, 1e-14, 0])
@pytest.mark.parametrize("length", [500, 40_000])
def test_long_rows_of_any_condition_become_orthonormal_and_keep_their_span(kind, weakest, length):
    mixing, directions = draw_factors((8, length), 8, kind=kind)
    rows = (mixing * weakest ** np.linspace(0, 1, 8)) @ directions.T
    basis = orthonormal(rows)
    assert_allclose(basis @ basis.conj().T, np.eye(8), atol=1e-14)
    assert np.linalg.norm(rows - rows @ basis.conj().T @ basis) < 1e-12 * np.linalg.norm(rows)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("n_rows", [1, 7, 24, 64])
def test_the_squared_norm_counts_every_entry(n_rows, kind, order):
    matrix = np.asarray(draw_factors((n_rows,), 9, kind=kind)[0], order=order)
    assert squared_norm(matrix) == pytest.approx(np.sum(np.abs(matrix) ** 2), rel=1e-14)
