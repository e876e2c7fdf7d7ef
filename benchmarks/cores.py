"""Whole analyses on one core and on all, and small fits on a busy machine."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks
from tensorly_mrcpd._analysis import tasks

from . import problems, release, studies
from .measure import alternated, heading, row, timed
from .problems import Problem

_RANKS, _N_REFITS, _N_PORT_REFITS = range(1, 9), 1000, 200
# As their fields fit them.
_NONNEGATIVE = ("sugar", "Kinetic, masked", "gluten_eem", "wastewater_eem", "port")
_CORES = (2, 8, 32)


def beside_release(arguments: Namespace) -> None:
    """ranks and the bootstrap on one core and on all, beside the checkout at --release"""
    cases = list(_cases(arguments))
    with release.timer(release.checkout_in(arguments)) as old, release.timer(release.HERE) as new:

        def compared(*call: Any, **options: Any) -> list[release.Timing]:
            ours = (new(*call, n_jobs=n_jobs, **options) for n_jobs in (1, None))
            return [old(*call, **options), *ours]

        sweeps = {
            p.name: partial(compared, "sweep_ranks", p.tensor, _RANKS, **p.options) for p in cases
        }
        refits = {
            p.name: partial(compared, "resample", (p.tensor, p.rank, p.options)) for p in cases
        }
        _table("sweep_ranks, 1 to 8", sweeps)
        count = arguments.runs or _N_REFITS
        bootstraps = {name: partial(call, "bootstrap", 0, count) for name, call in refits.items()}
        _table(f"{count} bootstrap refits", bootstraps)
        if port := refits.get("port"):
            steps = {"ranks": sweeps["port"], "halves": partial(port, "split_half")}
            steps["refits"] = partial(port, "bootstrap", 0, _N_PORT_REFITS)
            _table("The port survey at rank 6", steps)


def _cases(arguments: Namespace) -> Iterator[Problem]:
    for one in studies.with_samples(arguments.data):
        yield replace(one, constraint="nonnegative" if one.name in _NONNEGATIVE else None)


def _table(title: str, calls: dict[str, Callable[[], list[release.Timing]]]) -> None:
    columns = ("release (s)", "one core (s)", "all (s)", "times as fast", "all over one")
    heading(title, "", *columns, "spread / release's")
    times = []
    for name, call in calls.items():
        old, one, every = call()
        times.append(seconds := np.array([old.seconds, one.seconds, every.seconds]))
        row(name, *seconds, *seconds[:2] / seconds[2], every.error / old.error if old.error else "")
    typical = np.exp(np.log(times).mean(axis=0))
    for name, seconds in {"geometric mean": typical, "all": np.sum(times, axis=0)}.items():
        row(name, *seconds, *seconds[:2] / seconds[2], "")


class _Stage(NamedTuple):
    """Tasks that may run side by side, as timed on one core."""

    seconds: list[float]
    locked: float
    most_threads: float

    def seconds_on(self, n_cores: int) -> float:
        n_threads = max(int(min(n_cores, self.most_threads)), 1)
        return max(sum(self.seconds) / n_threads, *self.seconds, self.locked)


def lock_shares(arguments: Namespace) -> None:
    """the share of each analysis that holds Python's lock, and what more cores should gain"""
    found: dict[str, list[list[float]]] = {}
    heading("Estimates", "analysis", "tensor", "locked", *(f"{n} cores" for n in _CORES))
    for name, problem, analysis in _analyses(arguments):
        found.setdefault(name, []).append(_estimate(analysis))
        row(name, problem.name, *found[name][-1])
    for name, estimates in found.items():
        row(name, "geometric mean", *map(geometric_mean, np.transpose(estimates)))


def _analyses(arguments: Namespace) -> Iterator[tuple[str, Problem, Callable[[], Any]]]:
    for one in _cases(arguments):
        fit = MRCPD(one.rank, n_jobs=1, **one.options).fit(one.tensor)
        yield "ranks", one, partial(sweep_ranks, one.tensor, _RANKS, n_jobs=1, **one.options)
        yield "halves", one, partial(fit.resample, "split_half")
        yield "bootstrap", one, partial(fit.resample, "bootstrap")
    cells = problems.cell_communication()
    yield (
        "cells",
        cells,
        partial(sweep_ranks, cells.tensor, range(1, 26), n_jobs=1, **cells.options),
    )


def _estimate(analysis: Callable[[], Any]) -> list[float]:
    """All time outside the compiled module counts as locked, though NumPy frees some of it."""
    from tensorly_mrcpd._compiled import _kernel

    stages, unlocked, descend = [], [], _kernel.descend

    def timed_descend(**arguments: Any) -> bool:
        seconds, result = timed(partial(descend, **arguments), 1)
        unlocked.append(seconds)
        return result

    def in_turn(calls: Sequence[Any], shared: Any, most_threads: float, *_: Any) -> list[Any]:
        before = len(unlocked)
        seconds, results = zip(*(timed(partial(call, *shared), 1) for call in calls), strict=True)
        stages.append(_Stage(list(seconds), sum(seconds) - sum(unlocked[before:]), most_threads))
        return list(results)

    with (
        mock.patch.object(_kernel, "descend", timed_descend),
        mock.patch.object(tasks, "side_by_side", in_turn),
        warnings.catch_warnings(action="ignore"),
    ):
        total = timed(analysis, 1)[0]
    serial = total - sum(stage.seconds_on(1) for stage in stages)
    gains = (total / (serial + sum(stage.seconds_on(n) for stage in stages)) for n in _CORES)
    return [1 - sum(unlocked) / total, *gains]


def busy_machine(arguments: Namespace) -> None:
    """the usual fits with the default n_jobs beside one, and beside two busy processes"""
    heading("Time over that of a default fit", "tensor", "rank", "n_jobs=1", "busy machine")
    ratios = []
    for problem in problems.usual_set(arguments.data):
        fit = partial(mrcpd, problem.tensor, problem.rank, **problem.options)
        (default, _), (one, _) = alternated([fit, partial(fit, n_jobs=1)], 15)
        with _busy(), _busy():
            busy = timed(lambda fit=fit: [fit() for _ in range(15)], 1)[0] / 15
        ratios.append((one / default, busy / default))
        row(problem.name, problem.rank, *ratios[-1])
    if ratios:
        row("geometric mean", "", *map(geometric_mean, np.transpose(ratios)))
        row("highest", "", *np.max(ratios, axis=0))


@contextlib.contextmanager
def _busy() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            time.sleep(0.1)
            yield
        finally:
            process.kill()
