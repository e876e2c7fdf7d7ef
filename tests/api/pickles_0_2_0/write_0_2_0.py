"""How the files beside this one were written. It must run under release 0.2.0."""

import pickle
from pathlib import Path

import numpy as np
import xarray as xr

import tensorly_mrcpd as package

if __name__ == "__main__":
    assert package.__version__ == "0.2.0"
    rng = np.random.default_rng(0)
    values = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) for size in (8, 5, 4)))
    values += 0.01 * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < 0.1] = np.nan
    tensor = xr.DataArray(values, {"dose": [1.0, 2, 4, 8]}, ("sample", "time", "dose"))
    estimator = package.MRCPD(2, mask="finite").fit(tensor)
    thin = values.copy()
    thin[0].flat[1:] = np.nan
    objects = {
        "tensor": values,
        "estimator": estimator,
        "held": package.MRCPD(2, mask="finite").fit(thin),
        "switched": package.decomposition.CP(2).fit(np.nan_to_num(values)),
        "plan": package.plan_reduction(values.shape, 2),
        "rank_sweep": package.sweep_ranks(tensor, [1, 2, 3], mask="finite"),
    }
    assert objects["held"].report_.penalty > 0
    for name, value in objects.items():
        Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    estimator.to_xarray().to_netcdf(Path(__file__).with_name("model.nc"), engine="scipy")
