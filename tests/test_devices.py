"""Results stay where the tensor is, and little else leaves the device."""

import math

import fake_cupy
import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, SHAPE, congruence, dense, error, hide, host, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD, estimate_rank, khatri_rao_projection, mrcpd, sweep_ranks

OPTIONS = [{}, {"mask": hide(SHAPE, 0.2)}, {"constraint": "nonnegative"}, {"refine": False}]


def test_the_strict_backend_is_strict(strict):
    tensor = tl.tensor(np.ones(3))
    with pytest.raises(TypeError):
        np.asarray(tensor)
    with pytest.raises(TypeError):
        tensor + np.ones(3)
    with pytest.raises(NotImplementedError):
        tl.argmin(tensor)


@pytest.mark.parametrize("rank", [2, 3, 4])
@pytest.mark.parametrize(
    "options", [{}, {"constraint": "nonnegative"}, {"mask": hide((200, 30, 20, 9), 0.1)}]
)
def test_only_rank_sized_arrays_go_to_the_host(strict, rank, options):
    tensor = tl.tensor(planted((200, 30, 20, 9), noise=0.01, kind="positive")[0])
    fake_cupy.transfers.clear()
    MRCPD(rank, **options).fit(tensor)
    assert max(map(math.prod, fake_cupy.transfers)) <= 8 * rank**2 + 16


def test_a_fit_stays_on_the_second_jax_device(jax):
    import jax

    device, values = jax.devices("cpu")[1], planted(noise=0.1)[0]
    tensor = jax.device_put(values, device)
    (model, sparse), errors = mrcpd(tensor, RANK, sparsity=3, return_errors=True)
    # A mask and a start that lie elsewhere must follow the tensor.
    elsewhere = (None, [jax.device_put(factor, jax.devices("cpu")[0]) for factor in model.factors])
    warm = mrcpd(tensor, RANK, 1, elsewhere, fixed_modes=[0, 1, 2], mask=tl.ones(SHAPE))
    projected = khatri_rao_projection(model.factors[0], (2, 3))
    for part in (
        model.weights,
        *model.factors,
        sparse,
        *errors,
        warm.weights,
        *warm.factors,
        *projected,
    ):
        assert part.devices() == {device}
    assert error(values, warm) < 0.1


@pytest.mark.parametrize("options", OPTIONS)
def test_a_tensor_that_requires_grad_fits_the_same_and_gets_a_gradient(pytorch, options):
    values = planted(noise=0.05, kind="positive")[0]
    tensor = tl.tensor(values, requires_grad=True)
    model = mrcpd(tensor, RANK, **options)
    assert_allclose(dense(model), dense(mrcpd(tl.tensor(values), RANK, **options)), atol=1e-12)
    tl.sum(tl.cp_to_tensor(model)).backward()
    assert 0 < np.abs(host(tensor.grad)).sum() < np.inf


@pytest.mark.parametrize("options", [*OPTIONS, {"n_iter_max": 0}, {"normalize_factors": True}])
def test_a_result_can_be_changed_in_place_and_trained(pytorch, options):
    model = mrcpd(tl.tensor(planted(kind="positive")[0]), RANK, **options)
    for part in (model.weights, *model.factors):
        part *= 2
        (part.requires_grad_() ** 2).sum().backward()
        assert_allclose(host(part.grad), 2 * host(part))


@pytest.mark.parametrize("option", ["callback", "solver", "constraint"])
def test_the_users_functions_can_use_autograd(pytorch, option):
    slopes = []

    def differentiating(*arguments):
        point = tl.tensor(3.0, requires_grad=True)
        (point**2).backward()
        slopes.append(float(point.grad))
        return arguments[-1]

    mrcpd(tl.tensor(planted()[0]), RANK, **{option: differentiating})
    assert set(slopes) == {6.0}


@pytest.mark.parametrize("layout", ["plain", "read-only", "reversed", "packed"])
def test_pytorch_takes_a_numpy_array_of_any_layout_and_leaves_it_alone(pytorch, layout):
    original = planted((1, 6, 7, 5))[0]
    values = original.copy()
    values.flags.writeable = layout != "read-only"
    if layout == "reversed":
        values = values[::-1]
    if layout == "packed":
        values = np.rec.fromarrays([np.zeros(values.shape, "u1"), values])["f1"]
    assert error(original, mrcpd(values, RANK)) < 1e-12
    assert np.array_equal(values, original)


def test_the_gradient_of_the_squared_error_is_exact(pytorch):
    values = planted(noise=0.1)[0]
    tensor = tl.tensor(values, requires_grad=True)
    model = mrcpd(tensor, RANK, 30, tol=0)
    tl.sum((tensor - tl.cp_to_tensor(model)) ** 2).backward()
    assert_allclose(host(tensor.grad), 2 * (values - dense(model)), atol=1e-6)


def test_the_gradient_of_a_lone_free_factor_is_exact(pytorch):
    import torch

    values, factors = planted((3, 4, 2), 2)
    init = (None, [tl.tensor(factor) for factor in factors])

    def scores(tensor):
        return mrcpd(tensor, 2, 3, init, fixed_modes=[1, 2]).factors[0]

    assert torch.autograd.gradcheck(scores, tl.tensor(values, requires_grad=True))


@pytest.fixture(params=["cuda", "cupy"])
def to_gpu(request):
    if request.param == "cuda":
        if not pytest.importorskip("torch").cuda.is_available():
            pytest.skip("no CUDA device")
        tl.set_backend("pytorch")
    else:
        if not pytest.importorskip("cupy").is_available():
            pytest.skip("no CUDA device")
        tl.set_backend("cupy")
    yield lambda values: tl.tensor(values, device="cuda")
    tl.set_backend("numpy")


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fit_on_a_gpu(to_gpu, dtype, options):
    values, factors = planted(noise=0.01, kind="positive")
    tensor = to_gpu(values.astype(dtype))
    model = MRCPD(RANK, **options).fit_transform(tensor)
    assert all((f.device, f.dtype) == (tensor.device, tensor.dtype) for f in model.factors)
    assert congruence(factors, model.factors) > 0.999


def test_complex_data_and_rank_tools_on_a_gpu(to_gpu):
    tensor = to_gpu(planted(kind="complex")[0])
    assert estimate_rank(tensor) == RANK
    assert sweep_ranks(tensor, [RANK], n_starts=2).errors[0] < 1e-10
