"""What each backend needs of its own: gradients, precision, and several devices."""

import contextlib
from unittest import mock

import fake_cupy
import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, SHAPE, compose, congruence, dense, error, hide, host, on_backend, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import (
    MRCPD,
    diagnostics,
    estimate_rank,
    khatri_rao_projection,
    mode_reduce,
    mode_restore,
    mrcpd,
    sweep_ranks,
)
from tensorly_mrcpd._base.backends import active_backend
from tensorly_mrcpd._base.context import Context

OPTIONS = [{}, {"mask": hide(SHAPE, 0.2)}, {"constraint": "nonnegative"}, {"refine": False}]


@pytest.fixture(params=["host", "device"])
def passes_anywhere(request):
    if request.param == "device":
        request.getfixturevalue("passes_on_device")


def test_the_strict_backend_is_strict(strict):
    tensor = tl.tensor(np.ones(3))
    with pytest.raises(TypeError):
        np.asarray(tensor)
    with pytest.raises(TypeError):
        tensor + np.ones(3)
    with pytest.raises(NotImplementedError):
        tl.argmin(tensor)
    with fake_cupy.Device(1), pytest.raises(ValueError, match="is current"):
        tensor + 1


def on_second_gpu(values):
    with fake_cupy.Device(1):
        return tl.tensor(values)


def test_a_fit_stays_on_the_second_gpu(strict, on_device):
    values, factors = planted(noise=0.01)
    elsewhere = {"mask": tl.tensor(hide((6, 1, 5, 1), 0.2) * 1.0), "init": on_backend(factors)}
    for options in ({}, elsewhere, {"mask": tl.tensor(hide(SHAPE, 0.2) * 1.0)}):
        estimator = MRCPD(RANK, **options).fit(on_second_gpu(values))
        model = estimator.decomposition_
        assert {x.device.id for x in (model.weights, *model.factors, *estimator.errors_)} == {1}
        assert congruence(factors, model.factors) > 0.999


def test_the_other_functions_follow_their_input_to_the_second_gpu(strict):
    values, factors = planted()
    tensor, model = on_second_gpu(values), (None, list(map(on_second_gpu, factors)))
    restored = mode_restore(mode_reduce(model, 2), 2, SHAPE)
    results = [
        *restored.factors,
        mode_restore(mode_reduce(tensor, 2), 2, SHAPE),
        diagnostics.collinearity(model[1][0], tl.tensor(factors[0])),
    ]
    assert {result.device.id for result in results} == {1}
    for estimate in (restored, on_backend(factors), tl.tensor(values)):
        assert diagnostics.fit(tensor, estimate) == pytest.approx(1)
    assert diagnostics.fit(model, restored) == pytest.approx(1)
    assert diagnostics.mean_sir(model, on_backend(factors)) > 100
    assert diagnostics.ksb_condition(model)
    assert diagnostics.kruskal_rank(model[1][0]) == estimate_rank(tensor) == RANK


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_jax_without_double_precision_knows_its_rounding_error(jax, passes_anywhere, dtype):
    import jax

    rng = np.random.default_rng(0)
    values = compose([rng.integers(1, 30, (size, 2)) for size in SHAPE]).astype(dtype)
    with jax.enable_x64(False):
        for tensor in (values / 7, jax.device_put(values)):
            assert estimate_rank(tensor) == 2
            estimator = MRCPD(2).fit(tensor)
            assert estimator.decomposition_.factors[0].dtype == np.float32
            assert estimator.report_.converged
            assert error(tensor, estimator.decomposition_) < 1e-5


def test_jax_multiplies_at_full_precision_and_only_meanwhile(jax, passes_on_device, monkeypatch):
    import jax

    seen, backend = set(), type(active_backend())
    original = backend.compiled

    def spy(*arguments):
        seen.add(jax.config.jax_default_matmul_precision)
        return original(*arguments)

    monkeypatch.setattr(backend, "compiled", spy)
    mrcpd(tl.tensor(planted()[0]), RANK)
    assert seen == {"highest"}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize("axes", ["Auto", "Explicit", "Explicit and set"])
@pytest.mark.parametrize("mode", [0, 3])
def test_a_sharded_jax_array_is_fitted(jax, passes_anywhere, axes, mode):
    import jax
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    values, factors = planted(noise=0.01)
    mesh = jax.make_mesh((2,), ("x",), (AxisType[axes.split()[0]],))
    tensor = jax.device_put(values, NamedSharding(mesh, PartitionSpec(*[None] * mode, "x")))
    for mask in (None, hide(SHAPE, 0.2), hide((6, 1, 5, 1), 0.2)):
        mask = mask if mask is None else jax.device_put(mask, jax.devices()[1])
        with jax.set_mesh(mesh) if "set" in axes else contextlib.nullcontext():
            model = mrcpd(tensor, RANK, mask=mask)
        assert model.factors[0].sharding.mesh == mesh
        assert congruence(factors, model.factors) > 0.999


