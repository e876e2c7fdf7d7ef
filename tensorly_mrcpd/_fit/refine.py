"""The last stage: sweeps over the user's own tensor, and when to stop them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors, orthonormal
from .._base.models import batch_of
from .._base.monitor import Monitor
from .._data.layout import is_small
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.updates import Rules

# With tol="auto", a sweep that gains less than this share of the squared error is the last.
# A searched start has its slow directions settled already; the user's own may be in a swamp.
_NEGLIGIBLE_AFTER_SEARCH = 2e-4
_NEGLIGIBLE_FROM_WARM_START = 2e-6
# So may a searched start that is still gaining after a few sweeps. A small tensor can afford
# to follow it further.
_NEGLIGIBLE_IF_SLOW = 3e-5
_FEW_SWEEPS = 4
# A rival is dropped if this many more sweeps like its last would not catch the leader.
_HORIZON = 5


@dataclass(frozen=True)
class Schedule:
    """How many sweeps over the tensor to make, and of what kind."""

    n_iter_max: int = 100
    tol: float | None = None
    """None stands for "auto"."""
    signed_criterion: bool = False
    n_orthogonalised: int = 0
    linesearch: bool = False
    is_warm: bool = False
    """Whether the start is the user's."""
    n_imputations: int = 5


class Refined(NamedTuple):
    factors: Factors
    errors: list[float]
    """The error after each sweep."""
    error: float
    converged: bool


Observer = Callable[[Factors, float], tuple[float, bool]]
"""Given a model and its error: the error to report, and whether to stop."""


def refine(
    data: Unfolding,
    starts: list[Factors],
    rules: Rules,
    schedule: Schedule,
    monitor: Monitor,
    observer: Observer | None = None,
) -> Refined:
    """Sweep the starts together; the leader is the model that the user sees."""
    n_sweeps = 0 if len(rules.fixed) == len(data.shape) else schedule.n_iter_max
    observe = observer or (lambda _, error: (error, False))
    # Fixed factors must not change hands between rivals.
    starts = starts[:1] if rules.fixed else starts
    if observer or not n_sweeps:
        error = observe(starts[0], data.error_of(starts[0]))[0]
        if not n_sweeps:
            return Refined(starts[0], [], error, converged=len(rules.fixed) == len(data.shape))
    descent = Descent(data, batch_of(*starts), rules)
    errors: list[float] = []
    for index in range(n_sweeps):
        if index < schedule.n_orthogonalised:
            descent = Descent(data, batch_of(_orthogonalised(descent.model(), rules)), rules)
        elif index == 1 and _may_turn_back(schedule):
            descent.turn_back()
        gains = _advance(descent, index, schedule.linesearch)
        error, stop = observe(descent.model(), math.sqrt(descent.squared_errors[descent.leader]))
        errors.append(error)
        monitor.count_sweep(error)
        gains = _drop_hopeless(descent, gains)
        settled = index > 0 and _is_negligible(
            gains, descent, _negligible_share(data, schedule, index)
        )
        converged = settled if not schedule.tol else _meets_tolerance(errors, schedule)
        if stop or (converged and schedule.tol != 0):
            break
    return Refined(descent.model(), errors, errors[-1], converged)


def _advance(descent: Descent, index: int, linesearch: bool) -> np.ndarray:
    """Make one sweep count, and return what each model gained."""
    before, leader = descent.objectives, descent.leader
    if not descent.step()[leader]:
        descent.step()
    if not np.isfinite(descent.objectives.min()):
        raise FloatingPointError("The sweeps overflowed; bring init nearer to the tensor's scale.")
    if linesearch and index > 5 and index % 2 == 0:
        descent.leap(index ** (1 / 2))
    return np.asarray(before - descent.objectives)


def _may_turn_back(schedule: Schedule) -> bool:
    """That saves a pass, but a warm start or a given ``tol`` expects `parafac`'s own sweeps."""
    return not schedule.is_warm and schedule.tol is None


def _negligible_share(data: Unfolding, schedule: Schedule, index: int) -> float:
    if schedule.is_warm:
        return _NEGLIGIBLE_FROM_WARM_START
    is_slow = index >= _FEW_SWEEPS and is_small(data.shape)
    return _NEGLIGIBLE_IF_SLOW if is_slow else _NEGLIGIBLE_AFTER_SEARCH


def _is_negligible(gains: np.ndarray, descent: Descent, share: float) -> bool:
    is_exact = descent.objectives.min() <= (4 * descent.data.eps) ** 2
    return bool(is_exact or np.all(gains <= share * descent.objectives))


def _meets_tolerance(errors: list[float], schedule: Schedule) -> bool:
    """`parafac`'s own rule."""
    if len(errors) < 2 or schedule.tol is None:
        return False
    decrease = errors[-2] - errors[-1]
    return (decrease if schedule.signed_criterion else abs(decrease)) < schedule.tol


def _drop_hopeless(descent: Descent, gains: np.ndarray) -> np.ndarray:
    """Return the gains of the models that stay."""
    hopeful = descent.objectives - _HORIZON * np.abs(gains) <= descent.objectives.min()
    if not hopeful.all():
        descent.keep(np.flatnonzero(hopeful))
    return np.asarray(gains[hopeful])


def _orthogonalised(factors: Factors, rules: Rules) -> Factors:
    return [
        orthonormal(factor)
        if mode not in rules.fixed and factor.shape[1] >= factor.shape[0]
        else factor
        for mode, factor in enumerate(factors)
    ]
