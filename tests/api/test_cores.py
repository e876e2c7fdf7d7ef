"""Whole analyses give the same results on any number of cores, and on a cluster."""

import time
import tracemalloc

import h5py
import joblib
import numpy as np
import pytest
import tensorly as tl
from distributed import Client, Event, LocalCluster
from helpers import dense, hide, planted, words
from numpy.testing import assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks, use_mrcpd
from tensorly_mrcpd._analysis import tasks
from tensorly_mrcpd._analysis.resampling import refits
from tensorly_mrcpd._base import jobs
from tensorly_mrcpd._data.inputs.source import Source
from tensorly_mrcpd._solvers import kernel

SHAPE = (24, 13, 11)
# Its modes lie in memory in neither of the usual orders.
TENSOR = planted((13, 24, 11), 2, noise=0.1, kind="positive")[0].swapaxes(0, 1)
OPTIONS = {"mask": hide(SHAPE, 0.1), "constraint": "nonnegative"}


def swept(tensor=TENSOR, **options):
    sweep = sweep_ranks(tensor, [1, 2, 3], **OPTIONS | options)
    assert sweep.best_rank == 2
    return [sweep.to_pandas().to_numpy(float), *map(dense, sweep.models.values())]


def resampled(method, count):
    def analysis(**options):
        found = MRCPD(2, **OPTIONS).fit(TENSOR).resample(method, 0, count, **options)
        return [found.converged, *map(dense, found.models)]

    return analysis


def tuned(**options):
    fit = MRCPD(2, l2_reg="auto", **OPTIONS, **options).fit(TENSOR)
    return [fit.report_.penalty, fit.report_.passes, dense(fit.decomposition_)]


ANALYSES = {
    "ranks": swept,
    "bootstrap": resampled("bootstrap", 12),
    "halves": resampled("split_half", 2),
    "penalty": tuned,
}


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(one, other)


@pytest.fixture
def pools(monkeypatch):
    """The size of each pool of threads that is started."""
    sizes, on_threads = [], jobs._on_threads
    monkeypatch.setattr(jobs, "_on_threads", lambda *a: sizes.append(a[-1]) or on_threads(*a))
    return sizes


@pytest.fixture
def as_heavy(monkeypatch):
    """Treat the tests' small work as worth many threads."""
    monkeypatch.setattr(tasks, "_most_threads", lambda *_: 8)
    monkeypatch.setattr(refits, "batch_size", lambda _: 4)
    monkeypatch.setattr(kernel, "_WORTH_A_THREAD", 1e6)


@pytest.mark.parametrize("name", ANALYSES)
def test_results_are_identical_for_any_n_jobs(name, either_code, as_heavy, pools):
    alone = ANALYSES[name](n_jobs=1)
    assert not pools
    assert_same(ANALYSES[name](n_jobs=3), alone)
    assert max(pools) == 3


def test_many_starts_run_side_by_side_and_a_small_fit_does_not(compiled, pools):
    tensor = planted((300, 30, 30), 8, noise=0.5, kind="positive")[0]
    mrcpd(TENSOR, 2, n_jobs=2, **OPTIONS)
    assert not pools
    options = {"constraint": "nonnegative", "n_starts": 160}
    alone, together = (dense(mrcpd(tensor, 6, n_jobs=count, **options)) for count in (1, 2))
    assert pools
    assert_array_equal(together, alone)


def test_threads_serve_every_backend(backend, as_heavy, pools):
    tensor = tl.tensor(TENSOR.copy())
    assert_same(swept(tensor, n_jobs=2), swept(tensor, n_jobs=1))
    assert pools


def test_a_file_and_a_users_function_are_left_to_one_thread(as_heavy, pools, tmp_path):
    sweep_ranks(TENSOR, [1], n_iter_max=5, constraint={1: lambda x: x.clip(0)}, n_jobs=2)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        MRCPD(1).fit(file.create_dataset("x", data=TENSOR)).resample("bootstrap", 0, 8, n_jobs=2)
    assert not pools


def test_resampling_and_the_switch_take_n_jobs_from_the_fit(as_heavy, pools):
    MRCPD(2, n_jobs=3).fit(TENSOR).resample("bootstrap", 0, 12)
    assert pools == [3]
    with use_mrcpd(n_jobs=2):
        tl.decomposition.parafac(TENSOR, 2, l2_reg="auto")
    assert pools[-1] == 2


def test_a_further_thread_takes_less_memory_than_the_tensor(compiled):
    tensor = planted((100, 95, 100), 3, noise=0.3)[0]
    fit, peaks = MRCPD(3).fit(tensor), []
    for n_jobs in (1, 4):
        tracemalloc.start()
        fit.resample("bootstrap", 0, 120, n_jobs=n_jobs)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 3 < tensor.nbytes / 2


def test_the_bars_count_ranks_and_refits(as_heavy, capsys):
    sweep_ranks(TENSOR, [1, 2, 4], progress=True, n_jobs=2)
    assert "3/3" in (shown := words(capsys.readouterr().err))
    assert "ranks" in shown
    MRCPD(2).fit(TENSOR).resample("bootstrap", 0, 14, progress=True, n_jobs=2)
    assert "14/14" in capsys.readouterr().err
    fit = MRCPD(2, progress=True).fit(TENSOR)
    capsys.readouterr()
    fit.resample("jackknife", progress=False)
    assert not capsys.readouterr().err


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as it,
    ):
        yield it


def tasks_done(dask_worker):
    return dask_worker.state.executed_count


def test_a_cluster_gives_the_same_results_and_gets_the_tensor_once(client, monkeypatch):
    monkeypatch.setattr(refits, "batch_size", lambda _: 4)
    sent, reduce = [], Source.__reduce__
    monkeypatch.setattr(Source, "__reduce__", lambda source: sent.append(1) or reduce(source))
    for analysis in ANALYSES.values():
        sent.clear()
        before = sum(client.run(tasks_done).values())
        with joblib.parallel_config(backend="dask", client=client):
            found = analysis()
        assert_same(found, analysis(n_jobs=1))
        assert sum(client.run(tasks_done).values()) >= before + 3
        assert len(sent) == 1
    assert all(client.run(tasks_done).values())
    # Inside a worker, an analysis stays there.
    assert_same(client.submit(swept).result(), swept())


def wait_to_be_cancelled():
    Event("begun").set()
    while not any(jobs.cancellation_flag()):
        time.sleep(0.01)
    Event("ended").set()


def fail():
    Event("begun").wait(60)
    raise np.linalg.LinAlgError("its own words")


def test_an_error_on_a_cluster_ends_the_other_tasks_and_arrives_as_itself(client):
    with (
        joblib.parallel_config(backend="dask", client=client),
        jobs.using_cores(None, True),
        pytest.raises(np.linalg.LinAlgError, match="its own words"),
    ):
        jobs.side_by_side([wait_to_be_cancelled, fail], [], 1, can_travel=True)
    assert Event("ended", client).wait(60)


def test_joblibs_processes_give_the_same_results():
    with joblib.parallel_config(backend="loky", n_jobs=2, max_nbytes=100):
        found = swept()
        inside = joblib.Parallel()(joblib.delayed(sweep_ranks)(TENSOR, [r]) for r in (1, 2))
    assert_same(found, swept(n_jobs=1))
    assert inside[1].errors == pytest.approx(sweep_ranks(TENSOR, [2]).errors)
