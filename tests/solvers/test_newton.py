"""The quadratic model and its inverses, against finite differences and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import compose, draw_factors, hide, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators.streamed import streamed_for
from tensorly_mrcpd._data.operators.unfolding import Dense
from tensorly_mrcpd._solvers.curvature import exact_quadratic, imputed_quadratic
from tensorly_mrcpd._solvers.gauss_newton import Uniform
from tensorly_mrcpd._solvers.hessian import Hessian
from tensorly_mrcpd._solvers.updates import Rules

SHAPES = [(5, 4), (4, 6, 3), (3, 4, 5, 2), (2, 3, 2, 3, 2)]
MASKS = {
    "complete": lambda shape: None,
    "masked": lambda shape: hide(shape, 0.2),
    "weighted": lambda shape: np.random.default_rng(1).random(shape),
}


def setting(shape, kind, mask):
    tensor = planted(shape, 4, kind=kind)[0]
    data = streamed_for(as_source(tensor, mask), 2)
    model, step = ([f.T for f in draw_factors(shape, 2, seed, kind)] for seed in (1, 2))
    return tensor / data.unit ** len(shape), data, model, step


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("shape", SHAPES)
def test_slope_and_curvature_are_the_objectives(shape, kind, mask):
    mask = MASKS[mask](shape)
    tensor, data, model, step = setting(shape, kind, mask)

    def half_objective(t):
        return np.sum((1 if mask is None else mask) * abs(tensor - moved(model, step, t)) ** 2) / 2

    quadratic, joined, h = exact_quadratic(data, model), np.hstack(step), 1e-4
    below, here, above = map(half_objective, (-h, 0, h))
    image, _ = Hessian(replace(quadratic, residuals={}), Rules.free(len(shape)), 0).images(joined)
    image -= quadratic.residual_times(joined)
    assert np.vdot(quadratic.slope, joined).real == pytest.approx(
        (below - above) / (2 * h), rel=1e-5
    )
    assert np.vdot(joined, image).real == pytest.approx((below - 2 * here + above) / h**2, rel=1e-5)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("pins", [False, True])
def test_the_factorised_preconditioner_inverts_gauss_newton(mask, kind, pins):
    shape = (4, 6, 3, 5)
    _, data, model, step = setting(shape, kind, MASKS[mask](shape))
    quadratic = replace(exact_quadratic(data, model), residuals={})
    hessian = Hessian(quadratic, Rules.free(4), data.eps)
    hessian.moves = hide(hessian.moves.shape, 0.2 * pins)
    step = np.hstack(step) * hessian.moves
    image, own = hessian.images(step)
    target = (image + 1e-3 * own) * hessian.moves
    assert_allclose(hessian.factorised_preconditioner(1e-3)(target), step, atol=1e-8)


def test_under_a_mask_it_inverts_the_whole_hessian():
    shape = (4, 6, 3, 5)
    _, data, model, step = setting(shape, "normal", hide(shape, 0.2))
    quadratic, step = exact_quadratic(data, model), np.hstack(step)
    hessian = Hessian(replace(quadratic, residuals={}), Rules.free(4), data.eps)
    image, own = hessian.images(step)
    # So far from a minimum, it takes much damping to make the matrix positive definite.
    inverse = Hessian(quadratic, Rules.free(4), data.eps).factorised_preconditioner(100)
    assert_allclose(inverse(image - quadratic.residual_times(step) + 100 * own), step, atol=1e-8)


def test_spreading_the_gaps_evenly_keeps_the_slope_and_the_residual():
    _, data, model, _ = setting((4, 6, 3), "complex", MASKS["weighted"]((4, 6, 3)))
    exact, imputed = exact_quadratic(data, model), imputed_quadratic(data, model)
    assert_allclose(imputed.slope, exact.slope, atol=1e-10)
    assert_allclose(imputed.residuals[0, 2], exact.residuals[0, 2], atol=1e-10)


def moved(model, step, t=1.0):
    return compose([(f + t * v).T for f, v in zip(model, step, strict=True)])


def first_order(model, step):
    return (moved(model, step, 1e-6) - moved(model, step, -1e-6)) / 2e-6


def unfolded(tensor):
    return Dense.of(tensor, ((0,), tuple(range(1, tensor.ndim))))


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_excess_is_the_slope_towards_a_steps_higher_orders(shape, kind):
    *_, model, step = setting(shape, kind, None)
    target = unfolded(moved(model, step) - first_order(model, step))
    expected = exact_quadratic(target, model).slope
    assert_allclose(Uniform(model).excess(np.hstack(step)), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("shape", SHAPES)
def test_pair_changes_are_the_pair_products_of_a_steps_first_order(shape, kind):
    *_, model, step = setting(shape, kind, None)
    expected = unfolded(first_order(model, step)).pair_products([f.conj() for f in model])
    found = Uniform(model).pair_changes(np.hstack(step))
    for (_, change), product in zip(found, expected, strict=True):
        assert_allclose(change, product, rtol=1e-6, atol=1e-6)
