"""The array code is the oracle: the compiled descent must make the same sweeps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from helpers import compose, draw_factors, hide, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import _compiled
from tensorly_mrcpd._base.models import batch_of, degeneracy
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators.core import Core, projected_on
from tensorly_mrcpd._data.operators.streamed import streamed_for
from tensorly_mrcpd._data.operators.unfolding import LowRank
from tensorly_mrcpd._solvers.als import Sweeper
from tensorly_mrcpd._solvers.constraints import NONNEGATIVE
from tensorly_mrcpd._solvers.descent import Descent, ReweightedDescent
from tensorly_mrcpd._solvers.kernel import Stop
from tensorly_mrcpd._solvers.updates import Rules

MASKS = ["none", "few gaps", "half", "few seen", "weights", "few weights", "constant", "empty rows"]
LAYOUTS = ["C", "F", "permuted", "reversed", "sliced"]
MANY = settings(max_examples=120)


@pytest.fixture(params=["AVX-512", "AVX2", "portable"], autouse=True)
def instruction_set(request, compiled, monkeypatch):
    if request.param not in compiled.instruction_sets():
        pytest.skip(f"This processor lacks {request.param}.")
    monkeypatch.setattr(_compiled, "_quickest", lambda: request.param)


class Case(NamedTuple):
    tensor: np.ndarray
    mask: np.ndarray | None
    rules: Rules
    starts: list

    def data(self):
        return streamed_for(as_source(self.tensor, self.mask), self.starts[0].shape[1])

    def descent(self):
        return Descent(Sweeper(self.data(), self.starts[0].shape[1], self.rules), self.starts)


def laid_out(tensor, layout, rng):
    if layout == "permuted":
        order = rng.permutation(tensor.ndim)
        return tensor.transpose(order).copy().transpose(np.argsort(order))
    if layout == "reversed":
        return tensor[::-1].copy()[::-1]
    if layout == "sliced":
        return np.repeat(tensor, 2, axis=-1)[..., ::2]
    return tensor.copy(layout)


def mask_of(kind, shape, rng):
    if kind == "none":
        return None
    sizes = np.where(rng.random(len(shape)) < 0.5, shape, 1) if kind == "constant" else shape
    share = {"half": 0.5, "few seen": 0.85}.get(kind, 0.15)
    mask = np.broadcast_to(rng.random(sizes) >= share, shape).astype(float)
    if "weights" in kind:
        is_weighted = rng.random(shape) < (1 if kind == "weights" else 0.1)
        mask *= np.where(is_weighted, rng.uniform(0.1, 1, shape), 1)
    if kind == "empty rows":
        for mode in np.flatnonzero(np.array(shape) > 1):
            np.moveaxis(mask, mode, 0)[-1] = 0
    if not mask.any():
        mask.flat[0] = 1
    return mask


@st.composite
def cases(draw):
    """A ridge keeps each row's problem well posed, so that rounding cannot part the two."""
    order = draw(st.integers(2, 6))
    shape = tuple(draw(st.integers(1, (0, 0, 70, 19, 9, 6, 4)[order])) for _ in range(order))
    rank = draw(st.sampled_from([1, 2, 3, 5, 7, 8, 9, 13, 17, 26]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    tensor = laid_out(rng.random(shape) + 0.1, draw(st.sampled_from(LAYOUTS)), rng)
    rules = Rules(
        tuple(draw(st.sampled_from([None, NONNEGATIVE])) for _ in shape),
        draw(st.frozensets(st.integers(0, order - 1), max_size=order - 1)),
        ridge=draw(st.sampled_from([1e-3, 1e-2])),
        relaxation=draw(st.sampled_from([1.0, 1.3])),
    )
    starts = [rng.uniform(0.2, 1, (2, rank, size)) / np.sqrt(size) for size in shape]
    return Case(tensor, mask_of(draw(st.sampled_from(MASKS)), shape, rng), rules, starts)


def on_both(make, stop, balance=True):
    ends = []
    for switch in "10":
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MRCPD_COMPILED", switch)
            descent = make()
            assert descent.is_compiled == (switch == "1")
            descent.balances = balance
            ends.append((descent, descent.run(stop)))
    return ends


def assert_same(ends, tolerance=1e-7):
    (ours, run), (oracle, its_run) = ((descent.state, run) for descent, run in ends)
    assert_array_equal(ours.conditions, oracle.conditions)
    assert_array_equal(run, its_run)
    assert_allclose(ours.objectives, oracle.objectives, rtol=tolerance, atol=tolerance / 100)
    assert_allclose(ours.squared_errors, oracle.squared_errors, atol=tolerance)
    for found, expected in zip(ours.factors, oracle.factors, strict=True):
        assert_allclose(found, expected, atol=10 * tolerance)


@MANY
@given(cases(), st.booleans())
def test_it_makes_the_array_codes_sweeps(case, balance):
    assert_same(on_both(case.descent, Stop(4), balance))


@given(cases())
def test_single_precision_is_read_exactly_and_summed_in_double(case):
    single = case._replace(tensor=case.tensor.astype(np.float32))
    (ours, _), (oracle, _) = on_both(single.descent, Stop(1))
    assert_allclose(ours.state.squared_errors, oracle.state.squared_errors, atol=1e-3)
    mask = None if case.mask is None else case.mask.astype(np.float32)
    weights, tensor = 1 if mask is None else mask, single.tensor.astype(float)
    model = compose([single.data().unit * factor.T for factor in ours.model()])
    expected = np.sum(weights * (tensor - model) ** 2) / np.sum(weights * tensor**2)
    assert ours.state.squared_errors[0] == pytest.approx(expected, rel=1e-6, abs=1e-12)


@given(cases())
def test_it_counts_samples_as_the_array_code_does(case):
    rng = np.random.default_rng(case.tensor.size)
    mode = int(rng.integers(case.tensor.ndim))
    counts = rng.integers(0, 4, (2, case.tensor.shape[mode]))

    def descent():
        return ReweightedDescent(case.data(), case.starts, case.rules, mode, counts)

    assert_same(on_both(descent, Stop(3)))


@given(cases(), st.integers(1, 9))
def test_it_reads_a_tensor_in_factored_form(case, width):
    whole, rng = case._replace(mask=None).data(), np.random.default_rng(width)
    parts = [rng.random((width, whole.size(side))) / whole.size(side) ** 0.5 for side in (0, 1)]
    sweeper = Sweeper(LowRank(parts, whole.shape, whole.sides), len(case.starts[0][0]), case.rules)
    assert_same(on_both(lambda: Descent(sweeper, case.starts), Stop(3)), 1e-6)


@given(cases(), st.integers(1, 9))
def test_it_takes_whole_modes_through_their_bases(case, width):
    data, rng = case.data(), np.random.default_rng(width)
    if data.masked and not data.reduced_mask:
        data = case._replace(mask=None).data()
    modes = data.constant_modes if data.masked else range(len(data.shape))
    bases = {mode: np.linalg.qr(rng.random((data.shape[mode], width)))[0].T for mode in modes}
    values = projected_on(bases, data, data.to_matrix(), 1.0)
    core = Core(values, bases, data.context, whole=bases, mask=data.reduced_mask)
    core.lost = 1.0
    sweeper = Sweeper(core, len(case.starts[0][0]), case.rules)
    assert_same(on_both(lambda: Descent(sweeper, case.starts), Stop(3)), 1e-6)


def noisy_case(mask=None, noise=0.1):
    tensor = planted((9, 8, 7), 3, noise, kind="positive")[0]
    starts = [[0.2 * f.T for f in draw_factors((9, 8, 7), 3, seed)] for seed in range(1, 7)]
    return Case(tensor, mask, Rules.free(3), batch_of(*starts))


@pytest.mark.parametrize(
    "stop",
    [
        Stop(300, 3, 1e-3, 4),
        Stop(300, 3, 1e-3, 4, target=0.01),
        Stop(300, distance=3),
        Stop(300, squared_error=0.02),
    ],
)
def test_each_model_restarts_its_momentum_and_stops_when_the_array_code_does(stop):
    case = noisy_case(hide((9, 8, 7), 0.2))
    ends = on_both(case._replace(rules=replace(case.rules, ridge=1e-4)).descent, stop)
    assert_same(ends, 1e-6)
    run = ends[0][1]
    assert run.has_stopped.all()
    assert len(set(run.n_sweeps)) > 1


@pytest.mark.parametrize("limit", [0.5, 1, 3])
def test_it_stops_a_diverging_model_where_the_array_code_does(limit):
    pairs = np.random.default_rng(0).standard_normal((3, 8, 2))
    tensor = compose([pair[:, 1 * (np.arange(3) == mode)] for mode, pair in enumerate(pairs)])
    starts = batch_of([0.2 * f.T for f in draw_factors(tensor.shape, 2, 1)])
    ends = on_both(Case(tensor, None, Rules.free(3), starts).descent, Stop(999, degeneracy=limit))
    assert_same(ends, 1e-5)
    assert ends[0][1].has_stopped.all()
    assert degeneracy(ends[0][0].model()) > limit


def test_it_rebalances_a_lopsided_model_as_the_array_code_does():
    first, second, third = (abs(factor) for factor in noisy_case().starts)
    starts = [first, 1e-6 * second, third]
    case = noisy_case()._replace(rules=Rules((NONNEGATIVE,) * 3), starts=starts)
    ends = on_both(case.descent, Stop(3))
    assert_same(ends)
    assert max(factor.max() for factor in ends[0][0].state.factors) < 10


@pytest.mark.parametrize("constraint", [None, NONNEGATIVE])
def test_without_a_ridge_a_row_with_nothing_observed_stays_as_it_is(constraint):
    mask = hide((9, 8, 7), 0.05)
    mask[2], mask[:, 3], mask[..., 4] = False, False, False
    case = noisy_case(mask)
    case = case._replace(rules=Rules((constraint,) * 3), starts=[abs(f) for f in case.starts])
    ends = on_both(case.descent, Stop(5))
    assert_same(ends, 1e-6)
    for mode, row in enumerate((2, 3, 4)):
        assert_array_equal(ends[0][0].state.factors[mode][..., row], case.starts[mode][..., row])


@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("length", [0, 1e-20, 1e-40, 1e-80])
def test_a_dying_component_spoils_no_sweep(order, length):
    """Under a bound it dies sooner than in the other modes, so its lengths part widely."""
    rng, shape = np.random.default_rng(0), (3,) * order
    starts = [rng.uniform(0.2, 0.6, (1, 3, size)) * [[1], [1], [length]] for size in shape]
    rules = Rules((NONNEGATIVE, *[None] * (order - 1)), ridge=1e-5, relaxation=1.3)
    ends = on_both(Case(rng.random(shape), hide(shape, 0.5), rules, starts).descent, Stop(3))
    assert np.isfinite(ends[0][0].state.objectives).all()
    assert_same(ends)


def test_the_array_code_takes_over_for_the_last_digits_of_an_exact_fit():
    case = noisy_case(noise=0)
    descent = case._replace(starts=[factor[:1] for factor in case.starts]).descent()
    assert descent.is_compiled
    for _ in range(2):
        descent.run(Stop(1000))
    assert not descent.is_compiled
    assert descent.data.error_of(descent.model()) < 1e-13


def test_calls_go_on_where_the_last_ended_and_change_nothing_that_they_were_given():
    case = noisy_case()
    kept = [factor.copy() for factor in case.starts]
    at_once, in_parts = case.descent(), case.descent()
    at_once.run(Stop(40))
    for n_sweeps in (1, 12, 27):
        in_parts.run(Stop(n_sweeps))
    for found, expected in zip(
        in_parts.state.factors + case.starts, at_once.state.factors + kept, strict=True
    ):
        assert_array_equal(found, expected)
