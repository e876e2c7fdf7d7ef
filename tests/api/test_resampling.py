"""Refits of resampled samples, sandwich errors, and influence."""

import pickle

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from helpers import (
    add_noise,
    compose,
    congruence,
    dense,
    draw_factors,
    hide,
    host,
    mixtures,
    planted,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from tensorly import datasets

from tensorly_mrcpd import MRCPD, mrcpd, plot
from tensorly_mrcpd._analysis.resampling import batches, refits
from tensorly_mrcpd._base import placement
from tensorly_mrcpd._data.operators.core import Core
from tensorly_mrcpd._solvers.kernel import Stop

SHAPE = (12, 9, 7)
TENSOR = planted(SHAPE, 2, noise=0.05, kind="positive")[0]


def unlike_samples(seed, shape=(40, 14, 10), level=0.1):
    """Each sample has a noise level of its own, and the noise is correlated within it."""
    rng = np.random.default_rng([seed, 5])
    factors = [rng.random((size, 2)) ** 2 for size in shape]
    factors[0] *= rng.lognormal(0, 0.3, (shape[0], 1))
    noise = rng.standard_normal(shape)
    for mode in range(1, len(shape)):
        noise = lfilter([1], [1, -0.7], noise, axis=mode)
    noise = (noise.T * rng.lognormal(0, 0.5, shape[0])).T
    return compose(factors) + level * compose(factors).std() * noise / noise.std(), factors


def true_loadings(model, factors):
    true = [factor / np.linalg.norm(factor, axis=0) for factor in factors[1:]]
    cosines = [found.T @ one for found, one in zip(model.factors[1:], true, strict=True)]
    order = linear_sum_assignment(abs(np.prod(cosines, axis=0)), maximize=True)[1]
    signed = (
        t[:, order] * np.sign(c[:, order].diagonal()) for t, c in zip(true, cosines, strict=True)
    )
    return np.vstack(list(signed))


def loadings(model):
    return np.vstack(list(map(host, model.factors[1:])))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("method", ["bootstrap", "jackknife", "sandwich"])
def test_intervals_cover_when_samples_differ_and_noise_is_correlated(method, masked):
    hits = []
    for seed in range(40):
        tensor, factors = unlike_samples(seed)
        mask = hide(tensor.shape, 0.2 * masked, seed)
        fit = MRCPD(2, mask=mask, normalize_factors=True).fit(tensor)
        if method == "sandwich":
            reach = np.multiply.outer([-1.96, 1.96], loadings(fit.standard_errors(sample_mode=0)))
            lower, upper = loadings(fit.decomposition_) + reach
        else:
            count = 300 if method == "bootstrap" else None
            lower, upper = map(loadings, fit.resample(method, n_resamples=count).interval())
        true = true_loadings(fit.decomposition_, factors)
        hits.append((lower <= true) & (true <= upper))
    assert 0.9 <= np.mean(hits) <= 0.98


def test_the_halves_spread_as_the_other_methods_do():
    fit = MRCPD(2).fit(unlike_samples(0)[0])
    halves, whole = fit.resample("split_half", n_resamples=20), fit.resample("jackknife")
    assert len(halves.models) == 40
    ratios = loadings(halves.standard_errors) / loadings(whole.standard_errors)
    assert 0.8 < np.median(ratios) < 1.25


OPTIONS = {
    "plain": {},
    "penalised": {"l2_reg": 0.05},
    "nonnegative": {"constraint": "nonnegative"},
    "masked": {"mask": hide(SHAPE, 0.3)},
    "weighted": {"mask": np.random.default_rng(0).uniform(0.1, 1, SHAPE)},
    "orthogonal": {"constraint": {2: "orthogonal"}},
    "fixed": {"init": (None, draw_factors(SHAPE, 2, kind="positive")), "fixed_modes": [2]},
}


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("case", OPTIONS)
def test_a_jackknife_refit_is_the_fit_without_that_sample(case, mode):
    options = OPTIONS[case]
    fit = MRCPD(2, tol=1e-13, n_iter_max=1000, **options).fit(TENSOR)
    kept = np.arange(SHAPE[mode]) != 3
    weights, factors = fit.decomposition_
    changes = {"init": (weights, [f[kept] if m == mode else f for m, f in enumerate(factors)])}
    if "mask" in options:
        changes["mask"] = options["mask"].compress(kept, mode)
    alone = mrcpd(TENSOR.compress(kept, mode), 2, 1000, tol=1e-13, **options | changes)
    refit = fit.resample("jackknife", mode).models[3]
    found, full = (dense(model).compress(kept, mode) for model in (refit, fit.decomposition_))
    assert np.linalg.norm(found - dense(alone)) < 0.1 * np.linalg.norm(full - dense(alone))


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("method", ["bootstrap", "split_half"])
def test_refits_have_the_models_order_signs_and_scale(backend, method, kind):
    fit = MRCPD(2).fit(tl.tensor(planted(SHAPE, 2, noise=0.01, kind=kind)[0]))
    found = fit.resample(method, n_resamples=3)
    assert found.congruence.min() > 0.999
    for refit in found.models:
        assert tl.is_tensor(refit.weights)
        assert_allclose(host(refit.weights), 1, atol=0.02)
        for ours, own in zip(refit.factors, fit.decomposition_.factors, strict=True):
            assert np.linalg.norm(host(ours) - host(own)) < 0.02 * np.linalg.norm(host(own))
    assert tl.is_tensor(found.interval()[0].factors[1])


def test_replicates_in_groups_count_as_one_sample():
    once = MRCPD(2, normalize_factors=True).fit(TENSOR).resample("jackknife")
    labels = {"batch": ("sample", np.repeat(list("abcdefghijkl"), 3))}
    data = xr.DataArray(np.repeat(TENSOR, 3, axis=0), labels, ("sample", "x", "y"))
    fit = MRCPD(2, normalize_factors=True).fit(data)
    for groups in ("batch", data["batch"], np.arange(36) // 3):
        grouped = fit.resample("jackknife", "sample", groups=groups)
        assert_allclose(loadings(grouped.standard_errors), loadings(once.standard_errors), 0.05)


def test_refits_that_lose_a_component_are_counted_and_kept():
    factors = draw_factors(SHAPE, 2)
    factors[0][1:, 1] = 0
    fit = MRCPD(2).fit(compose(factors) + 0.01 * np.random.default_rng(0).normal(size=SHAPE))
    with pytest.warns(UserWarning, match="1 of 12 refits match the model badly"):
        found = fit.resample("jackknife")
    assert_array_equal(found.congruence.min(axis=1) < 0.9, np.arange(12) == 0)
    assert "1 of 12" in str(pickle.loads(pickle.dumps(found)))


def stopping_at_once(route, descent, model, least):
    """On the core, where all its work should be done; and on the tensor, as soon as it may."""
    descent.run(Stop(0 if isinstance(descent.data, Core) else least))
    return descent.state.factors, np.ones(len(descent.state.objectives), bool)


def test_a_batch_that_stops_short_is_found_out(monkeypatch):
    fit = MRCPD(2).fit(TENSOR)
    right = fit.resample("bootstrap", n_resamples=20)
    monkeypatch.setattr(batches.Route, "_at_rest", stopping_at_once)
    found = fit.resample("bootstrap", n_resamples=20)
    assert_allclose(loadings(found.standard_errors), loadings(right.standard_errors), 0.1)


def test_a_stored_tensor_is_resampled_alike_and_shows_progress(tmp_path, capsys):
    np.save(tmp_path / "x.npy", TENSOR)
    stored = MRCPD(2, progress=True).fit(np.load(tmp_path / "x.npy", mmap_mode="r"))
    found, right = (f.resample("bootstrap", 0, 8, None, 1) for f in (stored, MRCPD(2).fit(TENSOR)))
    assert_allclose(loadings(found.standard_errors), loadings(right.standard_errors), 0.05)
    assert "8/8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.resample("bootstrp"), "method must be one of"),
        (lambda fit: fit.resample("bootstrap", groups=[1, 2, 3]), "each of the 12 samples"),
        (lambda fit: fit.resample("bootstrap", groups=np.arange(12) % 2), "2 groups.*too few"),
        (lambda fit: fit.resample("bootstrap", groups=[*range(11), np.nan]), "sample 11"),
        (lambda fit: fit.resample("bootstrap", groups="batch"), "no such coordinate"),
        (lambda fit: fit.resample("bootstrap", n_resamples=10**9), "2 GB"),
        (lambda fit: fit.resample("jackknife", n_resamples=5), "drop n_resamples"),
        (lambda fit: fit.resample("jackknife").interval(95), "between 0 and 1"),
        (lambda fit: fit.fit(TENSOR[:3]).resample("jackknife"), "3 samples, too few"),
        (lambda fit: fit.fit(TENSOR[:3]).standard_errors(0), "3 samples, too few"),
        (
            lambda _: MRCPD(2, **OPTIONS["fixed"]).fit(TENSOR).resample("jackknife", -1),
            "held fixed",
        ),
        (lambda _: MRCPD(2, **OPTIONS["fixed"]).fit(TENSOR).standard_errors(2), "held fixed"),
        (lambda fit: pickle.loads(pickle.dumps(fit)).resample("jackknife"), "pickle does not keep"),
    ],
)
def test_what_cannot_be_resampled_says_why(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(MRCPD(2).fit(TENSOR))


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("mode", [0, 2])
def test_under_white_noise_the_sandwich_agrees_with_the_curvature(mode, kind):
    tensor = planted((60, 12, 60), 2, kind=kind)[0]
    noise = np.random.default_rng(0).normal(size=(2, *tensor.shape))
    fit = MRCPD(2).fit(tensor + 0.1 * (noise[0] + (1j * noise[1] if kind == "complex" else 0)))
    robust, white = fit.standard_errors(mode), fit.standard_errors()
    for ours, theirs in zip(robust.factors, white.factors, strict=True):
        assert 0.9 < np.median(ours / theirs) < 1.15
    assert_allclose(robust.weights, white.weights, rtol=0.45)


def test_errors_that_assume_white_noise_warn_where_it_is_not():
    data = datasets.load_kinetic()
    real = MRCPD(3, mask=~data.missing_values_position, constraint="nonnegative").fit(data.tensor)
    planted_fit = MRCPD(2).fit(unlike_samples(0)[0])
    for fit in (real, planted_fit, pickle.loads(pickle.dumps(planted_fit))):
        with pytest.warns(UserWarning, match="not white"):
            fit.standard_errors()
        assert fit.to_xarray().attrs["white_residual"] == 0


def test_influence_shows_a_sample_that_steers_and_a_faint_one_that_fits_badly():
    tensor = planted((14, 20, 6, 6), 3, noise=0.05, kind="positive")[0]
    tensor[5] = 0.2 * tensor.mean() * np.random.default_rng(0).random(tensor.shape[1:])
    tensor[9] += compose(draw_factors(tensor.shape[1:], 1, seed=1, kind="positive")) * 3
    fit = MRCPD(4).fit(tensor)
    model, scores = fit.to_xarray(), fit.decomposition_.factors[0]
    assert_allclose(model["mode_0_leverage"], np.diag(scores @ np.linalg.pinv(scores)))
    misfits = np.linalg.norm((tensor - dense(fit.decomposition_)).reshape(14, -1), axis=1)
    relative = misfits / np.linalg.norm(tensor.reshape(14, -1), axis=1)
    assert_allclose(model["mode_0_relative_residual"], relative)
    assert (np.argmax(model["mode_0_leverage"].values), np.argmax(relative)) == (9, 5)
    assert {"5", "9"} <= {text.get_text() for text in plot.influence(fit).texts}
    plot.pyplot.close("all")


def test_a_resamplings_intervals_are_drawn():
    fit = MRCPD(2, normalize_factors=True).fit(TENSOR)
    found = fit.resample("bootstrap", n_resamples=50)
    bars = np.array(plot.factors(fit, errors=found)[1].collections[0].get_segments())
    assert_allclose(bars[:, :, 1].T, [end.factors[1][:, 0] for end in found.interval()])
    plot.pyplot.close("all")


def test_refits_are_the_same_wherever_their_core_lies(
    request, monkeypatch, eager_backend, array_code
):
    tensor = tl.tensor(planted((40, 14, 12, 9), 3, noise=0.1, kind="positive")[0])
    expected = MRCPD(3).fit(tensor).resample("jackknife", sample_mode=3).standard_errors
    request.getfixturevalue("passes_on_device")
    # Between the sizes of the core's parts and the sketch's.
    monkeypatch.setattr(placement, "SMALL_INTERMEDIATE", 3000)
    found = MRCPD(3).fit(tensor).resample("jackknife", sample_mode=3).standard_errors
    assert_allclose(host(found.factors[0]), host(expected.factors[0]), rtol=0.05)


def with_intervals(fit, method):
    if method != "sandwich":
        return fit.resample(method, n_resamples=200 if method == "bootstrap" else None).interval()
    pairs = list(zip(fit.decomposition_.factors, fit.standard_errors(0).factors, strict=True))
    return [tl.cp_tensor.CPTensor((None, [f + by * e for f, e in pairs])) for by in (-1.96, 1.96)]


@pytest.mark.parametrize("noise", ["white", "correlated"])
@pytest.mark.parametrize("method", ["bootstrap", "jackknife", "sandwich"])
def test_intervals_of_scores_cover_them(method, noise):
    hits = []
    for seed in range(12):
        tensor, factors = mixtures(seed, 0.1) if noise == "white" else unlike_samples(seed)
        fit = MRCPD(factors[0].shape[1], normalize_factors=True).fit(tensor)
        true = factors[0] / np.linalg.norm(factors[0], axis=0)
        true = true[:, (fit.decomposition_.factors[0].T @ true).argmax(axis=1)]
        lower, upper = (end.factors[0] for end in with_intervals(fit, method))
        hits.append((lower <= true) & (true <= upper))
    assert 0.9 <= np.mean(hits) <= 0.98


@pytest.mark.parametrize("seed", range(2))
def test_a_bootstrap_shows_components_that_rotate_freely(seed, either_code):
    fit = MRCPD(3).fit(mixtures(seed, 0.01, apart=0)[0])
    with pytest.warns(UserWarning, match="do not determine components"):
        found = fit.resample("bootstrap", n_resamples=12)
    assert found.congruence.min() < 0.9


def test_a_jackknife_covers_nearly_collinear_components():
    hits = []
    for seed in range(8):
        tensor, factors = mixtures(seed, 0.01, apart=0.005)
        fit = MRCPD(3, normalize_factors=True).fit(tensor)
        lower, upper = map(loadings, fit.resample("jackknife").interval())
        true = true_loadings(fit.decomposition_, factors)
        hits.append((lower <= true) & (true <= upper))
    assert np.mean(hits) >= 0.9


def test_each_half_is_compared_with_the_other():
    first, second = (compose(draw_factors((20, 14, 10), 1, seed)) for seed in (0, 1))
    fit = MRCPD(2).fit(add_noise(first / first.std() + 0.33 * second / second.std(), 0.84))
    with pytest.warns(UserWarning, match="match the other half badly"):
        found = fit.resample("split_half", n_resamples=4)
    pairs = zip(found.models[::2], found.models[1::2], strict=True)
    by_hand = [congruence(one.factors[1:], other.factors[1:]) for one, other in pairs]
    assert_allclose(found.congruence.min(axis=1), np.repeat(by_hand, 2))


def test_a_few_bad_refits_are_counted_without_a_warning():
    factors = draw_factors((40, 9, 7), 2)
    factors[0][1:, 1], factors[0][0, 1] = 0, 2
    found = MRCPD(2).fit(add_noise(compose(factors), 0.01)).resample("jackknife")
    assert "1 of 40 refits match the model badly" in str(found)


@pytest.mark.parametrize("method", ["bootstrap", "sandwich"])
def test_errors_warn_if_a_penalty_sets_the_sizes_or_a_component_is_noise(method):
    tensor = datasets.load_covid19_serology().tensor[::2]
    held = MRCPD(3).fit(tensor)
    for fit in (held, MRCPD(3, l2_reg=2 * held.report_.penalty).fit(tensor)):
        with pytest.warns(UserWarning, match="A penalty sets the sizes"):
            with_intervals(fit, method)
    with pytest.warns(UserWarning, match="do not determine component 3"):
        with_intervals(MRCPD(3).fit(planted(SHAPE, 2, noise=0.05)[0]), method)


@pytest.mark.parametrize("own_cores", [False, True])
@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("options", [{}, {"constraint": "nonnegative"}, {"l2_reg": 0.01}])
def test_under_a_shared_mask_refits_reach_their_minima_in_batches(
    compiled, monkeypatch, options, mode, own_cores
):
    tensor = np.moveaxis(mixtures(0, 0.05)[0], 0, mode)
    rows, columns = np.delete(tensor.shape, mode)
    band = abs(np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, columns)) > 0.12
    fit = MRCPD(3, mask=np.expand_dims(band, mode), **options).fit(tensor)
    calls, alone, own_core = [], refits._alone, batches.own_core
    monkeypatch.setattr(refits, "_OWN_CORE", 0 if own_cores else np.inf)
    monkeypatch.setattr(refits, "_alone", lambda *a: calls.append("alone") or alone(*a))
    monkeypatch.setattr(batches, "own_core", lambda *a: calls.append("core") or own_core(*a))
    found = fit.resample("bootstrap", mode, 20)
    assert (calls.count("alone"), "core" in calls) == (refits._N_PILOTS, own_cores)
    monkeypatch.setattr(refits, "_route", lambda *_: None)
    right, full = fit.resample("bootstrap", mode, 20), fit.decomposition_
    for other in {0, 1, 2} - {mode}:
        ours, theirs = (np.array([m.factors[other] for m in r.models]) for r in (found, right))
        assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs - full.factors[other])
