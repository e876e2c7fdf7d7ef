"""Whether the report calls components determined, and how it tells its reader."""

import pickle

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from helpers import (
    add_noise,
    compose,
    congruence,
    draw_factors,
    hide,
    mixtures,
    planted,
    with_scatter,
    words,
)
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from tensorly import datasets

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._analysis.report.repeatability import turn_variances
from tensorly_mrcpd.diagnostics import match

COVID = datasets.load_covid19_serology().tensor
SHAPE = (20, 15, 12)
NOISES = {
    "white": lambda noise: noise,
    "smooth": lambda noise: lfilter([1], [1, -0.8], lfilter([1], [1, -0.8], noise, 1), 2),
    "uneven": lambda noise: noise * np.where(np.arange(SHAPE[1]) == 3, 8, 1)[:, None],
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("kind", NOISES)
def test_a_component_of_pure_noise_is_named(kind, hidden, seed):
    clean, noise = (
        planted(SHAPE, seed=seed)[0],
        NOISES[kind](np.random.default_rng([seed, 1]).normal(size=SHAPE)),
    )
    tensor = clean + 0.05 * noise * clean.std() / noise.std()
    right, surplus = (MRCPD(r, mask=hide(SHAPE, hidden, seed)).fit(tensor).report_ for r in (3, 4))
    assert (right.unique, surplus.unique) == (True, False)
    assert "The data do not determine component 4:" in words(surplus)
    assert (right.determined, surplus.determined[3]) == ((True,) * 3, False)


@pytest.mark.parametrize("noise", [0, 1e-5, 0.05])
@pytest.mark.parametrize(
    ("shape", "rank", "kind"),
    [
        (SHAPE, 3, "normal"),
        (SHAPE, 3, "complex"),
        ((20, 15, 300), 4, "positive"),
        ((30, 25, 20), 16, "normal"),
    ],
)
def test_two_components_that_share_a_profile_are_named(shape, rank, kind, noise):
    factors = draw_factors(shape, rank, kind=kind)
    factors[2][:, 1] = factors[2][:, 0]
    fit = MRCPD(rank).fit(add_noise(compose(factors), noise))
    last = fit.decomposition_.factors[2]
    cosines = abs(factors[2][:, 0].conj() @ last) / np.linalg.norm(last, axis=0)
    first, second = np.sort(np.argsort(cosines)[-2:]) + 1
    assert not fit.report_.unique
    assert f"do not determine components {first}, {second}:" in words(fit.report_)


@pytest.mark.parametrize("seed", range(12))
def test_repeats_of_one_matrix_determine_no_components(seed):
    factors = [*draw_factors((20, 20), 2, seed), np.ones((8, 2))]
    assert not MRCPD(2).fit(add_noise(compose(factors), 0.04, seed)).report_.unique


def test_profiles_that_are_close_but_told_apart_are_determined():
    tensor, factors = mixtures(1, 0.01, apart=0.005)
    fit = MRCPD(3).fit(tensor)
    assert fit.report_.unique
    assert congruence(factors, fit.decomposition_.factors) > 0.98


def test_a_fixed_mode_can_tell_components_apart():
    tensor, factors = mixtures(0, 0.01)
    assert MRCPD(3, init=(None, factors), fixed_modes=[1]).fit(tensor).report_.unique


@pytest.mark.parametrize("kind", ["positive", "complex"])
@pytest.mark.parametrize("shape", [(12, 9, 3), (6, 7, 5, 4)])
def test_the_variance_of_the_angles_is_that_of_repeated_measurements(shape, kind):
    true = tl.cp_normalize((None, draw_factors(shape, 4, kind=kind)))
    level, rng, found = 1e-4, np.random.default_rng(0), []
    for _ in range(100):
        noise = rng.normal(size=(2, *shape))
        noise = (noise[0] + 1j * noise[1]) / 2**0.5 if kind == "complex" else noise[0]
        model = tl.cp_normalize(mrcpd(true.to_tensor() + level * noise, 4, init=true, tol=1e-14))
        pairs = zip(true.factors, model.factors, strict=True)
        found.append(sum(1 - abs((a.conj() * b).sum(axis=0)) ** 2 for a, b in pairs))
    noises = np.tile((level / abs(true.weights)) ** 2, (len(shape), 1))
    expected = turn_variances([factor.T for factor in true.factors], noises, ())
    assert_allclose(np.mean(found, axis=0), expected, rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_another_start_with_other_components_and_the_same_error_is_reported(seed, either_code):
    """Four components of one size, of which any three fit equally well."""
    factors = [np.linalg.qr(factor)[0] for factor in draw_factors(SHAPE, 4, seed)]
    tied = MRCPD(3).fit(add_noise(compose(factors), 0.02, seed)).report_
    assert not tied.unique
    assert "Another start ended at a different model of nearly the same error" in words(tied)
    assert (
        MRCPD(3)
        .fit(add_noise(compose(factors, np.array([1, 1, 1, 0.7])), 0.02, seed))
        .report_.unique
    )


@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_real_components_that_are_known_to_be_right_are_determined(constraint):
    data = datasets.load_kinetic()
    assert (
        MRCPD(4, mask=~data.missing_values_position, constraint=constraint)
        .fit(data.tensor)
        .report_.unique
    )


@pytest.mark.parametrize("stabilize", [True, False])
def test_the_verdict_does_not_depend_on_who_chose_the_penalty(stabilize):
    ours = MRCPD(3).fit(COVID)
    theirs = MRCPD(3, l2_reg=ours.report_.penalty, stabilize=stabilize).fit(COVID)
    assert congruence(ours.decomposition_.factors, theirs.decomposition_.factors) > 0.999
    assert (ours.report_.unique, theirs.report_.unique) == (False, False)
    assert MRCPD(3, l2_reg=0.1, stabilize=stabilize).fit(planted(noise=0.1)[0]).report_.unique


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_a_loading_that_cut_scatter_leaves_to_noise_is_listed(constraint, seed):
    """At the last excitation, all that the first dye emits is cut away."""
    tensor, seen, _ = with_scatter(seed)
    assert MRCPD(3, mask=seen, constraint=constraint).fit(tensor).report_.undetermined == {2: (20,)}


@pytest.mark.parametrize("weights", ["none", "gaps", "weights"])
def test_a_share_is_a_components_sum_of_squares_over_the_datas(backend, weights):
    tensor = 1e3 * planted(SHAPE, noise=0.3)[0]
    mask = {"gaps": hide(SHAPE, 0.3), "weights": np.random.default_rng(0).random(SHAPE)}.get(
        weights, np.ones(SHAPE)
    )
    fit = MRCPD(3, mask=mask).fit(tl.tensor(tensor))
    factors = [tl.to_numpy(factor) for factor in fit.decomposition_.factors]
    parts = (compose([factor[:, [at]] for factor in factors]) for at in range(3))
    expected = [(mask * part**2).sum() / (mask * tensor**2).sum() for part in parts]
    assert fit.report_.shares == pytest.approx(expected, rel=1e-4)
    assert f"{expected[0]:.1%}" in str(fit.report_)


def test_negative_data_under_a_nonnegative_fit_are_named_as_the_cause():
    tensor = planted(SHAPE, noise=0.3, kind="positive")[0]
    assert "negative" not in str(MRCPD(3, constraint="nonnegative").fit(tensor).report_)
    for shifted in (np.log(abs(tensor) / 10), tensor - tensor.mean(axis=0)):
        shown = words(MRCPD(3, constraint="nonnegative").fit(shifted).report_)
        share = (shifted[shifted < 0] ** 2).sum() / (shifted**2).sum()
        assert f"{share:.0%} of the data's sum of squares lies in negative values" in shown
        assert "lower rank" not in shown


def test_the_report_opens_with_its_verdict_and_folds_the_details_away():
    sound, surplus = (MRCPD(rank).fit(mixtures(0, 0.1)[0]).report_ for rank in (3, 4))
    assert str(sound).splitlines()[2].startswith("The components can be interpreted")
    assert str(surplus).splitlines()[2].startswith("Do not interpret component 4")
    for report in (sound, surplus):
        assert len(str(report).splitlines()) < 22
        assert (str(report).count("What to do next"), str(report).count("Try a")) == (
            1,
            not report.unique,
        )
        for front, back in ((str(report), report.details), report._repr_html_().split("<details>")):
            assert all(word in front for word in ("determined", "share", "What to do", " code"))
            assert all(word in back and word not in front for word in ("stage", "groups", "bound"))


def test_a_matrix_is_told_that_it_can_rotate_and_not_that_it_diverges():
    tensor, (first, second) = planted((20, 15), 2, noise=0.05)
    mixing = np.array([[1, 1], [0, 0.05]])
    init = (None, [first @ mixing, second @ np.linalg.inv(mixing).T])
    report = MRCPD(2, init=init).fit(tensor).report_
    assert (report.converged, report.degenerate, report.unique) == (True, True, False)
    assert "components of a matrix can be rotated" in words(report)


def with_a_diverging_pair(seed):
    """One plain component, and beside it a tensor that two approach only by cancelling."""
    factors = draw_factors(SHAPE, 3, seed)
    places = [[0, *(1 + (mode == term) for term in range(3))] for mode in range(3)]
    tensor = compose(
        [f[:, at] for f, at in zip(factors, places, strict=True)], np.array([3, 1, 1, 1])
    )
    noise = NOISES["smooth"](np.random.default_rng([seed, 1]).normal(size=SHAPE))
    return tensor + 0.15 * tensor.std() / noise.std() * noise, [factor[:, :1] for factor in factors]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"stabilize": False}, {"l2_reg": 3}])
