"""Fits beside an earlier release's. Each version runs in a process of its own."""

from __future__ import annotations

import contextlib
import os
import pickle
import statistics
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tensorly.decomposition import parafac

from . import field, problems
from .measure import heading, row
from .problems import Problem

_SERVER = """
import cProfile, pickle, sys, time, warnings
import numpy, tensorly_mrcpd

warnings.simplefilter("ignore")
while request := pickle.load(sys.stdin.buffer):
    name, arguments, options, counts_calls = request
    owner, profile = tensorly_mrcpd, cProfile.Profile(builtins=False)
    if name == "resample":
        (tensor, rank, fit_options), *arguments = arguments
        owner = tensorly_mrcpd.MRCPD(rank, normalize_factors=True, **fit_options).fit(tensor)
    function = getattr(owner, name)
    started = time.perf_counter()
    if counts_calls:
        result = profile.runcall(function, *arguments, **options)
    else:
        result = function(*arguments, **options)
    seconds = time.perf_counter() - started
    error = float(result[1][-1]) if options.get("return_errors") else None
    if name == "resample":
        error = float(numpy.median(numpy.vstack(result.standard_errors.factors[1:])))
    n_calls = sum(entry.callcount for entry in profile.getstats())
    pickle.dump((seconds, error, n_calls), sys.stdout.buffer)
    sys.stdout.flush()
"""
# BLAS threads spin for about this long after their work, and would slow the other process.
_REST_SECONDS = 0.12
HERE = Path(__file__).parents[1]


class Timing(NamedTuple):
    seconds: float
    error: float | None
    """Of a fit; or the median standard error of a resampling's loadings."""
    n_calls: int


Timer = Callable[..., Timing]
"""Takes the name of a public function, and its arguments.

For "resample", the first of those is the tensor, the rank and the options of the fit.
"""
Work = Iterable[tuple[Problem, dict[str, Any]]]
"""Problems, each with further options."""


def beside_release(arguments: Namespace) -> None:
    """each kind of fit beside the checkout at --release; --only names some kinds"""
    columns = ("fits", "times as fast", "worst", "error within 0.5%", "worst error ratio")
    heading("Beside a release", "kind", *columns)
    with timer(checkout_in(arguments)) as earlier, timer(HERE) as present:
        for kind in arguments.only or _KINDS:
            work, seeds = _KINDS[kind](arguments.data), range(arguments.runs or 3)
            ratios = [[_ratios(earlier, present, *one, seed) for seed in seeds] for one in work]
            if ratios:
                times, errors = np.transpose(ratios, (2, 0, 1))
                speed_ups = np.exp(-np.log(times).mean(axis=1))
                typical, share = statistics.geometric_mean(speed_ups), np.mean(errors <= 1.005)
                worst = f"{errors.max():.3f}"
                row(kind, errors.size, typical, speed_ups.min(), f"{share:.0%}", worst)


def python_calls(arguments: Namespace) -> None:
    """the Python calls in a fit of the usual tensors, beside the checkout at --release"""
    heading("Python calls", "tensor", "rank", "release", "now")
    counts = []
    with timer(checkout_in(arguments)) as earlier, timer(HERE) as present:
        for problem in problems.usual_set(arguments.data):
            call = "mrcpd", problem.tensor, problem.rank
            for _ in range(2):
                # The first fit of a shape fills caches.
                found = [t(*call, mask=problem.mask, counts_calls=True) for t in (earlier, present)]
            counts.append([one.n_calls for one in found])
            row(problem.name, problem.rank, *counts[-1])
    if counts:
        row("median", "", *map(round, np.median(counts, axis=0)))


def _ratios(
    earlier: Timer, present: Timer, problem: Problem, options: dict[str, Any], seed: int
) -> tuple[float, float]:
    options = problem.options | options | {"random_state": seed, "return_errors": True}
    then, now = (t("mrcpd", problem.tensor, problem.rank, **options) for t in (earlier, present))
    return now.seconds / then.seconds, now.error / then.error


def _with(cases: Iterable[Problem], **options: Any) -> Work:
    return ((problem, options) for problem in cases)


def _nonnegative(cases: Iterable[Problem]) -> Work:
    suited = (one for one in cases if one.rank <= 15 and (one.observed_values < 0).mean() < 0.3)
    return _with(suited, constraint="nonnegative")


def _small(folder: Path | None) -> Iterator[Problem]:
    yield from problems.usual_set(folder)
    yield from problems.laboratory_set(folder)


def _warm(folder: Path | None) -> Work:
    for one in _small(folder):
        start = parafac(one.tensor, one.rank, 20, "random", mask=one.mask, random_state=0)
        yield one, {"init": (None, list(start.factors))}


def _hidden(folder: Path | None) -> Iterator[Problem]:
    wholes = (one for one in problems.large_set(folder) if one.rank in (6, 8))
    hidings = problems.with_missing, problems.without_fibres
    return (hide(one, 0.2) for one in wholes for hide in hidings)


def _planted(_: Path | None) -> Iterator[Problem]:
    for shape, rank in (((40,) * 4, 10), ((110,) * 3, 10), ((10**6, 4, 4), 3)):
        whole = problems.planted("", shape, rank)
        yield from (whole, problems.with_missing(whole, 0.3))
    yield from (problems.simulation_1(0), problems.simulation_2(0, 20))


def _high_ranks(_: Path | None) -> Iterator[Problem]:
    pines = problems.indian_pines()
    yield from (replace(pines, rank=rank) for rank in (50, 100))
    yield from (Problem("", pines.tensor[::4, ::4, ::5].copy(), rank) for rank in (24, 40, 70))
    for rank in (64, 128):
        yield Problem("", np.random.default_rng(0).standard_normal((rank, rank, 3, 3)), rank)


_KINDS: dict[str, Callable[[Path | None], Work]] = {
    "usual": lambda folder: _with(problems.usual_set(folder)),
    "field": lambda folder: _with(field.with_gaps_too(problems.field_set(folder))),
    "nonnegative": lambda folder: _nonnegative([*_small(folder), *problems.field_set(folder)]),
    "warm": _warm,
    "rough": lambda folder: _with(problems.usual_set(folder), tol=1e-4, init="random"),
    "large": lambda folder: _with(problems.large_set(folder)),
    "large-nonnegative": lambda folder: _nonnegative(problems.large_set(folder)),
    "large-masked": lambda folder: _with(_hidden(folder)),
    "planted": lambda folder: _with(_planted(folder)),
    "high-rank": lambda folder: _with(_high_ranks(folder)),
}


def checkout_in(arguments: Namespace) -> Path:
    if not (arguments.release and (arguments.release / "tensorly_mrcpd").is_dir()):
        sys.exit("Give --release, a checkout of the release to compare with.")
    return arguments.release


@contextlib.contextmanager
def timer(checkout: Path) -> Iterator[Timer]:
    with subprocess.Popen(
        [sys.executable, "-c", _SERVER],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as server:

        def timed(name: str, *arguments: Any, counts_calls: bool = False, **options: Any) -> Timing:
            time.sleep(_REST_SECONDS)
            pickle.dump((name, arguments, options, counts_calls), server.stdin)
            server.stdin.flush()
            return Timing(*pickle.load(server.stdout))

        # The first fit loads the modules.
        timed("mrcpd", problems.kinetic().tensor[:8], 2)
        yield timed
        pickle.dump(None, server.stdin)