def test_a_negated_or_conjugated_pytorch_view_is_read_as_it_shows(pytorch, passes_anywhere):
    values = planted(kind="complex")[0]
    conjugated = tl.tensor(values).conj()
    assert conjugated.imag.is_neg()
    assert error(values.conj(), mrcpd(conjugated, RANK)) < 1e-12
    negated = tl.tensor(1j * planted()[0]).conj().imag
    assert error(-planted()[0], mrcpd(negated, RANK)) < 1e-12


@pytest.mark.parametrize("dtype", [bool, float])
def test_a_mask_from_inference_mode_allows_a_gradient(pytorch, passes_anywhere, dtype):
    import torch

    tensor, observed = tl.tensor(planted(noise=0.1)[0], requires_grad=True), hide(SHAPE, 0.2)
    with torch.inference_mode():
        mask = tl.tensor(observed.astype(dtype))
    tl.sum(tl.cp_to_tensor(mrcpd(tensor, RANK, mask=mask))).backward()
    assert np.array_equal(host(tensor.grad) != 0, observed)


def test_apples_device_gets_single_precision_and_factorises_on_the_cpu(pytorch):
    import torch

    backend, mps = active_backend(), torch.device("mps")
    assert Context.nearest(np.dtype(float), backend, mps).double.dtype == np.float32
    matrix, part = mock.Mock(device=mps), mock.Mock()
    found = backend.factorized({matrix.cpu(): [part]}.__getitem__, matrix)
    assert found == [part.to.return_value]
    part.to.assert_called_once_with(mps)


def test_a_fit_stays_on_the_second_jax_device(jax, passes_anywhere):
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
def test_a_tensor_that_requires_grad_fits_the_same_and_gets_a_gradient(
    pytorch, passes_anywhere, options
):
    values = planted(noise=0.05, kind="positive")[0]
    tensor = tl.tensor(values, requires_grad=True)
    is_exact = options.get("refine", True)
    with contextlib.nullcontext() if is_exact else pytest.warns(UserWarning, match="approximate"):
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
def test_a_fit_on_a_gpu(to_gpu, on_device, dtype, options):
    values, factors = planted(noise=0.01, kind="positive")
    tensor = to_gpu(values.astype(dtype))
    model = MRCPD(RANK, **options).fit_transform(tensor)
    assert all((f.device, f.dtype) == (tensor.device, tensor.dtype) for f in model.factors)
    assert congruence(factors, model.factors) > 0.999


def test_complex_data_and_rank_tools_on_a_gpu(to_gpu, on_device):
    tensor = to_gpu(planted(kind="complex")[0])
    assert estimate_rank(tensor) == RANK
    assert sweep_ranks(tensor, [RANK], n_starts=2).errors[0] < 1e-10


@pytest.fixture
def to_lazy(pytorch):
    """A second device that needs no GPU: its tensors mix with no others."""
    import torch
    import torch._lazy.ts_backend

    # It can be set up only once in a process.
    with contextlib.suppress(RuntimeError):
        torch._lazy.ts_backend.init()
    return lambda values: torch.tensor(values).to("lazy")


@pytest.mark.parametrize("options", OPTIONS)
def test_a_fit_stays_on_pytorchs_lazy_device(to_lazy, passes_anywhere, options):
    values, factors = planted(noise=0.01, kind="positive")
    fit = MRCPD(RANK, **options).fit(to_lazy(values))
    model, scores = fit.decomposition_, fit.transform(to_lazy(values[:2]))
    assert {x.device.type for x in (model.weights, *model.factors, *fit.errors_, scores)} == {
        "lazy"
    }
    assert congruence(factors, model.factors) > 0.999


def test_the_analysis_stays_on_the_lazy_device(to_lazy, passes_anywhere):
    tensor, mask = to_lazy(planted(noise=0.01)[0]), to_lazy(hide(SHAPE, 0.2))
    fit = MRCPD(RANK, mask=mask).fit(tensor)
    found = (fit.standard_errors(0), *fit.resample("jackknife").interval())
    assert {factor.device.type for one in found for factor in one.factors} == {"lazy"}
    assert estimate_rank(tensor, mask=mask) == RANK


def test_a_gradient_stays_on_the_lazy_device(to_lazy, passes_anywhere):
    values = planted(noise=0.1)[0]
    model = mrcpd(tensor := to_lazy(values).requires_grad_(), RANK)
    model.to_tensor().sum().backward()
    mrcpd(on_cpu := tl.tensor(values, requires_grad=True), RANK).to_tensor().sum().backward()
    assert tensor.grad.device.type == "lazy"
    assert_allclose(host(tensor.grad), host(on_cpu.grad), atol=1e-6)


def test_the_analysis_runs_on_a_device(eager_backend, on_device):
    values, mask = planted(noise=0.01)[0], hide((6, 7, 5, 1), 0.2)
    fit = MRCPD(RANK, mask=tl.tensor(1.0 * mask), l2_reg="auto").fit(tl.tensor(values))
    errors = fit.standard_errors(1), fit.resample("jackknife", 1).standard_errors
    sandwich, jackknife = (host(one.factors[0]) for one in errors)
    assert 0.5 < np.median(sandwich / jackknife) < 2
    assert fit.to_xarray().attrs["white_residual"] == 1
