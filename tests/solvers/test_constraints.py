import numpy as np
import pytest
import tensorly as tl
from helpers import (
    RANK,
    SHAPE,
    add_noise,
    bells,
    compose,
    congruence,
    draw_factors,
    error,
    hide,
    host,
    on_backend,
    planted,
)
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from tensorly import datasets
from tensorly.decomposition import non_negative_parafac_hals

from tensorly_mrcpd import MRCPD, mrcpd, soft_threshold
from tensorly_mrcpd._solvers.constraints import Unimodal

SPARSE = [np.maximum(factor + 0.5, 0) for factor in draw_factors(seed=1)]
NOISY = add_noise(compose(SPARSE), 0.05)


def smallest(model):
    return min(host(part).min() for part in (model.weights, *model.factors))


@pytest.mark.parametrize("masked", [False, True])
def test_nonnegative_factors_are_recovered(backend, masked):
    mask = hide(SHAPE, 0.3) if masked else None
    model = mrcpd(tl.tensor(NOISY), RANK, constraint="nonnegative", mask=mask)
    assert smallest(model) == 0
    assert congruence(SPARSE, model.factors) > 0.995


def test_nonnegative_factors_are_recovered_on_jax(jax):
    model = mrcpd(tl.tensor(NOISY), RANK, constraint="nonnegative", n_starts=1)
    assert smallest(model) == 0
    assert congruence(SPARSE, model.factors) > 0.995


@pytest.mark.parametrize("projection", ["power", "matrix_power"])
@pytest.mark.parametrize(("compression", "solver"), [("pca", "parafac"), ("fibers", "hals")])
@pytest.mark.parametrize("refine", [False, True])
def test_every_path_keeps_nonnegativity(projection, compression, solver, refine):
    options = {"projection": projection, "compression": compression, "solver": solver}
    model = mrcpd(NOISY, RANK, constraint="nonnegative", refine=refine, **options)
    assert smallest(model) == 0
    assert congruence(SPARSE, model.factors) > 0.99


@pytest.mark.parametrize(
    "options", [{"n_iter_max": 0}, {"init": "random", "random_state": 0}, {"l2_reg": 0.1}]
)
def test_every_model_that_the_user_sees_is_nonnegative(options):
    seen = []
    mrcpd(NOISY, RANK, constraint="nonnegative", callback=lambda cp, _: seen.append(cp), **options)
    assert min(map(smallest, seen)) == 0


def test_a_signed_warm_start_becomes_nonnegative():
    init = on_backend([-SPARSE[0], -SPARSE[1], *SPARSE[2:]])
    assert error(NOISY, mrcpd(NOISY, RANK, 0, init, constraint="nonnegative")) < 0.051


def test_an_exact_nonnegative_model_is_fitted_to_rounding_level():
    assert error(compose(SPARSE), mrcpd(compose(SPARSE), RANK, constraint="nonnegative")) < 1e-12


def test_a_negative_tensor_has_the_zero_model():
    assert error(-np.ones(SHAPE), mrcpd(-np.ones(SHAPE), 2, constraint="nonnegative")) == 1


def test_a_nonnegative_matrix_is_factorised():
    matrix = SPARSE[0] @ SPARSE[1].T
    model = mrcpd(matrix, RANK, constraint="nonnegative")
    assert smallest(model) >= 0
    assert error(matrix, model) < 1e-8


