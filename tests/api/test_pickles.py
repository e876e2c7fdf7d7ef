"""What earlier releases pickled still loads and works, and new pickles name only public paths."""

import pickle
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import error, planted, words
from numpy.testing import assert_allclose

import tensorly_mrcpd
from tensorly_mrcpd import MRCPD, Plan, RankSweep, Report, plot
from tensorly_mrcpd._analysis.resampling import refits

FOLDER = Path(__file__).with_name("pickles_0_1_0")
NAMES = ["estimator", "report", "plan", "rank_sweep", "soft_threshold", "functions"]


def old(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["estimator", "soft_threshold"])
def test_an_old_pickle_loads_before_the_package_is_imported(name):
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    stored = (FOLDER / f"{name}.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", script], input=stored, check=True)


def test_an_old_estimator_has_its_model_and_fits_again():
    estimator, tensor = old("estimator"), old("tensor")
    assert type(estimator) is MRCPD
    stored = error(tensor, estimator.decomposition_, estimator.mask)
    assert stored == pytest.approx(estimator.errors_[-1]) == estimator.report_.error
    assert len(plot.factors(estimator)) == 4
    assert error(tensor, estimator.fit_transform(tensor)) < 0.01


def test_an_old_report_and_plan_show_what_they_did():
    report, plan = old("report"), old("plan")
    assert (type(report), type(report.plan), type(plan)) == (Report, Plan, Plan)
    assert (report.stages[0].name, report.stages[-1].error) == ("compress", report.error)
    assert plan.shape == report.plan.shape == (3, 4, 5, 3)
    for shown in (report, plan):
        assert "3 x 4 x 5 x 3 tensor at rank 2" in str(shown)
        assert "<table>" in shown._repr_html_()
    assert plot.convergence(report).lines


def test_an_old_rank_sweep_has_its_models():
    sweep = old("rank_sweep")
    assert type(sweep) is RankSweep
    found = [error(old("tensor"), sweep.models[rank]) for rank in sweep.ranks]
    assert_allclose(sweep.errors, found, atol=1e-12)
    assert "Ranks of a 3 x 4 x 5 x 3 tensor" in str(sweep)
    assert plot.rank_sweep(sweep)[0].lines


def test_old_functions_are_todays():
    assert_allclose(old("soft_threshold")(np.array([-1, 0.1])), [-0.75, 0])
    assert all(item is getattr(tensorly_mrcpd, name) for name, item in old("functions").items())


@pytest.mark.parametrize("name", [*NAMES, "fitted today"])
def test_new_pickles_name_only_public_paths(name):
    item = old(name) if name in NAMES else old("estimator").fit(old("tensor"))
    stored = pickle.dumps(item, protocol=0)
    named = re.findall(rb"c(tensorly_mrcpd\S*)\n(\S+)\n", stored)
    assert {module for module, _ in named} == {b"tensorly_mrcpd"}
    assert {found.decode() for _, found in named} <= set(tensorly_mrcpd.__all__)
    assert repr(pickle.loads(stored)) == repr(item)


def test_an_old_estimator_scores_under_its_own_penalty():
    estimator = old("penalised")
    assert_allclose(estimator.transform(old("tensor")), estimator.decomposition_.factors[0], 1e-2)


