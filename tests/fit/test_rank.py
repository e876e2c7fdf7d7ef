import warnings
from dataclasses import replace

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from helpers import (
    SHAPE,
    add_noise,
    bells,
    compose,
    congruence,
    draw_factors,
    hide,
    on_backend,
    planted,
)
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import RankSweep, estimate_rank, sweep_ranks
from tensorly_mrcpd._analysis.rank import split_half
from tensorly_mrcpd._analysis.rank.choice import with_best_rank


def test_simulation_1_has_rank_48():
    assert estimate_rank(planted((20,) * 5, 48, noise=0.1)[0]) == 48


def test_the_rank_is_found_on_every_backend(backend):
    rank = estimate_rank(tl.tensor(planted(noise=0.05)[0]))
    assert (type(rank), rank) == (int, 3)


@pytest.mark.parametrize("shape", [(30, 40), (20, 25, 30), (9, 8, 7, 10), (4,) * 7])
@pytest.mark.parametrize("rank", [1, 4, 11])
@pytest.mark.parametrize("noise", [0, 1e-6, 0.05])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_planted_ranks_are_found(shape, rank, noise, dtype):
    assert estimate_rank(planted(shape, rank, noise)[0].astype(dtype)) == rank


def test_weak_components_count_beside_a_dominant_one():
    assert estimate_rank(planted((15,) * 4, 8, noise=1e-3, kind="positive")[0] + 5) == 9


def test_two_modes_of_low_rank_do_not_hide_components():
    for pair in [(0, 1), (0, 2), (0, 3)]:
        factors = draw_factors((12,) * 4, 5)
        for mode in pair:
            factors[mode] = np.sin(np.arange(12)[:, None] + np.arange(5) / 2)
        assert estimate_rank(add_noise(compose(factors), 1e-3)) == 5


@pytest.mark.parametrize("kind", ["normal", "positive"])
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_rank_shows_through_missing_entries(kind, share):
    tensor = planted((12,) * 4, 4, noise=0.05, kind=kind)[0]
    mask = hide(tensor.shape, share)
    assert estimate_rank(np.where(mask, tensor, np.nan), mask=mask) == 4


@pytest.mark.parametrize("centred", [False, True])
def test_centring_or_an_empty_slice_does_not_pass_for_an_exact_fit(centred):
    tensor = planted((5, 6, 7, 6), 3, noise=0.05)[0]
    tensor = tensor - tensor.mean(axis=1, keepdims=True) if centred else tensor * (np.arange(6) > 0)
    assert estimate_rank(tensor) == 3


def test_missing_fibres_do_not_pass_for_an_exact_fit():
    tensor = datasets.load_IL2data().tensor
    with pytest.warns(UserWarning, match="no clear rank"):
        estimate_rank(tensor, mask=np.isfinite(tensor))


def test_zeros_have_rank_zero():
    assert estimate_rank(np.zeros(SHAPE)) == 0


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("shape", [SHAPE, (4, 4, 4, 4), (20, 20, 20)])
def test_noise_shows_no_clear_rank(shape, seed):
    with pytest.warns(UserWarning, match="no clear rank"):
        estimate_rank(np.random.default_rng(seed).standard_normal(shape))


def test_real_data_with_a_decaying_spectrum_show_no_clear_rank():
    with pytest.warns(UserWarning, match="no clear rank"):
        estimate_rank(datasets.load_covid19_serology().tensor)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_rank_beyond_the_matricization_is_flagged(noise):
    with pytest.warns(UserWarning, match="may exceed 16, the most that a 16 x 16"):
        estimate_rank(planted((4,) * 4, 30, noise)[0])


def test_max_rank_is_respected_and_flagged():
    tensor = planted((8,) * 4, 12, noise=0.01)[0]
    assert estimate_rank(tensor, max_rank=12) == 12
    with pytest.warns(UserWarning, match="may exceed max_rank=5"):
        assert estimate_rank(tensor, max_rank=5) <= 5
    with pytest.raises(ValueError, match="max_rank"):
        estimate_rank(tensor, max_rank=0)


