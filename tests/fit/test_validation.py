"""Held-out data take the shape of the gaps, and choose the penalty."""

import h5py
import numpy as np
import pytest
from helpers import dense, error, hide, planted
from numpy.testing import assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators.parts import folds, gap_shape
from tensorly_mrcpd._data.operators.streamed import streamed_for

SHAPE = (20, 15, 12, 10)


@pytest.mark.parametrize("whole", [(), (0,), (3,), (1, 2)])
def test_what_is_held_out_is_shaped_like_the_gaps(whole):
    seen = hide([1 if mode in whole else size for mode, size in enumerate(SHAPE)], 0.3)
    source = as_source(np.ones(SHAPE), seen)
    gaps = gap_shape(streamed_for(source, 2))
    assert (gaps.modes, gaps.share) == (whole, 1) if whole else gaps.share < 0.01
    training, held = (
        part.mask[(slice(None),) * 4]
        for part in next(folds(source, gaps, np.random.default_rng(0)))
    )
    assert_array_equal(training ^ held, np.broadcast_to(seen, SHAPE))
    assert 0.07 < held.mean() / seen.mean() < 0.13
    for mode in range(4):
        assert (held.any(axis=mode) == held.all(axis=mode)).all() == (mode in whole)


def test_gaps_of_two_shapes_are_held_out_in_proportion_and_empty_slices_do_not_count():
    seen = hide((*SHAPE[:3], 1), 0.2) & hide(SHAPE, 0.25, seed=1)
    seen[:6] = False
    gaps = gap_shape(streamed_for(as_source(np.ones(SHAPE), seen), 2))
    assert gaps.modes == (3,)
    assert gaps.share == pytest.approx(0.5, abs=0.05)


def with_a_level_for_each_fibre():
    """A fibre's own level can be learnt from its other entries, but not if it is lost whole."""
    tensor = planted((12, 14, 40), 2, noise=0.02, kind="positive")[0]
    return tensor * np.random.default_rng(1).lognormal(0, 0.3, (12, 14, 1))


def test_the_held_out_error_resembles_the_error_in_lost_fibres():
    tensor, seen = (
        with_a_level_for_each_fibre(),
        np.broadcast_to(hide((12, 14, 1), 0.4), (12, 14, 40)),
    )
    # At this rank, each seed finds another minimum, with other values in the gaps. Single ratios
    # spread widely, so the median takes many.
    options = {"mask": seen, "constraint": "nonnegative", "n_starts": 1}
    sweeps = [sweep_ranks(tensor, [8], random_state=seed, **options) for seed in range(63)]
    ratios = [error(tensor, one.models[8], ~seen) / one.held_out_errors[0] for one in sweeps]
    assert 0.5 < np.median(ratios) < 2


def test_the_chosen_penalty_fills_lost_fibres_about_as_well_as_any():
    tensor, seen = (
        with_a_level_for_each_fibre(),
        np.broadcast_to(hide((12, 14, 1), 0.4), (12, 14, 40)),
    )
    # The folds are so small that about one seed in seven chooses poorly.
    fits = [MRCPD(8, mask=seen, l2_reg="auto", random_state=seed).fit(tensor) for seed in range(7)]
    others = [mrcpd(tensor, 8, mask=seen, l2_reg=penalty) for penalty in 10.0 ** np.arange(-4, 2)]
    best = min(error(tensor, model, ~seen) for model in others)
    assert np.median([error(tensor, fit.decomposition_, ~seen) for fit in fits]) < 1.25 * best
    assert all(fit.report_.penalty > 0 for fit in fits)
    fit = fits[0]
    assert fit.l2_reg == "auto"
    assert np.allclose(fit.transform(tensor, mask=seen), fit.decomposition_.factors[0], atol=0.02)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_chosen_penalty_leaves_exact_data_exact(scale, tmp_path):
    tensor = scale * planted()[0]
    with h5py.File(tmp_path / "x.h5", "w") as file:
        stored = file.create_dataset("x", data=tensor)
        model = mrcpd(stored, 3, mask=hide(tensor.shape, 0.2), l2_reg="auto")
    assert np.linalg.norm(dense(model) - tensor) < 1e-6 * np.linalg.norm(tensor)


@pytest.mark.parametrize("options", [{"fixed_modes": [0]}, {"refine": False}])
def test_the_penalty_is_chosen_only_for_a_whole_fit(options):
    with pytest.raises(ValueError, match=f"l2_reg='auto'.*{next(iter(options))}"):
        mrcpd(planted()[0], 3, l2_reg="auto", **options)
