"""Settings that the tests and the examples in the docs share."""

import os

# These are read once, when each library is imported. The tests' matrices are small, and
# test processes run side by side, so threads would only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ["XLA_FLAGS"] = (
    f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    " --xla_backend_optimization_level=0"
)
