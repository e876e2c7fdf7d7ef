import re
import warnings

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
    words,
)
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from tensorly import datasets
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, estimate_rank, sweep_ranks
from tensorly_mrcpd._analysis.rank import split_half
from tensorly_mrcpd._analysis.rank.sweep import Choice
from tensorly_mrcpd._reduction.algorithm import ModeReduction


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
    tensor, halves = with_uneven_noise(1, 0.2, (14, 15, 12)), []
    mask, searched = hide(tensor.shape, 0.2 * masked), split_half.Half.searched

    def spy(half, problem, rank):
        halves.append(np.isin(np.arange(len(tensor)), half.indices))
        return searched(half, problem, rank)

    monkeypatch.setattr(split_half.Half, "searched", spy)
    sweep = sweep_ranks(tensor, range(2, 5), mask=mask, n_starts=2, n_jobs=1)
    splits = np.reshape(halves, (-1, 2, len(tensor)))
    assert sweep.best_rank == 3
    assert "Rank 3 is best" in str(sweep)
    assert sweep.held_out_errors[2] > sweep.errors[2]
    assert all((split.sum(axis=0) == 1).all() for split in splits)
    pairs = ([fitted_from_truth(tensor, mask, half)[1:] for half in one] for one in splits)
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


def test_a_rank_whose_minimum_has_an_equal_is_not_chosen():
    """Four components of one size, of which any three fit equally well."""
    factors = [np.linalg.qr(factor)[0] for factor in draw_factors((20, 15, 12), 4)]
    sweep = sweep_ranks(add_noise(compose(factors), 0.02), [1, 2, 3])
    assert sweep.best_rank is None
    assert "3, the data do not determine every component" in sweep.reason


def five_dyes(seed):
    """Sixty samples of five overlapping dyes, and the entries that scatter leaves."""
    rng = np.random.default_rng(seed)
    emission = bells(36, [0.48, 0.76, 0.6, 0.26, 0.09], np.array([0.16, 0.17, 0.14, 0.11, 0.08]))
    excitation = bells(21, [0.025], np.array([0.075, 0.15, 0.075, 0.075, 0.025]))
    excitation += 0.7 * bells(
        21, [0.35, 0.75, 0.6, 0.22, 0.12], np.array([0.18, 0.25, 0.15, 0.14, 0.07])
    )
    scores = np.array([1, 0.55, 0.4, 0.3, 0.12]) * rng.lognormal(0, 0.25, (60, 5))
    tensor = compose([scores, emission, excitation]) + 0.003 * rng.normal(size=(60, 36, 21))
    return tensor, abs(np.linspace(290, 580, 36)[:, None] - np.linspace(250, 450, 21)) > 15


@pytest.mark.parametrize("seed", range(3))
def test_starts_that_end_in_worse_minima_say_nothing_against_a_rank(seed):
    tensor, seen = five_dyes(seed)
    options = {"mask": seen, "constraint": "nonnegative", "random_state": seed}
    sweep = sweep_ranks(tensor, range(3, 8), **options)
    assert sweep.best_rank == 5
    assert sweep.agreement[2] > 0.9
    assert MRCPD(5, **options).fit(tensor).report_.determined == (True,) * 5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_the_report_clears_the_rank_that_the_sweep_advises(constraint, seed):
    """Counts, with a gain for each fibre that no model of low rank has."""
    rng = np.random.default_rng(seed)
    truth = [rng.gamma(4, 0.25, (80, 2)), rng.gamma(2, 0.5, (12, 2)), bells(20, [0.3, 0.7], 0.12)]
    tensor = rng.poisson(rng.gamma(3, 1, (80, 12, 1)) * compose(truth)).astype(float)
    reason = sweep_ranks(tensor, range(1, 6), constraint=constraint).reason
    advised = int(re.search(r"(^Rank|holds up is) (\d)", reason)[2])
    assert advised >= 2
    assert all(MRCPD(advised, constraint=constraint).fit(tensor).report_.determined)


def test_a_rank_is_not_advised_if_its_report_doubts_it_though_the_halves_agree():
    """Least squares has no minimum here, and each half ends under the same penalty."""
    pairs = enumerate(draw_factors((40, 12, 10), 2))
    tensor = add_noise(compose([f[:, np.eye(3, dtype=int)[mode]] for mode, f in pairs]), 0.3)
    sweep = sweep_ranks(tensor, [1, 2])
    assert (sweep.best_rank, sweep.degenerate) == (None, (False, True))
    assert "the model is degenerate" in sweep.reason
    assert not any(MRCPD(2).fit(tensor).report_.determined)


