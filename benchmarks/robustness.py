"""Is the fit as good as parafac's on problems of every kind?"""

from __future__ import annotations

import itertools
import statistics
from argparse import Namespace
from collections.abc import Iterable

from . import peers, problems
from .measure import Result, heading, measured, row
from .problems import Problem

_TOLERATED = 1.001
# The default settings were chosen on lower seeds, so these problems are new to them.
_FIRST_SEED = 2000


def assorted_problems(arguments: Namespace) -> None:
    """210 unlike problems, beside parafac"""
    seeds = range(_FIRST_SEED, _FIRST_SEED + (arguments.runs or 210))
    _compare((problems.assorted_kind(seed), problems.assorted(seed)) for seed in seeds)


def real_cuts(arguments: Namespace) -> None:
    """40 random cuts of each real tensor, beside parafac"""
    seeds = range(_FIRST_SEED, _FIRST_SEED + (arguments.runs or 40))
    wholes = itertools.chain(
        [problems.kinetic(), problems.indian_pines()],
        problems.real_tensors(arguments.data, ["eeg_raw", "eeg_timefreq", "coil-100"]),
    )
    _compare((whole.name, problems.cut_of(whole, seed)) for whole in wholes for seed in seeds)


def _compare(cases: Iterable[tuple[str, Problem]]) -> None:
    by_kind: dict[str, list[tuple[Result, Result]]] = {}
    for kind, problem in cases:
        ours, theirs = (measured(problem, run(problem), 1) for run in (peers.ours, peers.tensorly))
        by_kind.setdefault(kind, []).append((ours, theirs))
        if ours.error > _TOLERATED * theirs.error:
            print(f"Lost {problem.name}: {ours.error / theirs.error:.4f} times parafac's error")
    by_kind["all"] = [pair for pairs in by_kind.values() for pair in pairs]
    columns = ("kind", "problems", "ratio <= 1.001", "ratio < 0.999", "worst ratio", "speed-up")
    heading("Error over parafac's error", *columns)
    for kind, pairs in by_kind.items():
        _summary_row(kind, pairs)


def _summary_row(kind: str, pairs: list[tuple[Result, Result]]) -> None:
    ratios = [ours.error / theirs.error for ours, theirs in pairs]
    counts = sum(r <= _TOLERATED for r in ratios), sum(r < 2 - _TOLERATED for r in ratios)
    speed_up = statistics.geometric_mean(theirs.seconds / ours.seconds for ours, theirs in pairs)
    row(kind, len(pairs), *counts, f"{max(ratios):.4f}", speed_up)
