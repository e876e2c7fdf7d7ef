"""TensorLy's six names, on our engine."""

import inspect
import logging
import pickle

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from helpers import RANK, SHAPE, dense, error, hide, host, planted
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from tensorly import decomposition as original

from tensorly_mrcpd import decomposition, mrcpd
from tensorly_mrcpd._base import backends
from tensorly_mrcpd.decomposition import non_negative_parafac, non_negative_parafac_hals

NOISY, FACTORS = planted(noise=0.2, kind="positive")


def fitted(name, tensor, *args, source=decomposition, **options):
    if source is original and name == "CP_NN" and tl.__version__.startswith("0.9."):
        # That release's class fails, as it never passes its rank on to the function.
        name = "non_negative_parafac"
    solver = getattr(source, name)
    if inspect.isclass(solver):
        return solver(*args, **options).fit_transform(tensor)
    return solver(tensor, *args, **options)


@pytest.mark.parametrize("name", decomposition.__all__)
def test_each_has_tensorlys_signature_and_fits_as_well(name):
    assert inspect.signature(getattr(decomposition, name)) == inspect.signature(
        getattr(original, name)
    )
    assert pickle.loads(pickle.dumps(getattr(decomposition, name))) is getattr(decomposition, name)
    ours, theirs = (fitted(name, NOISY, RANK, 200, source=s) for s in (decomposition, original))
    assert error(NOISY, ours) <= 1.0001 * error(NOISY, theirs)
    assert (min(f.min() for f in ours.factors) >= 0) == (name not in ("parafac", "CP"))


@pytest.mark.parametrize("name", decomposition.__all__)
def test_what_only_tensorly_can_serve_goes_to_it_and_the_log_says_so(name, monkeypatch, caplog):
    options = {"init": "random", "random_state": 0, "n_iter_max": 3}
    with caplog.at_level(logging.INFO, "tensorly_mrcpd"):
        fitted(name, NOISY, RANK, **options)
        monkeypatch.setattr(backends, "_UNSUPPORTED_BACKENDS", ("numpy",))
        found = fitted(name, NOISY, RANK, **options)
    assert_array_equal(dense(found), dense(fitted(name, NOISY, RANK, source=original, **options)))
    assert "ran on tensorly-mrcpd" in caplog.messages[0]
    assert "left to TensorLy. The numpy backend is not supported" in caplog.messages[1]


def test_a_traced_tensor_goes_to_tensorly(jax):
    from jax import jit

    def first_factor(tensor):
        return decomposition.parafac(tensor, 2, 1, "random", tol=0, random_state=0).factors[0]

    assert jit(first_factor)(tl.tensor(NOISY[0])).shape == (7, 2)


def test_a_bad_call_is_not_handed_on():
    with pytest.raises(ValueError, match="NaN"):
        non_negative_parafac(np.full(SHAPE, np.nan), RANK)
    with pytest.raises(ValueError, match="each of the 4 modes"):
        non_negative_parafac_hals(NOISY, RANK, sparsity_coefficients=[0.1])
    with pytest.raises(TypeError, match="colour"):
        non_negative_parafac(NOISY, RANK, colour=1)


def test_masks_and_fixed_modes_are_honoured(backend):
    mask, init = hide(SHAPE, 0.3), (None, list(map(tl.tensor, FACTORS)))
    tensor = tl.tensor(np.where(mask, NOISY, 99))
    model = non_negative_parafac(tensor, RANK, init=init, mask=tl.tensor(mask), fixed_modes=[1])
    assert_array_equal(host(model.factors[1]), FACTORS[1])
    assert error(NOISY, model, mask) < 0.2


@pytest.mark.parametrize(("modes", "expected"), [(None, []), ({0, 2}, [0, 2]), ([-1], [3])])
def test_only_the_named_modes_are_nonnegative(modes, expected):
    model = non_negative_parafac_hals(planted()[0], RANK, nn_modes=modes)
    assert [mode for mode, factor in enumerate(model.factors) if factor.min() >= 0] == expected


@pytest.mark.parametrize("lasso", [0.0, 0.3])
def test_an_exact_update_is_the_penalised_nonnegative_least_squares_solution(lasso):
    loadings = [f + 2 for f in FACTORS[1:]]
    init, design = (None, [FACTORS[0], *loadings]), tl.tenalg.khatri_rao(loadings)
    options = {"fixed_modes": [1, 2, 3], "sparsity_coefficients": [lasso, None, None, None]}
    model = non_negative_parafac_hals(100 * NOISY, RANK, 1, init, exact=True, **options)
    shift = np.linalg.pinv(design.T) @ np.full(RANK, lasso)
    expected = [nnls(design, row - shift)[0] for row in 100 * tl.unfold(NOISY, 0)]
    assert_allclose(model.factors[0], expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Sparsity coefficient is ignored")
def test_sparsity_lowers_tensorlys_objective_at_least_as_far():
    def objective(model):
        return np.sum((NOISY - dense(model)) ** 2) / 2 + 0.02 * sum(f.sum() for f in model.factors)

    solvers = non_negative_parafac_hals, original.non_negative_parafac_hals
    ours, theirs = (solve(NOISY, RANK, sparsity_coefficients=0.02) for solve in solvers)
    assert objective(ours) <= 1.001 * objective(theirs)
    assert objective(ours) < objective(non_negative_parafac_hals(NOISY, RANK))


def test_sparsity_in_one_mode_makes_zeros_there():
    counts = [
        np.sum(
            non_negative_parafac_hals(NOISY, RANK, sparsity_coefficients=[c, 0, 0, 0]).factors[0]
            == 0
        )
        for c in (0, 0.1)
    ]
    assert counts[0] < counts[1] < FACTORS[0].size
    with pytest.warns(UserWarning, match="only on the modes in nn_modes"):
        non_negative_parafac_hals(NOISY, RANK, 1, nn_modes=[0], sparsity_coefficients=0.1)


def test_an_argument_that_joblib_mapped_counts_as_in_memory():
    calls = (delayed(mrcpd)(NOISY, RANK, sparsity=5, compression=x) for x in ("auto", None))
    for model, sparse in Parallel(2, max_nbytes=0)(calls):
        assert (error(NOISY, model) < 0.2, np.count_nonzero(sparse)) == (True, 5)


@pytest.mark.parametrize(
    ("wrong", "remedy"),
    [
        (tl.random.random_tucker(SHAPE, [2] * 4), "to_tensor"),
        (tl.random.random_tt(SHAPE, 2), "to_tensor"),
        (xr.Dataset({"v": (list("abcd"), NOISY)}), "choose a variable"),
        ({"v": NOISY}, "choose one"),
        (type("tensor", (), {"__module__": "pyttb.tensor"})(), "double"),
        (object(), "array of numbers"),
    ],
)
def test_a_refusal_names_the_type_and_the_remedy(wrong, remedy):
    with pytest.raises(TypeError, match=f"{type(wrong).__name__};.*{remedy}"):
        mrcpd(wrong, 2)
