import importlib
import os

import fake_cupy
import pytest
import tensorly as tl
from hypothesis import HealthCheck, settings

from tensorly_mrcpd._base import placement
from tensorly_mrcpd._data.operators import layout, streamed

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.differing_executors],
)
settings.load_profile("seeded")

_PACKAGES = {"pytorch": "torch", "jax": "jax"}


def _activated(name):
    """Switch to a backend. Where all are required, as in CI, a missing one fails."""
    if name in _PACKAGES:
        required = os.environ.get("MRCPD_REQUIRE_BACKENDS")
        (importlib.import_module if required else pytest.importorskip)(_PACKAGES[name])
    tl.set_backend(fake_cupy.backend() if name == "strict" else name)
    yield name
    tl.set_backend("numpy")


@pytest.fixture(params=["numpy", "pytorch", "jax", "strict"])
def backend(request):
    yield from _activated(request.param)


@pytest.fixture(params=["numpy", "pytorch", "strict"])
def eager_backend(request):
    """For work on the device in many shapes, each of which JAX would spend seconds compiling."""
    yield from _activated(request.param)


@pytest.fixture
def array_code(monkeypatch):
    """Leave all sweeps to the array code, as a device does."""
    monkeypatch.setenv("MRCPD_COMPILED", "0")


@pytest.fixture
def compiled(monkeypatch):
    """Where it is required, as in CI, a missing compiled module fails."""
    load = (
        importlib.import_module if os.environ.get("MRCPD_REQUIRE_COMPILED") else pytest.importorskip
    )
    monkeypatch.delenv("MRCPD_COMPILED", raising=False)
    return load("tensorly_mrcpd._compiled._kernel")


@pytest.fixture(params=["array_code", "compiled"])
def either_code(request):
    request.getfixturevalue(request.param)
    return request.param


@pytest.fixture
def as_large(monkeypatch):
    """Treat every tensor as one of millions of entries, which the kernel leaves to BLAS."""
    monkeypatch.setattr(layout, "SMALL_TENSOR", 0)
    monkeypatch.setattr(streamed.Streamed, "is_resident", False)


@pytest.fixture
def passes_on_device(monkeypatch):
    """Treat every tensor as a large one on a GPU."""
    monkeypatch.setattr(placement, "SMALL_TENSOR", 0)
    monkeypatch.setattr(placement, "_is_on_cpu", lambda _: False)


@pytest.fixture(params=["passes", "products", "all"])
def on_device(request, monkeypatch, passes_on_device):
    """Force each route in turn: how much of the work runs on the tensor's device."""
    # Between the sizes of the core's parts and the sketch's, for `helpers.LONG_SHAPE`.
    limits = {"passes": placement.SMALL_INTERMEDIATE, "products": 3000, "all": 0}
    monkeypatch.setattr(placement, "SMALL_INTERMEDIATE", limits[request.param])
    return request.param


@pytest.fixture
def pytorch():
    yield from _activated("pytorch")


@pytest.fixture
def jax():
    yield from _activated("jax")


@pytest.fixture
def strict():
    yield from _activated("strict")
