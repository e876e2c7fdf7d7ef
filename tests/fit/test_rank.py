import warnings

import numpy as np
import pytest
import tensorly as tl
from helpers import SHAPE, add_noise, compose, congruence, draw_factors, hide, on_backend, planted
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import RankSweep, estimate_rank, sweep_ranks
from tensorly_mrcpd._analysis import validation
from tensorly_mrcpd._analysis.best_rank import with_best_rank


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
    mask, halves = hide(tensor.shape, 0.2 * masked), validation._halves
    monkeypatch.setattr(validation, "_halves", lambda *a: splits.append(halves(*a)) or splits[-1])
    sweep = sweep_ranks(tensor, range(2, 5), mask=mask, n_starts=2)
    assert sweep.best_rank == 3
    assert "Rank 3 is best" in str(sweep)
    assert sweep.held_out_errors[2] > sweep.errors[2]
    first, second = (fitted_from_truth(tensor, mask, half) for half in splits[0])
    assert sorted(np.concatenate(splits[0])) == list(range(14))
    assert sweep.split_half[1] == pytest.approx(congruence(first[1:], second[1:]), abs=1e-3)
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
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        rank = estimate_rank(SMOOTHERS[smoother](planted(shape, noise=0.5)[0]))
    assert rank == 3 or "no clear rank" in str(doubts[0].message)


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
