"""Real tensors of unlike kinds, with defaults on both sides: is one word a good trade?"""

from __future__ import annotations

import statistics
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tensorly_mrcpd import MRCPD

from . import judge, peers, problems
from .measure import alternated, heading, relative_error, row
from .problems import Problem

_SETTLED_UP_TO = 15
_GENEROUS = 2000
_KERNEL_RANKS = {
    "layer1.0.conv1": 64,
    "layer1.1.conv2": 128,
    "layer2.1.conv1": 128,
    "layer2.0.conv2": 256,
    "layer3.1.conv1": 300,
    "layer3.0.conv1": 500,
}


class Fit(NamedTuple):
    speed_up: float
    error_ratio: float
    cancellation: float
    settles: bool | None
    """None above the rank up to which fits are expected to."""
    settles_later: bool | None
    stays: bool
    """Whether it is unsettled, or stays where it is under the penalty that it names."""


def field(arguments: Namespace) -> None:
    """the field tensors beside parafac: whole, and with a fifth hidden in two ways"""
    compare("Field tensors", with_gaps_too(problems.field_set(arguments.data)))


def further(arguments: Namespace) -> None:
    """the same on ten further real tensors"""
    compare("Further tensors", with_gaps_too(_further_set(arguments.data)))


def _further_set(folder: Path | None) -> Iterator[Problem]:
    pines = problems.indian_pines()
    wholes = [
        *problems.laboratory_set(folder),
        replace(pines, tensor=pines.tensor[::3, ::3, ::4].copy(), rank=7),
        *(
            replace(one, tensor=one.tensor[::2, ::3, :, ::2].copy(), rank=5)
            for one in problems.real_tensors(folder, ["eeg_raw", "eeg_timefreq"])
        ),
    ]
    for whole in wholes:
        yield from (replace(whole, rank=rank) for rank in (whole.rank, 2 * whole.rank + 1))


def with_gaps_too(wholes: Iterable[Problem]) -> Iterator[Problem]:
    for whole in wholes:
        yield from (whole, problems.with_missing(whole, 0.2), problems.without_fibres(whole, 0.2))


def compare(title: str, cases: Iterable[Problem]) -> None:
    columns = ("seconds", "passes", "speed-up", "error ratio", "cancellation", "stopped as")
    heading(title, "tensor", "rank", *columns, "penalty")
    by_tensor: dict[str, list[Fit]] = {}
    for problem in cases:
        by_tensor.setdefault(problem.name.split(", 20%")[0], []).append(_fit(problem))
    if by_tensor:
        columns = ("fits", "speed-up", "worst", "error ratio <= 1.001", "worst", "cancellation")
        heading("Summary", "tensor", *columns, "settle", f"with n_iter_max={_GENEROUS}", "move on")
        everything = [fit for fits in by_tensor.values() for fit in fits]
        for name, fits in {**by_tensor, "all": everything}.items():
            _summary_row(name, fits)


def _fit(problem: Problem) -> Fit:
    (ours, model), (theirs, their_model) = alternated(
        [peers.ours(problem), peers.tensorly(problem)], 3
    )
    report = MRCPD(problem.rank, mask=problem.mask).fit(problem.tensor).report_
    settles = settles_later = None
    if problem.rank <= _SETTLED_UP_TO:
        generous = MRCPD(problem.rank, _GENEROUS, mask=problem.mask).fit(problem.tensor)
        settles, settles_later = report.converged, generous.report_.converged
    fit = Fit(
        theirs / ours,
        relative_error(problem, model) / relative_error(problem, their_model),
        judge.cancellation(model.factors),
        settles,
        settles_later,
        not report.converged or judge.stays(problem, model.factors, report.penalty),
    )
    stopped = report.reason + ", but moves on" * (not fit.stays)
    row(
        problem.name,
        problem.rank,
        ours,
        report.passes,
        fit.speed_up,
        f"{fit.error_ratio:.4f}",
        fit.cancellation,
        stopped,
        report.penalty,
    )
    return fit


def _summary_row(name: str, fits: list[Fit]) -> None:
    speed_ups, ratios, cancellations, settles, later, stays = zip(*fits, strict=True)
    n_judged = sum(one is not None for one in settles)
    row(
        name,
        len(fits),
        statistics.geometric_mean(speed_ups),
        min(speed_ups),
        sum(ratio <= 1.001 for ratio in ratios),
        f"{max(ratios):.4f}",
        max(cancellations),
        *(f"{sum(map(bool, flags))} of {n_judged}" for flags in (settles, later)),
        stays.count(False),
    )


def kernels(_arguments: Namespace) -> None:
    """ResNet-18's 3 x 3 kernels at ranks 64 to 500, beside parafac (slow)"""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    columns = ("mrcpd (s)", "speed-up", "error", "parafac's", "cancellation", "parafac's")
    heading("ResNet-18", "kernel", "shape", "rank", *columns)
    for name, rank in _KERNEL_RANKS.items():
        problem = Problem(name, weights[f"{name}.weight"].astype(np.float64), rank)
        seconds, models = zip(
            *alternated([peers.ours(problem), peers.tensorly(problem)]), strict=True
        )
        errors = (f"{relative_error(problem, model):.4f}" for model in models)
        cancellations = (judge.cancellation(model.factors) for model in models)
        row(
            name,
            problem.tensor.shape,
            rank,
            seconds[0],
            seconds[1] / seconds[0],
            *errors,
            *cancellations,
        )
