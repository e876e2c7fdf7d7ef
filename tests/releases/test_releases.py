"""The programs of earlier releases give what they gave, and may replace the files they wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import compose
from matplotlib import pyplot
from numpy.testing import assert_allclose
from programs import PROGRAMS

HERE = Path(__file__).parent


@pytest.fixture(scope="module", params=PROGRAMS)
def run(request, tmp_path_factory):
    """The release's folder, a copy in which its program has run again, and the results."""
    then = HERE / request.param
    now = shutil.copytree(then, tmp_path_factory.mktemp("again") / request.param)
    results = PROGRAMS[request.param](now)
    pyplot.close("all")
    return then, now, results


def test_a_program_gives_the_same_results(run):
    then, _, results = run
    expected = json.loads((then / "results.json").read_text())
    assert results == {name: pytest.approx(one, abs=1e-3) for name, one in expected.items()}


def test_the_commands_archive_has_the_same_layout_and_model(run):
    then, now = (dict(np.load(folder / "model.npz")) for folder in run[:2])
    assert {k: v.shape for k, v in now.items()} == {k: v.shape for k, v in then.items()}
    models = (
        compose([one[f"factor_{m}"] for m in range(3)], one["weights"]) for one in (now, then)
    )
    assert_allclose(*models, atol=1e-3)


@pytest.mark.parametrize("run", ["0.2.0", "0.3.0", "0.4.0"], indirect=True)
def test_a_saved_dataset_keeps_its_layout_and_its_loadings(run):
    then, now = (xr.load_dataset(folder / "model.nc", engine="scipy") for folder in run[:2])
    assert {k: now[k].dims for k in then.variables} == {k: then[k].dims for k in then.variables}
    assert now.attrs.keys() >= then.attrs.keys()
    loadings = ["donor_loading", "day_loading", "dose_loading"]
    xr.testing.assert_allclose(now[loadings], then[loadings], atol=1e-3)


@pytest.mark.parametrize("run", ["0.3.0", "0.4.0"], indirect=True)
def test_a_table_of_loadings_keeps_its_columns_labels_and_values(run):
    then, now = (pd.read_csv(folder / "loadings.csv") for folder in run[:2])
    assert list(now) == list(then)
    kept = ["mode", "label", "component_1", "component_2", "leverage"]
    pd.testing.assert_frame_equal(now[kept], then[kept], atol=1e-3)
