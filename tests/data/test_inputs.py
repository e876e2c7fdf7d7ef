"""Ordinary but awkward input gets a right answer, and bad input a clear error."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl
import xarray as xr
from helpers import RANK, SHAPE, dense, draw_factors, error, hide, on_backend, planted
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd

EXACT = planted((4, 5, 6), 2)[0]
NOISY = planted(noise=0.1)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("tensor", "rank"),
    [
        (np.ones((3, 3, 3)), 2),
        (np.ones((3, 3, 3, 3)), 7),
        (EXACT, 3),
        (EXACT, 8),
        (planted()[0], 5),
    ],
)
def test_surplus_rank_fits_exactly(backend, tensor, rank, dtype):
    model = mrcpd(tl.tensor(tensor.astype(dtype)), rank)
    assert error(tensor, model) < 1e3 * np.finfo(dtype).eps


@pytest.mark.parametrize("seed", range(8))
def test_no_sweep_spoils_an_exact_fit_of_surplus_rank(seed):
    tensor = planted((8, 8, 8, 8), 3)[0]
    model, errors = mrcpd(tensor, 5, random_state=seed, tol=0, n_iter_max=6, return_errors=True)
    assert np.all(np.diff(errors) <= 0)
    assert error(tensor, model) < 1e3 * np.finfo(float).eps


def test_surplus_rank_fits_exactly_on_jax(jax):
    assert error(np.ones((3, 3, 3)), mrcpd(tl.ones((3, 3, 3)), 2)) < 1e-14


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalize_factors": True},
        {"refine": False},
        {"constraint": "nonnegative"},
        {"mask": hide(SHAPE, 0.2)},
        {"init": (None, draw_factors())},
    ],
)
def test_zeros_give_a_zero_model(backend, options):
    estimator = MRCPD(RANK, **options).fit(tl.tensor(np.zeros(SHAPE)))
    assert_array_equal(dense(estimator.decomposition_), 0)
    assert estimator.report_.error == 0


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_unhidden_nan_and_infinity_are_counted(backend, value):
    tensor, mask = NOISY.copy(), np.ones(SHAPE, bool)
    tensor[0, 0, 0, :3], mask[0, 0, 0, 0] = value, False
    with pytest.raises(ValueError, match=r"has 3 NaN or infinite.*`mask`"):
        mrcpd(tl.tensor(tensor), RANK)
    with pytest.raises(ValueError, match="has 2 NaN or infinite"):
        mrcpd(tl.tensor(tensor), RANK, mask=mask, init=on_backend(draw_factors()))


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.bool_, np.float16])
def test_other_dtypes_fit_as_their_values_in_floating_point(backend, dtype):
    values = np.clip(40 * NOISY + 100 * (dtype is not np.bool_), 0, 255).astype(dtype)
    floating = np.float32 if dtype is np.float16 else np.float64
    model, errors = mrcpd(tl.tensor(values), RANK, n_starts=1, return_errors=True)
    assert tl.to_numpy(model.factors[0]).dtype == floating
    assert float(errors[-1]) == pytest.approx(error(values, model), rel=1e-4)
    assert_array_equal(
        dense(model), dense(mrcpd(tl.tensor(values.astype(floating)), RANK, n_starts=1))
    )


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (np.float32, 1e19),
        (np.float32, 1e-25),
        (np.float32, 1e36),
        (np.complex64, 1e19),
        (np.float64, 1e200),
        (np.float64, 1e-200),
    ],
)
@pytest.mark.parametrize("masked", [False, True])
def test_extreme_scales_fit_as_well(backend, dtype, scale, masked):
    mask = hide(EXACT.shape, 0.2) if masked else None
    model = mrcpd(tl.tensor((scale * EXACT).astype(dtype)), 2, mask=mask)
    assert_allclose(dense(model) / scale, EXACT, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(("shape", "rank"), [((6, 9), 3), ((9, 6), 8), ((1, 5), 2), ((60, 70), 4)])
def test_a_matrix_gets_its_truncated_svd(backend, shape, rank, refine, normalize):
    matrix = planted(shape, 5, noise=0.1)[0]
    best = np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[rank:]) / np.linalg.norm(matrix)
    model = mrcpd(tl.tensor(matrix), rank, normalize_factors=normalize, refine=refine)
    assert error(matrix, model) == pytest.approx(best, rel=1e-4, abs=1e-13)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((8, 2, 2), 5),
        ((1, 5, 6), 5),
        ((4, 1, 5, 1), 4),
        ((1, 1, 1), 2),
        ((1, 7, 1, 1), 1),
        ((2, 2, 2), 9),
    ],
)
@pytest.mark.parametrize("refine", [False, True])
def test_short_modes_and_high_ranks_fit_exactly(backend, shape, rank, refine):
    tensor = np.random.default_rng(0).standard_normal(shape)
    model = mrcpd(tl.tensor(tensor), rank, refine=refine)
    assert (model.shape, model.rank) == (shape, rank)
    assert error(tensor, model) < 1e-7


def test_order_32_works():
    tensor = planted((2,) * 8, 2)[0].reshape((2, 1, 1, 1) * 8)
    assert error(tensor, mrcpd(tensor, 2)) < 1e-13


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_the_result_has_the_inputs_backend_and_dtype(backend, dtype):
    values = planted(kind="complex" if np.dtype(dtype).kind == "c" else "normal")[0].astype(dtype)
    tensor = tl.tensor(values)
    model = mrcpd(tensor, RANK, normalize_factors=True)
    for part in (model.weights, *model.factors):
        assert type(part) is type(tensor)
        assert part.dtype == tensor.dtype
    assert error(values, model) < 50 * np.finfo(dtype).eps
    assert_array_equal(tl.to_numpy(tensor), values)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=2)[:, :, ::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.transpose(2, 0, 3, 1).copy().transpose(1, 3, 0, 2),
        read_only,
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.longdouble),
        np.ndarray.tolist,
        xr.DataArray,
        np.ma.array,
    ],
)
def test_any_layout_or_container_gives_the_same_fit(backend, convert):
    tensor = convert(NOISY.copy())
    model = mrcpd(tensor, RANK)
    assert tl.is_tensor(model.factors[0])
    assert_allclose(dense(model), dense(mrcpd(tl.tensor(NOISY), RANK)), atol=1e-3)
    assert_array_equal(np.asarray(tensor), NOISY)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda x: pd.DataFrame(x, dtype="Float64"), np.asmatrix]
)
def test_tables_are_matrices(backend, convert):
    matrix = planted((5, 6), 2)[0]
    assert error(matrix, mrcpd(convert(matrix), 2)) < 1e-13


def test_a_tensor_of_another_backend_names_the_switch(pytorch):
    tensor = tl.tensor(NOISY)
    tl.set_backend("numpy")
    with pytest.raises(TypeError, match=r"tl.set_backend\('pytorch'\)"):
        mrcpd(tensor, RANK)


def test_a_jax_array_on_another_backend_names_the_switch(jax):
    tensor = tl.tensor(NOISY)
    tl.set_backend("numpy")
    with pytest.raises(TypeError, match=r"tl.set_backend\('jax'\)"):
        mrcpd(tensor, RANK)


def test_a_sparse_torch_tensor_is_refused(pytorch):
    with pytest.raises(TypeError, match=r"sparse.*dense"):
        mrcpd(tl.tensor(NOISY).to_sparse(), RANK)


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (scipy.sparse.eye(3), "sparse.*dense"),
        (np.ones(5), "order 1"),
        (3.0, "order 0"),
        (np.ones((3, 0, 2)), r"\(3, 0, 2\) is empty"),
        (np.ones((1,) * 33) if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else [], "order"),
        ([[1, 2], [3]], "rectangular"),
        (np.full((2, 2), "a"), "array of numbers"),
        (None, "array of numbers"),
        (on_backend(draw_factors()), "cp_to_tensor"),
    ],
)
def test_what_is_no_dense_tensor_is_refused(tensor, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mrcpd(tensor, 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("rank", value) for value in (0, -1, 10_001, 1e-9, 1e9, np.nan, "all", None, True, [2])),
        ("n_iter_max", -1),
        ("n_iter_max", 2.5),
        ("init", "nndsvd"),
        ("svd", "full"),
        ("orthogonalise", -1),
        ("tol", -1.0),
        ("tol", "tight"),
        ("random_state", "seed"),
        ("random_state", -1),
        ("sparsity", -0.5),
        ("l2_reg", np.inf),
        ("cvg_criterion", "gradient"),
        ("fixed_modes", 4),
        ("svd_mask_repeats", -1),
        ("callback", 1),
        ("groups", "best"),
        ("groups", ((0, 1), (2, 3))),
        ("groups", ((0,), (1,), (2,))),
        ("compression", "zip"),
        ("compressed_modes", 3),
        ("compressed_modes", (1, 1)),
        ("solver", "lbfgs"),
        ("projection", "qr"),
        ("constraint", "sparse"),
        ("n_starts", 0),
    ],
)
def test_a_bad_option_is_named_with_its_value_before_the_tensor_is_read(name, value):
    with pytest.raises(ValueError, match=name) as caught:
        mrcpd(np.full(SHAPE, np.nan), **{"rank": RANK, name: value})
    assert repr(value) in str(caught.value)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ((None, draw_factors(rank=4)), r"\(6, 4\).*rank 3"),
        ((None, draw_factors((6, 7, 5, 9))), r"\(9, 3\)"),
        ((None, draw_factors((6, 7, 5))), "shapes"),
        ((np.ones(2), draw_factors()), "weights"),
        ((np.full(3, np.nan), draw_factors()), "NaN"),
        ((None, draw_factors(kind="complex")), "complex"),
        (draw_factors(), "pair"),
        (None, "CPTensor"),
    ],
)
def test_an_init_that_does_not_match_is_refused(init, message):
    with pytest.raises(ValueError, match=f"init.*{message}"):
        mrcpd(NOISY, RANK, init=init)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed_modes": [0]},
        {"l2_reg": 1},
        {"orthogonalise": True},
        {"init": (None, draw_factors())},
    ],
)
def test_what_needs_sweeps_is_refused_without_them(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*refine=False"):
        mrcpd(NOISY, RANK, refine=False, **options)


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    estimator = MRCPD(RANK).fit(NOISY)
    before = dict(vars(estimator))
    with pytest.raises(ValueError, match="NaN"):
        estimator.fit(NOISY * np.nan)
    assert all(value is before[name] for name, value in vars(estimator).items())
