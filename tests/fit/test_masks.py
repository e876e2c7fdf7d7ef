import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from helpers import RANK, SHAPE, compose, congruence, dense, error, hide, planted
from numpy.testing import assert_allclose, assert_array_equal
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._fit import problem

NOISY = planted(noise=0.1)[0]
MASK = hide(SHAPE, 0.2)


@pytest.mark.parametrize("filler", [np.nan, np.inf, -9999.0])
def test_hidden_values_have_no_effect(backend, filler):
    tensors = [tl.tensor(np.where(MASK, NOISY, value)) for value in (0, filler)]
    zeros, filled = (mrcpd(tensor, RANK, mask=tl.tensor(MASK)) for tensor in tensors)
    assert_array_equal(dense(filled), dense(zeros))
    assert error(NOISY, filled) < 0.101


@pytest.mark.parametrize("dtype", [np.bool_, np.uint8, np.int64, np.float64])
def test_any_mask_type_keeps_single_precision(backend, dtype):
    tensor, mask = tl.tensor(NOISY.astype(np.float32)), tl.tensor(MASK.astype(dtype))
    model, errors = mrcpd(tensor, RANK, mask=mask, return_errors=True)
    assert model.factors[0].dtype == tensor.dtype
    assert float(errors[-1]) == pytest.approx(error(NOISY, model, MASK), rel=1e-3)
    assert_array_equal(tl.to_numpy(mask), MASK)


def test_a_masked_array_brings_its_own_mask(backend):
    other = hide(SHAPE, 0.1, seed=1)
    masked = np.ma.masked_invalid(np.where(MASK, NOISY, np.nan))
    assert_array_equal(dense(mrcpd(masked, RANK)), dense(mrcpd(NOISY, RANK, mask=MASK)))
    both = mrcpd(masked, RANK, mask=tl.tensor(other))
    assert_array_equal(dense(both), dense(mrcpd(NOISY, RANK, mask=MASK & other)))


def test_a_mask_is_repeated_along_its_modes_of_size_one(backend):
    thin = hide((6, 1, 5, 1), 0.2)
    found, expected = (
        mrcpd(NOISY, RANK, mask=m) for m in (tl.tensor(thin), np.tile(thin, (1, 7, 1, 8)))
    )
    assert_array_equal(dense(found), dense(expected))


def test_a_labelled_mask_is_matched_by_name():
    data = xr.DataArray(np.where(MASK, NOISY, np.nan), dims=list("abcd"))
    model = mrcpd(data, RANK, mask=data.notnull().transpose(*"dbca"))
    assert error(NOISY, model) < 0.101


