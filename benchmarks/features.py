"""Masks, nonnegativity and the rank sweep, each beside TensorLy's way of doing it."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

from tensorly.decomposition import non_negative_parafac_hals

from tensorly_mrcpd import mrcpd, sweep_ranks

from . import peers, problems
from .measure import comparison_heading, comparison_row, measured, timed


def missing_data(_: Namespace) -> None:
    """masked tensors, beside parafac"""
    full = problems.planted("40^4", (40,) * 4, 10)
    comparison_heading("Missing data; errors are over the observed entries")
    for problem in [
        problems.kinetic(masked=True),
        *(problems.with_missing(full, s) for s in (0.3, 0.7)),
    ]:
        ours, theirs = (measured(problem, run(problem)) for run in (peers.ours, peers.tensorly))
        comparison_row(problem.name, ours, theirs)


def nonnegative(arguments: Namespace) -> None:
    """nonnegative fits, beside non_negative_parafac_hals"""
    comparison_heading("Nonnegative fits", "HALS")
    for problem in problems.real_tensors(arguments.data, ["eeg_timefreq", "coil-100"]):
        solvers = partial(mrcpd, constraint="nonnegative"), non_negative_parafac_hals
        calls = (partial(solver, problem.tensor, problem.rank) for solver in solvers)
        comparison_row(problem.name, *(measured(problem, call) for call in calls))


def rank_sweep(arguments: Namespace) -> None:
    """ten ranks with five starts each, beside one parafac fit"""
    for problem in problems.real_tensors(arguments.data, ["eeg_timefreq"]):
        seconds, sweep = timed(partial(sweep_ranks, problem.tensor, range(1, 11), n_starts=5))
        theirs = measured(problem, peers.tensorly(problem))
        print(f"\n{sweep}\n\nsweep_ranks: {seconds:.2f} s")
        print(f"parafac at rank {problem.rank}: {theirs.seconds:.2f} s, error {theirs.error:.4f}")
