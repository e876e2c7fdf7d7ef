import pytest
from helpers import RANK, draw_factors, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._base.models import batch_of
from tensorly_mrcpd._data.operators.unfolding import Dense
from tensorly_mrcpd._solvers.als import Sweeper
from tensorly_mrcpd._solvers.updates import Rules


def _sweeper_and_start(relaxation=1.0):
    data = Dense.of(planted(noise=0.1)[0], ((0, 1), (2, 3)))
    start = batch_of([factor.T for factor in draw_factors(seed=1)])
    return data, Sweeper(data, RANK, Rules((None,) * 4, relaxation=relaxation)), start


def test_relaxation_overshoots_by_its_share_and_still_descends():
    _, plain, start = _sweeper_and_start()
    data, long, _ = _sweeper_and_start(relaxation=1.3)
    swept, squared_errors, _ = long(start)
    assert_allclose(swept[0] - start[0], 1.3 * (plain(start)[0][0] - start[0]))
    reached, before = (data.error_of([f[0] for f in model]) for model in (swept, start))
    assert squared_errors[0] == pytest.approx(reached**2)
    assert reached < before


def test_half_a_sweep_updates_the_first_side_and_knows_its_error():
    data, sweep, start = _sweeper_and_start()
    (half, squared_errors, _), whole = sweep(start, is_half=True), sweep(start)[0]
    for found, expected in zip(half, whole[:2] + start[2:], strict=True):
        assert_allclose(found, expected)
    assert squared_errors[0] == pytest.approx(data.error_of([f[0] for f in half]) ** 2)


def test_a_sweep_that_reverses_its_order_saves_a_product_and_changes_nothing_else(monkeypatch):
    data, _, start = _sweeper_and_start()
    sweep = Sweeper(data, RANK, Rules.free(4), turns_back=True)
    middle = sweep(start)[0]
    sides, contract = [], data.contract
    monkeypatch.setattr(data, "contract", lambda *call: sides.append(call[0]) or contract(*call))
    reusing = sweep(middle)
    assert sides == [1]
    afresh = sweep([factor.copy() for factor in middle])
    assert sides == [1, 0, 1]
    for one, other in zip(reusing[0], afresh[0], strict=True):
        assert_allclose(one, other)
