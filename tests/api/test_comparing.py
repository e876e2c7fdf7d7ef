"""Matching models, drawing them over each other, and placing new samples in one."""

import itertools

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from helpers import draw_factors, hide, on_backend, planted
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd, plot
from tensorly_mrcpd.diagnostics import match

SHAPE = (20, 12, 9)
TENSOR, FACTORS = planted(SHAPE, noise=0.02)
LABELS = {"donor": [f"d{n}" for n in range(20)], "nm": 300 + 10 * np.arange(12), "day": range(9)}
DATA = xr.DataArray(TENSOR, LABELS).assign_coords(ill=("donor", np.arange(20) % 2 == 0))


@pytest.fixture(autouse=True)
def no_figure_left():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_order_and_signs_bring_a_model_back_to_the_reference(eager_backend, kind):
    factors, shuffle = draw_factors(SHAPE, 4, kind=kind), [2, 0, 3, 1]
    scales = draw_factors((1, 1, 1), 4, seed=1, kind=kind)
    other = [factor[:, shuffle] * scale for factor, scale in zip(factors, scales, strict=True)]
    order, signs, congruence = match(on_backend(factors), on_backend(other))
    assert_array_equal(order, np.argsort(shuffle))
    assert_allclose(congruence, np.ones((4, 3)))
    for mode, factor in enumerate(factors):
        assert_allclose(
            other[mode][:, order] * signs[:, mode] / abs(scales[mode][0, order]), factor
        )


def test_the_congruence_is_the_cosine_in_each_mode():
    model = mrcpd(TENSOR, 3)
    found = match(FACTORS, model)
    for mode, at in np.ndindex(3, 3):
        first, second = FACTORS[mode][:, at], model.factors[mode][:, found.order[at]]
        cosine = first @ second / np.linalg.norm(first) / np.linalg.norm(second)
        assert found.congruence[at, mode] * found.signs[at, mode] == pytest.approx(cosine)


def test_models_of_unlike_ranks_match_as_far_as_they_can():
    fewer = [factor[:, [2, 0]] for factor in FACTORS]
    assert match(fewer, FACTORS).order.tolist() == [2, 0]
    found = match(FACTORS, fewer)
    assert found.order.tolist() == [1, -1, 0]
    assert np.isnan(found.congruence[1]).all()
    assert not found.signs[1].any()


@pytest.mark.parametrize(
    ("halves", "modes"),
    [
        ((DATA[:10], DATA[10:]), None),
        ((TENSOR[:9], TENSOR[9:]), None),
        ((TENSOR[:10], TENSOR[10:]), [1, 2]),
        ((DATA[:10].drop_vars(["donor", "ill"]), DATA[10:]), ["nm", "day"]),
    ],
)
def test_the_samples_of_two_halves_are_not_compared(halves, modes):
    found = match(*(MRCPD(3).fit(half) for half in halves), modes=modes)
    assert np.isnan(found.congruence[:, 0]).all()
    assert found.congruence[:, 1:].min() > 0.99


def test_estimators_are_matched_by_their_labels():
    other = DATA.isel(nm=slice(None, 1, -1), donor=slice(4, None)).transpose("day", "donor", "nm")
    assert match(MRCPD(3).fit(DATA), MRCPD(3).fit(other)).congruence.min() > 0.99


def test_a_published_model_may_lack_the_samples():
    found = match([None, pd.DataFrame(FACTORS[1]), FACTORS[2]], MRCPD(3).fit(DATA))
    assert found.congruence[:, 1:].min() > 0.99


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (FACTORS[:2], "3 and 2 modes"),
        (draw_factors((3, 4, 5)), "no mode in common"),
        (MRCPD(3), "a fitted estimator"),
        (TENSOR, "a list of factors"),
        ([FACTORS[0], FACTORS[1], FACTORS[2][:, :2]], "a column for each component"),
        ([factor * np.nan for factor in FACTORS], "NaN"),
    ],
)
def test_what_cannot_be_matched_is_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        match(FACTORS, model)


