"""The published algorithm in each of its variants."""

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, compose, congruence, draw_factors, error, host, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tensorly.decomposition import _cp, parafac

from tensorly_mrcpd import MRCPD, mode_reduce, mrcpd
from tensorly_mrcpd._reduction import solvers

GROUPS = ((0,), (3, 1), (2,))
VARIANTS = [
    (None, None, (6, 56, 5)),
    ("auto", None, (6, 3, 5)),
    ("pca", None, (6, 3, 5)),
    ("pca", 0, (3, 56, 5)),
    ("pca", (1, 2), (6, 3, 3)),
    ("pca", (0, 1, 2), (3, 3, 3)),
    ("fibers", None, (6, 30, 5)),
    ("fibers", (0, 1), (6, 30, 5)),
    ("hosvd", None, (3, 3, 3)),
    ("hosvd", (0, 1), (3, 3, 5)),
]
POOR = "ignore:The Khatri-Rao projection fits only"


class Spy:
    """A solver that keeps the cores it is given."""

    def __init__(self):
        self.cores = []

    def __call__(self, core, rank, init):
        self.cores.append(host(core))
        return parafac(core, rank, init=init, tol=1e-12)


@pytest.mark.parametrize(("compression", "modes", "core_shape"), VARIANTS)
@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_each_size_reduction_is_exact(eager_backend, compression, modes, core_shape, kind):
    tensor, spy = planted(kind=kind)[0], Spy()
    options = {"compression": compression, "compressed_modes": modes, "solver": spy}
    estimator = MRCPD(RANK, groups=GROUPS, refine=False, **options).fit(tl.tensor(tensor))
    assert error(tensor, estimator.decomposition_) < 1e-11
    assert [core.shape for core in spy.cores] == [core_shape]
    assert estimator.report_.plan.core_shape == core_shape


@pytest.mark.parametrize(
    ("compression", "modes", "solver"), [("fibers", 1, "hals"), ("pca", (1, 2), "swatld")]
)
def test_the_variants_run_on_jax(jax, compression, modes, solver):
    tensor = planted()[0]
    options = {"compression": compression, "compressed_modes": modes, "solver": solver}
    model = mrcpd(tl.tensor(tensor), RANK, groups=GROUPS, refine=False, **options)
    assert error(tensor, model) < 1e-11


@pytest.mark.parametrize(("compression", "modes", "_"), VARIANTS)
@pytest.mark.parametrize("solver", ["parafac", "hals", "swatld"])
def test_refinement_takes_every_variant_to_the_optimum(compression, modes, _, solver):
    tensor = planted(noise=0.2)[0]
    model = mrcpd(tensor, RANK, compression=compression, compressed_modes=modes, solver=solver)
    assert error(tensor, model) <= 1.0001 * error(tensor, mrcpd(tensor, RANK, tol=1e-12))


def test_pca_keeps_the_leading_singular_values():
    tensor, spy = planted(noise=0.1)[0], Spy()
    mrcpd(tensor, RANK, groups=GROUPS, compression="pca", solver=spy, refine=False)
    full = tl.unfold(mode_reduce(tensor, GROUPS), 1) / np.linalg.norm(tensor)
    kept, true = (np.linalg.svd(m, compute_uv=False) for m in (tl.unfold(spy.cores[0], 1), full))
    assert_allclose(kept, true[:RANK], rtol=1e-3)


def test_fibre_sampling_keeps_the_tensors_own_nonnegative_entries():
    tensor, spy = planted(kind="positive")[0], Spy()
    mrcpd(tensor, RANK, groups=GROUPS, compression="fibers", solver=spy, refine=False)
    rows = tl.unfold(mode_reduce(tensor, GROUPS), 1) / np.linalg.norm(tensor)
    matches = [np.abs(rows - row).max(axis=1) < 1e-14 for row in tl.unfold(spy.cores[0], 1)]
    assert np.any(matches, axis=0).sum() == 30


def test_shrinking_two_modes_needs_a_third_with_enough_rows():
    with pytest.raises(ValueError, match=r"full column rank 7.*\(0,\) has only 6 rows"):
        mrcpd(planted()[0], 7, groups=GROUPS, compression="pca", compressed_modes=(1, 2))


def test_shrinking_two_modes_needs_a_third_of_full_rank():
    factors = draw_factors()
    factors[0][:, 2] = factors[0][:, 0] + factors[0][:, 1]
    with pytest.raises(ValueError, match=r"full column rank 3.*\(0,\) has rank 2"):
        mrcpd(compose(factors), RANK, groups=GROUPS, compression="pca", compressed_modes=(1, 2))


@pytest.mark.parametrize(
    "options",
    [
        {"compression": None, "compressed_modes": 0},
        {"compression": "fibers", "compressed_modes": (0, 1, 2)},
    ],
)
def test_contradictory_size_reductions_are_refused(options):
    with pytest.raises(ValueError, match="compressed_modes"):
        mrcpd(planted()[0], RANK, **options)


@pytest.mark.parametrize("solver", ["parafac", "hals", "swatld"])
@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_each_solver_converges_from_a_random_start(eager_backend, solver, kind):
    tensor, factors = planted(noise=1e-3, kind=kind)
    options = {"init": "random", "random_state": 0, "n_starts": 3, "refine": False}
    model = mrcpd(tl.tensor(tensor), RANK, solver=solver, **options)
    assert congruence(factors, model.factors) > 0.99999


def test_swatld_copes_with_a_mode_shorter_than_the_rank():
    tensor, factors = planted((3, 9, 3, 4), 6, noise=1e-3)
    options = {"groups": ((0,), (1,), (2, 3)), "solver": "swatld", "refine": False}
    assert congruence(factors, mrcpd(tensor, 6, **options).factors) > 0.999