@pytest.mark.parametrize("refine", [False, True])
def test_constraints_apply_by_mode(refine):
    factors = [*SPARSE[:2], *draw_factors()[2:]]
    constraint = {0: "nonnegative", -3: "nonnegative"}
    model = mrcpd(add_noise(compose(factors), 0.02), RANK, constraint=constraint, refine=refine)
    assert [bool(factor.min() >= 0) for factor in model.factors] == [True, True, False, False]
    assert congruence(factors, model.factors) > 0.999


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("options", [{}, {"refine": False}, {"mask": hide((20, 7, 5, 8), 0.2)}])
def test_soft_threshold_finds_the_support_at_any_scale(backend, scale, options):
    factors = draw_factors((20, 7, 5, 8))
    factors[0] = np.sign(factors[0]) * (np.abs(factors[0]) > 0.8)
    tensor = scale * add_noise(compose(factors), 0.02)
    model = mrcpd(tl.tensor(tensor), RANK, constraint={0: soft_threshold(0.04)}, **options)
    assert sorted(map(tuple, host(model.factors[0]).T != 0)) == sorted(
        map(tuple, factors[0].T != 0)
    )
    assert error(tensor, model) < 0.025


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"mask": hide(SHAPE, 0.2)}])
def test_a_callable_holds_exactly_in_the_users_units(backend, options):
    tensor = 1e4 * NOISY
    model = mrcpd(tl.tensor(tensor), RANK, constraint={1: lambda x: tl.clip(x, 0, 0.7)}, **options)
    assert 0 <= host(model.factors[1]).min() <= host(model.factors[1]).max() <= 0.7
    assert error(tensor, model) < 0.06


def test_no_bound_is_claimed_where_a_constraint_may_raise_the_error():
    assert MRCPD(RANK, constraint=soft_threshold(0.1)).fit(NOISY).report_.error_bound is None


@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
def test_a_nonnegative_fit_of_real_data_is_as_good_as_tensorlys():
    tensor = datasets.load_kinetic().tensor[::2, :, :, ::3]
    theirs = non_negative_parafac_hals(tensor, 3)
    assert error(tensor, mrcpd(tensor, 3, constraint="nonnegative")) <= 1.001 * error(
        tensor, theirs
    )


@pytest.mark.parametrize("level", [-1, np.nan, "0.1"])
def test_a_bad_threshold_is_refused(level):
    with pytest.raises(ValueError, match="level"):
        soft_threshold(level)


