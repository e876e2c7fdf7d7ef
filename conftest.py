"""Settings that the tests and the examples in the docs share."""

import os
import sys
from collections.abc import Iterator
from importlib.metadata import distributions

import pytest


def _xla_flags() -> Iterator[str]:
    """Two devices, and quick compilation, which is most of the time that the JAX tests take."""
    yield "--xla_force_host_platform_device_count=2"
    yield "--xla_backend_optimization_level=0"
    # XLA aborts on a flag that it does not know, so these are for the release they were tried on.
    if any(jaxlib.version.startswith("0.10.") for jaxlib in distributions(name="jaxlib")):
        yield "--xla_cpu_use_fusion_emitters=false"
        yield "--xla_cpu_parallel_codegen_split_count=1"
        yield "--xla_llvm_disable_expensive_passes=true"


# These are read once, when each library is imported. The tests' matrices are small, and
# test processes run side by side, so threads would only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *_xla_flags()])

# These have no examples. They need packages that the tests do not, or run when imported.
collect_ignore_glob = ["docs/*.py", "tensorly_mrcpd/_base/backends/*"]


@pytest.fixture(autouse=True)
def _scratch_folder_for_examples(request: pytest.FixtureRequest) -> Iterator[None]:
    """The examples write files and open figures, as a reader's would."""
    is_example = isinstance(request.node, pytest.DoctestItem)
    if is_example:
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    if is_example and "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
