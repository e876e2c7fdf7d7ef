"""Labels are matched across xarrays, DataFrames, Series and lists of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import dense, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD, mrcpd

VALUES = planted((6, 5, 4), 2, kind="positive")[0]
AXES = {"sample": list("abcdef"), "em": [300, 310, 320, 330, 340], "ex": [250, 260, 270, 280]}
DATA = xr.DataArray(VALUES, AXES)
FIT = MRCPD(2).fit(DATA)
SCORES = FIT.decomposition_.factors[0]
BACK = slice(None, None, -1)
FRAME = DATA[1].to_pandas()

ONE_SAMPLE = {
    "a frame": FRAME.iloc[BACK],
    "a transposed frame": FRAME.iloc[BACK].T,
    "a frame without names": FRAME.iloc[BACK].rename_axis(index=None, columns=None),
    "a header of text": FRAME.iloc[:, BACK].rename(columns=str),
    "a frame without labels": pd.DataFrame(VALUES[1]),
    "a list of arrays": [DATA[1, BACK].T],
    "a list of frames": [FRAME.iloc[BACK]],
}


@pytest.mark.parametrize("form", ONE_SAMPLE)
def test_a_new_sample_is_matched_in_any_container(form):
    assert_allclose(FIT.transform(ONE_SAMPLE[form]), SCORES[1:2], atol=1e-8)


def test_the_items_of_a_list_are_brought_into_one_order():
    items = [one if at % 2 else one[BACK].T for at, one in enumerate(DATA)]
    assert_allclose(FIT.transform(items), SCORES, atol=1e-8)
    frames = [one.to_pandas().iloc[:, :: (-1) ** at] for at, one in enumerate(DATA)]
    assert_allclose(dense(mrcpd(frames, 2)), VALUES, atol=1e-6)


def test_items_with_labels_of_their_own_are_stacked_as_they_lie():
    trials = [pd.DataFrame(one, np.arange(5) + 2 * at) for at, one in enumerate(VALUES)]
    assert_allclose(dense(mrcpd(trials, 2)), VALUES, atol=1e-6)


def test_a_model_of_a_frame_takes_a_series_an_xarray_and_a_plain_frame():
    frame = DATA.isel(ex=0).to_pandas()
    fit = MRCPD(2).fit(frame)
    backwards = frame.iloc[1:2, BACK]
    for new in (backwards.iloc[0], xr.DataArray(backwards), pd.DataFrame(VALUES[1:2, :, 0])):
        assert_allclose(fit.transform(new), fit.decomposition_.factors[0][1:2], atol=1e-8)


def test_a_frame_with_other_labels_is_warned_of_and_one_that_lacks_some_is_refused():
    with pytest.warns(UserWarning, match="taken in their order"):
        found = FIT.transform(FRAME.set_axis(list("wxyz"), axis=1))
    assert_allclose(found, SCORES[1:2], atol=1e-8)
    with pytest.raises(ValueError, match="along 'ex' that the model has, such as 250"):
        FIT.transform(FRAME.set_axis([260, 270, 280, 290], axis=1))


@pytest.mark.parametrize(
    "form", [lambda m: m.iloc[BACK], lambda m: m.T.iloc[BACK], lambda m: [m.iloc[BACK]] * 6]
)
def test_a_frame_masks_an_xarray_by_its_labels(form):
    seen = DATA.em - DATA.ex > 35
    fit = MRCPD(2, mask=form(seen.to_pandas())).fit(DATA.where(seen, 100))
    assert fit.report_.error < 1e-6


def test_an_xarray_and_a_series_mask_a_frame_by_their_labels():
    frame = DATA.isel(ex=0).to_pandas()
    spoilt, seen = frame.mask(np.tile(frame.columns == 300, (6, 1)), 100), DATA.em[BACK] > 300
    for mask in (seen, seen.to_pandas()):
        assert_allclose(dense(mrcpd(spoilt, 2, mask=mask))[:, 1:], frame.iloc[:, 1:], atol=1e-6)


REPEATING = DATA.assign_coords(em=[300, 300, 310, 320, 330])


def test_a_label_that_repeats_can_share_a_mask_but_not_a_measurement():
    fit = MRCPD(2, mask=DATA.em > 300).fit(REPEATING)
    assert fit.report_.observed == pytest.approx(3 / 5)
    with pytest.raises(ValueError, match="repeat"):
        fit.transform(DATA)


def test_a_list_whose_first_item_repeats_a_label_is_stacked_as_it_lies():
    assert_allclose(dense(mrcpd([REPEATING[0], *DATA[1:]], 2)), VALUES, atol=1e-6)


def test_a_mask_that_shares_no_coordinate_is_taken_as_it_lies():
    mask = xr.DataArray(np.arange(5) > 0, {"channel": ("em", list("vwxyz"))}, "em")
    assert MRCPD(2, mask=mask).fit(DATA.where(DATA.em > 300, 100)).report_.error < 1e-6


def sorted_frame(matrix, seed, first=0):
    """Sorting restores the rows' order, and leaves their numbers shuffled."""
    return pd.DataFrame(matrix, first + np.random.default_rng(seed).permutation(len(matrix)))