def with_uneven_noise(seed, quiet, shape=(8, 23, 110)):
    noise = np.random.default_rng(seed).normal(size=shape)
    return (
        planted(shape, seed=seed)[0] + noise * np.where(np.arange(shape[1]) < 5, 1, quiet)[:, None]
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("quiet", [0.01, 0.1, 0.4])
def test_uneven_noise_does_not_pass_for_components(seed, quiet):
    assert estimate_rank(with_uneven_noise(seed, quiet)) == 3


def test_noise_in_only_some_slices_gives_no_confident_rank():
    with pytest.warns(UserWarning, match="no clear rank"):
        estimate_rank(with_uneven_noise(0, 0))


def fitted_from_truth(tensor, mask, samples):
    scores, *others = draw_factors(tensor.shape, seed=1)
    start = on_backend([scores[samples], *others])
    return parafac(
        tensor[samples] * mask[samples], 3, 500, start, tol=0, mask=mask[samples]
    ).factors


@pytest.mark.parametrize("masked", [False, True])
def test_the_sweep_chooses_the_rank_under_uneven_noise_and_says_why(masked, monkeypatch):
    tensor, splits = with_uneven_noise(1, 0.2, (14, 15, 12)), []
    mask, fits = hide(tensor.shape, 0.2 * masked), split_half._fits_of_halves
    monkeypatch.setattr(split_half, "_fits_of_halves", lambda *a: splits.append(a[-1]) or fits(*a))
    sweep = sweep_ranks(tensor, range(2, 5), mask=mask, n_starts=2)
    assert sweep.best_rank == 3
    assert "Rank 3 is best" in str(sweep)
    assert sweep.held_out_errors[2] > sweep.errors[2]
    assert all((split.sum(axis=0) == 1).all() for split in splits)
    pairs = ([fitted_from_truth(tensor, mask, half > 0)[1:] for half in split] for split in splits)
    by_hand = np.median([congruence(*pair) for pair in pairs])
    # The halves' own fits end under the lightest ridge, once their error is flat.
    assert sweep.split_half[1] == pytest.approx(by_hand, abs=0.01)
    assert sweep.split_half[2] < 0.8
    assert sweep.to_pandas().loc[3, "split_half"] == sweep.split_half[1]


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (planted((9, 10, 11), noise=0.05)[0], "unclear"),
        (np.random.default_rng(0).normal(size=(9, 10, 11)), "look like noise"),
    ],
)
def test_the_sweep_chooses_no_rank_without_evidence(tensor, cause):
    sweep = sweep_ranks(tensor, [1, 2], n_starts=2)
    assert sweep.best_rank is None
    assert cause in sweep.reason


def test_the_samples_may_lie_along_any_mode():
    tensor = planted((2, 9, 20), 2, noise=0.05)[0]
    first, last = (sweep_ranks(tensor, [2], sample_mode=mode, n_starts=1) for mode in (0, -1))
    assert np.isnan(first.split_half[0])
    assert last.split_half[0] > 0.99


def test_a_rank_whose_starts_disagree_is_not_chosen_on_a_slight_gain():
    ranks, none = (1, 2, 3, 4), (False,) * 4
    errors, halves = (0.5, 0.45, 0.4, 0.38), (1.0, 0.5, 0.95, 0.5)
    for agreement, best in ((1.0, 3), (0.8, None)):
        starts = (1.0, 1.0, agreement, 0.5)
        sweep = RankSweep(ranks, {}, errors, errors, starts, none, none, None, errors, halves)
        assert with_best_rank(sweep, 1e4, 20, 1e-16).best_rank == best


SMOOTHERS = {
    "gaussian": lambda x: gaussian_filter1d(x, 2, axis=0),
    "moving mean": lambda x: uniform_filter1d(x, 5, axis=0),
    "two modes": lambda x: gaussian_filter1d(gaussian_filter1d(x, 2, axis=0), 1, axis=1),
    "upsampled": lambda x: np.repeat(x[::4], 4, axis=0),
}


@pytest.mark.parametrize("shape", [(61, 50, 10), (30, 30, 30), (40, 12, 9, 8)])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_smoothed_noise_does_not_pass_for_components(smoother, shape):
    tensor = SMOOTHERS[smoother](planted(shape, noise=0.5)[0])
    if (smoother, shape) == ("two modes", (30, 30, 30)):
        # Here smoothing leaves no gap after the third value, so there is only a guess.
        with pytest.warns(UserWarning, match="no clear rank"):
            estimate_rank(tensor)
    else:
        with warnings.catch_warnings(action="ignore"):
            assert estimate_rank(tensor) == 3


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("shape", [(20, 20, 20), (100, 8, 6), (9, 8, 7, 10), (40, 50)])
def test_pure_noise_is_called_noise(shape, share):
    noise = np.random.default_rng(0).standard_normal(shape)
    with pytest.warns(UserWarning, match="pure noise"):
        assert estimate_rank(noise, mask=hide(shape, share)) == 0


def test_a_path_through_sparse_nonnegative_data_finds_their_rank_with_few_samples():
    tensor = planted((6, 80, 7, 7), 5, noise=0.1, kind="positive")[0]
    mask = hide((6, 80, 7, 1), 0.4) & hide((6, 80, 1, 7), 0.4, seed=1)
    sweep = sweep_ranks(tensor, range(1, 8), mask=mask, constraint="nonnegative", n_starts=3)
    assert sweep.best_rank == 5
    assert sorted(sweep.errors, reverse=True) == list(sweep.errors)


