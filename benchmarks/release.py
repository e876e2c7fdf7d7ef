"""The default fit beside an earlier release's. Each version runs in a process of its own."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from . import problems
from .measure import heading, row
from .problems import Problem

_SERVER = """
import functools, sys, time
import numpy as np
from tensorly_mrcpd import mrcpd, sweep_ranks

load = functools.lru_cache(1)(np.load)
for line in sys.stdin:
    call, rank, seed, path = line.strip().split(maxsplit=3)
    tensor = load(path)
    mask, started = "finite" if np.isnan(tensor).any() else None, time.perf_counter()
    seed = None if seed == "None" else int(seed)
    if call == "sweep":
        sweep_ranks(tensor, range(1, int(rank) + 1), mask=mask, random_state=seed)
    else:
        constraint = None if call == "fit" else call
        mrcpd(tensor, int(rank), mask=mask, random_state=seed, constraint=constraint)
    print(time.perf_counter() - started, flush=True)
"""
# BLAS threads spin for about this long after their work, and would slow the other process.
_REST_SECONDS = 0.12

Timer = Callable[[str], float]


def beside_release(arguments: Namespace) -> None:
    """the default fit's time, as a multiple of that of the checkout at --release"""
    n_runs = arguments.runs or 21
    heading("Beside a release", "tensor", "release (s)", "ratio", "ratio over other seeds")
    with (
        timer(checkout_in(arguments)) as earlier,
        timer(Path(__file__).parents[1]) as present,
        tempfile.TemporaryDirectory() as folder,
    ):
        for index, problem in enumerate(_problems(arguments.data)):
            path = saved(problem, Path(folder, f"{index}.npy"))
            _, default, seeded = (
                _times((earlier, present), [f"fit {problem.rank} {seed} {path}" for seed in seeds])
                for seeds in ([None], [None] * n_runs, range(1, n_runs + 1))
            )
            ratios = (np.median(times[:, 1] / times[:, 0]) for times in (default, seeded))
            row(problem.name, np.median(default[:, 0]), *ratios)


def small_fits(arguments: Namespace) -> None:
    """the usual tensors, plain and nonnegative, compiled and not, beside --release"""
    here, found = Path(__file__).parents[1], {"fit": [], "nonnegative": []}
    heading("Times as fast as a release", "tensor", "rank", "call", "compiled", "array code")
    with (
        timer(checkout_in(arguments)) as earlier,
        timer(here) as compiled,
        timer(here, MRCPD_COMPILED="0") as plain,
        tempfile.TemporaryDirectory() as folder,
    ):
        for index, problem in enumerate(problems.usual_set(arguments.data)):
            path = saved(problem, Path(folder, f"{index}.npy"))
            for call, ratios in found.items():
                seeds = range((arguments.runs or 5) + 1)
                requests = [f"{call} {problem.rank} {seed} {path}" for seed in seeds]
                times = _times((earlier, compiled, plain), requests)[1:]
                ratios.append(np.median(times[:, :1] / times[:, 1:], axis=0))
                row(problem.name, problem.rank, call, *ratios[-1])
    for call, ratios in found.items():
        if ratios:
            row("geometric mean", "", call, *np.exp(np.log(ratios).mean(axis=0)))


def checkout_in(arguments: Namespace) -> Path:
    if not (arguments.release and (arguments.release / "tensorly_mrcpd").is_dir()):
        sys.exit("Give --release, a checkout of the release to compare with.")
    return arguments.release


def saved(problem: Problem, path: Path) -> Path:
    """With NaN in its gaps."""
    seen = problem.mask
    np.save(path, problem.tensor if seen is None else np.where(seen, problem.tensor, np.nan))
    return path


def _problems(folder: Path | None) -> Iterator[Problem]:
    yield problems.kinetic()
    yield from problems.real_tensors(folder, ["eeg_raw", "eeg_timefreq", "coil-100"])
    yield problems.indian_pines()
    yield problems.planted("40^4", (40,) * 4, 10)
    yield problems.planted("200^3", (200,) * 3, 10)
    yield problems.simulation_1(0)
    yield problems.with_missing(problems.planted("40^4", (40,) * 4, 10), 0.3)
    yield problems.with_missing(problems.planted("110^3", (110,) * 3, 10), 0.3)
    for rank in (64, 128):
        noise = np.random.default_rng(0).standard_normal((rank, rank, 3, 3))
        yield Problem(f"noise of {noise.shape}, rank {rank}", noise, rank)


def _times(timers: Sequence[Timer], requests: Sequence[str]) -> np.ndarray:
    return np.array([[one(request) for one in timers] for request in requests])


@contextlib.contextmanager
def timer(checkout: Path, **environment: str) -> Iterator[Timer]:
    with subprocess.Popen(
        [sys.executable, "-c", _SERVER],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())} | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as server:

        def seconds(request: str) -> float:
            time.sleep(_REST_SECONDS)
            print(request, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        yield seconds