def test_the_row_numbers_of_sorted_frames_are_no_labels():
    frames = [sorted_frame(one, at) for at, one in enumerate(VALUES)]
    assert_allclose(dense(mrcpd(frames, 2)), VALUES, atol=1e-6)
    fit = MRCPD(2).fit(DATA.assign_coords(em=range(5), ex=range(4)))
    assert_allclose(fit.transform(frames), SCORES, atol=1e-8)
    with pytest.warns(UserWarning, match="stacked as they lie"):
        model = mrcpd([sorted_frame(one, at, first=1) for at, one in enumerate(VALUES)], 2)
    assert_allclose(dense(model), VALUES, atol=1e-6)


@pytest.mark.parametrize("index", [pd.RangeIndex(5, name="day"), pd.Index(AXES["em"])])
def test_a_name_or_a_scale_makes_an_index_one_of_labels(index):
    frames = [pd.DataFrame(x, index).sample(frac=1, random_state=n) for n, x in enumerate(VALUES)]
    assert_allclose(dense(mrcpd([frames[0].sort_index(), *frames[1:]], 2)), VALUES, atol=1e-6)


def test_row_numbers_match_one_frame_to_another_as_in_pandas():
    spoilt = pd.DataFrame(VALUES[0].copy())
    spoilt.iloc[1, 2] = 99
    with pytest.warns(UserWarning, match="row numbers of the mask.* are matched"):
        fit = MRCPD(2, mask=spoilt < 99).fit(spoilt.iloc[::-1])
    assert fit.report_.error < 1e-6
    fit = MRCPD(2).fit(frame := pd.DataFrame(VALUES[0]))
    assert_allclose(fit.transform(frame.iloc[:, ::-1]), fit.transform(frame))


def test_a_mask_is_not_matched_to_a_list_by_row_numbers_and_says_so():
    spoilt = VALUES.copy()
    spoilt[:, 1, 2] = 99
    frames = [sorted_frame(one, at) for at, one in enumerate(spoilt)]
    with pytest.warns(UserWarning, match="row numbers of the mask.* are not matched"):
        fit = MRCPD(2, mask=pd.DataFrame(spoilt[0] < 99)).fit(frames)
    assert fit.report_.error < 1e-6


@pytest.mark.parametrize("form", [np.array, list])
def test_a_plain_mask_follows_the_items_of_its_list(form):
    spoilt = DATA.where(np.random.default_rng(0).random(DATA.shape) > 0.1, 99)
    frames = [one.to_pandas().iloc[:, :: (-1) ** at] for at, one in enumerate(spoilt)]
    mask = form([one.to_numpy() < 99 for one in frames])
    assert_allclose(dense(mrcpd(frames, 2, mask=mask)), VALUES, atol=1e-5)
    assert_allclose(FIT.transform(frames, mask=mask), SCORES, atol=1e-8)


def test_items_of_unlike_sizes_are_named_with_a_remedy():
    with pytest.raises(ValueError, match=r"\(5, 4\), but item 1 has \(2, 4\).* NaN"):
        mrcpd([VALUES[0], VALUES[1, :2]], 2)