def test_a_mask_that_hides_nothing_changes_nothing():
    assert_array_equal(dense(mrcpd(NOISY, RANK, mask=np.ones(SHAPE))), dense(mrcpd(NOISY, RANK)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["normal", "positive", "complex"])
def test_recovery_holds_with_70_percent_missing(kind, seed):
    tensor = planted((10, 11, 12, 9), 4, seed=seed, kind=kind)[0]
    mask = hide(tensor.shape, 0.7, seed)
    assert error(tensor, mrcpd(tensor * mask, 4, mask=mask)) < 1e-12


@pytest.mark.parametrize(
    "fibres", [(1, 12, 12, 12), (12, 12, 12, 1), (12, 12, 1, 1), (12, 1, 12, 1)]
)
def test_recovery_holds_with_whole_fibres_missing(fibres):
    tensor = planted((12,) * 4, 4)[0]
    mask = np.broadcast_to(hide(fibres, 0.4), tensor.shape)
    assert error(tensor, mrcpd(tensor * mask, 4, mask=mask)) < 1e-12


def test_a_wholly_hidden_slice_leaves_the_rest_exact():
    tensor, mask = planted()[0], np.ones(SHAPE, bool)
    mask[:, 2] = False
    model = mrcpd(tensor * mask, RANK, mask=mask)
    assert error(tensor, model, mask) < 1e-12
    assert np.abs(dense(model)).max() < 2 * np.abs(tensor).max()


def test_a_masked_matrix_is_completed():
    matrix = planted((30, 40), 2)[0]
    mask = hide(matrix.shape, 0.3)
    assert error(matrix, mrcpd(matrix * mask, 2, mask=mask)) < 1e-12


def test_a_high_rank_is_recovered_by_imputing(backend, monkeypatch):
    monkeypatch.setattr(problem, "_ROW_WORKSPACE", 0)
    tensor, factors = planted((12,) * 4, 26, noise=0.01)
    mask = hide(tensor.shape, 0.2)
    estimator = MRCPD(26, mask=mask).fit(tl.tensor(tensor * mask))
    assert congruence(factors, estimator.decomposition_.factors) > 0.999
    assert estimator.report_.error == pytest.approx(error(tensor, estimator.decomposition_, mask))


@pytest.mark.parametrize("has_memory", [True, False])
def test_a_faintly_weighted_slice_is_not_left_behind_at_a_high_rank(monkeypatch, has_memory):
    if not has_memory:
        monkeypatch.setattr(problem, "_ROW_WORKSPACE", 0)
    tensor, factors = planted((30, 28, 27), 26, noise=0.03)
    weights = np.where(np.arange(30) < 3, 0.01, 1.0)[:, None, None]
    fit = MRCPD(26, 100 if has_memory else 500, mask=weights).fit(tensor)
    assert fit.report_.converged
    assert error(compose(factors), fit.decomposition_, weights < 1) < 0.015


def test_the_published_algorithm_imputes_in_rounds():
    tensor = planted()[0]
    options = {"mask": MASK, "refine": False}
    few, many = (mrcpd(tensor * MASK, RANK, svd_mask_repeats=n, **options) for n in (1, 12))
    assert error(tensor, many) < 1e-4 < error(tensor, few)


@pytest.mark.parametrize("rank", [2, 3])
def test_real_missing_data_are_fitted_at_least_as_well_as_by_parafac(rank):
    tensor = datasets.load_IL2data().tensor
    mask = np.isfinite(tensor)
    theirs = parafac(np.nan_to_num(tensor), rank, mask=mask)
    assert error(tensor, mrcpd(tensor, rank, mask=mask), mask) <= 1.001 * error(
        tensor, theirs, mask
    )


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.ones(SHAPE[:3]), r"shape \(6, 7, 5\)"),
        (np.zeros(SHAPE), "hides every entry"),
        (np.full(SHAPE, 1.5), "1680 entries that are not from 0 to 1"),
        (np.where(MASK, 1, -1), "not from 0 to 1"),
        ("nan", "'finite'"),
        (np.where(MASK, 1, np.nan), "not from 0 to 1"),
    ],
)
def test_a_bad_mask_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        mrcpd(NOISY, RANK, mask=mask)


@pytest.mark.parametrize("shape", [(), (8,), (5, 8), (7, 1, 8)])
def test_a_mask_of_fewer_modes_is_broadcast(backend, shape):
    thin = hide(shape, 0.2) | (shape == ())
    found, expected = (
        mrcpd(NOISY, RANK, mask=m) for m in (tl.tensor(thin), np.broadcast_to(thin, SHAPE).copy())
    )
    assert_allclose(dense(found), dense(expected), atol=1e-10)


@pytest.mark.parametrize("order", [1, -1])
def test_a_labelled_mask_is_matched_by_its_coordinates(order):
    coordinates = {"a": list("uvwxyz"), "c": np.arange(5.0)}
    data = xr.DataArray(np.where(MASK, NOISY, -9999), coordinates, list("abcd"))
    mask = (data != -9999).roll(a=2, c=order, roll_coords=True).transpose(*"abcd"[::order])
    assert_array_equal(dense(mrcpd(data, RANK, mask=mask)), dense(mrcpd(NOISY, RANK, mask=MASK)))
    with pytest.raises(ValueError, match="lacks the coordinate 'w' along 'a'"):
        mrcpd(data, RANK, mask=mask.drop_sel(a="w"))
    with pytest.raises(ValueError, match="repeat"):
        mrcpd(data, RANK, mask=mask.assign_coords(a=list("uuwxyz")))


