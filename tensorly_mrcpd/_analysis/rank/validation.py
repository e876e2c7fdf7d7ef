"""Test models on entries that their fits have not seen. No fit here starts from the full model."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._base import Factors, NothingObserved
from ..._data import Source, Streamed
from ..._data.operators import parts
from ..._data.operators.parts import N_FOLDS, GapShape, Samples, Slices
from ..._fit import DEFAULTS, Estimate, Problem, Schedule, Task, default_fit
from ..._fit.converge import converge
from ..tasks import run_all
from .path import rough_path

# Among fewer held-out fibres, a few that are hard to predict would decide.
_ENOUGH_BLOCKS, _MAX_FOLDS = 100, 3
# A gain in the held-out sum of squares counts from this many variances of the noise.
_SIGNIFICANT = 25
# Of σ²/τ², as in `ridge`.
_MULTIPLES = np.array([0.3, 1, 3, 10, 30, 100, 300, 1000])
_FIRST = 3
_N_FOLDS = 3
# A model runs away in few of its gaps, which the folds may miss. So of the penalties that come
# within this share of the best, the heaviest is safest.
_AS_GOOD = 0.01


class HeldOut:
    """A tenth of the observed entries, shaped like the gaps, and the problem without them."""

    def __init__(self, problem: Problem, training: Source, held_out: Source) -> None:
        data = problem.data
        # Only predictions matter, so a flat error may end a fit.
        self.training = problem.on(training, settles=False)
        self._data = Streamed(held_out, data.sides, data.context, problem.monitor.count_passes)
        try:
            self.count = self._data.n_observed
        except NothingObserved:
            self.count = 0
        self.is_possible = bool(0 < self.count < data.n_observed and self._data.energy)

    def error_of(self, model: Factors) -> float:
        """``model`` is one of the training problem."""
        with self._data.context.activated():
            return self._data.error_of(self.moved(model, self._data))

    def moved(self, model: Factors, to: Streamed) -> Factors:
        """A model of the training problem, in the units of another part of the tensor."""
        trained = self.training.data
        return [to.context.fetch(f, trained.context) * (trained.unit / to.unit) for f in model]


class Tested(NamedTuple):
    """A path over the ranks without one fold."""

    models: list[Estimate]
    """In the units of the whole tensor."""
    errors: list[float]
    n_held_out: float


class Fold(NamedTuple):
    """Says which entries to hold out, and has no part of the tensor. All folds share the seed."""

    gaps: GapShape
    spared: Slices
    samples: Samples | None
    seed: int
    number: int

    @classmethod
    def several(cls, problem: Problem, least: int, samples: Samples | None = None) -> list[Self]:
        """So many; or more, if a fold has few blocks."""
        gaps = parts.gap_shape(problem.data)
        # What all samples lack, as cut scatter, nobody needs predicted. Holding out more of it
        # would hide a sharp peak from the whole fit.
        gaps = GapShape() if samples and samples.mode in gaps.modes else gaps
        needed = math.ceil(_ENOUGH_BLOCKS * N_FOLDS * gaps.share / max(gaps.n_seen, 1))
        spared, seed = parts.nearly_empty_slices(problem.data), int(problem.rng.integers(2**63))
        count = max(least, min(needed, _MAX_FOLDS))
        return [cls(gaps, spared, samples, seed, number) for number in range(count)]

    def of(self, problem: Problem) -> HeldOut | None:
        """None if it leaves nothing on either side."""
        rng = np.random.default_rng(self.seed)
        folds = parts.folds(problem.data.source, self.gaps, rng, self.samples, self.spared)
        held_out = HeldOut(problem, *next(itertools.islice(folds, self.number, None)))
        return held_out if held_out.is_possible else None

    def path(self, problem: Problem, ranks: Sequence[int]) -> Tested | None:
        if not (held_out := self.of(problem)):
            return None
        path = rough_path(held_out.training, ranks)
        models = [end._replace(factors=held_out.moved(end.factors, problem.data)) for end in path]
        return Tested(models, [held_out.error_of(end.factors) for end in path], held_out.count)


def pooled(errors: Sequence[Sequence[float]]) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(np.square(errors), axis=0)))


def least_gain(problem: Problem, tested: Tested, samples: Samples) -> float:
    """The least fall in the log of the squared held-out error that counts."""
    n_independent = tested.n_held_out * samples.n_groups / len(samples.groups)
    # Fits that end in unlike minima differ by about the noise that one component takes up.
    return max(_SIGNIFICANT, sum(problem.data.shape) / (N_FOLDS - 1)) / n_independent


def best_penalty(problem: Problem) -> float:
    """The ridge that best predicts held-out entries, in the user's units: ``l2_reg="auto"``.

    Each fold is fitted once, and then follows the ridge from one minimum to the next. Components
    that vanish under a heavy one do not come back, so the path starts in the middle.
    """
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
