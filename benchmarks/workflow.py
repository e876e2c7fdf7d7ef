"""The steps around a fit: choosing its rank, and its error bars."""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

from tensorly_mrcpd import MRCPD, estimate_rank, sweep_ranks

from . import peers, problems
from .measure import heading, measured, row, timed
from .problems import Problem

# The defaults were chosen on lower seeds.
_FIRST_SEED = 3000


def rank_choice(arguments: Namespace) -> None:
    """best_rank and estimate_rank on 100 planted problems with uneven noise"""
    counts = {name: np.zeros(3, int) for name in ("sweep_ranks", "estimate_rank")}
    for seed in range(_FIRST_SEED, _FIRST_SEED + (arguments.runs or 100)):
        problem = uneven_noise(seed)
        swept = sweep_ranks(problem.tensor, range(1, 7), mask=problem.mask).best_rank
        for name, found in zip(counts, (swept, _clear_estimate(problem)), strict=True):
            counts[name][0 if found == problem.rank else 1 if found is None else 2] += 1
    heading("Planted ranks 2 to 5; half are masked", "function", "right", "unclear", "wrong")
    for name, found in counts.items():
        row(name, *found)


def uneven_noise(seed: int) -> Problem:
    """Order 3 or 4, at 5 to 20 dB. Along one mode, the noise's level varies tenfold."""
    rng = np.random.default_rng([seed, 2])
    order, rank = int(rng.integers(3, 5)), int(rng.integers(2, 6))
    shape = (rng.integers(12, 30), *rng.integers(*((10, 25) if order == 3 else (5, 10)), order - 1))
    factors = [
        rng.standard_normal((size, rank)) if seed % 4 < 2 else rng.random((size, rank)) ** 2
        for size in shape
    ]
    clean, mode = tl.cp_to_tensor((None, factors)), int(rng.integers(order))
    levels = 10 ** rng.uniform(0, 1, [size if m == mode else 1 for m, size in enumerate(shape)])
    noise = levels * rng.standard_normal(shape)
    noise *= 10 ** (-rng.uniform(5, 20) / 20) * clean.std() / noise.std()
    problem = Problem(f"uneven noise {seed}", clean + noise, rank, factors)
    return problems.with_missing(problem, rng.uniform(0.1, 0.3), seed) if seed % 2 else problem


def _clear_estimate(problem: Problem) -> int | None:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        rank = estimate_rank(problem.tensor, mask=problem.mask)
    return None if doubts else rank


def real_ranks(arguments: Namespace) -> None:
    """what the sweep says of the laboratory set, and its time beside one parafac fit"""
    heading("Ranks 1 to 6", "tensor", "usual rank", "estimate_rank", "best_rank", "reason")
    for problem in problems.laboratory_set(arguments.data):
        sweep = sweep_ranks(problem.tensor, range(1, 7), mask=problem.mask)
        row(
            problem.name,
            problem.rank,
            _clear_estimate(problem) or "warns",
            sweep.best_rank,
            sweep.reason,
        )
    for problem in problems.real_tensors(arguments.data, ["eeg_timefreq"]):
        seconds, sweep = timed(partial(sweep_ranks, problem.tensor, range(1, 11)))
        theirs = measured(problem, peers.tensorly(problem))
        print(f"\n{sweep}\n\nsweep_ranks: {seconds:.1f} s; one parafac fit: {theirs.seconds:.1f} s")


def coverage(arguments: Namespace) -> None:
    """how often 95% intervals hold the planted value"""
    heading("Coverage of 95% intervals", "fit", "loadings", "weights")
    for kind in ("plain", "masked", "weighted", "nonnegative", "nonnegative, a fifth zeros"):
        hits = [_covered(kind, _FIRST_SEED + run) for run in range(arguments.runs or 100)]
        row(kind, *(f"{np.concatenate(some).mean():.1%}" for some in zip(*hits, strict=True)))


def _covered(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([seed, 3])
    shape, rank = tuple(rng.integers(8, 20, rng.integers(3, 5))), int(rng.integers(2, 5))
    draw = rng.random if "nonnegative" in kind else rng.standard_normal
    factors = [
        draw((size, rank)) * (rng.random((size, rank)) > 0.2 * ("zeros" in kind)) for size in shape
    ]
    true = tl.cp_normalize((None, factors))
    mask = {"masked": rng.random(shape) > 0.3, "weighted": rng.uniform(0.05, 1, shape)}.get(kind)
    noise = 0.05 * true.to_tensor().std() * rng.standard_normal(shape)
    tensor = true.to_tensor() + (noise / np.sqrt(mask) if kind == "weighted" else noise)
    constraint = "nonnegative" if "nonnegative" in kind else None
    fit = MRCPD(rank, mask=mask, constraint=constraint, normalize_factors=True).fit(tensor)
    found, errors = fit.decomposition_, fit.standard_errors()
    cosines = [a.T @ b for a, b in zip(found.factors, true.factors, strict=True)]
    order = linear_sum_assignment(abs(np.prod(cosines, axis=0)), maximize=True)[1]
    misses = [
        a - b[:, order] * np.sign(c[:, order].diagonal())
        for a, b, c in zip(found.factors, true.factors, cosines, strict=True)
    ]
    loadings = abs(np.vstack(misses)) <= 1.96 * np.vstack(errors.factors)
    return loadings.ravel(), abs(found.weights - true.weights[order]) <= 1.96 * errors.weights
