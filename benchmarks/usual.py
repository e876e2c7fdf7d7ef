"""Small real tensors of the kinds that TensorLy's users fit in loops."""

from __future__ import annotations

import statistics
from argparse import Namespace
from functools import partial

import numpy as np
from tensorly.decomposition import parafac

from tensorly_mrcpd import MRCPD, mrcpd

from . import field, peers, problems
from .measure import alternated, heading, relative_error, row, timed

_ROUGHLY = {"tol": 1e-4, "init": "random"}
_N_SEEDS = 5
_MINIMISING = ("search", "impute", "converge", "refine")


def usual(arguments: Namespace) -> None:
    """the usual tensors beside parafac, with defaults on both sides"""
    field.compare("Usual tensors", problems.usual_set(arguments.data))


def beside_peers(arguments: Namespace) -> None:
    """the usual tensors without gaps, beside pyttb's cp_als and randomised_parafac"""
    solvers = {"pyttb": peers.PEERS["pyttb"], "randomised": peers.randomised}
    columns = (f"{name}: {what}" for name in solvers for what in ("times ours", "error over ours"))
    heading(f"Means over {_N_SEEDS} random starts", "tensor", "rank", "mrcpd (ms)", *columns)
    found = []
    for problem in (one for one in problems.usual_set(arguments.data) if one.mask is None):
        calls = [solver(problem) for solver in (peers.ours, *solvers.values())]
        ours, *theirs = np.mean([_seeded(problem, calls, seed) for seed in range(_N_SEEDS)], axis=0)
        found.append((theirs / ours).ravel())
        row(problem.name, problem.rank, 1e3 * ours[0], *(f"{x:.3f}" for x in found[-1]))
    summaries = {"typical": statistics.geometric_mean, "least": min, "most": max}
    for name, summary in summaries.items() if found else ():
        row(name, "", "", *(f"{summary(column):.3f}" for column in zip(*found, strict=True)))


def _seeded(
    problem: problems.Problem, calls: list[peers.Call], seed: int
) -> list[tuple[float, float]]:
    # The peers draw their starts from NumPy's global state.
    np.random.seed(seed)  # noqa: NPY002
    return [(seconds, relative_error(problem, model)) for seconds, model in alternated(calls, 1)]


def rough(arguments: Namespace) -> None:
    """the usual tensors with tol=1e-4 and init="random" on both sides"""
    columns = ("rank", "mrcpd (ms)", "parafac (ms)", "speed-up", "error ratio")
    heading(f"Rough calls; means over {_N_SEEDS} seeds", "tensor", *columns)
    found = []
    for problem in problems.usual_set(arguments.data):
        (ours, error), (theirs, their_error) = np.mean(
            [_rough_calls(problem, seed) for seed in range(_N_SEEDS)], axis=0
        )
        found.append((theirs / ours, error / their_error, ours - theirs))
        row(problem.name, problem.rank, 1e3 * ours, 1e3 * theirs, *found[-1][:2])
    if found:
        speed_ups, ratios, lags = zip(*found, strict=True)
        heading("Summary", "speed-up", "worst", "worst error ratio", "most behind (ms)")
        row(statistics.geometric_mean(speed_ups), min(speed_ups), max(ratios), 1e3 * max(lags))


def _rough_calls(problem: problems.Problem, seed: int) -> list[tuple[float, float]]:
    options = {"mask": problem.mask, "random_state": seed, **_ROUGHLY}
    calls = [partial(fit, problem.tensor, problem.rank, **options) for fit in (mrcpd, parafac)]
    return [(seconds, relative_error(problem, model)) for seconds, model in alternated(calls, 3)]


def overhead(arguments: Namespace) -> None:
    """what a fit of the usual tensors takes besides minimising: checks, the paper, the report"""
    heading("Milliseconds besides minimising", "tensor", "entries", "rank", "ms")
    for problem in problems.usual_set(arguments.data):
        besides = statistics.median(_besides_minimising(problem) for _ in range(9))
        row(problem.name, problem.tensor.size, problem.rank, 1e3 * besides)


def _besides_minimising(problem: problems.Problem) -> float:
    seconds, fit = timed(partial(MRCPD(problem.rank, mask=problem.mask).fit, problem.tensor), 1)
    return seconds - sum(one.seconds for one in fit.report_.stages if one.name in _MINIMISING)
