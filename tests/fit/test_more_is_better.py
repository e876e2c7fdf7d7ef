"""A higher rank, a longer mode or a larger budget never brings a sudden loss."""

import itertools
import tracemalloc

import numpy as np
import pytest
from helpers import add_noise, compose, congruence, draw_factors, error, hide, planted
from numpy.testing import assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd


def smooth_table(shape):
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    distance = np.sqrt(0.1 + sum((1 + mode / 3) * x**2 for mode, x in enumerate(axes)))
    return np.cos(3 * distance) / (1 + axes[0] * axes[-1])


@pytest.mark.parametrize("shape", [(10, 9, 8, 7, 6), (5, 6, 5, 4, 5, 4)])
def test_a_higher_rank_does_not_fit_a_smooth_table_worse(shape, compiled):
    table = smooth_table(shape)
    errors = [error(table, mrcpd(table, rank)) for rank in (10, 16, 24, 26, 40, 66)]
    assert all(higher <= 1.1 * lower for lower, higher in itertools.combinations(errors, 2))


@pytest.mark.parametrize("options", [{}, {"constraint": "nonnegative"}, {"mask": "scattered"}])
def test_a_model_of_a_lower_rank_is_grown(options, either_code):
    tensor, factors = planted((12, 11, 10), 4, noise=0.001, kind="positive")
    options = {"mask": hide(tensor.shape, 0.2)} if "mask" in options else options
    model, errors = mrcpd(tensor, 1, **options), []
    for rank in (2, 4):
        before = [factor.copy() for factor in model.factors]
        start, model = model, mrcpd(tensor, rank, 1000, init=model, **options)
        assert_array_equal(np.vstack(start.factors), np.vstack(before))
        errors.append(error(tensor, model))
    assert errors[1] < 0.0012 < errors[0]
    assert congruence(factors, model.factors) > 0.99


def test_a_model_is_not_grown_along_a_fixed_mode():
    tensor, factors = planted((12, 11, 10), 2)
    with pytest.raises(ValueError, match="init"):
        mrcpd(tensor, 3, init=(None, factors), fixed_modes=[1])


@pytest.mark.parametrize("seed", range(2))
def test_a_larger_budget_finds_faint_components_of_a_large_tensor(seed, compiled):
    factors = draw_factors((104, 102, 98), 5, seed, "positive")
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    tensor = add_noise(compose(factors, np.array([1, 1, 1, 0.03, 0.03])), 0.1, seed)
    from_the_truth = error(tensor, mrcpd(tensor, 5, 2000, init=(None, factors)))
    assert error(tensor, mrcpd(tensor, 5, 2000)) < 1.00002 * from_the_truth


def test_a_larger_budget_completes_a_large_tensor_from_few_entries(compiled):
    tensor, factors = planted((101, 103, 99), 3, noise=0.02)
    model = mrcpd(tensor, 3, 2000, mask=hide(tensor.shape, 0.99))
    assert congruence(factors, model.factors) > 0.99


def test_memory_under_a_mask_grows_in_step_with_a_long_mode(compiled):
    def peak_share(length):
        tensor = planted((length, 5, 5), 3, noise=0.3, kind="positive")[0]
        estimator = MRCPD(4, 30, mask=hide(tensor.shape, 0.3))
        tracemalloc.start()
        estimator.fit(tensor)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / tensor.nbytes

    assert peak_share(2**14 + 1000) < 1.3 * peak_share(2**14 - 1000)
