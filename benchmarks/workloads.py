"""The calls that people really make: modest tensors, tight tolerances, gaps and high ranks."""

from __future__ import annotations

import statistics
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tensorly.cp_tensor import validate_cp_rank
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd

from . import problems
from .measure import (
    alternated,
    compared,
    comparison_heading,
    comparison_row,
    heading,
    measured,
    row,
)
from .problems import Problem

_TIGHT = {"init": "random", "tol": 1e-9, "n_iter_max": 1000, "random_state": 0}


def laboratory(arguments: Namespace) -> None:
    """the laboratory set beside parafac, with defaults and with a tight tolerance"""
    for options in ({}, _TIGHT):
        _beside_parafac(
            f"The laboratory set, with {options or 'defaults'}",
            problems.laboratory_set(arguments.data),
            options,
        )


def high_ranks(arguments: Namespace) -> None:
    """ranks 50 to 200, and a convolution kernel, beside parafac"""
    kernel = np.random.default_rng(0).standard_normal((64, 64, 3, 3))
    cases = [
        *(replace(problems.indian_pines(), rank=rank) for rank in (50, 200)),
        *(
            replace(one, rank=100)
            for one in problems.real_tensors(arguments.data, ["eeg_timefreq"])
        ),
        Problem("a random 64 x 64 x 3 x 3 kernel", kernel, validate_cp_rank(kernel.shape, "same")),
    ]
    _beside_parafac(
        "High ranks",
        (replace(one, name=f"{one.name}, rank {one.rank}") for one in cases),
        {"random_state": 0},
    )


def _beside_parafac(title: str, cases: Iterable[Problem], options: dict[str, Any]) -> None:
    comparison_heading(title)
    speed_ups = []
    for problem in cases:
        calls = (
            partial(f, problem.tensor, problem.rank, mask=problem.mask, **options)
            for f in (mrcpd, parafac)
        )
        ours, theirs = compared(problem, *calls)
        comparison_row(problem.name, ours, theirs)
        speed_ups.append(theirs.seconds / ours.seconds)
    print(f"\nGeometric mean of the speed-ups: {statistics.geometric_mean(speed_ups):.1f}")


def smooth_tables(_arguments: Namespace) -> None:
    """the error of smooth tables at ranks 10 to 130, which should only fall"""
    ranks = (10, 13, 16, 20, 24, 26, 32, 40, 48, 64, 66, 90, 130)
    heading("Errors", "table", "shape", *map(str, ranks), "worst rise", "most seconds")
    for table in problems.smooth_tables():
        found = [measured(table, partial(mrcpd, table.tensor, rank), 1) for rank in ranks]
        seconds, errors = np.transpose(found)
        rise = (errors[1:] / np.minimum.accumulate(errors)[:-1]).max()
        row(table.name, table.tensor.shape, *errors, rise, seconds.max())


def cost_of_weights(arguments: Namespace) -> None:
    """equal weight for each sample, beside no mask on the tensor that is scaled so"""
    heading("Weights of slices", "tensor", "rank", "no mask (ms)", "times as long with weights")
    ratios = []
    for problem in (one for one in problems.usual_set(arguments.data) if one.mask is None):
        tensor, others = problem.tensor, tuple(range(1, problem.tensor.ndim))
        energies = np.sum(tensor**2, axis=others, keepdims=True)
        weights = energies[energies > 0].min() / np.where(energies > 0, energies, energies.max())
        plain = partial(mrcpd, tensor * np.sqrt(weights), problem.rank)
        times = alternated([plain, partial(mrcpd, tensor, problem.rank, mask=weights)])
        ratios.append(times[1][0] / times[0][0])
        row(problem.name, problem.rank, 1e3 * times[0][0], ratios[-1])
    if ratios:
        row("geometric mean", "", "", statistics.geometric_mean(ratios))


def cost_of_gaps(_arguments: Namespace) -> None:
    """20% missing beside the complete fit"""
    heading("At 20 dB", "shape", "rank", "complete (s)", "20% missing (s)", "ratio", "passes")
    for shape, rank in [*(((40,) * 4, rank) for rank in (8, 16, 30)), ((10**6, 4, 4), 3)]:
        whole = problems.planted("", shape, rank)
        gappy = problems.with_missing(whole, 0.2)
        calls = [partial(mrcpd, one.tensor, rank, mask=one.mask) for one in (whole, gappy)]
        (complete, _), (masked, _) = alternated(calls)
        passes = MRCPD(rank, mask=gappy.mask).fit(gappy.tensor).report_.passes
        row(shape, rank, complete, masked, masked / complete, passes)
