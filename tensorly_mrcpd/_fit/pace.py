"""What a minimisation does next: sweep, solve for a Newton step, or stop.

Sweeps that come one at a time compete with Newton steps, by the decrease that each last gave for
the cost of one step. Both decreases shrink as the fit goes on, so the method that is idle gets its
turn again. Where sweeps come in compiled `runs`, a step is only for what they cannot settle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from .._base.budget import Budget
from .._base.models import degeneracy
from .._solvers.newton_als import NEGLIGIBLE, Iteration, NewtonALS
from .minimum import Ridge
from .policy import FLAT_IF_UNSEARCHED, Policy
from .problem import Data
from .runs import FEW_SWEEPS, Runs
from .stopping import Progress, Reason, Tolerances, convergence_status, reason_by_tolerance

# One sweep changes a model little, so its soundness is checked only after this many.
_SWEEPS_BETWEEN_CHECKS = 4
# At this distance from a penalised minimum, the error is right to about four digits.
_CLOSE = 1e-5
# Once sweeps have come to rest, only a `tol` below this asks for more.
_MET_AT_REST = 1e-8


class Pace:
    """It reads the method's state, and changes none of it."""

    def __init__(
        self, method: NewtonALS, data: Data, policy: Policy, budget: Budget, users_ridge: float
    ) -> None:
        self._method, self._data, self._policy, self._budget = method, data, policy, budget
        self._has_users_ridge = bool(users_ridge)
        self._n_made, self._all_runs = 0, Runs(method, data.costs, policy)
        self._by_step = self._by_sweeps = math.inf
        """The decrease that each method last gave for the cost of a step."""
        self._turn: list[float] = []
        """The decreases of the sweeps since the methods were last compared."""

    def next_move(self, status: Reason | None) -> Callable[[], Iteration]:
        is_done = status == "settled" and self._policy.may_reorder_sweeps and not self._error_lags
        if is_done and not self._method.descent.is_compiled:
            # Callers may count on two errors. In reverse order, this second one takes no pass.
            return self._method.half_sweep
        return self._runs.next_move() if self._runs else self._method.advance

    def note(self, iteration: Iteration) -> None:
        self._n_made += 1
        self._all_runs.note(iteration)
        if iteration.tried_step:
            self._by_step, self._turn = iteration.decrease, []
        else:
            self._turn.append(iteration.decrease)

    @property
    def is_check_due(self) -> bool:
        is_time = self._n_made % _SWEEPS_BETWEEN_CHECKS == 1
        return is_time or self._method.has_stepped or self._runs is not None

    def status(self, ridge: Ridge) -> Reason | None:
        """Why more work would be pointless, if it would."""
        method, policy, flat = self._method, self._policy, None
        is_stuck = not (self._comes_to_rest or (method.tries_newton and policy.settles))
        if is_stuck:
            flat = policy.flat if method.has_quadratic else FLAT_IF_UNSEARCHED
        may_diverge = not ridge.multiple and bool(method.has_stepped or is_stuck or self._runs)
        progress = Progress(
            method.objective,
            method.decrease,
            method.predicted_decrease,
            method.distance,
            degeneracy(method.descent.model()) if may_diverge else 0.0,
        )
        tolerances = Tolerances(self._data.unfolding.eps, flat, policy.distance)
        return convergence_status(progress, tolerances)

    def wants_step(self, status: Reason | None) -> bool:
        method, policy = self._method, self._policy
        is_open = status is None or (status == "settled" and self._wants_digits)
        if not (is_open and self._can_step(status)):
            return False
        if self._comes_to_rest:
            return self._all_runs.have_stalled
        is_flat = method.decrease <= NEGLIGIBLE * method.objective
        if self._runs or not (self._data.costs.uniform.can_factorise or method.expects_short_step):
            return is_flat
        return (is_flat and policy.tol is not None) or self._step_promises_more()

    def reason_to_stop(self, status: Reason | None, errors: Sequence[float]) -> Reason | None:
        """The user's own iterations are at least two, as `parafac`'s are. With tol=0, all run."""
        policy, is_spent = self._policy, self._budget.is_spent
        if (policy.is_shown and self._n_made < 2) or (status == "settled" and self._error_lags):
            return None
        if policy.tol == 0:
            return None
        if policy.tol is not None:
            status = reason_by_tolerance(status, errors, policy.tol, policy.signed_criterion)
        return status or ("limit" if is_spent else None)

    @property
    def _runs(self) -> Runs | None:
        """Close to an exact fit, the array code takes over."""
        makes_runs = self._method.descent.is_compiled and not self._policy.counts_sweeps
        return self._all_runs if makes_runs else None

    @property
    def _comes_to_rest(self) -> bool:
        return bool(self._runs and self._runs.come_to_rest)

    @property
    def _has_newton(self) -> bool:
        return self._method.tries_newton and self._policy.settles and not self._budget.is_spent

    def _can_step(self, status: Reason | None) -> bool:
        """A second sweep buys precision, and under a mask it gains more than a step would."""
        data = self._data
        spares_passes = data.passes_are_expensive and self._policy.may_reorder_sweeps
        is_near = self._method.is_near or status == "settled"
        waits = not is_near and (data.unfolding.masked or not spares_passes)
        return self._has_newton and not (self._n_made == 1 and waits)

    @property
    def _wants_digits(self) -> bool:
        method, tol = self._method, self._policy.tol
        is_inexact = method.distance > math.sqrt(self._data.unfolding.eps)
        is_asked = tol is not None and (method.is_near or tol < _MET_AT_REST)
        return (is_asked and is_inexact) or self._error_lags

    @property
    def _error_lags(self) -> bool:
        """Under the user's ridge the error is not stationary, so it lags as far as the factors."""
        data, policy = self._data, self._policy
        is_users = policy.is_shown and self._has_users_ridge and policy.tol is None
        is_cheap = data.costs.uniform.can_factorise and not data.passes_are_expensive
        return is_users and is_cheap and self._has_newton and self._method.distance > _CLOSE

    def _step_promises_more(self) -> bool:
        method = self._method
        # Single sweeps use up the user's iterations, so compiled ones count as no cheaper.
        n_sweeps = 1 + method.step_cost / self._data.costs.array_sweep
        if method.expects_short_step or n_sweeps < FEW_SWEEPS:
            return True
        if not self._turn:
            return self._by_step > self._by_sweeps or method.distance < math.inf
        # After a step, momentum takes a while to build up, so the first decreases mislead.
        is_flat = n_sweeps * method.decrease <= NEGLIGIBLE * method.objective
        if len(self._turn) < n_sweeps and not (is_flat and self._by_step == math.inf):
            return False
        self._by_sweeps, self._turn = sum(filter(math.isfinite, self._turn)), []
        return self._by_step > self._by_sweeps
