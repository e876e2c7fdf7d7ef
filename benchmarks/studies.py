"""The advice on real studies: beside their authors' answers, and beside independent halves."""

from __future__ import annotations

import contextlib
import io
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks
from tensorly_mrcpd.__main__ import _main
from tensorly_mrcpd.diagnostics import match

from . import problems
from .measure import heading, row, timed
from .problems import Problem

_PORT_OUTLIERS = ("sfb676psp", "sgb447wt")
# In nm on each side of a band; and water's Raman shift, per nm.
_SCATTER_WIDTH, _RAMAN_SHIFT = 15, 3400e-7
# The mode of the samples, where it is not the first. None stands for a tensor that has none.
_SAMPLE_MODES = {
    "us_alcohol": 2,
    "motor_cortex": 1,
    "ra_cytokines": 3,
    "IL-2": None,
    "kinship": None,
}
_N_SPLITS, _REPRODUCED, _NOT_REPRODUCED = 9, 0.95, 0.7


def published(arguments: Namespace) -> None:
    """the sweep and the report on published studies, beside their authors' answers"""
    if not (stored := _stored(arguments.data)):
        return
    port, spectra = (
        _port(stored),
        [None, *(stored[f"port_{m}_loadings"] for m in ("emission", "excitation"))],
    )
    heading(
        "Ranks 1 to 8 of the port survey", "seed", "best_rank", "halves at 6", "at 7", "seconds"
    )
    for seed in range(arguments.runs or 5):
        seconds, sweep = timed(
            partial(sweep_ranks, port.tensor, range(1, 9), random_state=seed, **port.options), 1
        )
        row(seed, sweep.best_rank, *sweep.split_half[5:7], seconds)
    heading("Its rank 6", "n_iter_max", "determined", "worst congruence with a published spectrum")
    for n_iter_max in (10, 100, 500, 2000):
        fit = MRCPD(6, n_iter_max, **port.options).fit(port.tensor)
        row(n_iter_max, sum(fit.report_.determined), np.nanmin(match(spectra, fit).congruence))
    _one_command(stored, spectra)
    heading("Ranks 1 to 5", "study", "seed", "degenerate at", "reason")
    for study in _other_studies(stored):
        for seed in range(3):
            sweep = sweep_ranks(study.tensor, range(1, 6), mask=study.mask, random_state=seed)
            row(study.name, seed, np.compress(sweep.degenerate, sweep.ranks), sweep.reason)


