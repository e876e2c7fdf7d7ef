import math

import numpy as np
import pytest
import tensorly as tl
from helpers import compose, dense, draw_factors, host, on_backend
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import mode_reduce, mode_restore


@st.composite
def shapes_and_groups(draw):
    shape = draw(st.lists(st.integers(1, 4), min_size=2, max_size=6))
    order = draw(st.permutations(range(len(shape))))
    cuts = sorted(draw(st.sets(st.integers(1, len(shape) - 1))))
    return shape, [tuple(group.tolist()) for group in np.split(np.array(order), cuts)]


def check_reduction(shape, groups):
    factors, weights = draw_factors(shape, 2), np.array([2.0, -3.0])
    tensor = compose(factors, weights)
    reduced = mode_reduce(tl.tensor(tensor), groups)
    reduced_model = mode_reduce(on_backend(factors, weights), groups)
    assert tuple(reduced.shape) == tuple(math.prod(shape[m] for m in group) for group in groups)
    assert_allclose(host(tl.cp_to_tensor(reduced_model)), host(reduced), atol=1e-12)
    assert_array_equal(host(mode_restore(reduced, groups, shape)), tensor)
    assert_allclose(dense(mode_restore(reduced_model, groups, shape)), tensor, atol=1e-12)


@given(shapes_and_groups())
def test_reduction_commutes_with_cp_to_tensor_and_restore_inverts_it(backend, case):
    check_reduction(*case)


def test_reduction_on_every_backend(backend):
    check_reduction((2, 3, 4, 5), ((3,), (2, 0), (1,)))


def test_the_last_mode_of_a_group_varies_fastest():
    tensor = np.arange(24).reshape(2, 3, 4)
    assert mode_reduce(tensor, ((2, 0), (1,)))[3 * 2 + 1, 2] == tensor[1, 2, 3]


@pytest.mark.parametrize(
    ("count", "expected"), [(1, (720,)), (2, (24, 30)), (3, (6, 20, 6)), (5, (2, 3, 4, 5, 6))]
)
def test_a_number_of_groups_gives_an_even_view(count, expected):
    tensor = np.arange(720).reshape(2, 3, 4, 5, 6)
    reduced = mode_reduce(tensor, count)
    assert reduced.shape == expected
    assert np.shares_memory(reduced, tensor)
    assert_array_equal(mode_restore(reduced, count, tensor.shape), tensor)


def test_a_reduced_model_shares_no_memory_with_the_original():
    model = on_backend(draw_factors())
    assert not np.shares_memory(mode_reduce(model, 3).factors[-1], model.factors[-1])


@pytest.mark.parametrize(
    "groups", [((0,), (1,)), ((0, 1), (1, 2)), ((0,), (), (1, 2)), ((0,), (1, 3)), 0, 4, "a", 1.5]
)
def test_bad_groups_are_refused(groups):
    with pytest.raises(ValueError, match="groups"):
        mode_reduce(np.zeros((2, 3, 4)), groups)


def test_restoring_to_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"reduces to \(6, 4\).*\(4, 6\)"):
        mode_restore(np.zeros((4, 6)), ((0, 1), (2,)), (2, 3, 4))


def test_restoring_warns_where_the_merged_factors_are_far_from_products():
    factors = draw_factors((12, 5, 6))
    with pytest.warns(UserWarning, match="Khatri-Rao"):
        mode_restore((None, factors), ((0, 1), (2,), (3,)), (3, 4, 5, 6))


def test_reducing_can_be_compiled_by_jax(jax):
    import jax as library

    tensor = np.arange(120.0).reshape((2, 3, 4, 5))
    found = library.jit(lambda x: mode_reduce(x, ((0, 2), (1,), (3,))))(tl.tensor(tensor))
    assert_array_equal(host(found), tensor.transpose(0, 2, 1, 3).reshape((8, 3, 5)))
