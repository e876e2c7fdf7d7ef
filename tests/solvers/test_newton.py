"""The quadratic model and its inverses, against finite differences and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import compose, draw_factors, hide, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators.streamed import streamed_for
from tensorly_mrcpd._solvers.hessian import Hessian, exact_quadratic
from tensorly_mrcpd._solvers.newton import conjugate_gradients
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
def test_gradient_and_curvature_are_the_objectives(shape, kind, mask):
    mask = MASKS[mask](shape)
    tensor, data, model, step = setting(shape, kind, mask)

    def half_objective(t):
        return np.sum((1 if mask is None else mask) * abs(tensor - moved(model, step, t)) ** 2) / 2

    quadratic, joined, h = exact_quadratic(data, model), np.hstack(step), 1e-4
    below, here, above = map(half_objective, (-h, 0, h))
    image = Hessian(quadratic, Rules.free(len(shape)), 0).times(joined)
    assert np.vdot(quadratic.negative_gradient, joined).real == pytest.approx(
        (below - above) / (2 * h), rel=1e-5
    )
    assert np.vdot(joined, image).real == pytest.approx((below - 2 * here + above) / h**2, rel=1e-5)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_the_factorised_preconditioner_inverts_gauss_newton(mask, kind):
    shape = (4, 6, 3, 5)
    _, data, model, step = setting(shape, kind, MASKS[mask](shape))
    quadratic = replace(exact_quadratic(data, model), residuals={})
    hessian = Hessian(quadratic, Rules.free(4), data.eps)
    step, own = np.hstack(step), quadratic.gauss_newton.block_operator(hessian.diagonal)
    target = hessian.times(step) + 1e-3 * own(step)
    assert_allclose(hessian.preconditioner(1e-3)(target), step, atol=1e-8)


@pytest.mark.parametrize("radius", [np.inf, 1e-3])
def test_conjugate_gradients_solve_for_a_step_within_the_trust_region(radius):
    _, data, model, step = setting((4, 6, 3, 5), "normal", None)
    hessian = Hessian(replace(exact_quadratic(data, model), residuals={}), Rules.free(4), data.eps)
    wanted = hessian.allowed(np.hstack(step))
    target, inverse = hessian.times(wanted), hessian.preconditioner(None)
    found = conjugate_gradients(hessian, target, inverse, 1e-10, 500, radius)
    assert found.is_whole == (radius == np.inf)
    assert found.size == pytest.approx(min(radius, hessian.size(wanted)))
    assert found.gain == pytest.approx(
        np.vdot(found.change, 2 * target - hessian.times(found.change))
    )


def moved(model, step, t=1.0):
    return compose([(f + t * v).T for f, v in zip(model, step, strict=True)])
