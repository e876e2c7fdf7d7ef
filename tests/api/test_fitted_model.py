"""A fitted estimator: new samples, standard errors, labels and parameters."""

import pickle

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from helpers import RANK, SHAPE, compose, draw_factors, hide, host, planted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.base import clone

from tensorly_mrcpd import MRCPD

NOISY = 50 * planted(noise=0.1, kind="positive")[0]
COORDINATES = {"sample": list("uvwxyz"), "nm": ("nm", 300.0 + np.arange(7), {"units": "nm"})}
DATA = xr.DataArray(NOISY, COORDINATES, ["sample", "nm", "dose", "time"])


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalize_factors": True},
        {"normalize_factors": True, "l2_reg": 20},
        {"constraint": "nonnegative"},
    ],
)
def test_the_fitted_samples_get_their_own_scores(backend, options, mode):
    estimator = MRCPD(RANK, tol=1e-14, **options).fit(tl.tensor(NOISY))
    found = estimator.transform(tl.tensor(NOISY.take([3, 1], mode)), mode)
    assert tl.is_tensor(found)
    assert_allclose(host(found), host(estimator.decomposition_.factors[mode])[[3, 1]], atol=1e-5)


def test_new_samples_are_scored_under_the_constraint_and_their_own_gaps():
    estimator = MRCPD(RANK, constraint="nonnegative", mask=hide(SHAPE, 0.1)).fit(NOISY)
    new, seen = 50 * planted(seed=1)[0][:4], hide((4, *SHAPE[1:]), 0.5, 1)
    design = tl.tenalg.khatri_rao(estimator.decomposition_.factors[1:])
    expected = [nnls(design[m.ravel()], x[m])[0] for x, m in zip(new, seen, strict=True)]
    assert_allclose(
        estimator.transform(np.where(seen, new, np.nan), mask="finite"), expected, atol=1e-8
    )
    assert_allclose(estimator.transform(new[0], mask=seen[0]), expected[:1], atol=1e-8)
    seen[2] = False
    with pytest.warns(UserWarning, match=r"samples \[2\]"):
        estimator.transform(new, mask=seen)


def test_labelled_samples_are_matched_to_the_model():
    estimator = MRCPD(RANK).fit(DATA)
    shuffled = DATA.sortby("nm", ascending=False).transpose("time", "nm", "sample", "dose")
    assert_allclose(estimator.transform(shuffled, "sample"), estimator.transform(NOISY))
    with pytest.raises(ValueError, match="lack coordinates along 'nm'"):
        estimator.transform(DATA.assign_coords(nm=np.arange(7)))
    with pytest.raises(ValueError, match="outside mode 0 the model needs"):
        estimator.transform(NOISY[:, :5])
    with pytest.raises(ValueError, match="call fit"):
        MRCPD(RANK).transform(NOISY)


@pytest.mark.parametrize("case", ["plain", "complex", "masked", "weighted", "fixed", "nonnegative"])
def test_standard_errors_match_the_scatter_of_repeated_fits(case):
    rng, shape = np.random.default_rng(0), (9, 6, 5)
    factors = draw_factors(
        shape, 2, kind={"complex": "complex", "nonnegative": "positive"}.get(case, "normal")
    )
    factors = [factor + 0.1 for factor in factors]
    weights = {"masked": hide(shape, 0.4), "weighted": rng.uniform(0.05, 1, shape)}.get(case)
    options = {
        "constraint": "nonnegative" if case == "nonnegative" else None,
        "fixed_modes": [1] * (case == "fixed"),
    }
    estimator = MRCPD(2, init=(None, factors), mask=weights, normalize_factors=True, **options)
    found, claimed = [], []
    for _ in range(150):
        noise = rng.normal(size=shape) + (1j * rng.normal(size=shape) if case == "complex" else 0)
        estimator.fit(
            compose(factors) + 0.002 * noise / np.sqrt(weights if case == "weighted" else 1)
        )
        size, columns = estimator.decomposition_
        phases = [np.sum(f.conj() * c, axis=0) for f, c in zip(factors, columns, strict=True)]
        found.append(
            np.vstack([size, *(c * abs(p) / p for c, p in zip(columns, phases, strict=True))])
        )
        errors = estimator.standard_errors()
        claimed.append(np.vstack([errors.weights, *errors.factors]))
    scatter, claimed = np.std(found, axis=0), np.mean(claimed, axis=0)
    ratios = claimed[scatter > 1e-12] / scatter[scatter > 1e-12]
    assert 0.9 < np.median(ratios) < 1.1
    assert 0.7 < ratios.min() < ratios.max() < 1.45
    assert (claimed[scatter <= 1e-12] == 0).all()