def test_matched_loadings_lie_on_each_other():
    fit = MRCPD(3).fit(DATA)
    turned = [-3 * factor[:, ::-1] for factor in fit.decomposition_.factors]
    axes = plot.compare({"ours": fit, "theirs": turned, "part": MRCPD(3).fit(DATA[:, 4:])})
    assert [ax.get_xlabel() for ax in axes[-1]] == ["donor", "nm", "day"]
    assert [text.get_text() for text in axes[0, -1].get_legend().texts] == [
        "ours",
        "theirs",
        "part",
    ]
    for ax in axes.flat:
        ours, theirs, part = (line.get_ydata() for line in ax.lines)
        assert_allclose(ours, theirs)
        assert np.nanmax(abs(ours - part)) < 0.05


def test_a_component_that_the_first_model_lacks_gets_a_row_of_its_own():
    models = [[None, *(f[:, at] for f in FACTORS[1:])] for at in ([0], [1, 0], [2, 1, 0])]
    axes = plot.compare(models)
    is_drawn = [[np.isfinite(line.get_ydata()).all() for line in ax.lines] for ax in axes[:, 0]]
    assert axes.shape == (3, 2)
    assert_array_equal(is_drawn, np.triu(np.ones((3, 3))))


@pytest.mark.parametrize("models", [[FACTORS], on_backend(FACTORS), 3])
def test_a_comparison_needs_two_models(models):
    with pytest.raises(ValueError, match="two or more models"):
        plot.compare(models)


def test_new_samples_get_their_scores_labels_and_residuals(tmp_path):
    fit, new = MRCPD(3, mask="finite").fit(DATA[:15]), DATA[15:].where(hide((5, 12, 9), 0.2))
    new[1] += np.random.default_rng(0).normal(size=SHAPE[1:])
    found = fit.project(new.transpose("day", "donor", "nm"), "donor")
    weights, (_, *loadings) = fit.decomposition_
    assert_allclose(found["scores"], fit.transform(new))
    misfit = new - tl.cp_to_tensor((weights, [found["scores"].values, *loadings]))
    expected = np.sqrt((misfit**2).sum(["nm", "day"]) / (new**2).sum(["nm", "day"]))
    xr.testing.assert_allclose(found["relative_residual"], expected)
    assert found["relative_residual"].idxmax() == "d16"
    assert found["component"].values.tolist() == [1, 2, 3]
    found.to_netcdf(tmp_path / "new.nc", engine="scipy")


def test_one_sample_keeps_its_label_and_an_array_needs_none(backend):
    assert MRCPD(3).fit(DATA[:15]).project(DATA[17])["donor"].values.tolist() == ["d17"]
    found = MRCPD(3).fit(tl.tensor(TENSOR)).project(tl.tensor(TENSOR[:, :4]), mode=1)
    assert found["scores"].sizes == {"mode_1": 4, "component": 3}
    assert found["relative_residual"].max() < 0.1


def test_rows_of_a_table_keep_their_index():
    table = pd.DataFrame(TENSOR[:, :, 0], LABELS["donor"])
    assert MRCPD(2).fit(table[:15]).project(table[15:])["mode_0"].values[0] == "d15"


def test_a_new_sample_of_which_too_little_is_known_is_named_by_its_label():
    with pytest.warns(UserWarning, match=r"scores of samples \['d17'\]"):
        MRCPD(3, mask="finite").fit(DATA[:15]).project(DATA[15:].where(DATA["donor"] != "d17"))


@pytest.mark.parametrize("height", [2, 3.6])
def test_names_of_samples_that_stand_out_together_can_be_read(height):
    tensor = planted((200, 12, 10), 2, kind="positive")[0]
    levels = np.where(np.arange(200) < 15, 0.3, 0.01)[:, None, None]
    fit = MRCPD(2).fit(tensor + levels * np.random.default_rng(0).normal(size=tensor.shape))
    ax = plot.influence(fit, ax=pyplot.subplots(figsize=(4, height), layout="constrained")[1])
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 5
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
