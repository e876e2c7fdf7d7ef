"""The shortcuts in the linear algebra give what the plain routines give."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, draw_factors, host, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._als import Sweeper, batch_of
from tensorly_mrcpd._backend import squared_norm
from tensorly_mrcpd._linalg import khatri_rao, orthonormal
from tensorly_mrcpd._projection import FINE, ROUGH, project_rows
from tensorly_mrcpd._unfolding import Dense
from tensorly_mrcpd._updates import Rules


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("weakest", [1, 1e-3, 1e-6, 1e-9, 1e-14, 0])
def test_long_rows_of_any_condition_become_orthonormal_and_keep_their_span(kind, weakest):
    mixing, directions = draw_factors((8, 500), 8, kind=kind)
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


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("sizes", [(4, 9), (9, 4), (3, 4, 5)])
def test_a_rough_projection_is_near_the_fine_one(eager_backend, sizes, kind):
    exact = khatri_rao([factor.T for factor in draw_factors(sizes, kind=kind)])
    rows = tl.tensor(exact + 0.05 * draw_factors((RANK,), exact.shape[1], seed=1, kind=kind)[0])
    rough, fine = (
        host(khatri_rao(project_rows(rows, sizes, "power", (None,) * len(sizes), precision)))
        for precision in (ROUGH, FINE)
    )
    assert_allclose(rough, fine, atol=1e-3)


def _sweeper_and_start(stride=1.0):
    data = Dense.of(planted(noise=0.1)[0], ((0, 1), (2, 3)))
    start = batch_of([factor.T for factor in draw_factors(seed=1)])
    return data, Sweeper(data, RANK, Rules((None,) * 4, stride=stride)), start


def test_a_long_stride_overshoots_by_its_share_and_still_descends():
    _, plain, start = _sweeper_and_start()
    data, long, _ = _sweeper_and_start(stride=1.3)
    swept = long(start)
    assert_allclose(swept.factors[0] - start[0], 1.3 * (plain(start).factors[0] - start[0]))
    reached, before = (data.error_of([f[0] for f in model]) for model in (swept.factors, start))
    assert swept.squared_errors[0] == pytest.approx(reached**2)
    assert reached < before


def test_a_sweep_that_turns_back_saves_a_product_and_changes_nothing_else(monkeypatch):
    data, sweep, start = _sweeper_and_start()
    middle = sweep(start).factors
    sweep.turn_back()
    sides, contract = [], data.contract
    monkeypatch.setattr(data, "contract", lambda *call: sides.append(call[0]) or contract(*call))
    reusing = sweep(middle)
    assert sides == [1]
    afresh = sweep([factor.copy() for factor in middle])
    assert sides == [1, 0, 1]
    for one, other in zip(reusing.factors, afresh.factors, strict=True):
        assert_allclose(one, other)
