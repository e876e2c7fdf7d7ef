"""A user's program for each release, which leaves its results in a folder.

The folders beside this file hold what each release wrote, by `python programs.py 0.2.0` with that
release's commit on the path.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tensorly_mrcpd as package

RNG = np.random.default_rng(0)
VALUES = np.einsum("ir,jr,kr->ijk", *(RNG.random((size, 2)) * [2, 1] for size in (9, 6, 5)))
VALUES += 0.002 * RNG.standard_normal(VALUES.shape)
DAYS = pd.date_range("2024-01-01", periods=6).strftime("%Y-%m-%d")
DATA = xr.DataArray(VALUES, {"donor": list("abcdefghi"), "day": DAYS, "dose": [1, 2, 5, 10, 20]})


def command(folder, *arguments):
    call = [sys.executable, "-m", "tensorly_mrcpd", *arguments]
    subprocess.run(call, cwd=folder, check=True, capture_output=True)


def for_0_1_0(folder):
    np.save(folder / "input.npy", VALUES)
    command(folder, "input.npy", "--rank", "2", "--out", "model.npz")
    estimator = package.MRCPD(2).fit(DATA)
    first, _, _ = package.plot.factors(estimator, DATA)
    merged = package.mode_reduce(VALUES, [[0], [1, 2]])
    return {
        "model": package.mrcpd(VALUES, 2).to_tensor().ravel().tolist(),
        "error": estimator.report_.error,
        "merged": list(merged.shape),
        "rank": package.estimate_rank(VALUES),
        "axis": first.get_xlabel(),
    }


def for_0_2_0(folder):
    DATA.where(DATA < 4).to_netcdf(folder / "input.nc", engine="scipy")
    flags = ["--va", "__xarray_dataarray_variable__", "--nonneg", "--rank", "2"]
    command(folder, "input.nc", *flags, "--out", "model.npz")
    estimator = package.MRCPD(2, mask="finite", normalize_factors=True).fit(DATA.where(DATA < 4))
    estimator.to_xarray().to_netcdf(folder / "model.nc", engine="scipy")
    return {
        "scores": estimator.transform(DATA[:2]).ravel().tolist(),
        "observed": estimator.report_.observed,
    }


def for_0_3_0(folder):
    table = DATA.to_series().reset_index(name="level")
    table.assign(group=table.donor < "e").to_csv(folder / "input.csv")
    flags = ["--modes", "donor,day,dose", "--value", "level", "--missing", "n.d.", "--rank", "2"]
    outputs = ["--out", "model.npz", "--loadings", "loadings.csv", "--plot", "picture.png"]
    command(folder, "input.csv", *flags, "--sample-mode", "donor", *outputs)
    estimator = package.MRCPD(2, normalize_factors=True).fit(DATA)
    estimator.to_xarray(sample_mode="donor").to_netcdf(folder / "model.nc", engine="scipy")
    axes = package.plot.factors(estimator, errors=estimator.resample("jackknife"))
    return {"axes": [ax.get_xlabel() for ax in axes], "unique": estimator.report_.unique}


def for_0_4_0(folder):
    DATA.to_series().unstack("dose").to_csv(folder / "input.csv")
    flags = ["--modes", "donor,day,dose", "--rank", "2", "--sample-mode", "donor"]
    command(folder, "input.csv", *flags, "--out", "model.npz", "--loadings", "loadings.csv")
    data = package.read_tensor(folder / "input.csv", modes=["donor", "day", "dose"])
    estimator = package.MRCPD(2, normalize_factors=True).fit(data)
    estimator.to_xarray(sample_mode="donor").to_netcdf(folder / "model.nc", engine="scipy")
    warm = package.mrcpd(VALUES, 2, init=estimator.decomposition_, constraint="nonnegative")
    return {"shares": list(estimator.report_.shares), "warm": warm.to_tensor().ravel().tolist()}


PROGRAMS = {"0.1.0": for_0_1_0, "0.2.0": for_0_2_0, "0.3.0": for_0_3_0, "0.4.0": for_0_4_0}

if __name__ == "__main__":
    (version,) = sys.argv[1:]
    assert package.__version__ == version
    assert not Path(package.__file__).with_name("_solvers").exists()
    (folder := Path(__file__).with_name(version)).mkdir()
    (folder / "results.json").write_text(json.dumps(PROGRAMS[version](folder)) + "\n")
