"""What a caller who gets no report is told of a fit.

A warning's text is constant, so that Python shows it once however many fits there are. The figures
go to the log.
"""

from __future__ import annotations

import logging
from contextvars import ContextVar

from .._base.warn import FitWarning, warn
from .._fit.estimate import Estimate
from .._fit.problem import Problem

LOG = logging.getLogger("tensorly_mrcpd")
CALLED = ContextVar("called", default="mrcpd")
"""The name by which the user asked for the fit."""

# What a program that was written for `parafac` counts on, if it gives no `tol`.
_TENSORLYS_TOL = 1e-8

_FLAWS = {
    "cancellation": "its components grow large and cancel each other",
    "gaps": "it puts arbitrary values in the gaps",
}
_REPLACED = (
    "The least-squares model of this rank is degenerate: {}. You get a model under a light ridge "
    "penalty instead, and its components may depend on that. Try a lower rank, or fit with "
    "tensorly_mrcpd.MRCPD and print its report_. stabilize=False gives plain least squares."
)
_CUT_SHORT = (
    "The fit has not converged, though it reports fewer than n_iter_max errors: n_iter_max is a "
    "budget of work, and that was too small to meet tol. Raise n_iter_max."
)
_GIVEN_UP = (
    "The fit stopped before it met tol, because it diverges: its components grow large and cancel "
    "each other. Try a lower rank."
)


def announce(problem: Problem, end: Estimate) -> None:
    flaw, ridge = _FLAWS.get(str(end.ridge.cause)), ""
    if problem.is_held(end):
        without = flaw or "no minimum was within reach"
        ridge = f" It has a ridge, l2_reg={problem.penalty_of(end):.3g}; without, {without}."
    LOG.info(
        "%s ran on tensorly-mrcpd. It stopped as %r with a relative error of %.6g.%s",
        *(CALLED.get(), end.reason, end.error, ridge),
    )
    if ridge and flaw:
        warn(_REPLACED.format(flaw), FitWarning)
    if _only_looks_converged(problem, end):
        warn(_GIVEN_UP if end.reason == "diverging" else _CUT_SHORT, FitWarning)


def _only_looks_converged(problem: Problem, end: Estimate) -> bool:
    """Callers take fewer errors than ``n_iter_max`` to mean that ``tol`` was met."""
    errors, tol = end.errors, problem.schedule.tol
    is_early = len(errors) < problem.schedule.n_iter_max
    if not is_early or end.reason not in ("limit", "out of reach", "diverging"):
        return False
    return len(errors) < 2 or abs(errors[-2] - errors[-1]) >= (tol or _TENSORLYS_TOL)
