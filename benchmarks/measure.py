"""Timing, errors and tables. Errors are computed here, not taken from any solver."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from scipy.linalg import khatri_rao

from .problems import Problem

# Repeat a call until this much time has gone, so that slow solvers run once.
_BUDGET_SECONDS = 8.0
_MAX_REPEATS = 5


class Result(NamedTuple):
    seconds: float
    error: float


def alternated(
    calls: Sequence[Callable[[], Any]], repeats: int = _MAX_REPEATS
) -> list[tuple[float, Any]]:
    """Each call's median time and first result. They take turns, as the machine's speed drifts."""
    times: list[list[float]] = [[] for _ in calls]
    results = {}
    for _ in range(repeats):
        for index, call in enumerate(calls):
            if sum(times[index]) < _BUDGET_SECONDS:
                started = time.perf_counter()
                results.setdefault(index, call())
                times[index].append(time.perf_counter() - started)
    return [(statistics.median(taken), results[index]) for index, taken in enumerate(times)]


def timed(call: Callable[[], Any], repeats: int = _MAX_REPEATS) -> tuple[float, Any]:
    return alternated([call], repeats)[0]


def measured(problem: Problem, fit: Callable[[], Any], repeats: int = _MAX_REPEATS) -> Result:
    seconds, model = timed(fit, repeats)
    return Result(seconds, relative_error(problem, model))


def compared(problem: Problem, *fits: Callable[[], Any]) -> list[Result]:
    return [Result(seconds, relative_error(problem, model)) for seconds, model in alternated(fits)]


def relative_error(problem: Problem, model: Any) -> float:
    """The error over the observed entries, one slice of the first mode at a time."""
    weights, factors = model
    first, *others = (np.asarray(tl.to_numpy(factor)) for factor in factors)
    first = first if weights is None else first * tl.to_numpy(weights)
    rest = np.ones((1, first.shape[1]))
    for factor in others:
        rest = khatri_rao(rest, factor)
    misfit = energy = 0.0
    for rows in np.array_split(np.arange(len(first)), min(len(first), 64)):
        values = problem.tensor[rows].reshape(len(rows), -1)
        observed = 1 if problem.mask is None else problem.mask[rows].reshape(len(rows), -1)
        misfit += np.sum(((values - first[rows] @ rest.T) * observed) ** 2)
        energy += np.sum((values * observed) ** 2)
    return math.sqrt(misfit / energy)


def thin_product_seconds(problem: Problem) -> float:
    """The floor: one product of the squarest unfolding that is a view, rank columns wide."""
    tensor = problem.tensor.T if problem.tensor.flags.f_contiguous else problem.tensor
    heights = np.cumprod(tensor.shape[:-1])
    matrix = tensor.reshape(max(heights, key=lambda height: min(height, tensor.size // height)), -1)
    thin = np.ones((matrix.shape[1], problem.rank), tensor.dtype)
    return timed(lambda: matrix @ thin)[0]


def heading(title: str, *columns: str) -> None:
    """Start a Markdown table."""
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def comparison_heading(title: str, other: str = "parafac") -> None:
    heading(title, "tensor", "mrcpd (s)", f"{other} (s)", "speed-up", "error", "error ratio")


def comparison_row(name: str, ours: Result, theirs: Result) -> None:
    speed_up, ratio = theirs.seconds / ours.seconds, ours.error / theirs.error
    row(name, ours.seconds, theirs.seconds, speed_up, f"{ours.error:.5f}", f"{ratio:.4f}")
