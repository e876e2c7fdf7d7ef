"""A loose tol, a mode of size one and a mask that repeats each cost less, and change no answer."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, SHAPE, congruence, dense, draw_factors, error, hide, planted
from numpy.testing import assert_allclose
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators import reduced_mask, streamed, tiles
from tensorly_mrcpd._solvers.als import swept_once
from tensorly_mrcpd._solvers.constraints import NONNEGATIVE
from tensorly_mrcpd._solvers.hessian import exact_quadratic
from tensorly_mrcpd._solvers.updates import Rules

PINES = datasets.load_indian_pines().tensor[::4, ::4, ::5]
MATRIX = np.random.default_rng(0).standard_normal((30, 20))


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("mask", [None, hide(PINES.shape, 0.2)])
def test_a_loose_tol_takes_less_work_and_ends_below_parafacs_error(either_code, init, mask):
    options = {"init": init, "mask": mask, "random_state": 0}
    rough, full = (MRCPD(6, tol=tol, **options).fit(PINES).report_ for tol in (1e-4, 1e-8))
    theirs = parafac(PINES, 6, tol=1e-4, **options)
    assert rough.error <= error(PINES, theirs, True if mask is None else mask)
    assert (rough.reason, rough.converged) == ("tolerance", False)
    assert "converge" in {s.name for s in full.stages} - {s.name for s in rough.stages}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_a_rough_call_still_finds_planted_components(either_code, constraint, seed):
    tensor, factors = planted((20, 21, 22), 4, 0.05, seed, "positive")
    model = mrcpd(tensor, 4, init="random", tol=1e-4, random_state=seed, constraint=constraint)
    assert congruence(factors, model.factors) > 0.99


@pytest.mark.parametrize("seed", range(5))
def test_a_rough_call_does_not_run_away_in_the_gaps(either_code, seed):
    mask = hide(PINES.shape[:2], 0.7, seed)[..., None]
    model = mrcpd(PINES, 8, init="random", tol=1e-4, random_state=seed, mask=mask)
    assert abs(dense(model)).max() <= 3 * PINES.max()


@pytest.mark.parametrize("shape", [(30, 20, 1, 1), (1, 30, 1, 20), (30, 1, 20)])
@pytest.mark.parametrize("rank", [4, 20])
def test_modes_of_size_one_leave_a_matrix_with_its_svd(backend, shape, rank):
    fit = MRCPD(rank).fit(tl.tensor(MATRIX.reshape(shape)))
    left, values, right = np.linalg.svd(MATRIX, full_matrices=False)
    best = (left * values)[:, :rank] @ right[:rank]
    assert_allclose(dense(fit.decomposition_), best.reshape(shape), atol=1e-3)
    assert {"solve", "search", "converge"}.isdisjoint(stage.name for stage in fit.report_.stages)
    assert fit.report_.penalty == 0


def test_groups_still_apply_to_a_matrix_with_modes_of_size_one():
    groups = ((0,), (1,), (2, 3))
    report = MRCPD(4, groups=groups).fit(MATRIX.reshape(30, 20, 1, 1)).report_
    assert report.plan.groups == groups
    assert report.error <= report.error_bound
    assert report.error == pytest.approx(MRCPD(4).fit(MATRIX).report_.error, rel=1e-4)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("constant", [(), (0,), (3,), (1, 2), (0, 1, 3)])
@pytest.mark.parametrize("form", ["mask", "weights", "finite", "in tiles"])
def test_a_mask_is_reduced_along_the_modes_in_which_its_values_are_constant(
    array_code, monkeypatch, form, constant, order
):
    tensor = planted(noise=0.1)[0].copy(order)
    small = hide([1 if mode in constant else size for mode, size in enumerate(SHAPE)], 0.3)
    mask = np.broadcast_to(small * 0.5 if form == "weights" else small, SHAPE).copy()
    if form == "finite":
        tensor[~mask], mask = np.nan, "finite"
    if form == "in tiles":
        monkeypatch.setattr(tiles, "_KEPT_BYTES", 0)
    reduced = streamed.streamed_for(as_source(tensor, mask), RANK)
    assert reduced.constant_modes == constant
    monkeypatch.setattr(reduced_mask, "_MAX_ENTRIES", 0)
    whole = streamed.streamed_for(as_source(tensor, mask), RANK)
    assert whole.constant_modes == ()
    for found, expected in zip(sweep_and_hessian(reduced), sweep_and_hessian(whole), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


def sweep_and_hessian(data):
    model = [factor.T for factor in draw_factors(seed=1)]
    swept = swept_once(data, model, Rules((None, NONNEGATIVE, None, None), ridge=1e-3))
    quadratic = exact_quadratic(data, model)
    return [*swept, quadratic.negative_gradient, quadratic.gauss_newton.coupling(np.hstack(model))]


def test_one_entry_anywhere_keeps_a_mask_from_being_reduced():
    mask = np.broadcast_to(hide(SHAPE[1:], 0.3), SHAPE).copy()
    mask[-1, -1, -1, -1] ^= True
    assert streamed.streamed_for(as_source(planted()[0], mask), RANK).constant_modes == ()
