import importlib
import os

import fake_cupy
import pytest
import tensorly as tl
from hypothesis import HealthCheck, settings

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
    """For tests of many shapes, each of which JAX would spend seconds compiling."""
    yield from _activated(request.param)


@pytest.fixture
def pytorch():
    yield from _activated("pytorch")


@pytest.fixture
def jax():
    yield from _activated("jax")


@pytest.fixture
def strict():
    yield from _activated("strict")