@pytest.mark.parametrize("ranks", [[10001], range(1, 10**12)])
def test_a_sweep_has_a_fits_limit_on_the_rank(ranks):
    with pytest.raises(ValueError, match="at most 10000"):
        sweep_ranks(np.ones((4, 5, 6)), ranks)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ranks_above_an_exact_one_add_only_zeros(dtype):
    tensor = planted((9, 10, 11), 2)[0].astype(dtype)
    sweep = sweep_ranks(tensor, [1, 2, 4], mask=hide(tensor.shape, 0.3))
    assert sweep.best_rank == 2
    assert sweep.errors[2] == sweep.errors[1] < 100 * np.finfo(dtype).eps
    assert not sweep.models[4].factors[0][:, 2:].any()


@pytest.mark.parametrize("shape", [(20, 30, 2), (25, 100, 3), (12, 200, 4), (10, 12, 3, 3)])
@pytest.mark.parametrize("baseline", ["first", "mean"])
def test_subtracting_a_baseline_along_a_short_mode_keeps_the_rank(shape, baseline):
    tensor = planted(shape, 2, noise=0.05)[0]
    level = tensor[..., :1] if baseline == "first" else tensor.mean(axis=-1, keepdims=True)
    assert estimate_rank(tensor - level) == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_sharp_line_counts_beside_scatter_that_all_samples_lack(seed):
    emission = np.c_[bells(16, [0.6], 0.2), 3 * (np.arange(16) == 12)]
    excitation = bells(10, [0.3, 4 / 9], np.array([0.25, 0.08]))
    scores = 0.05 + np.random.default_rng(seed).random((16, 2))
    tensor = add_noise(compose([scores, emission, excitation]), 0.03, seed)
    seen = np.linspace(0, 1, 16)[:, None] > np.linspace(0, 1, 10) - 0.2
    sweep = sweep_ranks(tensor, [1, 2, 3], mask=seen, constraint="nonnegative", random_state=seed)
    assert sweep.best_rank == 2


def test_replicates_confirm_their_shared_noise_unless_they_are_grouped():
    tensor = add_noise(np.repeat(planted((12, 14, 10), 2, noise=0.3)[0], 4, axis=0), 0.01, 1)
    labels = {"plate": ("sample", np.arange(48) // 4)}
    data = xr.DataArray(tensor, labels, ("sample", "x", "y"))
    apart = sweep_ranks(data, range(1, 5))
    assert apart.held_out_errors[3] < apart.held_out_errors[1]
    for groups in ("plate", np.arange(48) // 4):
        together = sweep_ranks(data, range(1, 5), sample_groups=groups)
        assert together.held_out_errors[3] > together.held_out_errors[1]
        assert together.best_rank == 2
    with pytest.raises(ValueError, match="sample_groups must have a label for each of the 48"):
        sweep_ranks(data, [1], sample_groups=[1, 2])


def test_the_split_is_not_chosen_to_put_a_rare_component_in_both_halves():
    factors = draw_factors((20, 12, 10), 2)
    factors[0][2:, 1], factors[0][:2, 1] = 0, 2
    tensor = add_noise(compose(factors), 0.05)
    found = [sweep_ranks(tensor, [2], n_starts=1, random_state=s).split_half[0] for s in range(12)]
    assert min(found) < 0.9 < max(found)


@pytest.mark.parametrize(
    ("failing", "cause"),
    [
        ({"degenerate": (False, False, True, False)}, "at rank 3, the model is degenerate"),
        ({"agreement": (1, 1, 0.5, 1)}, "at rank 3, the starts disagree"),
        ({"split_half": (1, 1, 0.5, 0.5)}, "at rank 3, 4, two halves of the samples give other"),
    ],
)
def test_the_reason_names_the_test_that_a_higher_rank_failed(failing, cause):
    errors, ones, none = (0.5, 0.4, 0.33, 0.28), (1.0,) * 4, (False,) * 4
    sweep = RankSweep(
        (1, 2, 3, 4), {}, errors, ones, ones, none, none, None, errors, (1, 1, 1, 0.5)
    )
    judged = with_best_rank(replace(sweep, **failing), 1e4, 20, 1e-16)
    assert judged.best_rank == 2
    assert cause in judged.reason


def test_an_unclear_sweep_names_the_highest_rank_that_holds_up():
    sweep = sweep_ranks(planted((20, 10, 11), noise=0.05)[0], [1, 2, 3])
    assert sweep.best_rank is None
    assert sweep.reason.endswith("try higher ones. The highest rank that holds up is 3.")


def test_negative_data_under_a_nonnegative_fit_are_not_taken_for_noise():
    tensor = np.log(planted((12, 10, 8), kind="positive")[0] / 10)
    reason = sweep_ranks(tensor, range(1, 4), constraint="nonnegative").reason
    assert "100% of the data's sum of squares lies in negative values" in reason
    assert "noise" not in reason
