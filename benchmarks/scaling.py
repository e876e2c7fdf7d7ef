"""How time and memory depend on shape, size and backend."""

from __future__ import annotations

import itertools
import math
import tracemalloc
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import tensorly as tl

from tensorly_mrcpd import MRCPD

from . import peers, problems
from .measure import (
    alternated,
    compared,
    comparison_heading,
    comparison_row,
    heading,
    row,
    thin_product_seconds,
    timed,
)
from .problems import Problem, planted


def shapes(_: Namespace) -> None:
    """order 3, order 8, a long mode and small tensors, beside parafac"""
    comparison_heading("Shapes")
    for problem in itertools.chain(_unusual_shapes(), problems.small_tensors()):
        ours, theirs = compared(problem, peers.ours(problem), peers.tensorly(problem))
        comparison_row(f"{problem.name}, rank {problem.rank}", ours, theirs)


def _unusual_shapes() -> Iterator[Problem]:
    yield problems.indian_pines()
    yield planted("8^8", (8,) * 8, 10)
    yield planted("50,000 x 12 x 10 x 8", (50_000, 12, 10, 8), 10)


def large_tensors(arguments: Namespace) -> None:
    """time in thin products, extra memory, and growth with size"""
    columns = ("tensor", "MB", "seconds", "thin products", "extra memory / tensor")
    heading("Large tensors", *columns)
    for problem in itertools.chain(_large(), problems.real_tensors(arguments.data, ["coil-100"])):
        seconds = timed(peers.ours(problem))[0]
        tracemalloc.start()
        peers.ours(problem)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size, products = problem.tensor.nbytes, seconds / thin_product_seconds(problem)
        row(
            f"{problem.name}, rank {problem.rank}",
            size // 10**6,
            seconds,
            products,
            f"{peak / size:.2f}",
        )
    heading("Ten times the entries, at rank 10", "from", "to", "time ratio")
    for sides in [(56, 100), (32, 56)]:
        pair = [planted("", (side,) * 4, 10) for side in sides]
        small, large = (timed(peers.ours(problem))[0] for problem in pair)
        row(*(f"{side}^4" for side in sides), large / small)


def _large() -> Iterator[Problem]:
    yield planted("240^3", (240,) * 3, 20)
    yield planted("12 x 100,000 x 12", (12, 100_000, 12), 10)
    yield planted("1,000,000 x 4 x 4", (10**6, 4, 4), 3)
    yield planted("8^8", (8,) * 8, 10)
    yield planted("400^3", (400,) * 3, 20)
    problem = planted("92^4", (92,) * 4, 20)
    yield problem
    yield replace(problem, name="92^4, Fortran order", tensor=np.asfortranarray(problem.tensor))
    yield replace(problem, name="92^4 of true rank 20", rank=10)
    yield planted("21^6", (21,) * 6, 5)


def backends(arguments: Namespace) -> None:
    """PyTorch and JAX on the CPU"""
    cases = [problems.kinetic(), *problems.real_tensors(arguments.data, ["eeg_timefreq"])]
    cases += [problems.simulation_1(0), planted("70^4", (70,) * 4, 10)]
    heading("PyTorch", "tensor", "NumPy (s)", "PyTorch (s)", "ratio")
    for problem in _where_installed("pytorch", cases):
        calls = [_on_backend(problem, peers.ours, name) for name in ("numpy", "pytorch")]
        on_numpy, on_torch = (seconds for seconds, _ in alternated(calls, repeats=9))
        row(problem.name, on_numpy, on_torch, on_torch / on_numpy)
    columns = ("mrcpd, first call", "later calls", "parafac, first call", "later calls")
    heading("JAX, in seconds", "tensor", *columns, "first speed-up", "later speed-up")
    for problem in _where_installed("jax", cases[:-2]):
        calls = [_on_backend(problem, solver, "jax") for solver in (peers.ours, peers.tensorly)]
        times = [timed(call, repeats)[0] for call in calls for repeats in (1, 3)]
        row(problem.name, *times, times[2] / times[0], times[3] / times[1])


def device_work(_: Namespace) -> None:
    """what a GPU would be asked to do, counted on the tests' stand-in for CuPy"""
    from tests import fake_cupy

    columns = ("passes", "synchronisations", "operations", "largest transfer / tensor")
    heading("Work on the device", "tensor", "fit", *columns)
    for problem in (problems.kinetic(), planted("60^4", (60,) * 4, 10)):
        with tl.backend_context(fake_cupy.backend()):
            tensor = tl.tensor(problem.tensor)
            mask = tl.tensor(problems.with_missing(problem, 0.2).mask)
            fits = {
                "plain": {},
                "masked": {"mask": mask},
                "nonnegative": {"constraint": "nonnegative"},
            }
            for name, options in fits.items():
                fake_cupy.transfers.clear()
                fake_cupy.operations.clear()
                passes = MRCPD(problem.rank, **options).fit(tensor).report_.passes
                counts = len(fake_cupy.transfers), len(fake_cupy.operations)
                largest = max(map(math.prod, fake_cupy.transfers)) / tensor.size
                row(problem.name, name, passes, *counts, largest)


def _where_installed(backend: str, cases: list[Problem]) -> list[Problem]:
    try:
        with tl.backend_context(backend):
            return cases
    except ImportError:
        print(f"Skipped {backend}: it is not installed.")
        return []


def _on_backend(problem: Problem, solver: peers.Solver, backend: str) -> Callable[[], np.ndarray]:
    with tl.backend_context(backend):
        fit = solver(replace(problem, tensor=tl.tensor(problem.tensor)))

    def call() -> np.ndarray:
        with tl.backend_context(backend):
            # Fetching a factor waits for JAX, which runs ahead of its results.
            return tl.to_numpy(fit().factors[-1])

    return call
