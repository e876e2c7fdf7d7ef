"""The one penalty of our own: the lightest ridge under which the minimum is sound.

Let σ² be the residual's variance, and τ² the variance of factor entries that would give the data's
mean square, R τ^(2N). A penalty of σ²/τ² on the squared factors is the Gaussian prior which says
only that the model is of the data's size. It gives every problem a minimum, and vanishes on exact
data. The fit climbs through multiples of it, from 0, until its model is sound.
"""

from __future__ import annotations

import math

from .._base.linalg import Factors
from .._optimize.newton_als import Hints
from .minimize import Cause, Minimizer, Minimum, Ridge
from .revival import revived, vanished
from .soundness import FlawMonitor, Soundness

# Of σ²/τ². The first costs about 0.04% in error on real data, so a lighter one would gain little.
_MULTIPLES = (0, 1, 3, 10, 30, 100, 300, 1000)
# A peak that stands under this multiple may be the data's own.
_FIRM = 10
# Cancellation is the data's own if removing it raises the error by more than this factor.
_MAX_COST = 1.1
# A flaw is mended even beyond the budget, with this share of it for each multiple.
_SHARE_FOR_MENDING = 1 / 16


def from_ridge(minimizer: Minimizer, soundness: Soundness, start: Factors, hints: Hints) -> Minimum:
    """Descend under the first multiple and then drop it, so that nothing chases a divergence."""
    minimizer.start_from(start, hints, Ridge(_MULTIPLES[1], cause="unreached"))
    # This minimum may not be the last, so a rough measure of the distance will do.
    minimizer.method.verifies = minimizer.costs.masked is None
    end = _climbed(minimizer, soundness, start)
    if end.status == "settled" and end.ridge.cause == "unreached":
        end = _released(minimizer, soundness, end)
    if end.status != "settled" or end.hints.distance < math.inf:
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
    lightest = None
    while True:
        ridge = minimizer.ridge
        is_firm = ridge.multiple == _FIRM and ridge.cause == "gaps"
        end, flaw = FlawMonitor(soundness).run(minimizer, to_the_end=is_firm)
        lightest = lightest or (end if ridge.multiple else None)
        if _is_over(minimizer, end):
            return end
        if lightest and ridge.cause == "cancellation" and end.error > _MAX_COST * lightest.error:
            return _unmended(minimizer, soundness, lightest, ridge.cause)
        if not flaw:
            return end._replace(ridge=Ridge()) if end.status == "exact" else end
        minimizer.budget.keep(_SHARE_FOR_MENDING)
        if lightest and ridge.multiple == _MULTIPLES[-1]:
            return _unmended(minimizer, soundness, end if flaw == "gaps" else lightest, flaw)
        if is_firm:
            plain = _released(minimizer, soundness.allowing(end.factors, flaw), end)
            if not plain.ridge.multiple:
                return plain
        _raise_ridge(minimizer, end, flaw, None if ridge.multiple else start)


def _raise_ridge(minimizer: Minimizer, end: Minimum, flaw: Cause, start: Factors | None) -> None:
    """Plain least squares may have run far away, so its ``start`` is the better place to go on."""
    ridge = end.ridge
    multiple = _MULTIPLES[_MULTIPLES.index(ridge.multiple) + 1]
    hints = Hints(end.hints.compressed, tries_newton=end.hints.tries_newton)
    heavier = Ridge(multiple, cause=flaw, plain_error=min(ridge.plain_error, end.error))
    minimizer.start_from(start or end.factors, hints, heavier)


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
    plain, flaw = FlawMonitor(soundness).run(trial)
    if flaw or not plain.converged:
        cause, plain_error = flaw or end.ridge.cause, min(plain.error, end.ridge.plain_error)
        return end._replace(ridge=end.ridge._replace(cause=cause, plain_error=plain_error))
    if not minimizer.is_shown:
        return plain
    minimizer.start_from(plain.factors, plain.hints, Ridge())
    return minimizer.run()


def _is_over(minimizer: Minimizer, end: Minimum) -> bool:
    return end.reason == "callback" or not minimizer.n_left
