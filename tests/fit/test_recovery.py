"""With default options, planted models come back and `parafac` is matched."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, add_noise, compose, congruence, dense, draw_factors, error, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tensorly import datasets
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._fit.starts import Starts


@given(
    shape=st.lists(st.integers(3, 7), min_size=3, max_size=6),
    rank=st.integers(1, 3),
    kind=st.sampled_from(["normal", "positive", "complex"]),
    seed=st.integers(0, 99),
)
def test_exact_models_are_recovered_to_rounding_level(shape, rank, kind, seed):
    tensor, factors = planted(shape, rank, seed=seed, kind=kind)
    model = mrcpd(tensor, rank)
    assert isinstance(model, CPTensor)
    assert error(tensor, model) < 1e-13
    assert congruence(factors, model.factors) > 1 - 1e-9


def test_backends_agree(backend):
    tensor, factors = planted(noise=0.1)
    model = mrcpd(tl.tensor(tensor), RANK, random_state=1)
    assert congruence(factors, model.factors) > 0.99
    found = dense(model)
    tl.set_backend("numpy")
    assert_allclose(found, dense(mrcpd(tensor, RANK, random_state=1)), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_rank_above_every_mode_size_is_recovered(seed):
    tensor, factors = planted((9,) * 5, 20, noise=0.1, seed=seed)
    assert congruence(factors, mrcpd(tensor, 20).factors) > 0.99


@pytest.mark.parametrize("shape", [(3000, 6, 5, 4), (6, 3000, 5), (3,) * 10, (40, 50, 60)])
def test_long_modes_and_high_orders_are_recovered(shape):
    tensor, factors = planted(shape, 4, noise=0.05)
    assert congruence(factors, mrcpd(tensor, 4).factors) > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_collinear_factors_are_recovered(seed):
    factors = [0.3 * f + f[:, :1] for f in draw_factors((15,) * 4, 4, seed)]
    tensor = add_noise(compose(factors), 1e-3, seed)
    assert congruence(factors, mrcpd(tensor, 4).factors) > 0.999


@pytest.mark.parametrize("seed", range(3))
def test_weak_components_are_recovered_beside_strong_ones(seed):
    factors = [f / np.linalg.norm(f, axis=0) for f in draw_factors((8,) * 5, 6, seed)]
    tensor = add_noise(compose(factors, np.geomspace(1, 100, 6)), 1e-2, seed)
    assert congruence(factors, mrcpd(tensor, 6).factors) > 0.95


@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
@pytest.mark.parametrize(
    ("load", "rank"), [(datasets.load_kinetic, 4), (datasets.load_covid19_serology, 3)]
)
def test_real_data_are_fitted_at_least_as_well_as_by_parafac(load, rank):
    tensor = load().tensor
    assert error(tensor, mrcpd(tensor, rank)) <= 1.001 * error(tensor, parafac(tensor, rank))


def test_a_small_tensor_is_followed_through_a_noisy_swamp():
    factors = [0.4 * f + f[:, :1] for f in draw_factors((27, 37, 33), 8)]
    tensor = add_noise(compose(factors), 1.0)
    model = mrcpd(tensor, 8, stabilize=False)
    assert error(tensor, model) < (1 + 1e-5) * error(tensor, parafac(tensor, 8, 200, model, tol=0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "true", "rank"), [((5, 6, 5, 6, 5, 6, 5), 11, 13), ((8,) * 4, 24, 28)]
)
def test_a_surplus_rank_beyond_newton_steps_still_finds_every_component(shape, true, rank, seed):
    tensor, factors = planted(shape, true, noise=0.1, seed=seed)
    assert error(compose(factors), mrcpd(tensor, rank)) < 0.07


def test_components_that_coincide_leave_the_newton_step_regular():
    for seed in range(10):
        tensor = planted((4, 3, 2, 7), 2, seed=seed)[0]
        assert np.isfinite(dense(mrcpd(tensor, 4, constraint={0: "nonnegative"}))).all()


def test_an_easy_problem_takes_one_start_and_few_passes():
    report = MRCPD(4).fit(planted((20,) * 4, 4, noise=0.1)[0]).report_
    assert [stage.name for stage in report.stages].count("solve") == 1
    assert report.passes <= 6


def test_components_come_strongest_first_and_positive_ones_look_positive():
    model = mrcpd(planted(kind="positive")[0], RANK, normalize_factors=True)
    assert np.all(np.diff(model.weights) < 0)
    assert min(factor.min() for factor in model.factors) > 0


def test_the_search_mends_a_grouping_that_is_not_unique():
    tensor, factors = planted((20,) * 5, 48, noise=0.1, seed=2)
    model = mrcpd(tensor, 48, groups=((0,), (1,), (2, 3, 4)))
    assert congruence(factors, model.factors) > 0.999


def test_a_lost_component_of_the_mode_reduction_is_found_by_the_search(monkeypatch):
    original, found = Starts.by_mode_reduction, []

    def losing_one_at_first(starts):
        found.append(original(starts))
        return [f * (np.arange(5) > 0)[:, None] for f in found[0]] if len(found) == 1 else found[-1]

    monkeypatch.setattr(Starts, "by_mode_reduction", losing_one_at_first)
    tensor, factors = planted((12, 11, 10, 9), 5, noise=0.05)
    assert congruence(factors, mrcpd(tensor, 5).factors) > 0.999


@pytest.mark.parametrize("seed", [6, 11, 20])
def test_the_search_finds_the_components_that_a_poor_grouping_loses(seed):
    """Under a ridge, the search misses some of them."""
    rng = np.random.default_rng(seed)
    tensor = compose(factors := [rng.standard_normal((20, 48)) for _ in range(5)])
    tensor += 0.1 * np.sqrt(np.mean(tensor**2)) * rng.standard_normal(tensor.shape)
    model = mrcpd(tensor, 48, groups=((0,), (1,), (2, 3, 4)))
    assert congruence(factors, model.factors) > 0.999


@pytest.mark.parametrize("shape", [(120, 90), (90, 1, 120), (30, 2000)])
def test_a_matrix_with_a_flat_spectrum_gets_its_singular_vectors(shape, either_code):
    matrix = np.random.default_rng(0).standard_normal((shape[0], shape[-1]))
    matrix *= np.arange(1, shape[0] + 1)[:, None] ** -0.3
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    first, *_, last = mrcpd(matrix.reshape(shape), 6).factors
    assert congruence([left[:, :6], right[:6].T], [first, last]) > 0.99
