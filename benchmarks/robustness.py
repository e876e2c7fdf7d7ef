"""Is the fit as good as parafac's on problems of every kind?"""

from __future__ import annotations

import statistics
from argparse import Namespace

from . import peers, problems
from .measure import Result, heading, measured, row

_TOLERATED = 1.001
# The default settings were chosen on lower seeds, so these problems are new to them.
_FIRST_SEED = 2000


def assorted_problems(arguments: Namespace) -> None:
    """210 unlike problems, beside parafac"""
    by_kind: dict[str, list[tuple[Result, Result]]] = {kind: [] for kind in problems.ASSORTED_KINDS}
    for seed in range(_FIRST_SEED, _FIRST_SEED + (arguments.runs or 210)):
        problem = problems.assorted(seed)
        ours, theirs = (measured(problem, run(problem), 1) for run in (peers.ours, peers.tensorly))
        by_kind[problems.assorted_kind(seed)].append((ours, theirs))
        if ours.error > _TOLERATED * theirs.error:
            print(f"Lost {problem.name}: {ours.error / theirs.error:.4f} times parafac's error")
    by_kind["all"] = [pair for pairs in by_kind.values() for pair in pairs]
    columns = ("kind", "problems", "ratio <= 1.001", "ratio < 0.999", "worst ratio", "speed-up")
    heading("Error over parafac's error", *columns)
    for kind, pairs in by_kind.items():
        if pairs:
            _summary_row(kind, pairs)


def _summary_row(kind: str, pairs: list[tuple[Result, Result]]) -> None:
    ratios = [ours.error / theirs.error for ours, theirs in pairs]
    counts = sum(r <= _TOLERATED for r in ratios), sum(r < 2 - _TOLERATED for r in ratios)
    speed_up = statistics.geometric_mean(theirs.seconds / ours.seconds for ours, theirs in pairs)
    row(kind, len(pairs), *counts, f"{max(ratios):.4f}", speed_up)
