"""Fit many ranks, and test each on data that its fit has not seen.

    paths   rough fits of all ranks: without a fold of the entries, and to two halves of the samples
    fits    of each rank to the whole tensor, from the fold's model and from other starts
    tests   of the rank that would be advised, until one holds up

The tasks of each stage run side by side.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base import SAME_COMPONENTS, is_matrix
from ..._data.operators.layout import choose_sides
from ..._data.operators.parts import Samples
from ..._fit import Estimate, Output, Problem, Start
from ..._fit.fit import fit
from ..._reduction.method import Method
from ..report.verdict import negative_share, verdict_on
from ..report.wording import on_negative
from ..tasks import run_all
from .fits import fits_by_rank, is_poorer, measured
from .path import Compression, rough_path
from .split_half import by_many_splits, congruence, splits_of
from .sweep import Choice, RankSweep
from .validation import Fold, Tested, least_gain, pooled

Ranks = tuple[int, ...]
# A fit that only tests a rank need not settle.
_SHARE_TO_TEST = 1 / 8
_CANCELS = "the model is degenerate"
_POOR = " One fit ends in a poorer minimum at this seed, so take the sweep's model as its init."


def survey_ranks(problem: Problem, ranks: Ranks, n_starts: int, samples: Samples) -> RankSweep:
    """``problem`` has the highest of the ranks."""
    if not problem.data.energy:
        raise ValueError("The tensor is all zeros, so there is no rank to choose.")
    survey = _Survey(problem, ranks, n_starts, samples)
    choice = survey.choice
    while (rank := choice.best or choice.highest) and rank not in choice.flaws:
        with problem.monitor.stage(f"test rank {rank}"):
            choice.flaws[rank] = survey.flaw_at(rank)
    return survey.table()


class _Survey:
    def __init__(self, problem: Problem, ranks: Ranks, n_starts: int, samples: Samples) -> None:
        self._problem, self._ranks, self._seed = problem, ranks, copy.deepcopy(problem.rng)
        roughly = problem.schedule._replace(settles=False)
        self._tester = replace(problem, share=_SHARE_TO_TEST, schedule=roughly)
        self._splits = splits_of(samples, problem.rng)
        with problem.monitor.stage("hold out and split"):
            tested, self._congruences = self._paths(samples)
        self._held_out = pooled([one.errors for one in tested] or [[math.nan] * len(ranks)])
        errors = np.maximum(self._held_out, 10 * math.sqrt(problem.data.eps))
        gain = least_gain(problem, tested[0], samples) if tested else 0
        self.choice = Choice(dict(zip(ranks, errors, strict=True)), gain, samples.n_groups)
        with problem.monitor.stage("fit"):
            path = tested[0].models if tested else rough_path(self._tester, ranks)
            rough, useful = dict(zip(ranks, path, strict=True)), self.choice.last_useful
            self._compression = Compression(problem, rough[useful or ranks[0]].factors)
            self._fits = fits_by_rank(problem, self._compression, rough, n_starts, useful)

    def flaw_at(self, rank: int) -> str | None:
        """Most ranks fail by the survey's own fit, which spares them a further one.

        Where the rank stands out, or the starts disagree, the report has the first word.
        """
        problem, own = replace(self._problem, rank=rank), self._fits[rank]
        start = self._compression.start_at(problem, own.end.factors)
        stands_out = rank in self.choice.elbows() or self._compression.shows(rank)
        if not stands_out and (flaw := _flaw(problem, start, own.end)):
            return flaw
        if stands_out or own.agreement < SAME_COMPONENTS:
            return self._flaw_of_default_fit(rank) or self._flaw_of_halves(rank)
        return self._flaw_of_halves(rank) or self._flaw_of_default_fit(rank)

    def table(self) -> RankSweep:
        problem, choice, fits = self._problem, self.choice, self._fits
        negative = negative_share(problem, min(one.end.error for one in fits.values()))
        output = Output(problem.data, problem.given_rules)
        return RankSweep(
            self._ranks,
            models={rank: output.model(one.end.factors) for rank, one in fits.items()},
            errors=tuple(one.end.error for one in fits.values()),
            core_consistency=tuple(one.core_consistency for one in fits.values()),
            agreement=tuple(one.agreement for one in fits.values()),
            degenerate=tuple(choice.flaws.get(r) == _CANCELS or fits[r].degenerates for r in fits),
            converged=tuple(one.end.converged for one in fits.values()),
            mode_names=problem.data.source.mode_names,
            held_out_errors=tuple(self._held_out.tolist()),
            split_half=tuple(self._congruences.values()),
            best_rank=choice.best,
            reason=choice.reason(self._congruences, on_negative(negative) if negative else None),
            _highest_to_hold_up=None if choice.best else choice.highest,
            _last_useful=choice.last_useful,
        )

    def _paths(self, samples: Samples) -> tuple[list[Tested], dict[int, float]]:
        """Those of the folds that are possible, and the congruence between the halves' by rank."""
        ranks, folds = self._ranks, Fold.several(self._tester, 1, samples)
        parts = [*folds, *(self._splits[0] if self._splits else ())]
        tasks: list[Callable[..., Any]] = [partial(part.path, ranks=ranks) for part in parts]
        paths = run_all(tasks, self._tester)
        tested, (first, second) = paths[: len(folds)], paths[len(folds) :] or ([], [])
        found = dict(zip(ranks, map(congruence, first, second), strict=False))
        return list(filter(None, tested)), {rank: found.get(rank, math.nan) for rank in ranks}

    def _flaw_of_halves(self, rank: int) -> str | None:
        if self.choice.can_split(rank):
            by_paths = self._congruences[rank]
            self._congruences[rank] = by_many_splits(self._tester, rank, self._splits, by_paths)
        return self.choice.flaw_of_halves(rank, self._congruences[rank])

    def _flaw_of_default_fit(self, rank: int) -> str | None:
        """By the report of the very fit that `MRCPD` makes of the same arguments, unless the survey
        has found a better minimum. It keeps the better of the two."""
        source, own = self._problem.data.source, self._fits[rank]
        data = self._problem.data.refolded(choose_sides(source.shape, source.order, rank))
        problem = replace(self._problem, data=data, rank=rank, rng=copy.deepcopy(self._seed))
        start, end = fit(problem, Method(source.home), Output(data, problem.given_rules))
        is_poor = is_poorer(data, end.factors, own.end.factors)
        if end.error < own.end.error - math.sqrt(data.eps):
            self._fits[rank] = measured(problem, end, None)._replace(agreement=own.agreement)
        self.choice.notes[rank] = _POOR * is_poor
        return _flaw(problem, start, own.end if is_poor else end)


def _flaw(problem: Problem, start: Start, end: Estimate) -> str | None:
    """A matrix has a rank, though its components can rotate at any."""
    if is_matrix(problem.data.shape):
        return None
    doubts = verdict_on(problem, start, end, stops_early=True).doubts
    if doubts and ("cancels" in doubts or end.ridge.cause == "cancellation"):
        return _CANCELS
    return "the data do not determine every component" if doubts else None
