"""What the functions that return no report log, and when they warn."""

import logging
import warnings

import pytest
from helpers import hide, planted
from tensorly import datasets

from tensorly_mrcpd import MRCPD, FitWarning, decomposition, mrcpd

COVID = datasets.load_covid19_serology().tensor
NOISY = planted(noise=0.1, kind="positive")[0]


def fit_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    assert all(one.category is FitWarning and one.filename == __file__ for one in caught)
    return [str(one.message) for one in caught]


def by_class(tensor, rank, **options):
    return decomposition.CP(rank, **options).fit(tensor)


@pytest.mark.parametrize("solver", [mrcpd, decomposition.parafac, by_class])
def test_a_ridge_in_place_of_a_degenerate_model_is_logged_and_warned_of(solver, caplog):
    with caplog.at_level(logging.INFO, "tensorly_mrcpd"):
        said = [fit_warnings(solver, scale * COVID, 3) for scale in (1, 10)]
    assert said[0] == said[1]
    assert ["cancel each other" in text for text in said[0]] == [True]
    assert "stopped as 'settled'" in caplog.messages[0]
    assert f"l2_reg={MRCPD(3).fit(COVID).report_.penalty:.3g}" in caplog.messages[0]


def test_a_ridge_that_holds_the_gaps_is_warned_of():
    (text,) = fit_warnings(mrcpd, COVID, 3, mask=hide(COVID.shape, 0.95))
    assert "in the gaps" in text


def test_a_fit_that_the_budget_ended_does_not_pass_for_converged():
    with pytest.warns(FitWarning, match="Raise n_iter_max"):
        _, errors = decomposition.parafac(COVID, 30, 100, tol=1e-10, return_errors=True)
    assert len(errors) < 100
    assert abs(errors[-1] - errors[-2]) > 1e-10


@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}, {"tol": 1e-3}, {"tol": 0, "n_iter_max": 5}])
@pytest.mark.parametrize("name", ["parafac", "non_negative_parafac", "non_negative_parafac_hals"])
def test_a_sound_fit_is_silent(name, options):
    assert not fit_warnings(getattr(decomposition, name), NOISY, 3, **options)


def test_the_class_with_a_report_and_plain_least_squares_are_silent():
    assert not fit_warnings(MRCPD(3).fit, COVID)
    assert not fit_warnings(mrcpd, COVID, 2, stabilize=False)