def test_standard_errors_are_scaled_like_the_model(backend):
    fits = [MRCPD(RANK, normalize_factors=x).fit(tl.tensor(NOISY)) for x in (False, True)]
    plain, unit = (fit.standard_errors() for fit in fits)
    lengths = np.linalg.norm(host(fits[0].decomposition_.factors[1]), axis=0)
    assert tl.is_tensor(plain.factors[1])
    assert_allclose(host(plain.factors[1]), host(unit.factors[1]) * lengths)
    assert_allclose(host(plain.weights), host(unit.weights) / host(fits[1].decomposition_.weights))


def test_what_is_not_determined_has_no_finite_error():
    seen = (np.arange(6) != 2)[:, None, None, None]
    errors = MRCPD(RANK, mask=seen).fit(NOISY).standard_errors().factors[0]
    assert_array_equal(np.isinf(errors).all(axis=1), ~seen.ravel())
    for estimator, message in (
        (MRCPD(2).fit(NOISY[0, 0]), "do not determine"),
        (MRCPD(2, constraint={0: "orthogonal"}).fit(NOISY), "no constraint but"),
    ):
        with pytest.raises(ValueError, match=message):
            estimator.standard_errors()
        assert "weight_error" not in estimator.to_xarray()


def test_a_tensor_that_changed_since_the_fit_is_noticed():
    estimator = MRCPD(RANK).fit(tensor := NOISY.copy())
    tensor[0] = 0
    with pytest.raises(ValueError, match="has changed"):
        estimator.to_xarray()


def test_the_labelled_model_shows_an_outlier_and_survives_a_file(tmp_path):
    data = DATA.copy()
    data.loc["x"] += np.random.default_rng(0).normal(size=SHAPE[1:]) * NOISY.std() / 2
    data[0, 0] = np.nan
    estimator = MRCPD(RANK, mask="finite").fit(data)
    model = estimator.to_xarray()
    squares = (data - estimator.decomposition_.to_tensor()) ** 2
    assert model["sample_residual_share"].idxmax() == "x"
    assert_allclose(
        model["dose_residual_share"], squares.sum(["sample", "nm", "time"]) / squares.sum()
    )
    assert_array_equal(model["nm_error"], estimator.standard_errors().factors[1])
    assert model["nm"].attrs == {"units": "nm"}
    model.to_netcdf(tmp_path / "model.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "model.nc"), model)


def test_a_pickle_keeps_the_errors_and_not_the_tensor():
    tensor = planted((20,) * 4, noise=0.1)[0]
    estimator = MRCPD(RANK).fit(tensor)
    stored = pickle.dumps(estimator)
    assert len(stored) < tensor.nbytes / 20
    xr.testing.assert_identical(pickle.loads(stored).to_xarray(), estimator.to_xarray())


def test_scikit_learn_can_clone_and_tune_it():
    estimator = MRCPD(RANK, constraint="nonnegative", n_starts=2).fit(NOISY)
    copy = clone(estimator)
    assert copy.get_params() == estimator.get_params()
    assert not hasattr(copy, "decomposition_")
    assert copy.set_params(rank=2).fit_transform(NOISY).rank == 2
    with pytest.raises(ValueError, match="no parameter 'ranks'"):
        copy.set_params(ranks=2)
