"""How the files beside this one were written. It must run under release 0.3.0."""

import pickle
from pathlib import Path

import numpy as np

import tensorly_mrcpd as package

if __name__ == "__main__":
    assert package.__version__ == "0.3.0"
    assert not Path(package.__file__).with_name("_compiled").exists()
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) for size in (9, 5, 4)))
    tensor += 0.01 * rng.standard_normal(tensor.shape)
    tensor[:, 0, :2] = np.nan
    estimator = package.MRCPD(2, mask="finite").fit(tensor)
    objects = {
        "tensor": tensor,
        "estimator": estimator,
        "shown": str(estimator.report_),
        "resampling": estimator.resample("jackknife"),
        "rank_sweep": package.sweep_ranks(tensor, [1, 2, 3], mask="finite"),
    }
    Path(__file__).with_name("objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
