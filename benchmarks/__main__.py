"""Time mrcpd beside other solvers. Run one benchmark at a time, on a quiet machine."""

from __future__ import annotations

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

from tensorly_mrcpd import FitWarning

from . import (
    ablation,
    analysis,
    answers,
    cores,
    features,
    field,
    larger_than_memory,
    millions,
    minimum,
    paper,
    reading,
    release,
    robustness,
    scaling,
    studies,
    usual,
    verdicts,
    versus,
    workflow,
    workloads,
)

_BENCHMARKS = {
    "parafac": versus.parafac_only,
    "usual": usual.usual,
    "rough": usual.rough,
    "overhead": usual.overhead,
    "field": field.field,
    "further": field.further,
    "millions": millions.real,
    "hidden": millions.with_gaps,
    "planted": millions.planted,
    "passes": millions.from_files,
    "kernels": field.kernels,
    "peers": versus.all_peers,
    "usual-peers": usual.beside_peers,
    "release": release.beside_release,
    "calls": release.python_calls,
    "laboratory": workloads.laboratory,
    "minimum": minimum.time_to_minimum,
    "high": workloads.high_ranks,
    "tables": workloads.smooth_tables,
    "weights": workloads.cost_of_weights,
    "masked": workloads.cost_of_gaps,
    "ablation": ablation.ablation,
    "routes": ablation.special_routes,
    "assorted": robustness.assorted_problems,
    "cuts": robustness.real_cuts,
    "convergence": answers.convergence,
    "gaps": answers.hard_gaps,
    "concentrations": answers.concentrations,
    "missing": features.missing_data,
    "nonnegative": features.nonnegative,
    "unimodal": features.unimodal,
    "choice": workflow.rank_choice,
    "ranks": workflow.real_ranks,
    "coverage": workflow.coverage,
    "unique": verdicts.uniqueness,
    "halves": studies.beside_halves,
    "published": studies.published,
    "intervals": verdicts.intervals,
    "cells": analysis.cell_communication,
    "analyses": cores.beside_release,
    "lock": cores.lock_shares,
    "busy": cores.busy_machine,
    "bootstrap": analysis.bootstrap,
    "filling": analysis.filling,
    "simulation1": paper.simulation_1,
    "simulation2": paper.simulation_2,
    "simulation3": paper.simulation_3,
    "shapes": scaling.shapes,
    "large": scaling.large_tensors,
    "backends": scaling.backends,
    "device": scaling.device_work,
    "disk": larger_than_memory.on_disk,
    "files": larger_than_memory.file_formats,
    "scheduling": larger_than_memory.scheduling,
    "reading": reading.forms,
}


def main() -> None:
    listing = "\n".join(f"  {name:15}{run.__doc__}" for name, run in _BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", nargs="?", default="parafac", choices=_BENCHMARKS, metavar="NAME")
    parser.add_argument("--data", type=Path, help="holds the real tensors; see docs/benchmarks.md")
    parser.add_argument("--runs", type=int, help="seeds or problems, in place of the default count")
    parser.add_argument(
        "--release", type=Path, help="release, calls, analyses: a checkout to compare with"
    )
    parser.add_argument("--only", nargs="+", metavar="KIND", help="release: the kinds of fit")
    parser.add_argument("--gigabytes", type=float, default=8.0, help="disk: the tensor's size")
    parser.add_argument("--scratch", type=Path, help="disk: where to write it for the while")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Trying to compute SVD|The Khatri-Rao projection fits")
    warnings.simplefilter("ignore", FitWarning)
    packages = ", ".join(f"{name} {version(name)}" for name in ("tensorly", "numpy", "scipy"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {packages}")
    _BENCHMARKS[arguments.name](arguments)


if __name__ == "__main__":
    main()
