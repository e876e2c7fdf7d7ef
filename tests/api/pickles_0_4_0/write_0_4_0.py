"""How the files beside this one were written. It must run under release 0.4.0."""

import pickle
from pathlib import Path

import numpy as np
from tensorly import datasets

import tensorly_mrcpd as package
from tensorly_mrcpd import decomposition

if __name__ == "__main__":
    assert package.__version__ == "0.4.0"
    assert Path(package.__file__).with_name("_optimize").exists()
    rng = np.random.default_rng(0)
    whole = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) for size in (9, 5, 4)))
    whole += 0.01 * rng.standard_normal(whole.shape)
    tensor = whole.copy()
    tensor[:, 0, :2] = np.nan
    estimator = package.MRCPD(2, mask="finite").fit(tensor)
    constraint = {0: "nonnegative", 1: "unimodal", 2: package.soft_threshold(0.01)}
    held = package.MRCPD(3).fit(datasets.load_covid19_serology().tensor[:40])
    assert held.report_.penalty
    objects = {
        "tensor": tensor,
        "whole": whole,
        "estimator": estimator,
        "held": held,
        "shown": [str(one.report_) for one in (estimator, held)],
        "constrained": package.MRCPD(2, constraint=constraint).fit(whole),
        "hals": decomposition.CP_NN_HALS(2, sparsity_coefficients=[0.01, None, None]).fit(whole),
        "plan": package.plan_reduction(whole, 2),
        "resampling": estimator.resample("jackknife"),
        "rank_sweep": package.sweep_ranks(tensor, [1, 2, 3], mask="finite"),
    }
    Path(__file__).with_name("objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
