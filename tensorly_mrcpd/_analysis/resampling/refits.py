"""Refit a model to many selections of its samples.

Refits descend as batches, from the model. Those that do not come to rest there are finished one by
one, and closely. So are a few that did, as a check: if they move on, all are.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.arrays import to_host
from ..._base.errors import NothingObserved
from ..._base.linalg import Factors, taken
from ..._base.monitor import Monitor
from ..._data.operators.parts import with_samples
from ..._fit.estimate import Estimate
from ..._fit.fit import default_fit
from ..._fit.problem import DEFAULTS, Problem, Schedule
from ..._fit.ridge import climb_past_saddle
from ..._fit.task import Task
from ..._solvers.als import Sweeper, penalties
from .batches import BatchRefitter, batch_size, turns
from .designs import Design

_N_CHECKS = 3
# A checked refit may move by this share of the refits' distance from the model.
_TOLERATED = 0.25
# The refits of a jackknife differ by less than a settled fit may be off. No change of the error
# shows the end, since components can rotate far at almost none.
_CLOSELY = DEFAULTS.hidden._replace(distance=1e-4, is_warm=True)
# Without Newton steps, the error is all that there is to go by.
_FOR_DIGITS = Schedule(tol=1e-9, is_warm=True)
_MAX_SCORE_ROUNDS, _SCORES_SETTLED = 100, 1e-5


class Refits(NamedTuple):
    factors: list[np.ndarray]
    """On the host and in the user's units, of shape ``(refits, rank, size)``."""
    converged: np.ndarray


def refitted(problem: Problem, model: Factors, design: Design) -> Refits:
    refitter = _Refitter(problem, model, design)
    n_parts = math.ceil(len(design.counts) / refitter.size)
    parts = [refitter.batch(counts) for counts in np.array_split(design.counts, n_parts)]
    factors = [np.concatenate(some) for some in zip(*(part.factors for part in parts), strict=True)]
    converged = np.concatenate([part.converged for part in parts])
    return Refits([problem.data.unit * factor for factor in factors], converged)


class _Refitter:
    """Its models are on the host, in the units of the scaled tensor."""

    def __init__(self, problem: Problem, model: Factors, design: Design) -> None:
        self._monitor, self._mode = problem.monitor, design.mode
        self._problem = problem = replace(problem, monitor=Monitor())
        self._model = list(map(to_host, model))
        self._model = self._alone(self._model, np.ones(problem.data.shape[self._mode], int))[0]
        # A half tests whether the components can be found again, so it gets a search of its own.
        self._searches = design.method == "split_half" and not problem.rules.fixed
        can_batch = problem.rules.is_smooth and not (problem.rules.imputes or self._searches)
        self._batcher = BatchRefitter(problem, self._model, self._mode) if can_batch else None
        self._n_checks = _N_CHECKS
        self.size = batch_size(problem) if can_batch else 1

    def batch(self, counts: np.ndarray) -> Refits:
        if self._batcher:
            factors, is_done = self._batcher.descended(counts)
            is_done = is_done & self._passes_check(factors, counts, is_done)
        else:
            factors = [np.repeat(factor[None], len(counts), axis=0) for factor in self._model]
            is_done = np.zeros(len(counts), bool)
        self._monitor.count_refits(int(is_done.sum()))
        for at in np.flatnonzero(~is_done).tolist():
            model, is_done[at] = self._alone(taken(factors, at), counts[at], self._searches)
            for stack, factor in zip(factors, model, strict=True):
                stack[at] = factor
            self._monitor.count_refits(1)
        return Refits(self._with_all_scores(factors), is_done)

    def _passes_check(self, factors: Factors, counts: np.ndarray, is_done: np.ndarray) -> bool:
        places = np.flatnonzero(is_done)[: self._n_checks]
        self._n_checks -= len(places)
        if len(places):
            ends = [self._alone(taken(factors, at), counts[at])[0] for at in places]
            exact = [np.array(some) for some in zip(*ends, strict=True)]
            moves = turns(taken(factors, places), exact, self._mode).mean(axis=0)
            reach = turns(self._model, factors, self._mode).mean(axis=0)
            if (moves > _TOLERATED * reach + math.sqrt(self._problem.data.eps)).any():
                self._batcher = None
        return self._batcher is not None

    def _alone(
        self, start: Factors, counts: np.ndarray, searches: bool = False
    ) -> tuple[Factors, bool]:
        """One refit, and whether it converged. Samples that it lacks keep their scores."""
        data, mode = self._problem.data, self._mode
        indices = np.repeat(np.arange(len(counts)), counts)
        source = data.source if (counts == 1).all() else with_samples(data.source, mode, indices)
        part = self._problem.on(source, stabilize=False)
        try:
            scale = data.unit / part.data.unit
        except NothingObserved:
            return start, False
        rows = [scale * (f[:, indices] if m == mode else f) for m, f in enumerate(start)]
        end = _best_fit(part, list(map(part.data.context.cast, rows)), searches)
        model, scores = [to_host(factor) / scale for factor in end.factors], start[mode].copy()
        scores[:, indices], model[mode] = model[mode], scores
        return model, end.converged

    def _with_all_scores(self, factors: Factors) -> Factors:
        problem, mode = self._problem, self._mode
        rules = replace(problem.rules, fixed=frozenset(range(len(factors))) - {mode})
        sweeper = Sweeper(problem.data, problem.rank, rules)
        batch = list(map(problem.data.context.cast, factors))
        # With the loadings held, only the first round takes a pass.
        for _ in range(_MAX_SCORE_ROUNDS):
            before, batch = to_host(batch[mode]), sweeper(batch)[0]
            if abs(to_host(batch[mode]) - before).max() <= _SCORES_SETTLED * abs(before).max():
                break
        return list(map(to_host, batch))


def _best_fit(part: Problem, start: Factors, searches: bool) -> Estimate:
    with part.data.context.activated():
        task = Task.of(part, part.rules, _CLOSELY if part.rules.is_smooth else _FOR_DIGITS)
        ends = [
            climb_past_saddle(task, Estimate(start)),
            *([default_fit(part)] if searches else []),
        ]
        paid = [np.sum(penalties([f[None] for f in end.factors], part.rules)) for end in ends]
    return ends[int(np.argmin([end.error**2 + cost for end, cost in zip(ends, paid, strict=True)]))]
