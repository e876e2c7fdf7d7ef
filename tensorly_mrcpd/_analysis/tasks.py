"""The independent tasks of an analysis. Each has a random stream and a monitor of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._base import HOST, Monitor
from .._base.jobs import side_by_side
from .._data import Streamed
from .._data.operators.layout import is_small_work
from .._fit import Problem
from .._fit.budget import CALLS, sweep_cost
from .._solvers import suits_kernel
from .._solvers.constraints import Custom

_T = TypeVar("_T")

# What a fit's sweeps amount to, in sweeps over the tensor, for each `CALLS` that Python spends.
_SWEEPS_PER_CALLS = 3


def run_all(
    tasks: Sequence[Callable[..., _T]],
    problem: Problem,
    *shared: Any,
    batch_size: int = 1,
    count: Callable[[_T], int] = lambda _: 0,
) -> list[_T]:
    """Call each task with the problem and the ``shared`` objects, which a cluster gets only once.

    A task fits ``batch_size`` models at a time. The progress bar moves by each result's ``count``.
    """
    monitor, seeds = problem.monitor, problem.rng.integers(2**63, size=len(tasks))
    bare, is_movable = replace(problem, data=None), _is_movable(problem)  # type: ignore[arg-type]

    def note(outcome: tuple[_T, int]) -> None:
        monitor.count_passes(outcome[1])
        monitor.advance(count(outcome[0]))

    calls = [partial(_run, task, bare, seed) for task, seed in zip(tasks, seeds, strict=True)]
    most_threads = _most_threads(problem, batch_size) if is_movable else 1
    outcomes = side_by_side(calls, (problem.data, *shared), most_threads, is_movable, note)
    return [result for result, _ in outcomes]


def _run(
    task: Callable[..., _T], bare: Problem, seed: int, data: Streamed, *shared: Any
) -> tuple[_T, int]:
    problem = replace(bare, data=data, rng=np.random.default_rng(seed), monitor=Monitor())
    with data.context.activated():
        return task(problem, *shared), problem.monitor.passes


def _is_movable(problem: Problem) -> bool:
    """A file's reader or a user's function may serve only one thread, and a GPU is only one."""
    data, source = problem.data, problem.data.source
    is_in_memory = source.in_memory and (source.mask is None or type(source.mask) is np.ndarray)
    is_ours = not any(isinstance(one, Custom) for one in problem.given_rules.constraints)
    return is_in_memory and is_ours and source.context.backend is data.context.backend is HOST


def _most_threads(problem: Problem, batch_size: int) -> float:
    """Python's calls hold the interpreter's lock, so more threads than this would only queue.

    A large tensor is left to the threads of BLAS, which need no workspace of their own.
    """
    if not is_small_work(problem.data.source, problem.rank):
        return 1
    arithmetic = sweep_cost(problem.data, problem.rank, problem.start_rules, batch_size)
    if not suits_kernel(problem.data, problem.rank, problem.start_rules):
        # The array code calls for each mode of each sweep.
        return arithmetic / (CALLS * len(problem.data.shape))
    return 2 + _SWEEPS_PER_CALLS * arithmetic / CALLS