def _one_command(stored: dict[str, np.ndarray], spectra: list[np.ndarray | None]) -> None:
    """From a folder of CSV files, with their scatter, to the loadings and their picture."""
    import pandas

    heading("One command", "rank", "worst congruence with a published spectrum", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in zip(stored["port_samples"], stored["port"], strict=True):
            if name not in _PORT_OUTLIERS:
                frame = pandas.DataFrame(matrix, stored["port_emission"], stored["port_excitation"])
                frame.to_csv(Path(folder, f"{name}.csv"))
        out, picture = Path(folder, "loadings.csv"), Path(folder, "components.png")
        flags = "--modes sample,emission,excitation --cut-scatter --equal-samples --nonnegative"
        line = [folder, *flags.split(), "--loadings", str(out), "--plot", str(picture)]
        with contextlib.redirect_stdout(io.StringIO()):
            seconds, _ = timed(partial(_main, line), 3)
        modes = pandas.read_csv(out).groupby("mode", sort=False)
    factors = [one.filter(like="component").to_numpy() for _, one in modes]
    row(factors[0].shape[1], np.nanmin(match(spectra, factors).congruence), seconds)


def beside_halves(arguments: Namespace) -> None:
    """the report's verdict on real tensors at ranks 2 to 4, beside what independent halves show"""
    heading("Verdicts", "tensor", "constraint", "rank", "halves", "least repeatability", "cleared")
    found = []
    for problem in _at_low_ranks(arguments.data):
        report = MRCPD(problem.rank, **problem.options).fit(problem.tensor).report_
        halves, is_cleared = _between_halves(problem), all(report.determined)
        found.append((halves, is_cleared))
        least = min(report._repeatability)
        row(problem.name, problem.constraint or "", problem.rank, halves, least, is_cleared)
    halves, cleared = np.transpose(found)
    grades = np.searchsorted([_NOT_REPRODUCED, _REPRODUCED], halves)
    heading("Summary", "halves agree at", "cleared")
    for grade, name in enumerate(
        (f"{_NOT_REPRODUCED} or less", "between", f"{_REPRODUCED} or more")
    ):
        row(name, f"{cleared[grades == grade].sum():.0f} of {(grades == grade).sum()}")


def _between_halves(problem: Problem) -> float:
    """The worst component's congruence, in the median of random splits."""

    def fitted(half: np.ndarray) -> object:
        mask = None if problem.mask is None else problem.mask[half]
        return mrcpd(problem.tensor[half], problem.rank, mask=mask, constraint=problem.constraint)

    rng, modes, worst = np.random.default_rng(1), range(1, problem.tensor.ndim), []
    for _ in range(_N_SPLITS):
        halves = np.array_split(rng.permutation(len(problem.tensor)), 2)
        congruence = match(*map(fitted, halves), modes=modes).congruence
        worst.append(np.nanprod(congruence, axis=1).min())
    return float(np.median(worst))


def with_samples(folder: Path | None) -> Iterator[Problem]:
    """The real tensors that have eight samples or more, with those as their first mode."""
    sets = problems.laboratory_set, problems.usual_set, problems.field_set
    wholes = {one.name: one for load in sets for one in reversed(list(load(folder)))}
    studies = [_port(stored), *_other_studies(stored)] if (stored := _stored(folder)) else []
    for whole in (*wholes.values(), *studies):
        mode = _SAMPLE_MODES.get(whole.name, 0)
        if mode is not None and whole.tensor.shape[mode] >= 8:
            arrays = whole.tensor, whole.mask
            tensor, mask = (x if x is None else np.moveaxis(x, mode, 0).copy() for x in arrays)
            yield Problem(whole.name, tensor, whole.rank, None, mask, whole.constraint)


def _at_low_ranks(folder: Path | None) -> Iterator[Problem]:
    for whole in with_samples(folder):
        negative = np.linalg.norm(whole.observed_values.clip(None, 0))
        is_positive = negative < 0.1 * np.linalg.norm(whole.tensor)
        for constraint in (None, "nonnegative")[: 1 + is_positive]:
            yield from (replace(whole, rank=rank, constraint=constraint) for rank in (2, 3, 4))


def _stored(folder: Path | None) -> dict[str, np.ndarray]:
    if folder is None or not (folder / "published.npz").exists():
        print("Skipped the published studies: give the folder of published.npz with --data.")
        return {}
    with np.load(folder / "published.npz") as stored:
        return dict(stored)


def _port(stored: dict[str, np.ndarray]) -> Problem:
    """Without its outliers and its four bands of scatter, and with each sample of one size."""
    emission, excitation = stored["port_emission"][:, None], stored["port_excitation"]
    bands = [n * line for line in (excitation, 1 / (1 / excitation - _RAMAN_SHIFT)) for n in (1, 2)]
    is_kept = np.all([abs(emission - band) > _SCATTER_WIDTH for band in bands], axis=0)
    samples = stored["port"][~np.isin(stored["port_samples"], _PORT_OUTLIERS)].astype(float)
    sizes = np.linalg.norm(samples * is_kept, axis=(1, 2), keepdims=True)
    port = problems.with_gaps("port", np.where(is_kept, samples / sizes, np.nan), 6)
    return replace(port, constraint="nonnegative")


def _other_studies(stored: dict[str, np.ndarray]) -> Iterator[Problem]:
    for name in ("infant_gut", "tv_students"):
        yield problems.with_gaps(name, stored[name].astype(float), 3)
