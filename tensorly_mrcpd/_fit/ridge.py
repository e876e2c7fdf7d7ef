"""The one penalty of our own: the lightest ridge under which the minimum is sound.

Let σ² be the residual's variance, and τ² the variance of factor entries that would give the data's
mean square, R τ^(2N). A penalty of σ²/τ² on the squared factors is the Gaussian prior which says
only that the model is of the data's size. It gives every problem a minimum, and vanishes on exact
data. The fit climbs through multiples of it, from 0, until its model is sound.
"""

from __future__ import annotations

import math

from .._base.linalg import Factors, taken
from .._optimize.newton_als import Hints
from .minimize import Cause, Minimizer, Minimum, Ridge
from .noisy_rows import noisy_rows
from .revival import revived, vanished
from .soundness import Soundness

_MULTIPLES = (0, 1, 3, 10, 30, 100, 300, 1000)
# A peak that stands under this multiple may be the data's own.
_FIRM = 10
# Cancellation is the data's own if removing it raises the error by more than this factor.
_MAX_COST = 1.1
# A flaw is mended even beyond the budget, with this share of it for each multiple.
_SHARE_FOR_MENDING = 1 / 16
# A flaw gets this many checks to start shrinking, counted from the last fall of the error.
_N_CHECKS, _ERROR_FALLEN = 3, 0.95


def from_ridge(minimizer: Minimizer, soundness: Soundness, start: Factors, hints: Hints) -> Minimum:
    """Descend under the first multiple and then drop it, so that nothing chases a divergence."""
    minimizer.start_from(start, hints, Ridge(_MULTIPLES[1], cause="unreached"))
    # This minimum may be only a way station, so a rough measure of the distance will do.
    minimizer.method.verifies = minimizer.costs.masked is None
    end = _climbed(minimizer, soundness, start)
    if end.status == "settled" and end.ridge.cause == "unreached":
        end = _released(minimizer, soundness, end)
    if end.status != "settled" or not end.ridge.multiple:
        return end
    if end.hints.distance < math.inf:
        return end
    minimizer.budget.keep(_SHARE_FOR_MENDING)
    return stabilized(minimizer, soundness, end.factors, end.hints, end.ridge)


def stabilized(
    minimizer: Minimizer, soundness: Soundness, start: Factors, hints: Hints, ridge: Ridge
) -> Minimum:
    """The first sound minimum, from this ridge upwards."""
    minimizer.start_from(start, hints, ridge)
    return _climbed(minimizer, soundness, start)


def _climbed(minimizer: Minimizer, soundness: Soundness, start: Factors) -> Minimum:
    lightest, monitor = None, _FlawMonitor(soundness)
    for heavier in (*(one for one in _MULTIPLES if one > minimizer.ridge.multiple), None):
        ridge = minimizer.ridge
        is_firm = ridge.multiple == _FIRM and ridge.cause == "gaps"
        end, flaw = monitor.run(minimizer, to_the_end=is_firm)
        lightest = lightest or (end if ridge.multiple else None)
        if _is_over(minimizer, end):
            return end
        if lightest and ridge.cause == "cancellation" and end.error > _MAX_COST * lightest.error:
            return _unmended(minimizer, soundness, lightest, ridge.cause)
        if not flaw:
            return end._replace(ridge=Ridge()) if end.status == "exact" else end
        if heavier is None:
            break
        minimizer.budget.keep(_SHARE_FOR_MENDING)
        if is_firm:
            own = _released(minimizer, soundness.allowing(end.factors, flaw), end)
            if not own.ridge.multiple:
                return own
        ridge = Ridge(heavier, 0.0, flaw, min(ridge.plain_error, end.error))
        if end.ridge.multiple and not is_firm:
            minimizer.change_ridge(ridge)
        else:
            minimizer.start_from(
                end.factors if is_firm else start, Hints(end.hints.compressed), ridge
            )
    assert lightest is not None
    return _unmended(minimizer, soundness, end if flaw == "gaps" else lightest, flaw)


def _unmended(
    minimizer: Minimizer, soundness: Soundness, end: Minimum, flaw: Cause | None
) -> Minimum:
    """No ridge removes the flaw at a fair price. The model must still be a definite one."""
    minimizer.start_from(end.factors, Hints(), end.ridge._replace(cause=flaw))
    end = minimizer.run()
    return _released(minimizer, soundness.allowing(end.factors, "cancellation"), end)


def _released(minimizer: Minimizer, soundness: Soundness, end: Minimum) -> Minimum:
    """The least-squares minimum if a sound one is near, or else ``end`` with the reason why not.

    The trial is not the user's to see.
    """
    if _is_over(minimizer, end) or minimizer.budget.is_spent:
        return end
    trial = minimizer.hidden()
    if vanished(end.factors).any():
        trial.start_from(revived(trial.problem, end.factors, trial.rules), Hints(), Ridge())
    else:
        trial.change_ridge(Ridge())
    trial.method.verifies = True
    plain, flaw = _FlawMonitor(soundness).run(trial)
    if flaw or not plain.converged:
        cause, plain_error = flaw or end.ridge.cause, min(plain.error, end.ridge.plain_error)
        return end._replace(ridge=end.ridge._replace(cause=cause, plain_error=plain_error))
    if not minimizer.is_shown:
        return plain
    minimizer.start_from(plain.factors, plain.hints, Ridge())
    return minimizer.run()


def _is_over(minimizer: Minimizer, end: Minimum) -> bool:
    return end.reason == "callback" or not minimizer.n_left


class _FlawMonitor:
    """Runs the minimiser, and ends the run once a flaw is there to stay."""

    def __init__(self, soundness: Soundness) -> None:
        self._soundness = soundness

    def run(self, minimizer: Minimizer, to_the_end: bool = False) -> tuple[Minimum, Cause | None]:
        if not self._soundness.checks_anything:
            return minimizer.run(), None
        self._sizes: list[float] = []
        self._error, self._is_patient = math.inf, bool(minimizer.ridge.multiple)
        end = minimizer.run(None if to_the_end else self._rejects)
        size, flaw = self._soundness.worst_flaw(end.factors)
        if end.status == "exact" or (size <= 1 and not self._has_noisy_row(minimizer, end)):
            return end, None
        return end, flaw if size > 1 else "gaps"

    def _rejects(self, model: Factors, error: float) -> bool:
        """Under a ridge, a model may pass the limit on its way, or be on its way back."""
        size = self._soundness.worst_flaw(model)[0]
        if size <= 1:
            self._sizes = []
            return False
        if error < _ERROR_FALLEN * self._error:
            self._error, self._sizes = error, []
        self._sizes.append(size)
        has_stayed = len(self._sizes) >= _N_CHECKS and size >= self._sizes[-_N_CHECKS]
        return has_stayed or not self._is_patient

    def _has_noisy_row(self, minimizer: Minimizer, end: Minimum) -> bool:
        """Whether, with no ridge, noise decides a row of which something is observed."""
        problem, descent = minimizer.problem, minimizer.method.descent
        is_checked = problem.route.checks_gaps and problem.route.work.solves_rows
        if end.ridge.multiple or problem.schedule.is_warm or not is_checked:
            return False
        batch, equations = descent.sweeper.known_equations(descent.factors)
        return any(
            noisy_rows(
                problem.data, taken(batch, 0), mode, one.gram_parts(0), end.error
            ).some_seen.any()
            for mode, one in equations.items()
        )
