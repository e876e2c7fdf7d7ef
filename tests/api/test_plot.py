import datetime
import io
import itertools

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


def fitted(coords, rank=2, smooth=False):
    rng = np.random.default_rng(0)
    sizes = [len(labels) for labels in coords.values()]
    factors = [rng.random((size, rank)) for size in sizes]
    factors = [np.cumsum(factor, axis=0) for factor in factors] if smooth else factors
    return (None, factors), xr.DataArray(tl.cp_to_tensor((None, factors)), coords)


@pytest.mark.parametrize(
    ("name", "labels", "smooth", "is_line"),
    [
        ("cytokine", list("abcdefgh"), True, False),
        ("Donor", [1869, 1931, 2159, 2586, 2645, 2708], True, False),
        ("sample_id", range(1, 21), True, False),
        ("x", [1869, 1931, 2159, 2586, 2645, 2708, 2759, 3001], False, False),
        ("x", range(20), False, False),
        ("x", range(20), True, True),
        ("x", range(300, 400, 5), False, True),
        ("x", [0.1, 0.7, 0.8, 2], False, True),
        ("day", [0, 7, 8, 21], False, True),
        ("x", ["240 nm", "250 nm", "260 nm"], False, True),
        ("x", ["X240", "X250", "X260"], False, True),
        ("x", ["IL-2", "IL-4", "IL-6"], True, False),
    ],
)
def test_only_a_scale_is_joined_by_a_line(name, labels, smooth, is_line):
    ax = plot.factors(*fitted({name: labels, "b": range(3), "c": range(3)}, smooth=smooth))[0]
    assert (ax.lines[0].get_linestyle() != "None") == is_line


MANY = {"donor": range(101, 108), "time": range(12), "marker": [f"MCP-{n} (a)" for n in range(60)]}


@pytest.mark.parametrize(("layout", "rank"), [("auto", 3), ("auto", 10), ("overlay", 3)])
def test_sixty_names_are_all_legible(layout, rank):
    ax = plot.factors(*fitted(MANY, rank), layout=layout)[-1]
    ax.figure.canvas.draw()
    labels = ax.get_xticklabels()
    assert [label.get_text() for label in labels] == MANY["marker"]
    assert labels[0].get_fontsize() >= 7
    boxes = [label.get_window_extent() for label in labels]
    assert all(left.x1 <= right.x0 for left, right in itertools.pairwise(boxes))
    assert min(box.y0 for box in boxes) >= 0
    assert len(ax.figure.axes) == (3 if layout == "overlay" else 3 * rank)


def test_a_grid_has_a_row_of_bars_and_lines_for_each_component_with_its_share():
    estimator = MRCPD(2, normalize_factors=True).fit(fitted(MANY)[1])
    given = pyplot.subplots(2, 3)[1]
    for rows in (
        plot.factors(estimator, layout="grid"),
        plot.factors(estimator, None, given, layout="grid"),
    ):
        for at, (donors, times, _) in enumerate(rows):
            scores, curves, _ = estimator.decomposition_.factors
            assert_allclose([bar.get_height() for bar in donors.containers[0]], scores[:, at])
            assert_allclose(times.lines[0].get_ydata(), curves[:, at])
            assert f"{estimator.report_.shares[at]:.0%} of data" in donors.get_ylabel()


def test_a_bare_model_shows_shares_of_itself():
    model = (np.array([3.0, 1.0]), [np.eye(4, 2)] * 3)
    texts = plot.factors(model)[-1].get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["1 (90%)", "2 (10%)"]


@pytest.mark.parametrize("layout", ["auto", "overlay"])
def test_samples_take_the_colour_of_their_class(layout):
    model, data = fitted(MANY)
    data["status"] = "donor", ["ill", "well", "ill", "ill", "well", "ill", "well"]
    ax = plot.factors(model, data, layout=layout, color_by="status")[0]
    ax.figure.canvas.draw()
    (legend,) = ax.figure.legends
    key = {
        t.get_text(): h.get_facecolor()
        for t, h in zip(legend.texts, legend.legend_handles, strict=True)
    }
    colours = (
        [bar.get_facecolor() for bar in ax.containers[0]]
        if ax.containers
        else ax.collections[0].get_facecolor()
    )
    assert key["ill"] != key["well"]
    assert_allclose(colours, [key[status] for status in data["status"].values])


def test_a_measured_coordinate_gets_a_scale_of_colours():
    model, data = fitted(MANY)
    data["mass"] = "marker", np.r_[np.nan, np.linspace(5, 90, 59)]
    figure = plot.factors(model, data, color_by="mass")[0].figure
    assert (figure.axes[-1].get_xlabel(), figure.axes[-1].get_xlim()) == ("mass", (5, 90))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"color_by": "status"}, "those are: donor, time, marker"),
        ({"color_by": "marker"}, "60 classes"),
        ({"layout": "rows"}, "layout"),
    ],
)
def test_a_bad_option_is_refused_before_a_figure_is_made(options, cause):
    with pytest.raises(ValueError, match=cause):
        plot.factors(*fitted(MANY), **options)
    assert not pyplot.get_fignums()
