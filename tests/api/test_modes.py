import math

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from helpers import compose, dense, draw_factors, host, on_backend, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import (
    MRCPD,
    cp_smbss,
    extract_factor,
    mode_reduce,
    mode_restore,
    mrcpd,
    sweep_ranks,
)
from tensorly_mrcpd.decomposition import non_negative_parafac_hals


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


NAMED = xr.DataArray(planted(kind="positive", noise=0.01)[0], dims=("a", "b", "c", "d"))


@pytest.mark.filterwarnings("ignore:The Khatri-Rao projection")
@pytest.mark.parametrize(
    "call",
    [
        lambda a, b, c, d: mrcpd(NAMED, 2, constraint={b: "unimodal"}).factors[1],
        lambda a, b, c, d: mrcpd(
            NAMED, 2, init=(None, draw_factors(rank=2)), fixed_modes=[c]
        ).factors[0],
        lambda a, b, c, d: mrcpd(NAMED, 2, groups=[a, [b, 3], [c]]).factors[0],
        lambda a, b, c, d: MRCPD(2, constraint={b: "nonnegative"}).fit(NAMED).transform(-NAMED, b),
        lambda a, b, c, d: MRCPD(2, fixed_modes=d).fit(NAMED).standard_errors(a).factors[3],
        lambda a, b, c, d: (
            sweep_ranks(NAMED, [1], sample_mode=d, constraint={a: "nonnegative"}).errors
        ),
        lambda a, b, c, d: extract_factor(NAMED, 2, c, groups=[[a, d], b, c]),
        lambda a, b, c, d: cp_smbss(
            NAMED, 2, c, lambda x, rank: np.linalg.svd(x)[0][:, :rank]
        ).factors[0],
        lambda a, b, c, d: mode_restore(
            mode_reduce(NAMED, [[d, a], b, c]), [[d, a], b, c], NAMED.sizes
        ),
        lambda a, b, c, d: non_negative_parafac_hals(
            NAMED, 2, nn_modes=[a, b], sparsity_coefficients={b: 0.1}
        ).factors[1],
    ],
)
def test_a_mode_can_be_named_wherever_it_can_be_numbered(call):
    np.testing.assert_array_equal(call(*NAMED.dims), call(*range(4)))


def test_an_unknown_name_is_refused_with_those_that_there_are():
    with pytest.raises(ValueError, match="names mode 'e', but the modes are 0 to 3, or 'a', 'b'"):
        mrcpd(NAMED, 2, constraint={"e": "nonnegative"})


@pytest.mark.parametrize("rank", [8, 16, 24])
def test_restoring_warns_of_a_small_change_if_the_model_was_far_more_exact(rank):
    a, b, c, d = np.meshgrid(*[np.linspace(0, 1, n) for n in (9, 8, 7, 10)], indexing="ij")
    table, groups = 5 + np.exp(a * c) * np.sqrt(0.1 + b * d + a * b), ((0, 1), (2,), (3,))
    model = MRCPD(rank).fit_transform(mode_reduce(table, groups))
    with pytest.warns(UserWarning, match="projection changes the model"):
        mode_restore(model, groups, table.shape)
