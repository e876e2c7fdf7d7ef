"""Time and error beside other solvers, on Simulation 1 and on real tensors."""

from __future__ import annotations

import contextlib
import statistics
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from . import paper, peers, problems
from .measure import Result, compared, heading, row, thin_product_seconds
from .problems import Problem

_SLOW_RUNS = 3
_SIMULATION = "Simulation 1"


def parafac_only(arguments: Namespace) -> None:
    """Simulation 1 and real tensors, beside parafac (the default)"""
    results = _compare(arguments, {"parafac": peers.tensorly})
    speed_ups = [
        found["parafac"].seconds / found["mrcpd"].seconds
        for name, found in results.items()
        if name != _SIMULATION
    ]
    mean = statistics.geometric_mean(speed_ups)
    print(f"\nSpeed-up over parafac on the real tensors, geometric mean: {mean:.0f}")
    paper.simulation_1_table({"defaults": {}}, arguments.runs or 50)


def all_peers(arguments: Namespace) -> None:
    """the same beside other libraries"""
    _compare(arguments, peers.PEERS)


def _compare(arguments: Namespace, others: dict[str, peers.Solver]) -> dict[str, dict[str, Result]]:
    results = {}
    for cases in _cases(arguments.data):
        name, floor = cases[0].name, thin_product_seconds(cases[0])
        title = f"{name}, rank {cases[0].rank}; one thin product takes {floor:.2g} s"
        heading(title, "solver", "seconds", "times mrcpd's", "error")
        results[name] = dict(_rows(cases, {"mrcpd": peers.ours, **others}))
    return results


def _cases(folder: Path | None) -> Iterator[list[Problem]]:
    yield [problems.simulation_1(seed) for seed in range(_SLOW_RUNS)]
    yield [problems.kinetic()]
    for problem in problems.real_tensors(folder, ["eeg_raw", "eeg_timefreq", "coil-100"]):
        yield [problem]


def _rows(cases: list[Problem], solvers: dict[str, peers.Solver]) -> Iterator[tuple[str, Result]]:
    """Print each solver's mean over the cases; mrcpd must come first."""
    runs: dict[str, list[Result]] = {name: [] for name in solvers}
    for problem in cases:
        calls = {}
        for name, solver in solvers.items():
            with contextlib.suppress(ImportError):
                calls[name] = solver(problem)
        for name, result in zip(calls, compared(problem, *calls.values()), strict=True):
            runs[name].append(result)
    ours = statistics.mean(result.seconds for result in runs["mrcpd"])
    for name, found in runs.items():
        if not found:
            row(name, "-", "-", "not installed")
            continue
        result = Result(*map(statistics.mean, zip(*found, strict=True)))
        row(name, result.seconds, f"{result.seconds / ours:.1f}", f"{result.error:.5f}")
        yield name, result
