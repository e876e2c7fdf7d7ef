"""A corrected core has the tensor's gradients at its model, however poor the sketch."""

import numpy as np
import pytest
from helpers import RANK, compose, draw_factors, hide, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._base.models import batch_of
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators.compression import compress, corrected_sketch, widened
from tensorly_mrcpd._data.operators.core import Core, projected_on
from tensorly_mrcpd._data.operators.streamed import streamed_for
from tensorly_mrcpd._data.operators.unfolding import Dense
from tensorly_mrcpd._solvers.als import Sweeper
from tensorly_mrcpd._solvers.updates import Rules

SHAPE = (30, 25, 4, 20)
MASKS = {
    "complete": None,
    "scattered": hide(SHAPE, 0.3),
    "weighted": hide(SHAPE, 0.3) * np.linspace(0.2, 1, 20),
    "fibres": hide((30, 25, 4, 1), 0.3),
    "constant on one side": hide((1, 1, 4, 20), 0.3),
}


def gradients(residual, model):
    """By the definition, with vectors as rows."""
    operands = [item for mode, rows in enumerate(model) for item in (rows.conj(), [4, mode])]
    return [
        np.einsum(residual, range(4), *operands[: 2 * mode], *operands[2 * mode + 2 :], [4, mode])
        for mode in range(4)
    ]


def core_and_gradients(tensor, mask, model, imputes=False):
    data = streamed_for(as_source(tensor, mask), RANK)
    compressed = compress(data.completed(), RANK, np.random.default_rng(0))
    bases = {mode: widened(model[mode], compressed, mode, 3 * RANK) for mode in (0, 3)}
    sweeper = Sweeper(data, RANK, Rules((None,) * 4, imputes=imputes))
    values = corrected_sketch(compressed, bases, *sweeper.known_residuals(batch_of(model)))
    core = Core(values, bases, data.context)
    residual = tensor / data.unit**4 - compose([rows.T for rows in model])
    return core, gradients(residual if mask is None else residual * mask, model)


def assert_same_gradients(core, model, expected):
    small = core.lowered(model)
    values = core.values.refolded(((0, 1), (2, 3))).to_matrix().reshape(core.shape)
    found = gradients(values - compose([rows.T for rows in small]), small)
    assert_allclose(np.hstack(found), np.hstack(core.lowered(expected)), atol=1e-9)


@pytest.mark.parametrize("imputes", [False, True])
@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_its_gradients_are_those_of_the_observed_entries(mask, kind, imputes):
    tensor = planted(SHAPE, noise=1.0, kind=kind)[0]
    model = [factor.T / 6 for factor in draw_factors(SHAPE, seed=1, kind=kind)]
    core, expected = core_and_gradients(tensor, mask, model, imputes)
    assert core.shape == (3 * RANK, 25, 4, 3 * RANK)
    assert_allclose(np.hstack(core.lifted(core.lowered(model))), np.hstack(model), atol=1e-12)
    assert_same_gradients(core, model, expected)


@pytest.mark.parametrize("gain", [0.0, 1.0], ids=["vanished", "repeated"])
def test_a_needless_component_does_no_harm(gain):
    model = [factor.T / 6 for factor in draw_factors(SHAPE, seed=1)]
    for rows in model:
        rows[0] = gain * rows[1]
    core, expected = core_and_gradients(planted(SHAPE, noise=1.0)[0], None, model)
    assert core.energy < 1
    assert_same_gradients(core, model, expected)


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("mask", [None, MASKS["constant on one side"]])
def test_with_whole_modes_it_acts_as_the_tensor_that_it_stands_for(mask, kind):
    data = streamed_for(as_source(planted(SHAPE, noise=1.0, kind=kind)[0], mask), RANK)
    model = [factor.T / 6 for factor in draw_factors(SHAPE, seed=1, kind=kind)]
    bases = {m: np.linalg.qr(draw_factors(SHAPE, 7, 2, kind)[m])[0].T for m in (0, 1)}
    values = projected_on(bases, data, data.to_matrix(), 1.0)
    core = Core(values, bases, data.context, whole=(0, 1), mask=data.reduced_mask)
    small = values.to_matrix().reshape(values.shape)
    expanded = np.einsum("abkl,ai,bj->ijkl", small, bases[0], bases[1])
    weights, dense = 1 if mask is None else mask, Dense.of(expanded, data.sides)
    misfit = weights * abs(expanded - compose([rows.T for rows in model])) ** 2
    assert core.shape == SHAPE
    assert core.error_of(model) ** 2 == pytest.approx(misfit.sum())
    rows = np.random.default_rng(0).random((2, core.size(0)))
    assert_allclose(core.contract(0, rows), dense.contract(0, rows), atol=1e-12)
    for found, expected in zip(core.pair_products(model), dense.pair_products(model), strict=True):
        assert_allclose(found, expected, atol=1e-12)
