"""Tasks run side by side, end together, and leave BLAS as they found it."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from helpers import RANK, dense, planted
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks
from tensorly_mrcpd._base import jobs
from tensorly_mrcpd._data.operators import layout
from tensorly_mrcpd._data.operators.unfolding import Dense
from tensorly_mrcpd._solvers.als import Sweeper
from tensorly_mrcpd._solvers.descent import Descent
from tensorly_mrcpd._solvers.kernel import Stop
from tensorly_mrcpd._solvers.updates import Rules

TENSOR = planted(noise=0.1)[0]


@pytest.mark.parametrize(
    ("n_jobs", "limit", "expected"),
    [
        (None, None, 6),
        (None, "1", 1),
        (None, "4,2", 4),
        (None, "32", 6),
        (None, "", 6),
        (None, "0", 6),
        (None, "many", 6),
        (3, "1", 3),
        (-1, "1", 6),
        (-2, None, 5),
        (-20, None, 1),
    ],
)
def test_n_jobs_counts_as_in_scikit_learn(monkeypatch, n_jobs, limit, expected):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if limit is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert jobs._n_threads(n_jobs) == expected


def runs_here(n_jobs, most_threads=2):
    with jobs.using_cores(n_jobs, False):
        return (
            jobs.side_by_side([threading.get_ident] * 2, (), most_threads)
            == [threading.get_ident()] * 2
        )


def test_tasks_stay_in_their_thread_inside_a_parallel_loop_or_if_they_are_small(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (runs_here(None), runs_here(1), runs_here(4, most_threads=1.9)) == (False, True, True)
    loop = joblib.Parallel(2, "threading")
    assert loop(map(joblib.delayed(runs_here), [None, 2])) == [True, False]
    for config in ({"n_jobs": 1}, {"backend": "sequential"}):
        with joblib.parallel_config(**config):
            assert runs_here(None)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all", True])
def test_any_other_n_jobs_is_refused(n_jobs):
    for call in (
        lambda: mrcpd(TENSOR, RANK, n_jobs=n_jobs),
        lambda: sweep_ranks(TENSOR, [1], n_jobs=n_jobs),
        lambda: MRCPD(1).fit(TENSOR).resample("jackknife", n_jobs=n_jobs),
    ):
        with pytest.raises(ValueError, match=f"n_jobs must be None, a number.*{n_jobs!r}"):
            call()


def descend_for_ever(has_begun):
    data = Dense.of(TENSOR / np.linalg.norm(TENSOR), ((0, 1), (2, 3)))
    start = [np.random.default_rng(0).random((1, 2, size)) for size in data.shape]
    with data.context.activated():
        descent = Descent(Sweeper(data, 2, Rules.free(4)), start)
        has_begun.set()
        descent.run(Stop(2**62))


class Mishap(Exception):
    pass


def fail(has_begun):
    has_begun.wait()
    raise Mishap("its own words")


@pytest.mark.parametrize("tasks", [[descend_for_ever, fail], [fail, descend_for_ever] * 4])
def test_an_error_in_one_task_ends_the_others_and_arrives_as_itself(either_code, tasks):
    before = set(threading.enumerate())
    with pytest.raises(Mishap, match=r"^its own words$"), jobs.using_cores(2, True):
        jobs.side_by_side(tasks, [threading.Event()], 2)
    assert set(threading.enumerate()) <= before


def test_an_error_in_the_caller_ends_the_tasks_too():
    before, tasks = set(threading.enumerate()), [lambda event: event, descend_for_ever]
    with pytest.raises(Mishap), jobs.using_cores(2, True):
        jobs.side_by_side(tasks, [threading.Event()], 2, on_result=fail)
    assert set(threading.enumerate()) <= before


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send itself Ctrl-C.")
def test_ctrl_c_ends_all_tasks():
    script = f"import sys; sys.path[:0] = {sys.path!r}; import {__name__} as m; m.interrupt()"
    assert subprocess.check_output([sys.executable, "-c", script], timeout=120) == b"1\n"


def interrupt():
    def press(has_begun):
        has_begun.wait()
        os.kill(os.getpid(), signal.SIGINT)
        descend_for_ever(has_begun)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), jobs.using_cores(2, True):
        jobs.side_by_side([descend_for_ever, press], [threading.Event()], 2)
    print(threading.active_count())


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture
def threaded_blas():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no limit to set.")
        yield


def blas_threads_in_a_fit(meanwhile=lambda: None):
    seen = set()

    def look(*_):
        meanwhile()
        seen.update(blas_threads())
        return True

    mrcpd(TENSOR, RANK, callback=look)
    return seen


def test_blas_has_one_thread_for_small_work_alone(threaded_blas, monkeypatch):
    assert (blas_threads_in_a_fit(), blas_threads()) == ({1}, {2})
    with pytest.raises(ZeroDivisionError):
        blas_threads_in_a_fit(lambda: 1 / 0)
    assert blas_threads() == {2}
    monkeypatch.setattr(layout, "SMALL_TENSOR", 0)
    assert blas_threads_in_a_fit() == {2}


@pytest.mark.parametrize("ends_first", ["caller", "other"])
def test_blas_gets_its_threads_back_from_the_last_of_several_fits(threaded_blas, ends_first):
    first_runs, second_runs, first_has_ended = (threading.Event() for _ in range(3))

    def first():
        seen = blas_threads_in_a_fit(lambda: (first_runs.set(), second_runs.wait(60)))
        first_has_ended.set()
        return seen

    def second():
        first_runs.wait(60)
        return blas_threads_in_a_fit(lambda: (second_runs.set(), first_has_ended.wait(60)))

    here, there = (first, second) if ends_first == "caller" else (second, first)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(there)
        assert (here(), other.result(), blas_threads()) == ({1}, {1}, {2})


def analysis(_=None):
    return dense(sweep_ranks(TENSOR, [RANK], n_jobs=2).models[RANK]), blas_threads()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_an_analysis_works_in_a_process_that_was_forked_during_another(threaded_blas):
    expected, runs, may_end = analysis()[0], threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as threads, warnings.catch_warnings(action="ignore"):
        threads.submit(blas_threads_in_a_fit, lambda: (runs.set(), may_end.wait(60)))
        runs.wait(60)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            may_end.set()
            found, threads_afterwards = pool.apply_async(analysis).get(60)
    assert_array_equal(found, expected)
    assert threads_afterwards == {2}
