"""By default the components settle, and the report says when they have not."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, add_noise, compose, congruence, draw_factors, error, hide, planted
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._base.models import batch_of
from tensorly_mrcpd._data.operators import compression
from tensorly_mrcpd._data.operators.unfolding import Dense
from tensorly_mrcpd._solvers.als import Sweeper
from tensorly_mrcpd._solvers.descent import Descent
from tensorly_mrcpd._solvers.newton import Polish
from tensorly_mrcpd._solvers.updates import Rules

COVID = datasets.load_covid19_serology().tensor


def swamp(kind="normal", shape=(12, 14, 13, 6), rank=4):
    """Sweeps creep here: the components are nearly parallel, and the residual is large."""
    factors = [0.3 * f + f[:, :1] for f in draw_factors(shape, rank, kind=kind)]
    return add_noise(compose(factors), 0.03)


def steepest_slope(tensor, model, mask=1, l2_reg=0, nonnegative=False):
    """The objective's gradient, as a share of the part of it that comes from the data."""
    factors, slopes = model.factors, []
    residual = mask * (tensor - compose(factors))
    for mode, factor in enumerate(factors):
        others = tl.tenalg.khatri_rao(factors, skip_matrix=mode).conj()
        slope = tl.unfold(residual, mode) @ others - l2_reg * factor
        slope = np.where(nonnegative & (factor == 0), np.maximum(slope.real, 0), slope)
        slopes.append(np.linalg.norm(slope) / np.linalg.norm(tl.unfold(tensor, mode) @ others))
    return max(slopes)


@pytest.mark.parametrize("seed", range(8))
def test_kinetics_components_are_where_they_end(seed):
    """A second basin, of nearly the same error, holds a model that diverges."""
    tensor = datasets.load_kinetic().tensor
    fit = MRCPD(4, random_state=seed).fit(tensor)
    later = mrcpd(tensor, 4, init=fit.decomposition_, tol=1e-13, n_iter_max=1000)
    assert (fit.report_.converged, fit.report_.reason) == (True, "settled")
    assert fit.report_.error == pytest.approx(0.042548, abs=1e-6)
    assert congruence(later.factors, fit.decomposition_.factors) > 0.999


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("normal", {}),
        ("complex", {}),
        ("normal", {"mask": hide((12, 14, 13, 6), 0.3)}),
        ("complex", {"mask": hide((12, 14, 13, 6), 0.3)}),
        ("normal", {"l2_reg": 0.5}),
        ("positive", {"constraint": "nonnegative"}),
        ("positive", {"constraint": "nonnegative", "mask": hide((12, 14, 13, 6), 0.3)}),
    ],
)
def test_every_kind_of_fit_settles_at_a_stationary_point(kind, options):
    tensor = swamp(kind)
    fit = MRCPD(4, **options).fit(tensor)
    later = mrcpd(tensor, 4, 12, fit.decomposition_, tol=0, **options)
    terms = options.get("mask", 1), options.get("l2_reg", 0), "constraint" in options
    assert fit.report_.converged
    assert steepest_slope(tensor, later, *terms) < 1e-9
    assert congruence(later.factors, fit.decomposition_.factors) > 0.999


def test_a_thousand_of_tensorlys_sweeps_leave_a_converged_fit_alone():
    tensor = swamp(shape=(14, 15, 13))
    fit = MRCPD(4).fit(tensor)
    later = parafac(tensor, 4, 1000, fit.decomposition_, tol=0)
    assert fit.report_.converged
    assert congruence(later.factors, fit.decomposition_.factors) > 0.999


@pytest.mark.parametrize("way", ["on disk", "in memory"])
def test_large_tensors_settle_too(way, request, tmp_path):
    tensor = swamp()
    expected = mrcpd(tensor, 4, tol=1e-14)
    request.getfixturevalue("as_large")
    np.save(tmp_path / "x.npy", tensor)
    fit = MRCPD(4).fit(np.load(tmp_path / "x.npy", mmap_mode="r" if way == "on disk" else None))
    assert fit.report_.converged
    assert congruence(expected.factors, fit.decomposition_.factors) > 0.999


@pytest.mark.parametrize("seed", [1, 2])
def test_a_poor_sketch_does_not_make_a_valley_look_short(seed, as_large, monkeypatch):
    """Guided by this sketch alone, the steps would call it settled 4% from the minimum."""
    tensor = datasets.load_indian_pines().tensor[::2, ::2, ::2]
    monkeypatch.setattr(compression, "sketch_width", lambda rank: rank + 1)
    monkeypatch.setattr(compression, "can_widen", lambda *_: False)
    fit = MRCPD(3, random_state=seed).fit(tensor)
    later = mrcpd(tensor, 3, 40, fit.decomposition_, tol=1e-13)
    assert fit.report_.converged
    assert congruence(later.factors, fit.decomposition_.factors) > 0.9999


