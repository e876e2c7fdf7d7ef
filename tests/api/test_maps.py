"""The pictures over two modes, and of groups, show the numbers that they should."""

import pickle

import numpy as np
import pytest
import xarray as xr
from helpers import dense, planted
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, plot

AXES = {"sample": list("abcdef"), "em": [300, 310, 320, 330, 340], "ex": [250, 260, 270, 280]}
DATA = xr.DataArray(planted((6, 5, 4), 2, noise=0.001, kind="positive")[0], AXES)
DATA[4, 1, 2] *= 1.5
KEEP = DATA.em - DATA.ex > 25
FIT = MRCPD(2, mask=KEEP).fit(DATA)


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def shown(ax):
    return np.ma.filled(ax.collections[0].get_array(), np.nan).reshape(5, 4)


def test_a_map_has_its_highest_contour_around_its_components_peak():
    axes = plot.maps(FIT)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [("ex", "em"), ("ex", "")]
    for at, ax in enumerate(axes):
        em, ex = (abs(factor[:, at]).argmax() for factor in FIT.decomposition_.factors[1:])
        highest = ax.collections[-1].get_paths()[-1].get_extents()
        assert highest.contains(AXES["ex"][ex], AXES["em"][em])
        assert highest.width * highest.height < 30 * 40 / 4
    assert plot.maps(FIT, ["sample", "em"])[0].get_ylabel() == "sample"


@pytest.mark.parametrize(
    "data", [DATA, DATA.values, DATA[::-1, ::-1].transpose("ex", "sample", "em")]
)
@pytest.mark.parametrize("fit", [FIT, pickle.loads(pickle.dumps(FIT))], ids=["fitted", "pickled"])
def test_residuals_show_the_worst_sample_first_with_its_gaps_blank(fit, data):
    axes = plot.residuals(fit, data)
    measured, model = (np.where(KEEP, one, np.nan) for one in (DATA, dense(FIT.decomposition_)))
    misfits = np.nansum((measured - model) ** 2, (1, 2)) / np.nansum(measured**2, (1, 2))
    worst = np.argsort(-misfits)[:3]
    titles = [f"{AXES['sample'][at]} ({misfits[at] ** 0.5:.1%})" for at in worst]
    assert [ax.get_title() for ax in axes[:, 0]] == titles
    measured, model = measured[worst[0]], model[worst[0]]
    for ax, expected in zip(axes[0], (measured, model, measured - model), strict=True):
        assert_allclose(shown(ax), expected, atol=1e-12)


@pytest.mark.parametrize("samples", [["c", "a"], [2, 0], np.array([-4, 0])])
def test_samples_are_chosen_by_label_or_by_index(samples):
    assert [ax.get_title()[0] for ax in plot.residuals(FIT, DATA, samples)[:, 0]] == ["c", "a"]


def test_with_further_modes_each_sample_shows_its_worst_matrix():
    data = DATA * xr.DataArray([1.0, 2, 3], {"day": [1, 7, 9]})
    data[2, 3, 1, 1] *= 3
    axes = plot.residuals(MRCPD(2).fit(data), data, "c", modes=["em", "ex"])
    assert axes[0, 0].get_title().startswith("c, 7 (")
    assert_array_equal(shown(axes[0, 0]), data[2, ..., 1])
    assert plot.residuals(MRCPD(1).fit(DATA[0]), DATA[0]).shape == (1, 3)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plot.maps(FIT.decomposition_), "fitted MRCPD"),
        (lambda: plot.maps(FIT, ["em", 1]), "two different modes"),
        (lambda: plot.maps(FIT, axes=pyplot.subplots(3)[1]), "needs 2 axes"),
        (lambda: plot.residuals(FIT, DATA.values[:3]), r"data has shape \(3, 5, 4\)"),
        (lambda: plot.residuals(FIT, DATA, ["z"]), "labels such as 'a'"),
    ],
)
def test_a_bad_argument_is_named(draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw()


def test_many_samples_are_drawn_by_their_groups_with_their_medians():
    sites = np.random.default_rng(0).choice(["bog", "lake", "river"], 90)
    data = xr.DataArray(planted((90, 5, 4), 1, kind="positive")[0], dims=list(AXES))
    fit = MRCPD(1).fit(data.assign_coords(site=("sample", sites)))
    ax = plot.factors(fit, color_by="site")[0]
    assert [one.get_text() for one in ax.get_xticklabels()] == ["bog", "lake", "river"]
    places, scores = ax.collections[0].get_offsets().T
    assert_array_equal(np.array(["bog", "lake", "river"])[places.round().astype(int)], sites)
    medians = [line.get_ydata()[0] for line in ax.lines if line.get_linewidth() > 1]
    assert_allclose(medians, [np.median(scores.data[sites == site]) for site in np.unique(sites)])