def test_an_estimator_pickles_after_its_file_is_closed(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        estimator = MRCPD(2).fit(file.create_dataset("x", data=old("tensor")))
    assert error(old("tensor"), pickle.loads(pickle.dumps(estimator)).decomposition_) < 1e-10


def of_0_2_0(name):
    return pickle.loads((FOLDER.with_name("pickles_0_2_0") / f"{name}.pickle").read_bytes())


def test_an_estimator_of_0_2_0_keeps_all_that_it_could_do():
    estimator, tensor = of_0_2_0("estimator"), of_0_2_0("tensor")
    stored = xr.load_dataset(FOLDER.with_name("pickles_0_2_0") / "model.nc", engine="scipy")
    xr.testing.assert_identical(estimator.to_xarray()[list(stored)], stored)
    assert_allclose(estimator.transform(tensor), estimator.decomposition_.factors[0], atol=1e-3)
    assert estimator.get_params()["stabilize"] is True
    refitted = estimator.fit(
        xr.DataArray(tensor, {"dose": stored.dose}, ("sample", "time", "dose"))
    )
    xr.testing.assert_allclose(refitted.to_xarray()[list(stored)], stored, rtol=0.02, atol=2e-3)
    assert refitted.to_xarray().attrs.keys() >= stored.attrs.keys()


def test_a_held_report_of_0_2_0_still_names_its_penalty_and_claims_no_cost():
    report = of_0_2_0("held").report_
    shown = " ".join(str(report).split())
    assert f"l2_reg={report.penalty:.3g}" in shown
    assert "in the gaps" in shown
    assert "raises the error" not in shown


def test_the_other_objects_of_0_2_0_work():
    tensor, sweep, switched = map(of_0_2_0, ("tensor", "rank_sweep", "switched"))
    found = [error(tensor, sweep.models[rank], np.isfinite(tensor)) for rank in sweep.ranks]
    assert_allclose(sweep.to_pandas()["error"], found)
    assert "8 x 5 x 4 tensor at rank 2" in str(of_0_2_0("plan"))
    before = switched.report_.error
    assert switched.fit(np.nan_to_num(tensor)).report_.error == pytest.approx(before, rel=0.01)


def test_the_objects_of_0_3_0_work_and_its_report_shows_all_that_it_did():
    stored = pickle.loads((FOLDER.with_name("pickles_0_3_0") / "objects.pickle").read_bytes())
    tensor, estimator, sweep = stored["tensor"], stored["estimator"], stored["rank_sweep"]
    shown, tables = words(estimator.report_.details), stored["shown"].split("\n\n")[1:]
    for part in tables[:-1] + tables[-1].splitlines():
        assert words(part) in shown
    assert np.isnan(estimator.report_.shares).all()
    lower, upper = stored["resampling"].interval()
    assert (lower.factors[1] < upper.factors[1]).all()
    assert_allclose(estimator.transform(tensor), estimator.decomposition_.factors[0], atol=1e-3)
    found = [error(tensor, sweep.models[rank], np.isfinite(tensor)) for rank in sweep.ranks]
    assert_allclose(sweep.errors, found)
    scores, *loadings = estimator.fit(tensor).resample("jackknife").standard_errors.factors
    old_scores, *old_loadings = stored["resampling"].standard_errors.factors
    assert_allclose(np.vstack(loadings), np.vstack(old_loadings), rtol=0.1)
    # That release left each sample's own noise out of its scores' errors.
    assert (scores > old_scores).all()


@pytest.fixture
def of_0_4_0():
    return pickle.loads((FOLDER.with_name("pickles_0_4_0") / "objects.pickle").read_bytes())


def test_the_reports_of_0_4_0_show_what_they_did(of_0_4_0):
    sound, held = (of_0_4_0[name].report_ for name in ("estimator", "held"))
    assert (sound.determined, held.determined) == ((True,) * 2, (False,) * 3)
    assert "The data do not determine components 1, 2, 3" in words(held)
    for report, then in zip((sound, held), of_0_4_0["shown"], strict=True):
        figures = set(re.findall(r"\d+\.\d+%?|AVX\S*\w", then))
        assert figures
        assert all(one in str(report) + report.details for one in figures)
    assert "9 x 5 x 4 tensor at rank 2" in str(of_0_4_0["plan"])


@pytest.mark.parametrize("name", ["estimator", "constrained", "hals"])
def test_an_estimator_of_0_4_0_keeps_its_model_and_fits_again(of_0_4_0, name):
    estimator, tensor = of_0_4_0[name], of_0_4_0["tensor" if name == "estimator" else "whole"]
    seen = np.isfinite(tensor)
    stored = error(tensor, estimator.decomposition_, seen)
    assert stored == pytest.approx(estimator.errors_[-1])
    assert error(tensor, estimator.fit_transform(tensor), seen) < 1.01 * stored


def test_the_analyses_of_0_4_0_keep_their_results(of_0_4_0):
    tensor, estimator, sweep = (of_0_4_0[name] for name in ("tensor", "estimator", "rank_sweep"))
    assert_allclose(estimator.transform(tensor), estimator.decomposition_.factors[0], atol=1e-3)
    assert "mode_0_relative_residual" in estimator.to_xarray()
    found = [error(tensor, sweep.models[rank], np.isfinite(tensor)) for rank in sweep.ranks]
    assert_allclose(sweep.errors, found)
    # As 0.4.0 itself reads them.
    then = list(map(np.linalg.norm, of_0_4_0["resampling"].standard_errors.factors))
    assert_allclose(then, [0.057980620545592595, 0.02485661599243833, 0.04999913964538242])


def test_a_jackknife_has_the_errors_of_fits_that_are_made_one_by_one(of_0_4_0, monkeypatch):
    """Those that 0.4.0 stored are up to 6% off, since its batches stopped early."""
    estimator = of_0_4_0["estimator"].fit(of_0_4_0["tensor"])
    batched = estimator.resample("jackknife")
    monkeypatch.setattr(refits, "_route", lambda *_: None)
    alone = estimator.resample("jackknife")
    errors = (np.vstack(one.standard_errors.factors) for one in (batched, alone))
    assert_allclose(*errors, rtol=0.01)


def test_pickling_takes_little_memory_with_one_long_mode():
    estimator = MRCPD(15).fit(tensor := planted((2000, 20, 20), 15, noise=0.01)[0])
    tracemalloc.start()
    stored = pickle.dumps(estimator)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * tensor.nbytes
    assert "mode_0_relative_residual" in pickle.loads(stored).to_xarray()
