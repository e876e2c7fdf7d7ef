"""Small work runs on the host and large work on the device, and the user sees neither move."""

import math
import threading

import fake_cupy
import numpy as np
import pytest
import tensorly as tl
from helpers import LONG_SHAPE, RANK, SHAPE, congruence, dense, error, hide, on_backend, planted
from numpy.testing import assert_allclose
from tensorly import datasets
from tensorly.decomposition import _cp

from tensorly_mrcpd import (
    MRCPD,
    cp_smbss,
    estimate_rank,
    extract_factor,
    khatri_rao_projection,
    mode_reduce,
    mrcpd,
    sweep_ranks,
)

NOISY, FACTORS = planted(LONG_SHAPE, noise=0.05, kind="positive")
VARIANTS = {
    "plain": {},
    "masked": {"mask": hide(LONG_SHAPE, 0.2)},
    "nonnegative": {"constraint": "nonnegative"},
    "published": {"refine": False},
    "fibers": {"compression": "fibers", "solver": "hals", "normalize_factors": True},
    "warm": {"init": (None, FACTORS), "fixed_modes": [1], "l2_reg": 1e-3},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_route_gives_the_same_fit(eager_backend, on_device, array_code, variant):
    assert_fit_is_the_hosts(variant)


# With all the work on JAX, each variant would take half a minute to compile.
@pytest.mark.parametrize(
    ("on_device", "variant"),
    [*(("passes", name) for name in VARIANTS), ("all", "plain")],
    indirect=["on_device"],
)
def test_jax_gives_the_same_fit(jax, on_device, array_code, variant):
    assert_fit_is_the_hosts(variant)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_compiled_search_on_the_host_serves_a_tensor_on_a_device(
    eager_backend, passes_on_device, compiled, variant
):
    assert_fit_is_the_hosts(variant)


def assert_fit_is_the_hosts(variant):
    tensor = tl.tensor(NOISY)
    estimator = MRCPD(RANK, **VARIANTS[variant]).fit(tensor)
    assert type(estimator.decomposition_.factors[0]) is type(tensor)
    found = dense(estimator.decomposition_)
    tl.set_backend("numpy")
    assert_allclose(found, dense(mrcpd(NOISY, RANK, **VARIANTS[variant])), atol=1e-7)


def test_every_route_serves_the_other_functions(strict, on_device):
    tensor = tl.tensor(NOISY)
    assert estimate_rank(tensor) == RANK
    assert error(NOISY, sweep_ranks(tensor, [2, RANK], n_starts=2).models[RANK]) < 0.05
    assert congruence(FACTORS[1:2], [extract_factor(tensor, RANK, 1)]) > 0.99
    assert error(NOISY, cp_smbss(tensor, RANK, 0, lambda *_: tl.tensor(FACTORS[0]))) < 0.051


def test_parafac_runs_where_the_core_lies(strict, on_device, monkeypatch):
    seen, original = set(), _cp.parafac

    def spy(tensor, *args, **kwargs):
        seen.add((tl.get_backend(), type(tensor)))
        return original(tensor, *args, **kwargs)

    monkeypatch.setattr(_cp, "parafac", spy)
    mrcpd(tl.tensor(NOISY), RANK)
    on_gpu = on_device == "all"
    assert seen == {("cupy", fake_cupy.DeviceArray) if on_gpu else ("numpy", np.ndarray)}


@pytest.mark.parametrize("variant", ["plain", "masked", "nonnegative"])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_gpu_is_asked_for_little_beyond_the_passes(strict, is_large, variant):
    values = planted((40, 36, 30, 25), 4, 0.1, kind="positive")[0]
    tensor = tl.tensor(values if is_large else datasets.load_kinetic().tensor)
    options = (
        {"mask": tl.tensor(hide(tensor.shape, 0.2))} if variant == "masked" else VARIANTS[variant]
    )
    fake_cupy.transfers.clear()
    fake_cupy.operations.clear()
    passes = MRCPD(4, **options).fit(tensor).report_.passes
    assert len(fake_cupy.transfers) <= 4 * passes + 50
    assert len(fake_cupy.operations) <= 20 * passes + 50
    if is_large:
        assert max(map(math.prod, fake_cupy.transfers)) <= tensor.size / 20


def test_merging_and_projecting_compute_where_their_input_lies(strict):
    model = on_backend(FACTORS)
    fake_cupy.transfers.clear()
    merged = mode_reduce(model, 2).factors[1]
    assert congruence(FACTORS[1:], khatri_rao_projection(merged, LONG_SHAPE[1:])) > 0.999
    # Scalars, and then the factors that this test fetches.
    assert [shape for shape in fake_cupy.transfers if shape] == [f.shape for f in FACTORS[1:]]


@pytest.mark.parametrize("option", ["callback", "constraint", "solver", "svd"])
def test_the_users_functions_get_the_tensors_backend_and_type(backend, option):
    tensor, seen = tl.tensor(NOISY.astype(np.float32)), set()

    def note(*arrays):
        seen.update((tl.get_backend(), type(array), array.dtype) for array in arrays)

    functions = {
        "callback": lambda model, value: note(model.weights, *model.factors),
        "constraint": lambda matrix: note(matrix) or matrix,
        "solver": lambda reduced, _, init: note(reduced, *init.factors) or init,
        "svd": lambda matrix, n_eigenvecs, **_: (
            note(matrix) or tl.truncated_svd(matrix, n_eigenvecs)
        ),
    }
    assert error(NOISY, mrcpd(tensor, RANK, **{option: functions[option]})) < 0.05
    assert seen == {(tl.get_backend(), type(tensor), tensor.dtype)}


def in_another_thread(function):
    results = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join()
    return results[0]


def test_other_threads_never_see_the_host(pytorch, monkeypatch):
    seen, original = [], _cp.parafac

    def spy(*args, **kwargs):
        seen.append((tl.get_backend(), in_another_thread(tl.get_backend)))
        return original(*args, **kwargs)

    monkeypatch.setattr(_cp, "parafac", spy)
    mrcpd(tl.tensor(NOISY), RANK)
    assert set(seen) == {("numpy", "pytorch")}


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("is_local", [False, True])
def test_the_active_backend_is_as_it_was(pytorch, is_local, fails):
    def fit_and_look():
        if is_local:
            tl.set_backend(fake_cupy.backend(), local_threadsafe=True)
        try:
            mrcpd(tl.tensor(NOISY * (np.nan if fails else 1)), RANK)
        except ValueError:
            assert fails
        before = tl.get_backend(), in_another_thread(tl.get_backend)
        # A thread that followed the global backend must go on following it.
        in_another_thread(lambda: tl.set_backend("numpy"))
        return *before, tl.get_backend()

    expected = ("cupy", "pytorch", "cupy") if is_local else ("pytorch", "pytorch", "numpy")
    assert in_another_thread(fit_and_look) == expected


def test_static_dispatch_keeps_all_work_on_its_backend(pytorch):
    tl.backend.use_static_dispatch()
    try:
        model = mrcpd(tl.tensor(planted()[0]), RANK)
    finally:
        tl.backend.use_dynamic_dispatch()
    assert model.shape == SHAPE
    assert error(planted()[0], model) < 1e-12


@pytest.mark.parametrize("on_device", ["all"], indirect=True)
def test_newton_steps_work_on_a_device_without_double_precision(jax, on_device):
    import jax as library

    tensor = planted((5, 6, 3000), noise=0.03, kind="positive")[0].astype(np.float32)
    with library.enable_x64(False):
        fit = MRCPD(RANK, 10, mask=hide(tensor.shape, 0.1)).fit(tl.tensor(tensor))
    assert fit.report_.error < 0.03