def test_a_rejected_step_is_not_tried_again(monkeypatch):
    """Even if it beats the model halfway through the last sweep, from which it set out."""
    start = [factor.T for factor in draw_factors((12, 14, 13, 6), 4, seed=1)]
    descent = Descent(
        Sweeper(Dense.of(swamp(), ((0, 1), (2, 3))), 4, Rules.free(4)), batch_of(start)
    )
    polish = Polish(descent, factorises=True, is_exact=False, is_white=False)
    descent.run()
    polish.propose()
    tried = []
    monkeypatch.setattr(descent, "jump", lambda end, *_, **__: tried.append(end[0]) or -1e-6)
    assert not polish.take()
    assert len({end.tobytes() for end in tried}) == len(tried) > 1


def test_a_large_fit_that_settles_at_once_has_two_errors_for_two_passes(as_large):
    tensor, factors = planted((30, 31, 32, 33), noise=0.05)
    fit = MRCPD(RANK).fit(tensor)
    report = fit.report_
    assert (report.reason, report.passes, len(report.sweep_errors)) == ("settled", 3 + 2, 2)
    assert report.error == pytest.approx(error(tensor, fit.decomposition_), rel=1e-9)
    assert congruence(factors, fit.decomposition_.factors) > 0.9999


def test_a_tight_tolerance_takes_few_sweeps_from_a_warm_start():
    tensor = swamp()
    model, errors = mrcpd(
        tensor, 4, 1000, (None, draw_factors(tensor.shape, 4, 1)), tol=1e-13, return_errors=True
    )
    assert len(errors) < 100
    assert steepest_slope(tensor, model) < 1e-8


def test_a_loose_tolerance_does_not_pass_for_convergence():
    tensor = swamp()
    report = MRCPD(4, init=(None, draw_factors(tensor.shape, 4, 1)), tol=1e-3).fit(tensor).report_
    assert (report.reason, report.converged) == ("tolerance", False)
    assert "Lower tol" in str(report)


@pytest.mark.parametrize("tol", ["auto", 1e-12])
def test_a_diverging_fit_is_not_chased(tol):
    report = MRCPD(3, 1000, tol=tol, stabilize=False).fit(COVID).report_
    assert (report.reason, report.degenerate) == ("diverging", True)
    assert not report.converged
    assert not report.unique
    assert len(report.sweep_errors) < 50
    assert "meets the Kruskal" not in report.details


def test_opposed_components_that_are_true_are_found():
    factors = draw_factors((10, 11, 12))
    for factor, sign in zip(factors, (1, 1, -1), strict=True):
        factor[:, 1] = sign * factor[:, 0] + 0.2 * factor[:, 1]
    fit = MRCPD(RANK).fit(add_noise(compose(factors), 1e-4))
    assert (fit.report_.converged, fit.report_.degenerate) == (True, True)
    assert congruence(factors, fit.decomposition_.factors) > 0.999


def test_a_high_rank_says_that_it_has_not_settled(either_code):
    tensor = datasets.load_indian_pines().tensor[::4, ::4, ::5]
    report = MRCPD({"array_code": 24, "compiled": 40}[either_code]).fit(tensor).report_
    assert report.reason in ("limit", "out of reach")
    assert not report.converged
    assert "Raise n_iter_max" in " ".join(str(report).split())
    assert MRCPD(24).fit(planted((9,) * 4, 24, noise=0.05)[0]).report_.converged


def test_each_stop_names_its_reason():
    exact, noisy = planted()[0], planted(noise=0.1)[0]
    cases = {
        "exact": MRCPD(RANK).fit(exact),
        "settled": MRCPD(RANK).fit(noisy),
        "tolerance": MRCPD(RANK, tol=1e-6).fit(noisy),
        "limit": MRCPD(RANK, 5, tol=0).fit(noisy),
        "callback": MRCPD(RANK, callback=lambda *_: True).fit(noisy),
        "unrefined": MRCPD(RANK, refine=False).fit(noisy),
    }
    assert [fit.report_.reason for fit in cases.values()] == list(cases)
    assert cases["limit"].report_.converged


@pytest.mark.parametrize(
    "options", [{}, {"mask": hide((5, 6, 7), 0.3)}, {"constraint": "nonnegative"}]
)
@pytest.mark.parametrize("rank", [30, 10_000])
def test_an_exact_model_is_written_down_where_the_rank_allows(rank, options):
    tensor = np.random.default_rng(0).random((5, 6, 7))
    fit = MRCPD(rank, **options).fit(tensor)
    seen = options.get("mask", ...)
    assert fit.decomposition_.rank == rank
    assert np.allclose(fit.decomposition_.to_tensor()[seen], tensor[seen], rtol=0, atol=1e-14)
    assert (fit.report_.reason, fit.report_.unique) == ("exact", False)
    assert not fit.report_.stages


def test_under_a_heavy_ridge_the_error_itself_is_converged():
    tensor = 30 * planted(kind="positive")[0]
    default, tight = (MRCPD(3, l2_reg=1.0, tol=tol).fit(tensor) for tol in ("auto", 0))
    assert default.report_.error == pytest.approx(tight.report_.error, rel=1e-4)