def test_a_labelled_mask_may_name_only_some_modes():
    data = xr.DataArray(NOISY, {"b": np.arange(7)}, list("abcd"))
    mask = xr.DataArray(np.arange(9) != 0, {"b": np.arange(9)[::-1] - 2})
    assert MRCPD(RANK, mask=mask).fit(data).report_.undetermined == {1: (6,)}


def test_a_frame_as_a_mask_is_matched_by_its_labels():
    matrix, seen = planted((30, 40), 2)[0], hide((30, 40), 0.2)
    mask = pd.DataFrame(seen).iloc[::-1, ::-1]
    assert error(matrix, mrcpd(pd.DataFrame(np.where(seen, matrix, 99)), 2, mask=mask)) < 1e-12


def test_finite_hides_nan_and_infinities(backend, passes_on_device):
    tensor = np.where(MASK, NOISY, np.resize([np.nan, np.inf, -np.inf], SHAPE))
    found, expected = (mrcpd(tl.tensor(tensor), RANK, mask=m) for m in ("finite", MASK))
    assert_allclose(dense(found), dense(expected), atol=1e-12)


def test_finite_hides_declared_fill_values():
    data = xr.DataArray(np.where(MASK, NOISY, 1e20).astype(np.float32), attrs={"_FillValue": 1e20})
    assert error(NOISY, mrcpd(data, RANK, mask="finite")) < 0.101


@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_a_weight_counts_as_so_many_copies_of_an_entry(backend, constraint):
    tensor = planted(noise=0.3, kind="positive")[0]
    copies = np.array([1, 4, 2, 1, 3, 4])
    options = {"constraint": constraint, "tol": 1e-14, "return_errors": True}
    model, errors = mrcpd(tl.tensor(tensor), RANK, mask=copies[:, None, None, None] / 4, **options)
    expected, expected_errors = mrcpd(tl.tensor(np.repeat(tensor, copies, axis=0)), RANK, **options)
    assert_allclose(np.repeat(dense(model), copies, axis=0), dense(expected), atol=1e-6)
    assert float(errors[-1]) == pytest.approx(float(expected_errors[-1]))


@pytest.mark.parametrize("rank", [3, 26])
def test_weights_of_inverse_variance_recover_a_model_from_uneven_noise(rank):
    tensor, rng = planted((12,) * 4, rank)[0], np.random.default_rng(1)
    sigmas = np.where(hide(tensor.shape, 0.2), 0.01, 1.0)
    noisy = tensor + sigmas * rng.standard_normal(tensor.shape)
    fit = MRCPD(rank, mask=(0.01 / sigmas) ** 2).fit(noisy)
    assert error(tensor, fit.decomposition_) < error(tensor, mrcpd(noisy, rank)) / 10
    assert (fit.report_.observed, fit.report_.penalty) == (1, 0)


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_a_long_masked_mode_is_recovered(eager_backend, on_device, kind):
    tensor = planted((400, 5, 6), 3, kind=kind)[0]
    mask = hide(tensor.shape, 0.3)
    mask[7] = False
    model = mrcpd(tl.tensor(tensor * mask), 3, mask=tl.tensor(mask))
    assert error(tensor, model, mask.any(axis=(1, 2), keepdims=True)) < 1e-11


@pytest.mark.parametrize("rank", [4, 12])
def test_scattered_gaps_that_act_as_noise_need_no_second_search(rank):
    tensor, factors = planted((24,) * 4, rank, noise=0.1)
    fit = MRCPD(rank, mask=hide(tensor.shape, 0.2)).fit(tensor)
    assert [stage.name for stage in fit.report_.stages].count("compress") == 1
    assert congruence(factors, fit.decomposition_.factors) > 0.999
    assert fit.report_.converged
