"""How the pickles beside this file were written. It must run under release 0.1.0."""

import pickle
from pathlib import Path

import numpy as np

import tensorly_mrcpd as package

if __name__ == "__main__":
    assert package.__version__ == "0.1.0"
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr,lr->ijkl", *(rng.random((size, 2)) for size in (3, 4, 5, 3)))
    mask = rng.random(tensor.shape) > 0.1
    estimator = package.MRCPD(2, mask=mask, constraint={0: package.soft_threshold(0.01)})
    estimator.fit(tensor)
    functions = [getattr(package, name) for name in package.__all__ if name != "diagnostics"]
    objects = {
        "tensor": tensor,
        "estimator": estimator,
        "penalised": package.MRCPD(2, 2000, l2_reg=0.05, tol=1e-12).fit(tensor),
        "report": estimator.report_,
        "plan": package.plan_reduction(tensor, 2),
        "rank_sweep": package.sweep_ranks(tensor, [1, 2]),
        "soft_threshold": package.soft_threshold(0.25),
        "functions": {function.__name__: function for function in functions},
    }
    for name, value in objects.items():
        Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
