"""What each stage earns: the default fit, with one of them taken out."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from tensorly_mrcpd import mrcpd
from tensorly_mrcpd._fit import converge, search, special_cases
from tensorly_mrcpd._fit import problem as fit_problem
from tensorly_mrcpd._fit.starts import Starts
from tensorly_mrcpd._solvers import newton

from . import peers, problems
from .measure import alternated, heading, relative_error, row
from .problems import Problem


def ablation(arguments: Namespace) -> None:
    """the default fit without each of its stages in turn"""
    cases = [
        problems.simulation_1(0),
        problems.kinetic(),
        *problems.real_tensors(arguments.data, ["eeg_raw", "eeg_timefreq"]),
    ]
    table = {name: [] for name in _VARIANTS}
    for problem in cases:
        results = alternated([partial(fit, problem) for fit in _VARIANTS.values()], repeats=3)
        for cells, (seconds, model) in zip(table.values(), results, strict=True):
            cells.append(f"{seconds:.3g}, {relative_error(problem, model):.5f}")
    heading("Seconds and error", "variant", *(problem.name for problem in cases))
    for name, cells in table.items():
        row(name, *cells)


def special_routes(arguments: Namespace) -> None:
    """what each special route earns, on work that it is for"""
    heading(
        "With a route switched off", "route", "tensor", "seconds", "times as long", "error ratio"
    )
    for name, patch, problem in _routes(arguments.data):
        calls = [partial(_fit, problem, one) for one in (contextlib.nullcontext, patch)]
        seconds, models = zip(*alternated(calls), strict=True)
        error, without = (relative_error(problem, model) for model in models)
        work = f"{problem.name}, rank {problem.rank}"
        row(name, work, seconds[0], seconds[1] / seconds[0], f"{without / error:.4f}")


def _off(owner: Any, name: str, value: Any) -> Callable[[], Any]:
    return partial(mock.patch.object, owner, name, value)


_NO_CORRECTIONS = _off(converge, "cores_pay", lambda *_: False)


def _routes(folder: Path | None) -> Iterator[tuple[str, Callable[[], Any], Problem]]:
    yield "corrected sketches", _NO_CORRECTIONS, replace(problems.indian_pines(), rank=12)
    for whole in problems.real_tensors(folder, ["olive_oil_eem"]):
        yield "projections", _NO_CORRECTIONS, problems.with_missing(replace(whole, rank=8), 0.2)
    simulation = problems.simulation_1(0)
    yield "the noise floor", _off(search, "_noise_floor", lambda *_: 0.0), simulation
    long = problems.planted("200,000 x 8 x 10", (200_000, 8, 10), 5)
    yield "a step in the factors' spans", _off(newton, "_SHRINKAGE", 1e9), long
    tall = problems.planted("1,000,000 x 4 x 4", (10**6, 4, 4), 3)
    yield "the tall route", _off(special_cases, "_NARROW", 0), tall
    high = problems.with_missing(problems.planted("40^4", (40,) * 4, 30), 0.2)
    yield "the imputing sweep", _off(fit_problem.Problem, "_imputes", lambda _: False), high
    table = replace(next(problems.smooth_tables()), rank=66)
    yield "growing the rank", _off(search._Multistart, "_is_smooth", lambda *_: False), table


def _fit(
    problem: Problem, patch: Callable[[], Any] = contextlib.nullcontext, **options: Any
) -> Any:
    with patch():
        return mrcpd(problem.tensor, problem.rank, mask=problem.mask, **options)


_VARIANTS = {
    "default": _fit,
    "no compression: a random start on the tensor": lambda problem: peers.refinement_only(
        problem
    )(),
    "no mode reduction: a random start instead": partial(
        _fit, patch=_off(Starts, "by_mode_reduction", Starts.random)
    ),
    "no inner parafac": partial(_fit, solver=lambda _tensor, _rank, start: start),
    "no search: one start": partial(_fit, n_starts=1),
    "no corrections: converge on the tensor": partial(_fit, patch=_NO_CORRECTIONS),
    "mode reduction alone, refine=False": partial(_fit, refine=False),
}