def test_a_pair_that_cancels_condemns_no_other_component(options, seed):
    tensor, plain = with_a_diverging_pair(seed)
    fit = MRCPD(3, **options).fit(tensor)
    report, (place,) = fit.report_, match(plain, fit).order
    assert not report.unique
    assert ("without the penalty, components" in words(report)) == (report.penalty > 0)
    expected = tuple(report.converged and at == place for at in range(3))
    assert report.determined == expected
    assert (f"You can interpret component {place + 1}." in words(report)) == report.converged


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
@pytest.mark.parametrize("n_seen", [0, 1])
def test_a_thin_sample_is_named_by_its_label_and_condemns_nothing_else(n_seen, constraint, seed):
    tensor = planted((60, 15, 8), 2, noise=0.15, seed=seed, kind="positive")[0]
    tensor[7].flat[n_seen:] = np.nan
    days = np.datetime64("2024-03-01", "ns") + np.arange(60) * np.timedelta64(1, "D")
    data = xr.DataArray(tensor, {"day": days}, ("day", "marker", "dose"))
    report = MRCPD(2, mask="finite", constraint=constraint).fit(data).report_
    assert (report.determined, report.undetermined, report.unique) == (
        (True,) * 2,
        {0: (7,)},
        False,
    )
    for shown in (words(report), words(pickle.loads(pickle.dumps(report)))):
        assert "The components can be interpreted" in shown
        assert "In mode day, too little is observed to determine these rows: 2024-03-08." in shown