def test_the_default_solver_is_tensorlys_parafac_on_three_modes(monkeypatch):
    shapes = []

    def spy(tensor, *args, **kwargs):
        shapes.append(tensor.shape)
        return parafac(tensor, *args, **kwargs)

    monkeypatch.setattr(_cp, "parafac", spy)
    mrcpd(planted()[0], RANK)
    assert shapes == [(RANK,) * 3]


def test_the_algebraic_start_alone_solves_an_exact_problem():
    tensor = planted((7, 7, 7, 7, 7), 15)[0]
    assert (
        error(tensor, mrcpd(tensor, 15, solver=lambda core, rank, init: init, refine=False)) < 1e-9
    )


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda *_: None, "must be a CPTensor"),
        (lambda core, rank, init: parafac(core, rank - 1), "rank 3"),
        (lambda core, rank, init: (init.weights * np.nan, init.factors), "NaN"),
    ],
)
def test_a_bad_solver_result_is_refused(solver, message):
    with pytest.raises(ValueError, match=f"solver's result.*{message}"):
        mrcpd(planted()[0], RANK, solver=solver)


def test_without_refinement_no_sweep_runs():
    calls = []
    estimator = MRCPD(RANK, refine=False, callback=lambda *args: calls.append(args))
    estimator.fit(tensor := planted(noise=0.1)[0])
    names = [stage.name for stage in estimator.report_.stages]
    assert names == ["compress", "plan", "reduce", "solve", "project"]
    assert estimator.errors_ == [pytest.approx(error(tensor, estimator.decomposition_))]
    assert len(calls) == 1


@pytest.mark.filterwarnings(POOR)
@given(
    shape=st.lists(st.integers(2, 7), min_size=3, max_size=6),
    rank=st.integers(1, 5),
    noise=st.sampled_from([0, 0.01, 0.3, 10]),
    variant=st.sampled_from(["auto", "fibers", "hosvd", None]),
    constraint=st.sampled_from([None, "nonnegative"]),
    refine=st.booleans(),
    n_iter_max=st.sampled_from([0, 100]),
)
@settings(max_examples=120)
def test_the_error_bound_is_a_bound(shape, rank, noise, variant, constraint, refine, n_iter_max):
    tensor = planted(shape, 3, noise)[0]
    options = {"compression": variant, "constraint": constraint, "refine": refine, "n_starts": 1}
    plain, stable = (
        MRCPD(rank, n_iter_max, stabilize=flag, **options).fit(tensor) for flag in (False, True)
    )
    is_written_down = not plain.report_.stages
    bound = 0.0 if is_written_down else plain.report_.error_bound
    assert error(tensor, plain.decomposition_) <= bound + 1e-13
    # Only a penalty of ours may withdraw the bound, and it does so only by passing it.
    report = stable.report_
    if report.error_bound is None and not is_written_down:
        assert report.penalty > 0
        assert report.error > next(s.error for s in report.stages if s.name == "project") - 1e-13
    else:
        assert error(tensor, stable.decomposition_) <= (report.error_bound or 0.0) + 1e-13


@pytest.mark.parametrize("refine", [False, True])
def test_the_error_bound_is_tight_where_projection_fits(refine):
    report = MRCPD(4, refine=refine).fit(planted((12,) * 5, 4, noise=0.1)[0]).report_
    assert report.projection_fit > 0.99
    assert report.reduced_error == pytest.approx(report.error, rel=0.05)
    assert report.error < report.error_bound < 2**0.5 * report.error


def test_reduced_error_and_projection_fit_are_what_they_say():
    # A rank-one three-way tensor, whose merged factor has singular values 4 and 3.
    merged = np.diag([4.0, 3.0]).reshape(4, 1)
    tensor = compose([np.ones((3, 1)), np.ones((5, 1)), merged]).reshape(3, 5, 2, 2)
    with pytest.warns(UserWarning, match=r"fits only 0.40.*refine=True") as caught:
        report = MRCPD(1, groups=((0,), (1,), (2, 3)), refine=False).fit(tensor).report_
    assert caught[0].filename == __file__
    found = (report.reduced_error, report.projection_fit, report.error, report.error_bound)
    assert found == pytest.approx((0, 0.4, 0.6, 0.6), abs=1e-12)


def test_hals_by_way_of_a_sketch_ends_as_low(monkeypatch):
    tensor, factors = planted((40, 7, 5, 8), noise=0.05, kind="positive")
    options = {"solver": "hals", "compression": None, "constraint": "nonnegative", "refine": False}
    expected = error(tensor, mrcpd(tensor, RANK, **options))
    monkeypatch.setattr(solvers, "is_small", lambda _: False)
    model = mrcpd(tensor, RANK, **options)
    assert error(tensor, model) == pytest.approx(expected, rel=1e-4)
    assert congruence(factors, model.factors) > 0.99


def test_hals_does_not_extrapolate():
    """On real data, momentum leads to degenerate models, which project badly."""
    tensor, free = planted((6, 7, 8), 5, noise=0.3)[0], (None,) * 3
    start = stepwise = [factor.T for factor in draw_factors(tensor.shape, RANK, seed=1)]
    tensor = tensor / np.linalg.norm(tensor)
    for _ in range(8):
        stepwise = solvers._hals(tensor, stepwise, solvers.Effort(1, 0.0), free).factors
    at_once = solvers._hals(tensor, start, solvers.Effort(8, 0.0), free).factors
    assert_allclose(*(compose([f.T for f in model]) for model in (at_once, stepwise)), atol=1e-12)
