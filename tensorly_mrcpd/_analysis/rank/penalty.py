"""The ridge that best predicts held-out entries, for ``l2_reg="auto"``.

Each fold is fitted once, and then follows the ridge through its multiples from one minimum to the
next. Under a heavy ridge components vanish, and a light one does not bring them back; so the path
starts in the middle.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._fit.converge import converge
from ..._fit.estimate import Estimate
from ..._fit.fit import default_fit
from ..._fit.problem import DEFAULTS, Problem, Schedule
from ..._fit.task import Task
from ..tasks import run_all
from .validation import Fold, pooled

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
    problem = replace(problem, schedule=schedule)
    folds = Fold.several(problem, _N_FOLDS)
    penalties = _noise_ridge(problem, folds) * _MULTIPLES
    tasks = [partial(_errors, part=fold, penalties=penalties) for fold in folds]
    errors = pooled(list(filter(None, run_all(tasks, problem))))
    is_best = errors <= errors.min() * (1 + _AS_GOOD * problem.data.masked)
    return float(penalties[is_best].max())


def _noise_ridge(problem: Problem, folds: list[Fold]) -> float:
    for fold in filter(None, (one.of(problem) for one in folds)):
        training = fold.training
        return training.in_users_units(training.noise_ridge(default_fit(training).error ** 2))
    raise ValueError("l2_reg='auto' needs entries to hold out, but too few are observed.")


def _errors(whole: Problem, part: Fold, penalties: np.ndarray) -> list[float]:
    if not (fold := part.of(whole)):
        return []

    def under(penalty: float) -> Problem:
        return replace(fold.training, given_rules=replace(fold.training.given_rules, ridge=penalty))

    models = {_FIRST: default_fit(under(penalties[_FIRST])).factors}
    for at in sorted(range(len(penalties)), key=lambda at: abs(at - _FIRST))[1:]:
        problem, model = under(penalties[at]), Estimate(models[at + 1 if at < _FIRST else at - 1])
        task = Task.of(problem, problem.relaxed_rules, problem.schedule.hidden)
        with problem.data.context.activated():
            models[at] = converge(task, model).factors
    return [fold.error_of(models[at]) for at in range(len(penalties))]