def test_a_thin_row_does_not_hide_that_cohorts_share_no_variable():
    tensor, seen = planted(SHAPE, noise=0.01)[0], np.ones(SHAPE, bool)
    seen[:10, :8] = seen[10:, 8:] = seen[3] = False
    assert MRCPD(3, mask=seen).fit(tensor).report_.determined == (False,) * 3


def test_misfit_that_all_samples_share_is_not_taken_for_noise():
    fit = MRCPD(2).fit(COVID)
    assert np.median(fit.resample("split_half").congruence.min(axis=1)) > 0.9
    assert fit.report_.determined == (True, True)


@pytest.mark.parametrize("seed", range(3))
def test_a_component_that_only_fits_one_odd_sample_would_not_come_back(seed):
    tensor = planted(SHAPE, 2, noise=0.1, seed=seed)[0]
    tensor[5] += 2 * tensor.std() * np.random.default_rng([seed, 2]).normal(size=SHAPE[1:])
    assert MRCPD(3).fit(tensor).report_.determined == (True, True, False)


@pytest.mark.parametrize("n_samples", [2, 3, 4])
def test_few_samples_are_no_cause_for_doubt(n_samples):
    noise = NOISES["uneven"](np.random.default_rng(1).normal(size=(n_samples, *SHAPE[1:])))
    assert MRCPD(2).fit(planted(noise.shape, 2)[0] + 0.02 * noise).report_.unique


def test_a_start_that_has_lost_a_faint_component_is_no_alternative(as_large):
    factors = [f / np.linalg.norm(f, axis=0) for f in draw_factors((18, 17, 16, 15), 4)]
    tensor = add_noise(compose(factors, np.array([1, 1, 0.5, 0.04])), 0.1)
    fit = MRCPD(4, mask=hide(tensor.shape, 0.3)).fit(tensor)
    assert congruence(factors, fit.decomposition_.factors) > 0.98
    assert fit.report_.unique


def test_no_component_of_an_unfinished_fit_may_be_interpreted():
    report = MRCPD(3, 1, (None, draw_factors(seed=9))).fit(planted(noise=0.05)[0]).report_
    assert (report.converged, report.determined) == (False, (False,) * 3)


def test_components_that_only_a_constraint_could_tell_apart_get_the_milder_doubt():
    factors = draw_factors(SHAPE, kind="positive")
    factors[2][:, 1] = factors[2][:, 0]
    report = MRCPD(3, constraint="nonnegative").fit(add_noise(compose(factors), 0.02)).report_
    assert sum(report.determined) == 1
    assert "with care" in words(report)
    assert "Do not interpret" not in words(report)
