"""Time to the minimum itself, for solvers whose tolerances are tightened."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from tensorly.decomposition import parafac

from tensorly_mrcpd import mrcpd

from . import judge, problems
from .measure import heading, relative_error, row, timed
from .problems import Problem

_BUDGET_SECONDS = 20
_ARRIVED = 0.99
_N_SWEEPS = 10

Continue = Callable[[Any], Any]
"""Takes a solver's own model, or None, and makes a few more iterations."""


def time_to_minimum(arguments: Namespace) -> None:
    """seconds until each component has a congruence of 0.99 with the minimum"""
    heading(
        f"Time to the minimum, given {_BUDGET_SECONDS} s",
        "tensor",
        "solver",
        "seconds",
        "congruence",
        "error",
    )
    for problem in [
        problems.kinetic(),
        *problems.real_tensors(arguments.data, ["eeg_raw", "eeg_timefreq"]),
    ]:
        seconds, model = timed(partial(mrcpd, problem.tensor, problem.rank))
        minimum = mrcpd(problem.tensor, problem.rank, init=model, tol=1e-14).factors
        score = judge.congruence(minimum, model.factors)
        row(problem.name, "mrcpd", seconds, f"{score:.4f}", f"{relative_error(problem, model):.5f}")
        for name, solver in {"parafac": _parafac, "pyttb": _pyttb}.items():
            try:
                row(problem.name, name, *_chase(problem, solver(problem), minimum))
            except ImportError as error:
                row(problem.name, name, "-", "-", f"missing: no module {error.name}")


def _chase(problem: Problem, advance: Continue, minimum: list[np.ndarray]) -> tuple[Any, str, str]:
    seconds, score, state = 0.0, 0.0, None
    while seconds < _BUDGET_SECONDS and score < _ARRIVED:
        started = time.perf_counter()
        state, model = advance(state)
        seconds += time.perf_counter() - started
        score = judge.congruence(minimum, model[1])
    return (
        seconds if score >= _ARRIVED else "not reached",
        f"{score:.4f}",
        f"{relative_error(problem, model):.5f}",
    )


def _parafac(problem: Problem) -> Continue:
    def advance(state: Any) -> Any:
        model = parafac(
            problem.tensor, problem.rank, _N_SWEEPS, "svd" if state is None else state, tol=0
        )
        return model, (model.weights, model.factors)

    return advance


def _pyttb(problem: Problem) -> Continue:
    import pyttb

    tensor, rng = pyttb.tensor(problem.tensor), np.random.default_rng(0)
    start = pyttb.ktensor([rng.random((size, problem.rank)) for size in problem.tensor.shape])

    def advance(state: Any) -> Any:
        options = {"init": start if state is None else state, "stoptol": 0, "printitn": 0}
        model = pyttb.cp_als(tensor, problem.rank, maxiters=_N_SWEEPS, **options)[0]
        return model, (model.weights, model.factor_matrices)

    return advance
