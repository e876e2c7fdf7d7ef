"""Weights say how much an entry counts. Unlike gaps, they hide nothing."""

import numpy as np
import pytest
from helpers import RANK, add_noise, compose, congruence, draw_factors, planted, words
from tensorly import datasets

from tensorly_mrcpd import MRCPD

SHAPE = (24, 18, 10)


def weighted_error(tensor, model, weights):
    residual = tensor - compose(model.factors, model.weights)
    return np.sqrt(np.sum(weights * residual**2) / np.sum(weights * tensor**2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decades", [2, 5])
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_inverse_variances_fit_relative_noise_with_no_penalty(
    constraint, decades, seed, either_code
):
    factors = draw_factors(SHAPE, seed=seed, kind="positive")
    factors[1] *= np.logspace(0, -decades, SHAPE[1])[:, None]
    clean = compose(factors)
    tensor = clean * np.random.default_rng(seed).normal(1, 0.01, SHAPE)
    weights = (clean.min() / clean) ** 2
    fit = MRCPD(RANK, mask=weights, constraint=constraint).fit(tensor)
    assert fit.report_.penalty == 0
    assert weighted_error(tensor, fit.decomposition_, weights) < 0.0101


def slice_weights(shape, modes):
    rng = np.random.default_rng(0)
    scales = [rng.uniform(0.01, 1, (n, 1)) ** (m in modes) for m, n in enumerate(shape)]
    return compose(scales), scales


@pytest.mark.parametrize("modes", [[0], [2], [0, 1]])
def test_weights_of_whole_slices_give_the_fit_of_the_scaled_tensor(modes, either_code):
    tensor, (weights, scales) = planted(SHAPE, noise=0.2)[0], slice_weights(SHAPE, modes)
    weighted, plain = MRCPD(RANK, mask=weights).fit(tensor), MRCPD(RANK).fit(tensor * weights**0.5)
    expected = [f / one**0.5 for f, one in zip(plain.decomposition_.factors, scales, strict=True)]
    assert congruence(expected, weighted.decomposition_.factors) > 0.9999
    assert weighted.report_.error == pytest.approx(plain.report_.error, rel=1e-4)
    assert weighted.report_.converged
    assert "impute" not in [stage.name for stage in weighted.report_.stages]


def test_another_minimum_is_reported_under_weights_too(either_code):
    """Four components of one weighted size, of which any three fit equally well."""
    weights = slice_weights(SHAPE, [0])[0]
    tensor = add_noise(compose([np.linalg.qr(f)[0] for f in draw_factors(SHAPE, 4)]), 0.02)
    report = MRCPD(3, mask=weights).fit(tensor / weights**0.5).report_
    assert "Another start ended at a different model" in words(report)


def test_a_penalty_under_weights_of_slices_is_that_of_the_weighted_problem():
    tensor = datasets.load_covid19_serology().tensor
    weights = slice_weights(tensor.shape, [0])[0]
    fit = MRCPD(3, mask=weights).fit(tensor)
    options = {"init": fit.decomposition_, "l2_reg": fit.report_.penalty, "tol": 1e-13}
    later = MRCPD(3, 1000, mask=weights, **options).fit_transform(tensor)
    assert fit.report_.converged
    assert fit.report_.penalty > 0
    assert congruence(later.factors, fit.decomposition_.factors) > 0.999
