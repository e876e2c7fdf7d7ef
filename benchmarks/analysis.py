"""The many fits of a whole analysis: ranks, resamples and penalties."""

from __future__ import annotations

import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment
from tensorly.cp_tensor import CPTensor

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks, use_mrcpd

from . import peers, problems
from .measure import heading, relative_error, row, timed
from .problems import Problem

_PROTOCOL = {"n_iter_max": 500, "init": "random", "random_state": 0}
_PLANTED_RANK, _HIGHEST_RANK = 10, 25
_N_REFITS, _N_WARM_REFITS = 1000, 200
_RESAMPLED = {
    "sugar": (4, "nonnegative"),
    "dorrit": (4, None),
    "COVID-19": (2, None),
    "Kinetic, masked": (3, "nonnegative"),
    "olive_oil_eem": (4, None),
    "hangzhou_metro": (3, None),
}


def cell_communication(arguments: Namespace) -> None:
    """ranks 1 to 25 of a tensor like Tensor-cell2cell's, beside non_negative_parafac"""
    problem = problems.cell_communication(_PLANTED_RANK)

    def call(rank: int) -> tuple[float, float]:
        solver, mask = tl.decomposition.non_negative_parafac, 1.0 * problem.mask
        seconds, model = timed(partial(solver, problem.tensor, rank, mask=mask, **_PROTOCOL), 1)
        return seconds, relative_error(problem, model)

    ranks = range(1, _HIGHEST_RANK + 1)
    seconds, sweep = timed(partial(sweep_ranks, problem.tensor, ranks, **problem.options), 1)
    print(f"\n{sweep}\n\nsweep_ranks: {seconds:.0f} s")
    # Each of TensorLy's calls takes minutes, so by default it makes only a few.
    spread = (
        np.linspace(4, _HIGHEST_RANK, 2 if arguments.runs is None else arguments.runs)
        .round()
        .astype(int)
    )
    columns = ("switched (s)", "error", "TensorLy (s)", "error", "speed-up")
    heading("non_negative_parafac, 500 iterations", "rank", *columns)
    for rank in range(4, _HIGHEST_RANK + 1):
        with use_mrcpd():
            ours = call(rank)
        theirs = call(rank) if rank in (_PLANTED_RANK, *spread) else None
        beside = (theirs[0], f"{theirs[1]:.4f}", theirs[0] / ours[0]) if theirs else ("",) * 3
        row(rank, ours[0], f"{ours[1]:.4f}", *beside)


def bootstrap(arguments: Namespace) -> None:
    """1,000 bootstrap refits beside warm refits one by one, and the formulas beside both"""
    columns = ("seconds", "speed-up", "spread / theirs", "sandwich / ours", "white noise / ours")
    heading("Bootstrap; spreads are medians over loadings", "tensor", *columns)
    wholes = (*problems.laboratory_set(arguments.data), *problems.field_set(arguments.data))
    for name, whole in {one.name: one for one in wholes if one.name in _RESAMPLED}.items():
        rank, constraint = _RESAMPLED[name]
        problem = replace(whole, rank=rank, constraint=constraint)
        fit = MRCPD(rank, normalize_factors=True, **problem.options).fit(problem.tensor)
        with warnings.catch_warnings(action="ignore"):
            seconds, found = timed(partial(fit.resample, "bootstrap", 0, _N_REFITS), 1)
            formulas = fit.standard_errors(0), fit.standard_errors()
        theirs, refits = timed(partial(_warm_refits, problem, fit), 1)
        ours = np.vstack(found.standard_errors.factors[1:])
        spread = np.std([_matched_loadings(one, fit.decomposition_) for one in refits], axis=0)
        varies = (ours > 0) & (spread > 0) & np.isfinite(ours)
        ratios = (np.median(np.vstack(one.factors[1:])[varies] / ours[varies]) for one in formulas)
        speed_up = theirs / _N_WARM_REFITS * _N_REFITS / seconds
        row(name, seconds, speed_up, np.median(ours[varies] / spread[varies]), *ratios)


def _warm_refits(problem: Problem, fit: MRCPD) -> list[CPTensor]:
    (weights, (scores, *loadings)), n_samples = fit.decomposition_, len(problem.tensor)
    return [
        mrcpd(
            problem.tensor[drawn],
            problem.rank,
            init=(weights, [scores[drawn], *loadings]),
            mask=None if problem.mask is None else problem.mask[drawn],
            constraint=problem.constraint,
            l2_reg=fit.report_.penalty,
            normalize_factors=True,
        )
        for drawn in np.random.default_rng(1).integers(n_samples, size=(_N_WARM_REFITS, n_samples))
    ]


def _matched_loadings(refit: CPTensor, model: CPTensor) -> np.ndarray:
    cosines = [a.T @ b for a, b in zip(model.factors[1:], refit.factors[1:], strict=True)]
    order = linear_sum_assignment(abs(np.prod(cosines, axis=0)), maximize=True)[1]
    pairs = zip(refit.factors[1:], cosines, strict=True)
    return np.vstack([f[:, order] * np.sign(c[:, order].diagonal()) for f, c in pairs])


def filling(arguments: Namespace) -> None:
    """l2_reg="auto" on the field tensors with 40% hidden: the error there, over parafac's"""
    heading("Error in the gaps, over parafac's", "tensor", "rank", "default", "auto", "auto (s)")
    ratios = []
    for whole in problems.field_set(arguments.data):
        for hide in (problems.with_missing, problems.without_fibres):
            problem = hide(whole, 0.4, seed=1)
            hidden = ~problem.mask & (True if whole.mask is None else whole.mask)
            fit = partial(mrcpd, problem.tensor, problem.rank, mask=problem.mask)
            seconds, tuned = timed(partial(fit, l2_reg="auto"), 1)
            models = peers.tensorly(problem)(), fit(), tuned
            theirs, *ours = (relative_error(replace(whole, mask=hidden), one) for one in models)
            ratios.append(np.divide(ours, theirs))
            row(problem.name, problem.rank, *ratios[-1], seconds)
    if ratios:
        row("mean", "", *np.mean(ratios, axis=0), "")
        row("worst", "", *np.max(ratios, axis=0), "")
