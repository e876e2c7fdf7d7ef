"""Are the components right: settled, the same each time, and sane in the gaps?"""

from __future__ import annotations

import itertools
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

from tensorly_mrcpd import MRCPD, mrcpd

from . import judge, peers, problems
from .measure import heading, relative_error, row
from .problems import Problem

_KINDS = ("plain", "masked", "nonnegative")
_N_SEEDS = 10
_TOLERATED = 1.001
# The defaults were chosen on lower seeds.
_FIRST_SEED = 3000


def convergence(arguments: Namespace) -> None:
    """210 cuts of real tensors, each fit judged by 1,000 independent sweeps"""
    counts = {kind: np.zeros(6, int) for kind in _KINDS}
    for kind, problem in real_cuts(arguments.data, arguments.runs or 210):
        fit = MRCPD(problem.rank, **problem.options).fit(problem.tensor)
        report = fit.report_
        stays = report.converged and judge.stays(
            problem, fit.decomposition_.factors, report.penalty
        )
        flags = report.converged, stays, report.penalty > 0, report.degenerate
        counts[kind] += (1, *flags, _n_runs_at_best(problem))
    columns = ("cuts", "converged", "of these, stayed", "penalised", "degenerate")
    heading("Convergence", "kind", *columns, "runs from ten seeds within 0.1% of the best")
    for kind, found in {**counts, "all": sum(counts.values())}.items():
        row(kind, *found)


def real_cuts(
    folder: Path | None, count: int, first: int = _FIRST_SEED
) -> Iterator[tuple[str, Problem]]:
    """Up to 100,000 entries each. Signed data are fitted nonnegatively by their modulus."""
    wholes = [
        problems.kinetic(),
        problems.indian_pines(),
        *problems.real_tensors(folder, ["eeg_raw", "eeg_timefreq", "coil-100"]),
        *(one for one in problems.laboratory_set(folder) if one.mask is None),
    ]
    for seed in range(first, first + count):
        kind, whole = _KINDS[seed % 3], wholes[seed // 3 % len(wholes)]
        problem = problems.cut_of(whole, seed, limit=1e5, least_rank=2)
        if kind == "masked":
            problem = problems.with_missing(
                problem, np.random.default_rng(seed).uniform(0.1, 0.5), seed
            )
        if kind == "nonnegative":
            problem = replace(problem, tensor=abs(problem.tensor), constraint=kind)
        yield kind, problem


def _n_runs_at_best(problem: Problem) -> int:
    models = (
        mrcpd(problem.tensor, problem.rank, random_state=n, **problem.options)
        for n in range(_N_SEEDS)
    )
    errors = np.array([relative_error(problem, model) for model in models])
    return int(np.sum(errors <= _TOLERATED * errors.min()))


def hard_gaps(arguments: Namespace) -> None:
    """60 masked problems on which least squares runs away, beside parafac"""
    found: dict[str, list[tuple[bool, float, float]]] = {}
    for kind, problem in hard_problems(arguments.data, arguments.runs or 60):
        fit = MRCPD(problem.rank, mask=problem.mask).fit(problem.tensor)
        peak = abs(fit.decomposition_.to_tensor()).max() / abs(problem.observed_values).max()
        ours, theirs = (
            relative_error(problem, m) for m in (fit.decomposition_, peers.tensorly(problem)())
        )
        for name in (kind, "all"):
            found.setdefault(name, []).append((fit.report_.penalty > 0, peak, ours / theirs))
    columns = ("problems", "held", "highest peak / data's", "error ratio <= 1.001", "median ratio")
    heading("Hard masked problems", "kind", *columns)
    for kind in sorted(found, key="all".__eq__):
        held, peaks, ratios = np.array(found[kind]).T
        row(
            kind,
            len(held),
            int(held.sum()),
            peaks.max(),
            int(sum(ratios <= _TOLERATED)),
            np.median(ratios),
        )


def hard_problems(
    folder: Path | None, count: int, first: int = _FIRST_SEED
) -> Iterator[tuple[str, Problem]]:
    wholes = list(problems.laboratory_set(folder))
    for seed in range(first, first + count):
        rng, whole = np.random.default_rng(seed), wholes[seed // 3 % len(wholes)]
        if seed % 3 == 0:
            yield "scatter cut out, surplus rank", _without_scatter(rng)
        elif seed % 3 == 1:
            cut = replace(
                problems.cut_of(whole, seed, limit=6e4), rank=whole.rank + int(rng.integers(2))
            )
            yield "real data, 90% missing", problems.with_missing(cut, 0.9, seed)
        else:
            cut = replace(
                problems.cut_of(whole, seed, limit=6e4), rank=whole.rank + int(rng.integers(1, 3))
            )
            yield "real data, a corner missing, surplus rank", _without_corner(cut, rng)


def _without_scatter(rng: np.random.Generator) -> Problem:
    """Fluorescence of a few dyes, with no emission observed near or below the excitation."""
    n_dyes, sizes = int(rng.integers(2, 5)), rng.integers((8, 25, 15), (25, 60, 35))
    emission, excitation = (
        np.linspace(0, 1, sizes[1])[:, None],
        np.linspace(0, 0.7, sizes[2])[:, None],
    )
    centres, width = np.linspace(0.1, 0.5, n_dyes), rng.uniform(0.12, 0.25)
    bells = [np.exp(-((x / width) ** 2)) for x in (emission - centres - 0.2, excitation - centres)]
    tensor = tl.cp_to_tensor((None, [rng.random((sizes[0], n_dyes)), *bells]))
    tensor += 10 ** rng.uniform(-2.5, -1.3) * rng.standard_normal(tensor.shape)
    mask = np.broadcast_to(emission > excitation.T + 0.05, tensor.shape)
    return Problem("dyes", tensor * mask, n_dyes + int(rng.integers(1, 3)), mask=mask)


def _without_corner(problem: Problem, rng: np.random.Generator) -> Problem:
    """Hide a triangle of the two longest modes, in every slice."""
    shape = problem.tensor.shape
    grids = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    first, second = (grids[mode] for mode in np.argsort(shape)[-2:])
    mask = (first + second > rng.uniform(0.5, 0.9)) & (
        True if problem.mask is None else problem.mask
    )
    return replace(problem, tensor=problem.tensor * mask, mask=mask)


def concentrations(arguments: Namespace) -> None:
    """the scores of amino and dorrit against their known concentrations"""
    heading("Correlation of scores with concentrations", "tensor", "constraint", "by analyte")
    cases = itertools.product(
        problems.real_tensors(arguments.data, ["amino", "dorrit"]), (None, "nonnegative")
    )
    for problem, constraint in cases:
        known = np.load(arguments.data / f"{problem.name}_concentrations.npy")
        scores = mrcpd(
            problem.tensor, problem.rank, mask=problem.mask, constraint=constraint
        ).factors[0]
        cosines = np.corrcoef(known.T, scores.T)[: problem.rank, problem.rank :]
        matched = cosines[linear_sum_assignment(cosines, maximize=True)]
        row(problem.name, constraint or "none", ", ".join(f"{value:.4f}" for value in matched))
