"""What a model does where nothing was observed, and what the report says of it."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, SHAPE, compose, dense, error, hide, planted, words
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._analysis.report import identifiability

WIDE = (20, 15, 12, 10)
POSITIVE = planted(WIDE, 4, noise=0.04, kind="positive")[0]


def fluorescence(seed, noise=0.01):
    """Three dyes, with nothing observed at or below the exciting wavelength."""
    rng, peaks = np.random.default_rng(seed), np.linspace(0.1, 0.5, 3)
    emission, excitation = np.linspace(0, 1, 30)[:, None], np.linspace(0, 0.7, 20)[:, None]
    bells = [np.exp(-((x / 0.2) ** 2)) for x in (emission - peaks - 0.2, excitation - peaks)]
    tensor = compose([rng.random((10, 3)), *bells]) + noise * rng.normal(size=(10, 30, 20))
    return tensor, (emission > excitation.T + 0.05)[None]


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_surplus_component_stays_out_of_the_gaps(seed, is_warm):
    (tensor, mask), peaks = fluorescence(seed), []
    init = tl.random.random_cp(tensor.shape, 4, random_state=seed) if is_warm else "svd"
    model = mrcpd(
        tensor, 4, init=init, mask=mask, callback=lambda cp, _: peaks.append(abs(dense(cp)).max())
    )
    assert max(peaks) < 3 * tensor.max()
    assert error(tensor, model, mask) < 1.02 * error(tensor, mrcpd(tensor, 3, mask=mask), mask)


def test_a_held_model_says_so_and_is_a_minimum_under_the_penalty_that_it_names():
    tensor = datasets.load_covid19_serology().tensor
    seen = hide(tensor.shape, 0.9)
    fit = MRCPD(3, mask=seen).fit(tensor)
    report, model = fit.report_, fit.decomposition_
    later = mrcpd(tensor, 3, 20, model, tol=0, mask=seen, l2_reg=report.penalty)
    assert error(tensor, model, ~seen) < 1
    assert (report.converged, report.unique) == (True, False)
    assert f"l2_reg={report.penalty:.3g}" in str(report)
    assert error(dense(model), later) < 0.01


def test_the_hold_is_no_firmer_than_it_must_be():
    """The start itself strays here, which once passed for the failure of every weak hold."""
    tensor = datasets.load_covid19_serology().tensor
    seen = hide(tensor.shape, 0.9)
    fit = MRCPD(6, mask=seen).fit(tensor)
    theirs = parafac(tensor * seen, 6, mask=seen)
    assert fit.report_.penalty > 0
    assert abs(dense(fit.decomposition_)).max() <= 3 * abs(tensor[seen]).max()
    assert fit.report_.error < error(tensor, theirs, seen)


@pytest.mark.parametrize("seed", range(4))
def test_nineteen_twentieths_may_be_hidden(seed):
    seen = hide(WIDE, 0.95, seed)
    fit = MRCPD(4, mask=seen).fit(POSITIVE)
    assert error(POSITIVE, fit.decomposition_, ~seen) < 0.1
    assert fit.report_.penalty == 0


@pytest.mark.parametrize("noise", [0, 0.01])
def test_gaps_may_hide_the_datas_own_peak(noise):
    tensor = planted(WIDE, 3, noise, kind="positive")[0]
    fit = MRCPD(3, mask=tensor < tensor.max() / 5).fit(tensor)
    assert error(tensor, fit.decomposition_) < 1.05 * noise + 1e-11
    assert fit.report_.penalty < 1e-20


@pytest.mark.parametrize("max_tested", [0, 1500])
def test_cohorts_that_share_no_variable_are_not_unique(max_tested, monkeypatch):
    monkeypatch.setattr(identifiability, "_MAX_TESTED", max_tested)
    seen = np.ones(WIDE, bool)
    seen[:10, :8] = seen[10:, 8:] = False
    assert not MRCPD(4, mask=seen).fit(POSITIVE).report_.unique
    seen[:10, :2] = True
    assert MRCPD(4, mask=seen).fit(POSITIVE).report_.unique


@pytest.mark.parametrize("noise", [0, 0.05])
def test_rows_that_are_hidden_or_nearly_so_are_named(backend, noise):
    seen = hide(SHAPE, 0.1)
    seen[2] = seen[:, :, 4] = False
    seen[0, 0, 4, :2] = True
    report = MRCPD(RANK, mask=seen).fit(tl.tensor(planted(noise=noise)[0])).report_
    assert report.undetermined == {0: (2,), 2: (4,)}
    assert not report.unique
    assert "In mode 2, too little is observed to determine these rows: 4." in str(report)


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_the_rows_named_are_those_that_predict_their_slice_worse_than_zero_would(kind):
    tensor, factors = planted((300, 4, 4), noise=0.4, kind=kind)
    seen = hide(tensor.shape, 0.6)
    report = MRCPD(RANK, 0, (None, factors), mask=seen).fit(tensor).report_
    design = tl.tenalg.khatri_rao(factors[1:])

    def variance(part):
        is_regular = len(part) >= RANK
        return np.sum(abs(design @ np.linalg.pinv(part)) ** 2) / 16 if is_regular else np.inf

    gains = np.array([variance(design[row.ravel()]) for row in seen])
    expected = np.flatnonzero(report.error**2 * gains > 1)
    assert 0 < len(expected) < 150
    assert report.undetermined == {0: tuple(expected)}


def test_the_report_opens_with_what_is_explained_and_observed():
    data = datasets.load_IL2data().tensor
    fit = MRCPD(2, mask="finite").fit(data)
    seen, report = np.isfinite(data), fit.report_
    assert report.observed == pytest.approx(seen.mean())
    assert report.explained == pytest.approx(1 - error(data, fit.decomposition_, seen) ** 2)
    assert report.undetermined == {}
    assert f"explains {report.explained:.1%}" in words(report)
    shown = ("explained", "observed", "settled", "determined", "compress")
    places = [report.details.index(word) for word in shown]
    assert places == sorted(places)
    assert MRCPD(RANK).fit(planted()[0]).report_.observed == 1


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_holding_a_random_start_in_the_gaps_does_not_shrink_it_to_nothing(scale, seed):
    tensor, seen = (
        scale * planted((3, 40, 5), 3, 0.02, seed, "positive")[0],
        hide((3, 40, 5), 0.4, seed),
    )
    init = tl.random.random_cp(tensor.shape, 6, random_state=seed)
    assert MRCPD(6, init=init, mask=seen).fit(tensor).report_.error < 0.05
