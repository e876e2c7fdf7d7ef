"""What each stage earns: the default fit, with one of them taken out."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

from tensorly_mrcpd import MRCPD
from tensorly_mrcpd._fit import route
from tensorly_mrcpd._fit.starts import Starts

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


def _fit(
    problem: Problem, patch: Callable[[], Any] = contextlib.nullcontext, **options: Any
) -> Any:
    with patch():
        return MRCPD(problem.rank, **options).fit_transform(problem.tensor)


_VARIANTS = {
    "default": _fit,
    "no compression: a random start on the tensor": lambda problem: peers.refinement_only(
        problem
    )(),
    "no mode reduction: a random start instead": partial(
        _fit, patch=lambda: mock.patch.object(Starts, "by_mode_reduction", Starts.random)
    ),
    "no inner parafac": partial(_fit, solver=lambda _tensor, _rank, start: start),
    "no search: one start": partial(_fit, n_starts=1),
    "no Newton steps": partial(
        _fit, patch=lambda: mock.patch.object(route, "_curvature", return_value="none")
    ),
    "mode reduction alone, refine=False": partial(_fit, refine=False),
}
