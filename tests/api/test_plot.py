import datetime
import io

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from helpers import RANK, planted
from matplotlib import pyplot
from numpy.testing import assert_allclose
from tensorly import datasets

from tensorly_mrcpd import MRCPD, mrcpd, plot, sweep_ranks

NOISY = planted(noise=0.05)[0]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_convergence_is_a_line_that_falls_to_the_final_error():
    estimator, ax = MRCPD(2).fit(NOISY), pyplot.subplots()[1]
    assert plot.convergence(estimator, ax) is ax
    times, errors = ax.lines[0].get_data()
    assert (np.diff(times) > 0).all()
    assert errors[0] > errors[-1] == estimator.report_.error
    assert {"project", "search", "refine"} <= {line.get_label() for line in ax.lines}


def test_the_rank_sweep_shows_its_three_measures():
    sweep, axes = sweep_ranks(NOISY, [1, 2, 3], n_starts=2), pyplot.subplots(3)[1]
    assert list(plot.rank_sweep(sweep, axes)) == list(axes)
    for ax, values in zip(
        axes, (sweep.errors, sweep.core_consistency, sweep.agreement), strict=True
    ):
        assert_allclose(ax.lines[0].get_xydata(), np.column_stack([sweep.ranks, values]))


def test_the_spectrum_is_that_of_an_unfolding():
    ax = plot.spectrum(NOISY[0, 0] / np.linalg.norm(NOISY[0, 0]))
    values = np.linalg.svd(NOISY[0, 0], compute_uv=False)
    assert_allclose(ax.lines[0].get_ydata(), values / np.linalg.norm(values))


def test_factors_take_names_and_coordinates_from_xarray():
    days = np.datetime64("2020-01-01") + np.arange(7)
    coords = {"cell": list("uvwxyz"), "day": days, "dose": [1e4, 1e3, 100, 10, 1]}
    data = xr.DataArray(NOISY, coords, dims=["cell", "day", "dose", "run"])
    model = mrcpd(data, RANK, normalize_factors=True)
    axes = plot.factors(model, data)
    axes[0].figure.canvas.draw()
    assert [ax.get_xlabel() for ax in axes] == list(data.dims)
    assert [label.get_text() for label in axes[0].get_xticklabels()] == coords["cell"]
    assert axes[2].get_xscale() == "log"
    assert_allclose(axes[2].lines[1].get_xydata()[::-1].T, [coords["dose"], model.factors[2][:, 1]])


def test_factors_of_any_backend_are_drawn(backend):
    axes = plot.factors(MRCPD(RANK).fit(tl.tensor(planted(kind="complex")[0])))
    assert [len(ax.lines) for ax in axes] == [RANK] * 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.convergence(MRCPD(2)), "call fit"),
        (lambda: plot.factors(MRCPD(2)), "call fit"),
        (lambda: plot.factors(mrcpd(NOISY, 1), NOISY[0]), "shape"),
        (lambda: plot.factors(mrcpd(NOISY, 1), axes=pyplot.subplots(2)[1]), "4 axes"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def drawn(labels, name="t"):
    data = xr.DataArray(NOISY[:3, 0], {name: labels}, [name, "b", "c"])
    ax = plot.factors(MRCPD(1).fit(data))[0]
    ax.figure.savefig(io.BytesIO())
    return ax


def test_labels_stay_text():
    ax = drawn(["$5-$10", "$5_$10", "x"], name="$_$")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$5-$10", "$5_$10", "x"]


@pytest.mark.parametrize(
    "labels",
    [
        np.array([1, 2, 30], "m8[h]"),
        np.array([datetime.timedelta(hours=h) for h in (1, 2, 30)], object),
        [datetime.date(2020, 1, day) for day in (1, 2, 30)],
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-30"], utc=True),
    ],
)
def test_dates_and_durations_make_real_axes(labels):
    steps = np.diff(drawn(labels).lines[0].get_xydata()[:, 0])
    assert steps[1] == pytest.approx(28 * steps[0])


def test_errors_are_drawn_as_95_percent_intervals():
    estimator = MRCPD(RANK, normalize_factors=True).fit(NOISY)
    ax = plot.factors(estimator, errors=True)[1]
    heights = [np.diff(segment[:, 1])[0] for segment in ax.collections[0].get_segments()]
    assert_allclose(heights, 2 * 1.96 * estimator.standard_errors().factors[1][:, 0])


def test_a_second_search_does_not_show_as_a_setback():
    tensor = datasets.load_IL2data().tensor
    ax = plot.convergence(MRCPD(3, mask="finite", stabilize=False).fit(tensor))
    errors = ax.lines[0].get_ydata()
    assert len(errors) > 5
    assert (np.diff(errors) <= 1e-9).all()
