"""Run independent tasks side by side: on joblib's threads, or on the backend that the user chose.

A public function states its ``n_jobs`` once, by `using_cores`. What a task computes never depends
on where it runs, and within a task nothing is spread any further.
"""

import contextlib
import math
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

import joblib
from joblib.parallel import SequentialBackend, get_active_backend

from .overrides import one_blas_thread

_T = TypeVar("_T")
_Tasks = Sequence[Callable[..., _T]]


class _Scope(NamedTuple):
    n_jobs: int | None
    holds_blas: bool
    sent: dict[int, tuple[Any, Any]]
    """By its id, each object that a cluster has, and the future that stands for it."""
    cancelled: bytearray | None = None
    """In a task. Its one byte is set once the caller has stopped waiting."""


_ALONE = _Scope(1, False, {})
_scope = ContextVar("scope", default=_ALONE)


@contextlib.contextmanager
def using_cores(
    n_jobs: int | None, holds_blas: bool, flag: bytearray | None = None
) -> Iterator[None]:
    token = _scope.set(_Scope(n_jobs, holds_blas, {}, flag))
    try:
        with one_blas_thread() if holds_blas else contextlib.nullcontext():
            yield
    finally:
        _scope.reset(token)


def side_by_side(
    tasks: _Tasks[_T],
    shared: Sequence[Any],
    most_threads: float,
    can_travel: bool = False,
    on_result: Callable[[_T], None] = lambda _: None,
) -> list[_T]:
    """Call each task with the ``shared`` arguments, and ``on_result`` in this thread.

    The work can keep ``most_threads`` busy. If it ``can_travel``, it may go to other processes.
    """
    results = []
    with _started(tasks, shared, most_threads, can_travel) as pending:
        for result in pending:
            results.append(result)
            on_result(result)
    return results


def in_slices(function: Callable[[slice], _T], length: int, most_threads: float) -> list[_T]:
    """Cut a range into slices for the threads, several each, since some take longer."""
    if min(length, most_threads) < 2 or _scope.get().n_jobs == 1:
        return [function(slice(None))]
    step = math.ceil(length / (4 * most_threads))
    tasks = [partial(function, slice(at, at + step)) for at in range(0, length, step)]
    return side_by_side(tasks, (), most_threads)


def cancellation_flag() -> bytearray | None:
    """For compiled code to watch, where no signal can reach it."""
    return _scope.get().cancelled


def stop_if_cancelled() -> None:
    if any(cancellation_flag() or ()):
        raise KeyboardInterrupt


def _started(
    tasks: _Tasks[_T], shared: Sequence[Any], most_threads: float, can_travel: bool
) -> contextlib.AbstractContextManager[Iterable[_T]]:
    backend, n_jobs = _backend_and_jobs(_scope.get().n_jobs if len(tasks) > 1 else 1)
    if backend and can_travel:
        return _aborting(_in_processes(tasks, shared, backend, n_jobs or -1))
    if (n_threads := int(min(len(tasks), most_threads))) > 1 and _n_threads(n_jobs) > 1:
        return _on_threads(tasks, shared, min(n_threads, _n_threads(n_jobs)))
    return contextlib.nullcontext(task(*shared) for task in tasks)


def _backend_and_jobs(n_jobs: int | None) -> tuple[Any, int | None]:
    """The user's backend, if it is one of processes. None for ``n_jobs`` leaves the count open."""
    backend, configured = get_active_backend()
    is_nested = bool(backend.nesting_level) or _is_in_dask_worker()
    if isinstance(backend, SequentialBackend) or (n_jobs or (1 if is_nested else configured)) == 1:
        return None, 1
    is_chosen = not getattr(get_active_backend(prefer="threads")[0], "uses_threads", False)
    return backend if is_chosen else None, n_jobs or configured


def _n_threads(n_jobs: int | None) -> int:
    if n_jobs:
        return n_jobs if n_jobs > 0 else max(int(joblib.cpu_count()) + 1 + n_jobs, 1)
    # It may list a count for each level of nesting.
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(int(joblib.cpu_count()), (limit.isdecimal() and int(limit)) or sys.maxsize)


def _is_in_dask_worker() -> bool:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return bool(distributed.get_worker())
    return False


@contextlib.contextmanager
def _on_threads(tasks: _Tasks[_T], shared: Any, n_threads: int) -> Iterator[Iterable[_T]]:
    """joblib cannot stop a thread, so the tasks watch a flag. None outlives this block."""
    holds_blas, cancelled, threads = _scope.get().holds_blas, bytearray(1), set[threading.Thread]()

    def watching(task: Callable[..., _T]) -> _T:
        threads.add(threading.current_thread())
        return _alone(task, holds_blas, cancelled, *shared)

    parallel = joblib.Parallel(n_threads, "threading", return_as="generator", pre_dispatch="all")
    try:
        with _aborting(parallel(map(joblib.delayed(watching), tasks))) as pending:
            yield pending
    finally:
        cancelled[0] = True
        for thread in threads - {threading.current_thread()}:
            thread.join()


def _in_processes(
    tasks: _Tasks[_T], shared: Sequence[Any], backend: Any, n_jobs: int
) -> Generator[_T, None, None]:
    """joblib kills its own processes to stop them. A cluster's tasks watch a flag."""
    holds_blas, client = _scope.get().holds_blas, getattr(backend, "client", None)
    flag, *shared = _on_cluster(client, [bytearray(1), *shared]) if client else (None, *shared)
    calls = (joblib.delayed(partial(_alone, task, holds_blas))(flag, *shared) for task in tasks)
    form = "generator" if backend.supports_return_generator else "list"
    try:
        yield from joblib.Parallel(n_jobs, return_as=form, batch_size=1)(calls)
    except BaseException:
        if client and flag:
            client.run(_set_flag, flag.key, on_error="ignore")
        raise


def _on_cluster(client: Any, objects: Sequence[Any]) -> list[Any]:
    """Their futures. Left to joblib, Dask would get them anew for each stage of an analysis."""
    sent = _scope.get().sent
    for one in objects:
        if id(one) not in sent:
            sent[id(one)] = one, client.scatter([one], broadcast=True, hash=False)[0]
    return [sent[id(one)][1] for one in objects]


def _set_flag(key: str, dask_worker: Any) -> None:
    dask_worker.data[key][0] = True


def _alone(task: Callable[..., _T], holds_blas: bool, flag: bytearray | None, *shared: Any) -> _T:
    with using_cores(1, holds_blas, flag):
        stop_if_cancelled()
        return task(*shared)


@contextlib.contextmanager
def _aborting(pending: Generator[_T, None, None]) -> Iterator[Iterable[_T]]:
    """joblib ends its workers for an error that it sees, but warns of a generator that is left."""
    try:
        yield pending
    except BaseException as error:
        pending.throw(error)
        raise
