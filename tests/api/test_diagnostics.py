import itertools

import numpy as np
import pytest
import tensorly as tl
from helpers import compose, draw_factors, host, on_backend, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose

from tensorly_mrcpd.diagnostics import (
    collinearity,
    fit,
    kruskal_rank,
    ksb_condition,
    mean_sir,
    merged_kruskal_bound,
)

small_matrices = arrays(
    int,
    array_shapes(min_dims=2, max_dims=2, max_side=6),
    elements=st.integers(-2, 2),
    fill=st.nothing(),
)


def brute_force_kruskal_rank(matrix):
    for size in range(1, matrix.shape[1] + 1):
        subsets = itertools.combinations(range(matrix.shape[1]), size)
        if any(np.linalg.matrix_rank(matrix[:, subset]) < size for subset in subsets):
            return size - 1
    return matrix.shape[1]


@given(small_matrices)
@settings(max_examples=200)
def test_kruskal_rank_matches_its_definition(matrix):
    assert kruskal_rank(matrix) == brute_force_kruskal_rank(matrix)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_kruskal_rank_on_every_backend(backend, dtype):
    matrix = draw_factors((30,), 6)[0]
    matrix[:, 5] = 1e-9 * matrix[:, :3].sum(axis=1)
    assert kruskal_rank(tl.tensor(matrix.astype(dtype))) == 3


def test_kruskal_rank_says_when_it_is_only_a_bound():
    matrix = draw_factors((20,), 48)[0]
    with pytest.warns(UserWarning, match="only an upper bound"):
        assert kruskal_rank(matrix, max_subsets=50) == 20
    matrix[:, 47] = -2 * matrix[:, 3]
    assert kruskal_rank(matrix, max_subsets=50) == 1


@given(small_matrices, st.integers(0, 99))
def test_the_merged_bound_is_a_lower_bound(first, seed):
    second = np.random.default_rng(seed).integers(-2, 3, (3, first.shape[1]))
    bound = merged_kruskal_bound([kruskal_rank(first), kruskal_rank(second)], first.shape[1])
    assert bound <= kruskal_rank(tl.tenalg.khatri_rao([first, second]))


def test_the_merged_bound_has_the_papers_values():
    assert [merged_kruskal_bound(k, 18) for k in ([10], [7, 6], [10, 9, 8], [0, 9])] == [
        10,
        12,
        18,
        0,
    ]


def test_the_ksb_condition_is_sharp(backend):
    assert ksb_condition(on_backend(draw_factors((4, 4, 4), 5)))
    assert not ksb_condition(on_backend(draw_factors((4, 4, 3), 5)))
    assert not ksb_condition(on_backend(draw_factors((4, 4, 4), 2), np.array([1.0, 0.0])))
    assert ksb_condition([tl.tensor(factor) for factor in draw_factors((2, 2, 2, 3), 3)])


def test_collinearity_is_the_absolute_cosine_and_multiplies_under_merging(backend):
    first, second = (tl.tensor(factor) for factor in draw_factors((4, 5), 3, kind="complex"))
    merged = collinearity(tl.tenalg.khatri_rao([first, second]))
    assert_allclose(host(merged), host(collinearity(first) * collinearity(second)))
    assert collinearity([3, 4], [-1, 0]) == pytest.approx(0.6)


@pytest.mark.parametrize("forms", list(itertools.product([False, True], repeat=2)))
def test_fit_is_one_minus_the_relative_error(backend, forms):
    models = [draw_factors(), draw_factors(rank=2, seed=1)]
    tensor, estimate = map(compose, models)
    given = [
        on_backend(m) if as_cp else tl.tensor(compose(m))
        for m, as_cp in zip(models, forms, strict=True)
    ]
    assert fit(*given) == pytest.approx(
        1 - np.linalg.norm(tensor - estimate) / np.linalg.norm(tensor)
    )
    assert fit(given[0], on_backend(models[0])) == pytest.approx(1, abs=1e-14)


def test_mean_sir_has_the_papers_value_whatever_the_order_sign_scale_and_offset(backend):
    basis = np.linalg.qr(np.column_stack([np.ones(9), draw_factors((9,), 4)[0]]))[0][:, 1:]
    angles = np.array([0.1, 0.01])
    estimate = basis[:, :2] * np.cos(angles) + basis[:, 2:] * np.sin(angles)
    expected = np.mean(-20 * np.log10(2 * np.sin(angles / 2)))
    found = mean_sir(tl.tensor(basis[:, :2]), tl.tensor(estimate[:, ::-1] * [-3, 2] + 7))
    assert found == pytest.approx(expected)


def test_mean_sir_of_models_matches_all_factors_together():
    true = draw_factors()
    assert mean_sir(true, on_backend([factor[:, ::-1] for factor in true])) > 250
    assert mean_sir(true, [true[0][:, ::-1], *true[1:]]) < 280


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(np.zeros((2, 2)), np.ones((2, 2))), "all zeros"),
        (lambda: fit(np.ones((2, 2)), np.ones((2, 3))), "sizes"),
        (lambda: fit(planted()[0], on_backend(draw_factors((2, 3, 4, 5)))), "shapes"),
        (lambda: mean_sir(np.eye(3), np.eye(4)), "sizes"),
        (lambda: mean_sir(np.ones((3, 2)), np.eye(3, 2)), "constant"),
        (lambda: kruskal_rank(np.full((2, 2), np.nan)), "NaN"),
        (lambda: kruskal_rank(np.ones((2, 2, 2))), "matrix"),
        (lambda: ksb_condition([3, 3, 3]), "rank"),
        (lambda: merged_kruskal_bound([], 3), "none"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
