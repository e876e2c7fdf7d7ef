import numpy as np
import pytest
import tensorly as tl
from helpers import draw_factors, host
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tensorly_mrcpd import khatri_rao_projection, soft_threshold

METHODS = ["svd", "power", "matrix_power"]
POWER_METHODS = METHODS[1:]


def merge(factors):
    columns = [np.ones(1)] * factors[0].shape[1]
    for factor in factors:
        columns = [np.kron(column, part) for column, part in zip(columns, factor.T, strict=True)]
    return np.stack(columns, axis=1)


def project(matrix, sizes, **options):
    return [host(f) for f in khatri_rao_projection(tl.tensor(matrix), sizes, **options)]


def misfit(matrix, factors):
    return np.linalg.norm(matrix - merge(factors))


@pytest.mark.parametrize("method", METHODS)
@given(
    sizes=st.lists(st.integers(1, 5), min_size=1, max_size=5),
    kind=st.sampled_from(["normal", "complex"]),
)
def test_exact_products_are_recovered(method, sizes, kind):
    matrix = merge(draw_factors(sizes, 3, kind=kind))
    assert_allclose(merge(project(matrix, sizes, method=method)), matrix, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_exact_products_are_recovered_on_every_backend(backend, method, dtype):
    kind = "complex" if dtype is np.complex128 else "normal"
    matrix = merge(draw_factors((3, 4, 2), 2, kind=kind)).astype(dtype)
    factors = khatri_rao_projection(tl.tensor(matrix), (3, 4, 2), method=method)
    assert all(tl.to_numpy(factor).dtype == dtype for factor in factors)
    assert_allclose(merge([host(factor) for factor in factors]), matrix, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@given(rows=st.integers(1, 9), columns=st.integers(1, 9), seed=st.integers(0, 99))
def test_two_factors_are_optimal(method, rows, columns, seed):
    matrix = np.random.default_rng(seed).standard_normal((rows * columns, 4))
    values = np.linalg.svd(matrix.T.reshape(4, rows, columns), compute_uv=False)
    found = misfit(matrix, project(matrix, (rows, columns), method=method))
    assert found == pytest.approx(np.linalg.norm(values[:, 1:]), abs=1e-10)


def test_tensorial_power_iterations_improve_on_parallel_extraction():
    matrix = np.random.default_rng(0).standard_normal((120, 6))
    by_power, by_svd = (
        misfit(matrix, project(matrix, (4, 5, 6), method=m)) for m in ("power", "svd")
    )
    assert by_power < 0.99 * by_svd


def test_tied_singular_values_do_not_give_zero():
    tensor = np.zeros((2, 2, 2))
    tensor[0, 1, 0] = tensor[1, 0, 1] = 1
    matrix = tensor.reshape(-1, 1)
    assert misfit(matrix, project(matrix, (2, 2, 2))) == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_any_scale_projects(method, scale):
    matrix = merge(draw_factors((3, 4, 2), 2)) * [1, 0]
    found = merge(project(matrix * scale, (3, 4, 2), method=method))
    assert_allclose(found, matrix * scale, atol=1e-12 * scale)


@pytest.mark.parametrize("method", POWER_METHODS)
def test_nonnegative_projection_beats_clipping(backend, method):
    true = [np.maximum(factor, 0) + 0.01 for factor in draw_factors((5, 6, 4), 2)]
    matrix = merge(true) + 0.2 * np.random.default_rng(1).standard_normal((120, 2))
    found = project(matrix, (5, 6, 4), method=method, constraint="nonnegative")
    assert min(factor.min() for factor in found) == 0
    assert misfit(matrix, found) < misfit(matrix, true)


@pytest.mark.parametrize("method", POWER_METHODS)
def test_a_free_factor_takes_the_sign_that_a_constrained_one_cannot(method):
    matrix = -merge(draw_factors((3, 4), 3, kind="positive"))
    found = project(matrix, (3, 4), method=method, constraint={0: "nonnegative"})
    assert found[0].min() >= 0
    assert_allclose(merge(found), matrix, atol=1e-12)


@pytest.mark.parametrize("method", POWER_METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_soft_threshold_finds_the_support_at_any_scale(method, scale):
    true = draw_factors((8, 9), 3, kind="positive")
    true[0] = np.where(np.arange(8)[:, None] % 3 == np.arange(3), 1 + true[0], 0)
    matrix = merge(true) + 0.01 * np.random.default_rng(1).standard_normal((72, 3))
    found = project(scale * matrix, (8, 9), method=method, constraint={0: soft_threshold(0.05)})
    assert np.array_equal(found[0] != 0, true[0] != 0)
    assert misfit(scale * matrix, found) < 0.05 * scale * np.linalg.norm(matrix)


def test_soft_threshold_clamps_at_zero(backend):
    values = tl.tensor(np.array([-3.0, -0.5, 0.0, 0.5, 3.0]))
    assert_allclose(host(soft_threshold(1)(values)), [-2, 0, 0, 0, 2])
    assert_allclose(host(soft_threshold(1)(tl.tensor(np.array([3 + 4j])))), [2.4 + 3.2j])


@pytest.mark.parametrize("method", POWER_METHODS)
def test_a_callable_sees_the_factor_in_its_own_units(method):
    true = draw_factors((4, 5), 2, kind="positive")
    matrix = 1e3 * merge(true)

    def box(columns):
        return np.clip(columns, 0, 0.1)

    one, both = (project(matrix, (4, 5), method=method, constraint=c) for c in ({1: box}, box))
    assert one[1].max() <= 0.1
    assert_allclose(merge(one), matrix)
    assert [factor.max() for factor in both] == [0.1, 0.1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": (5, 2)}, "multiply to the matrix's 12 rows"),
        ({"sizes": (-3, -4)}, "sizes"),
        ({"method": "qr"}, "'qr'"),
        ({"method": "svd", "constraint": "nonnegative"}, "cannot keep a constraint"),
        ({"constraint": "positive"}, "'positive'"),
        ({"constraint": {2: "nonnegative"}}, "mode 2"),
        ({"constraint": lambda x: x[:1]}, "shape"),
        ({"constraint": lambda x: x * np.nan}, "NaN"),
        ({"matrix": np.full((12, 2), np.nan)}, "NaN"),
        ({"matrix": np.ones(12)}, r"shape \(12,\)"),
        ({"matrix": np.ones((12, 2), complex), "constraint": "nonnegative"}, "complex"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        khatri_rao_projection(**{"matrix": np.ones((12, 2)), "sizes": (3, 4), **options})
