"""The ridge that best predicts held-out entries, for ``l2_reg="auto"``.

Each fold is fitted once, and then follows the ridge through its multiples from one minimum to the
next. Under a heavy ridge components vanish, and a light one does not bring them back; so the path
starts in the middle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._fit.converge import converge
from ..._fit.estimate import Estimate
from ..._fit.fit import default_fit
from ..._fit.problem import DEFAULTS, Problem, Schedule
from ..._fit.task import Task
from .validation import HeldOut

# Of σ²/τ², as in `ridge`.
_MULTIPLES = np.array([0.3, 1, 3, 10, 30, 100, 300, 1000])
_FIRST = 3
_N_FOLDS = 3
# A model runs away in few of its gaps, which the folds may miss. So of the penalties that come
# within this share of the best, the heaviest is safest.
_AS_GOOD = 0.01


def best_penalty(problem: Problem) -> float:
    """In the user's units."""
    if not problem.data.energy:
        return 0.0
    schedule = Schedule(problem.schedule.n_iter_max or DEFAULTS.n_iter_max)
    folds = HeldOut.several(replace(problem, schedule=schedule), _N_FOLDS)
    if not folds:
        raise ValueError("l2_reg='auto' needs entries to hold out, but too few are observed.")
    first = default_fit(folds[0].training)
    unit = folds[0].training.in_users_units(folds[0].training.noise_ridge(first.error**2))
    errors = np.array([_errors(fold, unit * _MULTIPLES) for fold in folds])
    pooled = np.sqrt((errors**2).mean(axis=0))
    is_best = pooled <= pooled.min() * (1 + _AS_GOOD * problem.data.masked)
    return float(unit * _MULTIPLES[is_best].max())


def _errors(fold: HeldOut, penalties: np.ndarray) -> list[float]:
    def under(penalty: float) -> Problem:
        return replace(fold.training, given_rules=replace(fold.training.given_rules, ridge=penalty))

    models = {_FIRST: default_fit(under(penalties[_FIRST])).factors}
    for at in sorted(range(len(penalties)), key=lambda at: abs(at - _FIRST))[1:]:
        problem, model = under(penalties[at]), Estimate(models[at + 1 if at < _FIRST else at - 1])
        task = Task.of(problem, problem.relaxed_rules, problem.schedule.hidden)
        with problem.data.context.activated():
            models[at] = converge(task, model).factors
    return [fold.error_of(models[at]) for at in range(len(penalties))]
