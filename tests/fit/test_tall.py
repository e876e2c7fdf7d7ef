"""One very long mode: the start comes from the Gram matrix of its slices."""

import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, congruence, dense, error, hide, planted

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._base import placement
from tensorly_mrcpd._fit import fit as fitting
from tensorly_mrcpd._solvers import normal_equations

TALL = (600, 4, 5)
MASK = hide(TALL, 0.2)


@pytest.fixture
def routes(as_large, monkeypatch):
    """Lets small tensors count as tall, and lists those that were."""
    taken, original = [], fitting.tall_start

    def tall_start(problem, *others):
        start = original(problem, *others)
        taken.extend([problem.data.shape] if start else [])
        return start

    monkeypatch.setattr(fitting, "tall_start", tall_start)
    return taken


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0)])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("normal", {}),
        ("complex", {}),
        ("normal", {"l2_reg": 3.0}),
        ("normal", {"mask": MASK}),
        ("complex", {"mask": MASK * np.linspace(0.5, 1, 5)}),
    ],
)
def test_it_ends_where_the_usual_route_does(request, order, kind, options):
    tensor = planted(TALL, noise=0.05, kind=kind)[0].transpose(order).copy()
    options = {key: x.transpose(order) if key == "mask" else x for key, x in options.items()}
    expected = MRCPD(RANK, **options).fit(tensor)
    routes = request.getfixturevalue("routes")
    fit = MRCPD(RANK, **options).fit(tensor)
    assert routes == [fit.report_.plan.shape] == [tensor.shape]
    assert fit.report_.converged
    assert fit.report_.error == pytest.approx(expected.report_.error, rel=2e-4)
    assert congruence(expected.decomposition_.factors, fit.decomposition_.factors) > 0.999


def test_an_exact_model_is_found_to_rounding(eager_backend, on_device, routes):
    tensor = planted(TALL)[0]
    assert error(tensor, mrcpd(tl.tensor(tensor), RANK)) < 1e-12
    assert routes


def test_a_component_in_a_single_slice_is_found(routes, tmp_path):
    tensor, factors = planted(TALL)
    factors[0][1:, 0] = 0
    np.save(tmp_path / "x.npy", tl.cp_to_tensor((None, factors)))
    fit = MRCPD(RANK).fit(np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert congruence(factors, fit.decomposition_.factors) > 0.999999
    assert routes == [tensor.shape]


@pytest.mark.parametrize(
    "options", [{"constraint": "nonnegative"}, {"mask": np.arange(20).reshape(4, 5) > 0}]
)
def test_what_the_gram_matrix_cannot_show_takes_the_usual_route(routes, options):
    tensor = planted(TALL, kind="positive")[0]
    assert error(tensor, mrcpd(tensor, RANK, **options)) < 1e-6
    assert not routes


def test_the_extra_memory_is_less_than_the_tensors():
    tensor, factors = planted((600_000, 4, 4), noise=0.1)
    tracemalloc.start()
    model = mrcpd(tensor, RANK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor.nbytes
    assert congruence(factors[1:], model.factors[1:]) > 0.99999


@pytest.mark.parametrize(
    ("kind", "constraint"),
    [("complex", None), ("positive", "nonnegative"), ("normal", {0: "orthogonal"})],
)
def test_masked_rows_come_out_the_same_in_parts(monkeypatch, kind, constraint):
    tensor = planted(TALL, noise=0.05, kind=kind)[0]
    start = (None, planted(TALL, seed=1, kind=kind)[1])
    estimator = MRCPD(RANK, 3, start, tol=0, mask=MASK, constraint=constraint)
    whole, errors = dense(estimator.fit_transform(tensor)), estimator.errors_
    for module in (placement, normal_equations):
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 130)
    assert error(whole, estimator.fit_transform(tensor)) < 1e-9
    assert estimator.errors_ == pytest.approx(errors)


def test_an_undetermined_row_is_named_in_whichever_part_it_lies(monkeypatch):
    for module in (placement, normal_equations):
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 130)
    mask = MASK.copy()
    mask[[7, 130, 599]] = False
    report = MRCPD(RANK, mask=mask).fit(planted(TALL, noise=0.01)[0]).report_
    assert report.undetermined == {0: (7, 130, 599)}
