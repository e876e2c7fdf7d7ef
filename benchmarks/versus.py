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
    _compare(arguments, {"parafac": peers.tensorly})


def all_peers(arguments: Namespace) -> None:
    """the same beside every peer"""
    _compare(arguments, peers.PEERS)


def _compare(arguments: Namespace, others: dict[str, peers.Solver]) -> None:
    results = {}
    for cases in _cases(arguments.data):
        name, floor = cases[0].name, thin_product_seconds(cases[0])
        title = f"{name}, rank {cases[0].rank}; one thin product takes {floor:.2g} s"
        heading(title, "solver", "seconds", "times mrcpd's", "error")
        results[name] = dict(_rows(cases, {"mrcpd": peers.ours, **others}))
    speed_ups = [
        found["parafac"].seconds / found["mrcpd"].seconds
        for name, found in results.items()
        if name != _SIMULATION
    ]
    mean = statistics.geometric_mean(speed_ups)
    print(f"\nSpeed-up over parafac on the real tensors, geometric mean: {mean:.0f}")
    paper.simulation_1_table({"defaults": {}}, arguments.runs or 50)
    if arguments.picture:
        _draw(results, arguments.picture)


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


def _draw(results: dict[str, dict[str, Result]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for offset, solver, colour in ((-0.2, "mrcpd", "C0"), (0.2, "parafac", "0.65")):
        found = [by_solver[solver] for by_solver in results.values()]
        places = [index + offset for index in range(len(found))]
        bars = ax.barh(places, [one.seconds for one in found], 0.38, color=colour, label=solver)
        labels = [f"{one.seconds:.3g} s, error {one.error:.4f}" for one in found]
        ax.bar_label(bars, labels, padding=3, fontsize="small")
    ax.set_yticks(range(len(results)), results)
    ax.set(xscale="log", xlabel="seconds, with default options")
    ax.set_xlim(right=ax.get_xlim()[1] * 15)
    ax.invert_yaxis()
    ax.legend(loc="center right", frameon=False)
    figure.savefig(path, dpi=110)