def test_a_matrix_has_a_rank_though_its_components_can_rotate():
    matrix = add_noise(compose(draw_factors((80, 30)), np.array([9, 3, 1])), 0.02)
    assert sweep_ranks(matrix, range(1, 6)).best_rank == 3


def with_missed_visits(seed, n_visits, missed):
    """Each subject has a level and a trend of one pattern, so a single visit shows neither."""
    rng = np.random.default_rng(seed)
    course = np.c_[np.ones(n_visits), np.linspace(-1, 1, n_visits)]
    patterns = [rng.random((size, 1)) + 0.3 * rng.random((size, 2)) for size in (9, 10)]
    tensor = add_noise(compose([rng.normal(size=(100, 2)), *patterns, course]), 0.1, seed)
    return np.where(hide((100, 1, 1, n_visits), missed, seed), tensor, np.nan)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("n_visits", "missed"), [(3, 0.2), (4, 0.5), (7, 0.4), (16, 0.8)])
@pytest.mark.parametrize("is_merged", [False, True])
def test_holding_out_leaves_each_sample_the_data_for_its_scores(is_merged, n_visits, missed, seed):
    tensor = with_missed_visits(seed, n_visits, missed)
    tensor = tensor.reshape(100, -1, n_visits) if is_merged else tensor
    sweep = sweep_ranks(tensor, range(1, 5), mask="finite", random_state=seed)
    assert sweep.held_out_errors[1] < 1.2 * sweep.errors[1]
    assert sweep.best_rank == 2


def test_a_sample_of_a_few_entries_does_not_decide_the_held_out_error():
    tensor, seen = planted((40, 10, 8), noise=1e-3)[0], np.ones((40, 10, 8), bool)
    seen[:8] = False
    seen[:8, range(3), range(3)] = True
    for seed in range(3):
        sweep = sweep_ranks(tensor, [3], mask=seen, random_state=seed)
        assert sweep.held_out_errors[0] < 2e-3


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


def test_the_reason_names_the_test_that_each_higher_rank_failed():
    choice = Choice({1: 0.5, 2: 0.4, 3: 0.33, 4: 0.28, 5: 0.24}, 1e-3, 20)
    by_halves = choice.flaw_of_halves(4, 0.5)
    choice.flaws |= {5: by_halves, 4: by_halves, 3: "the model is degenerate", 2: None}
    choice.notes[2] = ""
    assert choice.best == 2
    assert (
        "at rank 3, the model is degenerate; at rank 4, 5, two halves of the samples give other"
    ) in words(choice.reason({2: 1.0}, None))


def test_an_unclear_sweep_names_the_highest_rank_that_holds_up():
    sweep = sweep_ranks(planted((20, 10, 11), noise=0.05)[0], [1, 2, 3])
    assert sweep.best_rank is None
    assert sweep.reason.endswith("try higher ones. The highest rank that holds up is 3.")


def test_negative_data_under_a_nonnegative_fit_are_not_taken_for_noise():
    tensor = np.log(planted((12, 10, 8), kind="positive")[0] / 10)
    reason = sweep_ranks(tensor, range(1, 4), constraint="nonnegative").reason
    assert "100% of the data's sum of squares lies in negative values" in reason
    assert "noise" not in reason


def test_a_sweep_reduces_only_to_test_the_advised_rank(monkeypatch):
    ranks, reduce = [], ModeReduction.__call__
    monkeypatch.setattr(ModeReduction, "__call__", lambda *a: ranks.append(a[0].rank) or reduce(*a))
    assert sweep_ranks(planted((20, 10, 11), noise=0.05)[0], range(1, 7)).best_rank == 3
    assert set(ranks) == {3}


def test_components_that_fit_only_noise_are_not_settled_and_raise_no_doubt(array_code):
    sweep = sweep_ranks(planted((30, 31, 32), noise=0.3)[0], [2, 3, 12, 13])
    assert (sweep.best_rank, sweep.converged) == (3, (True, True, False, False))
    assert "At rank 12, 13, the further components predict nothing" in words(sweep)
    assert "did not converge" not in words(sweep)
    assert max(sweep.agreement[2:]) < 0.9
