"""The three simulations of Zhou, Cichocki and Xie (2013)."""

from __future__ import annotations

import functools
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from tensorly_mrcpd import MRCPD, estimate_rank, mrcpd
from tensorly_mrcpd.diagnostics import fit, mean_sir

from . import problems
from .measure import heading, row, thin_product_seconds, timed
from .problems import Problem

Configurations = dict[str, dict[str, Any]]

_GLOBAL_FIT = 0.99
_PUBLISHED = {
    "refine": False,
    "groups": ((0,), (1, 2), (3, 4)),
    "compression": "pca",
    "compressed_modes": 2,
}
_PUBLISHED_FOR_IMAGES = {
    "refine": False,
    "groups": ((0,), (3,), (1, 2)),
    "compression": "fibers",
    "compressed_modes": 2,
    "solver": "hals",
}
_GROUPINGS = [
    ((0, 1), (2,), (3, 4)),
    ((0, 1), (2, 3), (4,)),
    ((0, 2), (1,), (3, 4)),
    ((1,), (0, 4), (2, 3)),
    ((0,), (1,), (2, 3, 4)),
]


def simulation_1(arguments: Namespace) -> None:
    """the paper's underdetermined 20^5 tensor, and its groupings"""
    print(f"\nestimate_rank: {estimate_rank(problems.simulation_1(0).tensor)}")
    simulation_1_table({"published": _PUBLISHED, "defaults": {}}, arguments.runs or 50)
    by_groups: Configurations = {}
    for groups in _GROUPINGS:
        by_groups[f"{groups}, published"] = {"refine": False, "groups": groups}
        by_groups[f"{groups}, refined"] = {"groups": groups}
    by_groups[f"{_GROUPINGS[0]}, published, HALS"] = {
        "refine": False,
        "groups": _GROUPINGS[0],
        "solver": "hals",
    }
    simulation_1_table(by_groups, arguments.runs or 10)


def simulation_1_table(configurations: Configurations, n_runs: int) -> None:
    columns = ("slowest over the median", "fit", "mean SIR", "global")
    heading(f"Simulation 1, {n_runs} runs", "configuration", "seconds", *columns)
    for name, options in configurations.items():
        runs = np.array([_scores(problems.simulation_1(seed), options) for seed in range(n_runs)])
        seconds, mean_fit, sir = runs.mean(axis=0)
        n_global = np.sum(runs[:, 1] >= _GLOBAL_FIT)
        tail = runs[:, 0].max() / np.median(runs[:, 0])
        row(name, seconds, tail, f"{mean_fit:.4f}", f"{sir:.2f}", f"{n_global} of {n_runs}")


def simulation_2(arguments: Namespace) -> None:
    """the paper's collinear 50^5 tensor, 2.5 GB"""
    configurations = {"published": _PUBLISHED, "defaults": {}}
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in configurations}
    for seed in range(arguments.runs or 10):
        problem = problems.simulation_2(seed)
        floor = thin_product_seconds(problem)
        for name, options in configurations.items():
            scores = _scores(problem, options)
            runs[name].append((*scores, scores[0] / floor))
        del problem
    columns = ("configuration", "seconds", "thin products", "fit", "mean SIR", "lowest", "highest")
    heading(f"Simulation 2, {len(runs['defaults'])} runs", *columns)
    for name, found in runs.items():
        seconds, fits, sirs, products = np.array(found).T
        spent = f"{products.mean():.1f} (at most {products.max():.1f})"
        row(name, seconds.mean(), spent, f"{fits.mean():.4f}", sirs.mean(), sirs.min(), sirs.max())


def simulation_3(arguments: Namespace) -> None:
    """the paper's clustering of COIL-100 images"""
    n_runs = arguments.runs or 5
    for problem in problems.real_tensors(arguments.data, ["coil-100"]):
        columns = ("configuration", "seconds", "fit", "accuracy (%)", "its range", "projection fit")
        heading(f"Simulation 3, {n_runs} runs", *columns, "correlation of the two fits")
        for name, options in {"published": _PUBLISHED_FOR_IMAGES, "defaults": {}}.items():
            runs = [_clustering_scores(problem, options, seed) for seed in range(n_runs)]
            seconds, fits, accuracy, projection = np.array(runs).T
            row(
                name,
                seconds.mean(),
                f"{fits.mean():.4f} ({fits.min():.4f} to {fits.max():.4f})",
                f"{accuracy.mean():.1f} ± {accuracy.std():.1f}",
                f"{accuracy.min():.1f} to {accuracy.max():.1f}",
                f"{projection.min():.3f} to {projection.max():.3f}",
                f"{np.corrcoef(projection, fits)[0, 1]:.2f}",
            )


def _scores(problem: Problem, options: dict[str, Any]) -> tuple[float, float, float]:
    """Seconds, the fit to the noiseless tensor, and the mean SIR."""
    seconds, model = timed(functools.partial(mrcpd, problem.tensor, problem.rank, **options), 1)
    return seconds, fit((None, problem.factors), model), mean_sir(problem.factors, model)


def _clustering_scores(problem: Problem, options: dict[str, Any], seed: int) -> tuple[float, ...]:
    from sklearn.cluster import KMeans
    from sklearn.metrics import confusion_matrix

    estimator = MRCPD(problem.rank, normalize_factors=True, random_state=seed, **options)
    seconds, model = timed(functools.partial(estimator.fit_transform, problem.tensor), 1)
    objects = np.repeat(np.arange(problems.COIL_OBJECTS), len(problems.COIL_ANGLES))
    clusters = KMeans(problems.COIL_OBJECTS, n_init=20, random_state=seed).fit_predict(
        model.factors[3]
    )
    counts = confusion_matrix(objects, clusters)
    accuracy = 100 * counts[linear_sum_assignment(counts, maximize=True)].sum() / len(objects)
    return seconds, 1 - estimator.report_.error, accuracy, estimator.report_.projection_fit
