"""Every cold fit ends at a definite model: least squares', or one under the lightest ridge."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, add_noise, bells, compose, congruence, error, hide, planted, words
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, decomposition, mrcpd, sweep_ranks

COVID = datasets.load_covid19_serology().tensor
PINES = datasets.load_indian_pines().tensor[::4, ::4, ::5]


def cancellation(model):
    grams = np.outer(model.weights, model.weights) * np.prod([f.T @ f for f in model.factors], 0)
    return np.trace(grams) / grams.sum()


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize(("tensor", "rank"), [(COVID, 3), (COVID, 6), (PINES, 5), (PINES, 26)])
def test_real_components_do_not_cancel_and_fit_as_well_as_parafacs(tensor, rank, share):
    seen = hide(tensor.shape, share)
    mask = seen if share else None
    fit = MRCPD(rank, mask=mask).fit(tensor)
    theirs = parafac(tensor * seen, rank, mask=mask, random_state=0)
    assert cancellation(fit.decomposition_) < 10
    assert not fit.report_.degenerate
    assert fit.report_.error <= 1.001 * error(tensor, theirs, seen)


def test_a_stabilised_model_is_the_minimum_under_the_penalty_that_it_names(backend):
    fit = MRCPD(3).fit(tl.tensor(COVID))
    report, found = fit.report_, [tl.to_numpy(f) for f in fit.decomposition_.factors]
    tl.set_backend("numpy")
    later = parafac(COVID, 3, 500, (np.ones(3), found), tol=0, l2_reg=report.penalty)
    assert (report.converged, report.degenerate, report.unique) == (True, False, False)
    assert congruence(later.factors, found) > 0.999


def test_the_report_gives_the_penalty_its_cause_and_its_cost():
    report, plain = (MRCPD(3, stabilize=flag).fit(COVID).report_ for flag in (True, False))
    shown = words(report)
    assert f"l2_reg={report.penalty:.3g}" in shown
    assert "cancel each other" in shown
    assert "meets the Kruskal" not in words(report.details)
    cost = float(shown.split("by at least ")[1].split("%")[0]) / 100
    assert cost / 2 < (report.error / plain.error - 1) < 3 * cost
    assert (plain.penalty, plain.degenerate) == (0, True)


def test_the_ridge_is_tied_to_the_noise_whatever_the_scale():
    report = MRCPD(3).fit(1e6 * COVID).report_
    mean_square = np.mean((1e6 * COVID) ** 2)
    unit = report.error**2 * mean_square / (mean_square / 3) ** (1 / 3)
    assert min(abs(report.penalty / unit / multiple - 1) for multiple in (1, 3)) < 0.12


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {"tol": 0}, {"init": "random"}])
def test_every_cold_call_is_stabilised(options):
    assert cancellation(decomposition.parafac(COVID, 3, random_state=0, **options)) < 10


def test_a_large_tensor_is_stabilised_on_its_way(as_large):
    seen = []
    fit = MRCPD(3, callback=lambda model, _: seen.append(cancellation(model))).fit(COVID)
    assert fit.report_.converged
    assert fit.report_.penalty > 0
    assert max(seen) < 10


def test_a_stable_minimum_of_least_squares_is_returned_as_it_is():
    tensor = planted((12, 13, 14), 5, noise=0.3)[0]
    stable, plain = (MRCPD(3, stabilize=flag).fit(tensor) for flag in (True, False))
    assert (stable.report_.penalty, stable.report_.converged) == (0, True)
    assert congruence(plain.decomposition_.factors, stable.decomposition_.factors) > 0.999


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shape", "true", "rank"), [((6, 7, 8), 3, 5), ((5, 5, 5), 6, 6)])
def test_exact_data_get_no_penalty(shape, true, rank, seed):
    report = MRCPD(rank).fit(planted(shape, true, seed=seed)[0]).report_
    assert (report.reason, report.penalty) == ("exact", 0)


def test_a_warm_start_is_left_alone():
    assert MRCPD(3, init=mrcpd(COVID, 3)).fit(COVID).report_.penalty == 0


def test_the_users_penalty_is_a_floor_unless_stabilising_is_off():
    ours = MRCPD(3).fit(COVID).report_.penalty
    token, heavy = (MRCPD(3, l2_reg=penalty).fit(COVID) for penalty in (1e-5, 5 * ours))
    assert cancellation(token.decomposition_) < 10
    assert token.report_.penalty == pytest.approx(ours, rel=0.1)
    assert heavy.report_.penalty == 5 * ours
    assert MRCPD(3, l2_reg=1e-5, stabilize=False).fit(COVID).report_.penalty == 1e-5
    assert MRCPD(3, l2_reg=1e-5).fit(planted(noise=0.1)[0]).report_.penalty == 1e-5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("ceiling", "noise"), [(0.15, 0.1), (0.2, 0.1), (0.1, 0.05), (0.05, 0.02)])
def test_peaks_that_saturate_the_detector_keep_their_size(ceiling, noise, seed, either_code):
    scores = (0.05 + np.random.default_rng(seed).random((20, 3))) * [1, 0.3, 0.05]
    true = [scores, bells(24, [0.25, 0.5, 0.75], 0.08), bells(16, [0.2, 0.55, 0.8], 0.1)]
    clean = compose(true)
    fit = MRCPD(3, mask=clean < ceiling * clean.max()).fit(add_noise(clean, noise, seed))
    found, planted_sizes = (
        tl.cp_normalize(one).weights for one in (fit.decomposition_, (None, true))
    )
    assert fit.report_.penalty == 0
    assert found == pytest.approx(planted_sizes, rel=0.15)


def limit_of_rank_two(seed, order=3):
    """Rank two comes as near to it as one likes, but only by diverging."""
    pairs = np.random.default_rng(seed).standard_normal((order, 8, 2))
    return compose([pair[:, 1 * (np.arange(order) == mode)] for mode, pair in enumerate(pairs)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("options", [{}, {"stabilize": False}, {"mask": "scattered"}])
def test_a_diverging_model_is_held_or_not_called_settled(options, order, seed):
    tensor = limit_of_rank_two(seed, order)
    options = {"mask": hide(tensor.shape, 0.2, seed)} if "mask" in options else options
    report = MRCPD(2, **options).fit(tensor).report_
    assert report.degenerate
    assert report.converged <= (report.penalty > 0)


@pytest.mark.parametrize("options", [{"constraint": "nonnegative"}, {}, {"tol": 1e-12}])
def test_an_exact_model_has_converged_however_many_components_it_has(options):
    rng = np.random.default_rng(0)
    tensor = compose([rng.gamma(0.4, size=(size, 30)) for size in (60, 35, 20)])
    report = MRCPD(30, **options).fit(tensor).report_
    assert report.error < 1e-14
    assert report.converged


def test_without_stabilising_the_gaps_are_not_held_either():
    assert MRCPD(3, mask=hide(COVID.shape, 0.9), stabilize=False).fit(COVID).report_.penalty == 0
    with pytest.raises(ValueError, match="stabilize must be True or False"):
        mrcpd(COVID, 3, stabilize="no")


@pytest.mark.parametrize("noise", [1e-3, 0.05])
def test_a_tensor_that_is_itself_a_limit_of_diverging_models_gets_a_definite_one(noise):
    rng = np.random.default_rng(0)
    pairs = [rng.standard_normal((size, 2)) for size in (9, 10, 11)]
    limit = compose([pair[:, 1 * (np.arange(3) == mode)] for mode, pair in enumerate(pairs)])
    tensor = add_noise(limit, noise)
    report = MRCPD(2, 1000).fit(tensor).report_
    assert report.converged
    assert report.error < 1.2 * noise


def test_the_rank_sweep_marks_where_the_plain_fit_degenerates():
    sweep = sweep_ranks(COVID, [1, 3], n_starts=2)
    assert sweep.degenerate == (False, True)
    assert cancellation(sweep.models[3]) < 10
    assert sweep_ranks(PINES, [14], n_starts=1).degenerate == (True,)


@pytest.mark.parametrize("seed", range(10))
def test_the_start_fills_the_gaps_of_exact_data(seed):
    seen = np.ones((4, 4, 4))
    seen[1, :, 3] = seen[:, 2, 3] = 0
    tensor = tl.random.random_cp((4, 4, 4), 1, full=True, random_state=seed)
    assert error(tensor, mrcpd(tensor, 1, mask=seen, n_iter_max=0, svd_mask_repeats=10)) < 1e-3


@pytest.mark.parametrize("constraint", [{0: "nonnegative"}, "nonnegative", None])
@pytest.mark.parametrize("signs", [(-1, -1, -1), (1, -1, 1), (1, 0, 1)])
def test_a_warm_start_does_not_settle_with_a_component_that_vanished(constraint, signs):
    tensor, (a, b, c) = planted((20, 15, 10), noise=0.05, kind="positive")
    fit = MRCPD(RANK, init=(None, [a, b * signs, c]), constraint=constraint).fit(tensor)
    weights = tl.cp_normalize(fit.decomposition_).weights
    assert weights.min() > 0.1
    assert error(compose([a, b, c]), fit.decomposition_) < 0.02
