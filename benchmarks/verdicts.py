"""Are the statements around a fit true: its verdict of uniqueness, and its intervals?"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from tensorly.cp_tensor import CPTensor

from tensorly_mrcpd import MRCPD

from . import problems
from .measure import heading, row
from .problems import Problem

# The defaults were chosen on lower seeds.
_FIRST_SEED = 3000
_MODELS = ("right rank", "collinear", "surplus rank", "shared profile", "repeated slices")
# By the worst component's congruence with the planted one. Between these, either verdict is fair.
_ARBITRARY, _SOUND = 0.9, 0.98
_INTERVALS = (
    "white noise",
    "uneven samples",
    "correlated noise",
    "correlated noise, order 4",
    "a fifth hidden",
    "nonnegative",
    "nearly collinear",
    "surplus rank",
    "under the ridge",
)


def uniqueness(arguments: Namespace) -> None:
    """how often planted models are called unique, if they are right and if they are arbitrary"""
    counts = {kind: np.zeros((3, 2), int) for kind in (*_MODELS, "all")}
    for seed in range(_FIRST_SEED, _FIRST_SEED + (arguments.runs or 1000)):
        kind = _MODELS[seed % len(_MODELS)]
        problem = planted_model(kind, seed)
        fit = MRCPD(problem.rank, **problem.options).fit(problem.tensor)
        grade = np.searchsorted([_ARBITRARY, _SOUND], worst_congruence(problem, fit.decomposition_))
        for name in (kind, "all"):
            counts[name][grade] += (fit.report_.unique, 1)
    heading("Called unique", "planted", "arbitrary models", "in between", "sound models")
    for kind, found in counts.items():
        row(kind, *(f"{unique} of {count}" for unique, count in found))
    heading("At the accepted rank", "tensor", "constraint", "unique")
    for problem in (
        *problems.real_tensors(arguments.data, ["amino", "dorrit"]),
        problems.kinetic(True),
    ):
        for constraint in (None, "nonnegative"):
            fit = MRCPD(problem.rank, mask=problem.mask, constraint=constraint).fit(problem.tensor)
            row(problem.name, constraint or "none", fit.report_.unique)


def planted_model(kind: str, seed: int) -> Problem:
    """Order 3 or 4, ranks 2 to 6, at 5 to 40 dB. A third have gaps, and a third uneven noise."""
    rng = np.random.default_rng([seed, 6])
    order, rank = int(rng.choice([3, 3, 4])), int(rng.integers(2, 7))
    shape = tuple(
        np.exp(rng.uniform(*np.log((8, 80) if order == 3 else (6, 25)), order)).astype(int)
    )
    is_signed, mode = rng.random() < 0.5, int(rng.integers(order))
    factors = [
        rng.standard_normal((n, rank)) if is_signed else rng.random((n, rank)) ** 2 for n in shape
    ]
    # Two components can rotate if they differ in only two modes.
    alike = rng.permutation(order)[2:]
    if kind == "collinear":
        factors[mode] = factors[mode][:, :1] + rng.uniform(0.1, 0.5) * np.roll(factors[mode], 1, 0)
    for shared in alike if kind == "shared profile" else ():
        factors[shared][:, 1] = factors[shared][:, 0]
    for shared in alike if kind == "repeated slices" else ():
        factors[shared][:] = 1
    clean, noise = tl.cp_to_tensor((None, factors)), rng.standard_normal(shape)
    if rng.random() < 1 / 3:
        noise *= 10 ** rng.uniform(0, 1, [n if m == mode else 1 for m, n in enumerate(shape)])
    noise *= 10 ** (-rng.uniform(5, 40) / 20) * np.linalg.norm(clean) / np.linalg.norm(noise)
    constraint = "nonnegative" if not is_signed and rng.random() < 0.5 else None
    problem = Problem(
        kind, clean + noise, rank + (kind == "surplus rank"), factors, None, constraint
    )
    is_masked = rng.random() < 1 / 3
    return problems.with_missing(problem, rng.uniform(0.1, 0.5), seed) if is_masked else problem


def worst_congruence(problem: Problem, model: CPTensor) -> float:
    """A surplus component has no true one to match."""
    cosines = abs(np.prod(_cosines(problem, model), axis=0))
    worst = cosines[linear_sum_assignment(cosines, maximize=True)].min()
    return float(worst) if len(cosines) == model.rank else 0.0


def _cosines(problem: Problem, model: CPTensor) -> list[np.ndarray]:
    true, found = tl.cp_normalize((None, problem.factors)), tl.cp_normalize(model)
    return [a.T @ b for a, b in zip(true.factors, found.factors, strict=True)]


def intervals(arguments: Namespace) -> None:
    """how often 95% intervals for independent samples hold the planted loadings and scores"""
    methods: dict[str, Callable[[MRCPD], tuple[CPTensor, CPTensor]]] = {
        "bootstrap": lambda fit: fit.resample("bootstrap", n_resamples=300).interval(),
        "jackknife": lambda fit: fit.resample("jackknife").interval(),
        "sandwich": _by_sandwich,
    }
    columns = ("method", "warned", "loadings, of the others", "scores, of the others")
    heading("Coverage of 95% intervals", "planted", *columns)
    for kind in _INTERVALS:
        seeds = range(_FIRST_SEED, _FIRST_SEED + (arguments.runs or 40))
        planted = [planted_samples(kind, seed) for seed in seeds]
        fits = [MRCPD(p.rank, normalize_factors=True, **p.options).fit(p.tensor) for p in planted]
        for name, method in methods.items():
            found = [_coverage(*pair, method) for pair in zip(planted, fits, strict=True)]
            silent = [one for one in found if one]
            shares = [f"{share:.1%}" for share in np.mean(silent, axis=0)] if silent else ["", ""]
            row(kind, name, f"{len(found) - len(silent)} of {len(found)}", *shares)


def planted_samples(kind: str, seed: int) -> Problem:
    """Three compounds with smooth spectra, in 15 to 60 samples."""
    rng = np.random.default_rng([seed, 7])
    shape = (rng.integers(15, 60), rng.integers(12, 30), rng.integers(8, 16))
    shape += (rng.integers(4, 8),) * ("order 4" in kind)
    centres = [rng.permutation([0.2, 0.5, 0.8]) + rng.uniform(-0.08, 0.08, 3) for _ in shape[1:]]
    level = 10 ** rng.uniform(-2, -0.7)
    if kind == "nearly collinear":
        centres[1][1] = centres[1][0] + level * 10 ** rng.uniform(-1.5, 0)
    factors = [rng.random((shape[0], 3)) + 0.05] + [
        np.exp(-(((np.linspace(0, 1, size)[:, None] - at) / rng.uniform(0.12, 0.25)) ** 2) / 2)
        for size, at in zip(shape[1:], centres, strict=True)
    ]
    if kind == "under the ridge":
        # Two components that cancel so nearly that the noise hides their minimum.
        for factor in factors:
            factor[:, 1] = 0.8 * factor[:, 0] + 0.2 * factor[:, 1]
        factors[0][:, :2] *= [5, -5]
    clean, noise = tl.cp_to_tensor((None, factors)), rng.standard_normal(shape)
    for mode in range(1, len(shape)) if "correlated" in kind else ():
        noise = lfilter([1], [1, -0.7], noise, axis=mode)
    if kind == "uneven samples":
        noise *= rng.lognormal(0, 0.5, (shape[0], 1, 1))
    noise *= level * np.linalg.norm(clean) / np.linalg.norm(noise)
    problem = Problem(kind, clean + noise, 3 + (kind == "surplus rank"), factors)
    problem = replace(problem, constraint=kind) if kind == "nonnegative" else problem
    return problems.with_missing(problem, 0.2, seed) if kind == "a fifth hidden" else problem


def _by_sandwich(fit: MRCPD) -> tuple[CPTensor, CPTensor]:
    pairs = list(zip(fit.decomposition_.factors, fit.standard_errors(0).factors, strict=True))
    lower, upper = (CPTensor((None, [f + by * e for f, e in pairs])) for by in (-1.96, 1.96))
    return lower, upper


def _coverage(
    problem: Problem, fit: MRCPD, method: Callable[[MRCPD], tuple[CPTensor, CPTensor]]
) -> tuple[float, float] | None:
    """Of the loadings and of the scores; None if there was a warning or a refusal."""
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            lower, upper = method(fit)
    except (UserWarning, ValueError):
        return None
    cosines, true = _cosines(problem, fit.decomposition_), tl.cp_normalize((None, problem.factors))
    order = linear_sum_assignment(abs(np.prod(cosines, axis=0)), maximize=True)[1]
    hits = []
    for mode, factor in enumerate(true.factors):
        signed = factor * np.sign(cosines[mode][:, order].diagonal())
        hits.append(
            (lower.factors[mode][:, order] <= signed) & (signed <= upper.factors[mode][:, order])
        )
    return np.vstack(hits[1:]).mean(), hits[0].mean()