def is_unimodal(column):
    peak = np.argmax(column)
    return (
        column.min() >= 0
        and (np.diff(column[: peak + 1]) >= 0).all()
        and (np.diff(column[peak:]) <= 0).all()
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_unimodal_projection_is_the_nearest_under_weights(seed):
    rng = np.random.default_rng(seed)
    values, roots = rng.normal(0.5, 1, 9), rng.uniform(0.1, 1, 9)
    # A vector that rises before a cut and falls from it is a nonnegative sum of steps.
    steps = (
        np.c_[
            np.tri(9)[:, :k] * (np.arange(9) < k)[:, None],
            np.tri(9).T[:, k:] * (np.arange(9) >= k)[:, None],
        ]
        for k in range(10)
    )
    least = min(nnls(roots[:, None] * basis, roots * values)[1] for basis in steps)
    found = Unimodal().project(values[None], roots**2)[0]
    assert is_unimodal(found)
    assert np.linalg.norm(roots * (found - values)) == pytest.approx(least)


@pytest.mark.parametrize(
    "options", [{}, {"mask": hide((30, 7, 8), 0.3)}, {"n_iter_max": 0}, {"refine": False}]
)
def test_unimodal_spectra_are_recovered(backend, options):
    factors = draw_factors((30, 7, 8), kind="positive")
    factors[0] = np.exp(-(((np.arange(30)[:, None] - [8, 15, 21]) / 4) ** 2))
    tensor = tl.tensor(add_noise(compose(factors), 0.03))
    model = mrcpd(tensor, RANK, constraint={0: "unimodal"}, **options)
    assert all(map(is_unimodal, host(model.factors[0]).T))
    assert congruence(factors, model.factors) > 0.995


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("modes", [[1], [0, 1, 2, 3]])
def test_orthogonal_factors_are_recovered(backend, masked, kind, modes):
    factors = [
        np.linalg.qr(f)[0] * [1, 2, 1.5] if m in modes else f
        for m, f in enumerate(draw_factors(kind=kind))
    ]
    tensor, mask = add_noise(compose(factors), 0.02), hide(SHAPE, 0.2 * masked)
    fit = MRCPD(RANK, constraint=dict.fromkeys(modes, "orthogonal"), mask=mask).fit(
        tl.tensor(tensor)
    )
    for mode in modes:
        columns = host(fit.decomposition_.factors[mode])
        columns = columns / np.linalg.norm(columns, axis=0)
        assert np.allclose(columns.conj().T @ columns, np.eye(RANK), rtol=0, atol=1e-12)
    assert error(tensor, fit.decomposition_, mask) < error(tensor, on_backend(factors), mask)
    assert fit.report_.converged


def test_too_few_rows_for_orthogonal_columns_are_refused():
    with pytest.raises(ValueError, match="Mode 2 has 5 rows, too few for 6"):
        mrcpd(NOISY, 6, constraint="orthogonal")


@pytest.mark.parametrize(
    "coupled",
    [
        lambda f: f + (1 - f.sum(1, keepdims=True)) / f.shape[1],
        lambda f: f / np.linalg.norm(f),
        lambda f: f * (np.arange(f.shape[1]) != 1),
    ],
)
def test_a_constraint_that_couples_columns_is_refused(coupled):
    with pytest.raises(ValueError, match="couples the columns"):
        mrcpd(NOISY, RANK, constraint={0: coupled})


@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_orthogonalising_does_not_undo_a_fitted_start(constraint):
    model = mrcpd(NOISY, RANK, constraint=constraint)
    for init in ("svd", model):
        turned = mrcpd(NOISY, RANK, 3, init, orthogonalise=2, constraint=constraint)
        assert error(NOISY, turned) <= (1 + 1e-6) * error(NOISY, model)


@pytest.mark.parametrize("seed", range(4))
def test_surplus_orthogonal_components_keep_their_scale(seed):
    tensor = compose(draw_factors((6, 6, 5, 9), 2, seed, "positive"))
    model = mrcpd(tensor, 4, constraint={0: "orthogonal"})
    assert max(np.abs(factor).max() for factor in model.factors) < 10


@pytest.mark.parametrize("constraint", ["nonnegative", {0: "nonnegative"}, {1: "unimodal"}])
def test_equal_constrained_models_have_equal_factors(constraint):
    factors = draw_factors((8, 20, 6, 6), kind="positive")
    factors[1] = bells(20, [0.2, 0.5, 0.8], 0.1)
    tensor = add_noise(compose(factors), 0.1)
    first, *others = (
        mrcpd(tensor, 3, init="random", constraint=constraint, random_state=s) for s in range(4)
    )
    for other in others:
        assert_allclose(np.vstack(other.factors), np.vstack(first.factors), atol=0.02)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(8, 7, 6, 5), (15, 12, 18)])
def test_a_few_counts_in_single_precision_do_not_overflow(shape, seed, either_code):
    rng, tensor = np.random.default_rng(seed), np.zeros(shape, np.float32)
    tensor.flat[rng.choice(tensor.size, 20, replace=False)] = rng.integers(1, 9, 20)
    for init in ("svd", (None, [rng.random((size, 20), np.float32) for size in shape])):
        fit = MRCPD(20, init=init, constraint="nonnegative").fit(tensor)
        assert max(factor.max() for factor in fit.decomposition_.factors) < 1e6
        assert error(tensor, fit.decomposition_) == pytest.approx(fit.report_.error, abs=1e-3)


@pytest.mark.parametrize("n_starts", [1, 2])
@pytest.mark.parametrize("constraint", ["orthogonal", "unimodal", lambda x: x / abs(x).max(axis=0)])
def test_a_search_without_random_starts_takes_any_constraint(constraint, n_starts):
    tensor = planted(noise=0.1)[0]
    assert error(tensor, mrcpd(tensor, 2, constraint={0: constraint}, n_starts=n_starts)) < 1
