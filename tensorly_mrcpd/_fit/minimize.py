"""The one loop that minimises ‖X - model‖² + λ Σ‖factor‖²: try, record, propose, test."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

from .._base.budget import Budget, Costs
from .._base.linalg import Factors
from .._base.models import batch_of, degeneracy
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.newton_als import NEGLIGIBLE, Hints, NewtonALS
from .._optimize.updates import Rules
from .orthogonalise import sweep_orthogonalised
from .problem import Problem
from .schedule import Schedule
from .stopping import Progress, Reason, Tolerances, convergence_status, reason_to_stop

# A ridge that is tied to the noise follows the squared error down, in steps of this ratio.
_RETIED = 0.9
# A sweep changes a model little, so soundness is checked after this many, or after a Newton step.
_SWEEPS_BETWEEN_CHECKS = 4
# A start that no search has prepared may be in a swamp, so its error must be far flatter.
_FLAT_IF_UNSEARCHED = 1e-8
# At this distance from a penalised minimum, the error is right to about four digits.
_CLOSE = 1e-5

Cause: TypeAlias = Literal["cancellation", "gaps", "unreached"]
Observer: TypeAlias = Callable[[Factors, float], tuple[float, bool]]
"""Given a model and its error: the error to report, and whether to stop."""
Check: TypeAlias = Callable[[Factors, float], bool]
"""Given a model and its error: whether to give it up."""


class Ridge(NamedTuple):
    """A penalty of our own, and why it is there."""

    multiple: float = 0.0
    """Of σ²/τ²."""
    weight: float = 0.0
    """λ, once the noise has been measured."""
    cause: Cause | None = None
    plain_error: float = math.inf
    """The lowest error that was seen without it, or under a lighter one."""


class Minimum(NamedTuple):
    factors: Factors
    errors: list[float]
    """The error after each iteration."""
    error: float
    reason: Reason
    status: Reason | None
    """Why more work would be pointless, whatever stopped this."""
    ridge: Ridge = Ridge()
    hints: Hints = Hints()
    """For a run that goes on from here."""

    @property
    def converged(self) -> bool:
        return self.status in ("exact", "settled")


@dataclass
class Minimizer:
    """The iterations on one tensor. They may come in several runs, which share its limits."""

    problem: Problem
    data: Unfolding
    rules: Rules
    schedule: Schedule
    costs: Costs
    budget: Budget
    flat: float
    observer: Observer | None = None
    is_shown: bool = True
    lost: float = 0.0
    """The energy that ``data`` lacks of the user's tensor."""
    errors: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, problem: Problem, observer: Observer | None = None) -> Minimizer:
        """For the user's own iterations."""
        data, rules, schedule, route = problem.data, problem.rules, problem.schedule, problem.route
        flat = _FLAT_IF_UNSEARCHED if schedule.is_warm else route.flat
        return cls(problem, data, rules, schedule, route.costs, problem.budget, flat, observer)

    @classmethod
    def for_start(cls, problem: Problem) -> Minimizer:
        """For iterations that are not the user's to count or to watch. The budget limits them."""
        rules = replace(problem.start_rules, stride=problem.route.stride)
        return replace(cls.of(problem), rules=rules).hidden()

    def hidden(self) -> Minimizer:
        """One that goes on from the same state, with iterations that are not shown."""
        other = copy.copy(self)
        other.schedule = Schedule(n_iter_max=sys.maxsize, settles=self.schedule.settles)
        other.observer, other.is_shown, other.errors = None, False, []
        return other

    @property
    def n_left(self) -> int:
        return self.schedule.n_iter_max - len(self.errors)

    def start_from(self, model: Factors, hints: Hints, ridge: Ridge) -> None:
        if ridge.multiple and not ridge.weight:
            ridge = self._tied(ridge, self.data.error_of(model) ** 2)
        rules = self.rules.under(ridge.weight)
        descent = Descent(self.data, batch_of(model), rules, balance=not self.schedule.is_warm)
        self.method = NewtonALS(
            descent, hints, self.costs, self.budget, self.problem.route.curvature
        )
        self._sketch, self.ridge, self._n_made = hints.compressed, ridge, 0
        self._n_orthogonalised = self.schedule.n_orthogonalised * self.schedule.is_warm

    def change_ridge(self, ridge: Ridge) -> None:
        """Go on from where the model is, under another penalty."""
        self.ridge = self._tied(ridge, self.method.descent.squared_errors[0])
        self.method.set_ridge(self.rules.under(self.ridge.weight).ridge)

    def run(self, rejects: Check | None = None) -> Minimum:
        """A model that it ``rejects`` ends the run before anyone sees it."""
        method, status, reason = self.method, None, None
        while self.n_left and not reason:
            self._advance(status)
            error = math.sqrt(method.descent.squared_errors[0])
            if rejects and self._is_check_due() and rejects(method.descent.model(), error):
                return self._result(error, "unsound", None)
            is_stopped = self._record(error)
            if self._tied(self.ridge, error**2).weight < _RETIED * self.ridge.weight:
                self.change_ridge(self.ridge)
            status = self._status()
            reason = "callback" if is_stopped else self._reason(status)
        return self._result(self.errors[-1], reason or "limit", status)

    def _is_check_due(self) -> bool:
        is_time = self._n_made % _SWEEPS_BETWEEN_CHECKS == 1
        return is_time or self.method.has_stepped or self.observer is not None

    def _reason(self, status: Reason | None) -> Reason | None:
        """The user's own iterations are at least two, as `parafac`'s are."""
        if (self.is_shown and self._n_made < 2) or (status == "settled" and self._wants_error):
            return None
        return reason_to_stop(status, self.errors, self.schedule, self.budget.is_spent)

    def _result(self, error: float, reason: Reason, status: Reason | None) -> Minimum:
        method = self.method
        distance = method.distance if status == "settled" and method.verifies else math.inf
        hints = Hints(
            self._sketch,
            distance=distance,
            is_near=method.is_near,
            tries_newton=method.tries_newton,
        )
        model = method.descent.model()
        return Minimum(model, self.errors, error, reason, status, self.ridge, hints)

    def _tied(self, ridge: Ridge, squared_error: float) -> Ridge:
        noise = self.problem.noise_ridge(self.lost + squared_error) if ridge.multiple else 0.0
        return ridge._replace(weight=ridge.multiple * noise)

    def _advance(self, status: Reason | None) -> None:
        schedule, method, index = self.schedule, self.method, self._n_made
        self._n_made += 1
        if index == 1 and schedule.may_reorder_sweeps:
            method.descent.sweeper.reverse_order()
        if len(self.errors) < self._n_orthogonalised:
            self._n_orthogonalised *= sweep_orthogonalised(method, is_first=not self.errors)
        elif status == "settled" and schedule.may_reorder_sweeps and not self._wants_error:
            # Callers may count on two errors. In reverse order, this second one takes no pass.
            method.half_sweep()
        else:
            method.advance()
        if not math.isfinite(method.objective):
            raise FloatingPointError(
                "The sweeps overflowed; bring init nearer to the tensor's scale."
            )
        if schedule.linesearch and index > 5 and index % 2 == 0:
            method.descent.leap(math.sqrt(index))

    def _record(self, error: float) -> bool:
        """Say whether the callback asks to stop."""
        is_stopped = False
        if self.observer:
            error, is_stopped = self.observer(self.method.descent.model(), error)
        self.errors.append(error)
        self.budget.note(error)
        monitor = self.problem.monitor
        (monitor.count_sweep if self.is_shown else monitor.note)(math.hypot(self.lost**0.5, error))
        return is_stopped

    def _status(self) -> Reason | None:
        """Test the model, and again after solving for a Newton step if one is due."""
        method, status = self.method, self._tested()
        wants_digits = self.schedule.tol is not None and method.distance > math.sqrt(self.data.eps)
        wants_digits |= self._wants_error
        if (status is None or (status == "settled" and wants_digits)) and self._is_step_due():
            method.propose_step()
            return self._tested()
        return status

    def _is_step_due(self) -> bool:
        method, schedule = self.method, self.schedule
        # A second sweep buys precision, and under a mask it gains more than a step would.
        spares_passes = self.problem.route.passes_are_expensive and schedule.may_reorder_sweeps
        is_early = (
            self._n_made == 1 and not method.is_near and (self.data.masked or not spares_passes)
        )
        if is_early or len(self.errors) < self._n_orthogonalised or not self._has_newton:
            return False
        is_flat = method.decrease <= NEGLIGIBLE * method.objective
        if not self.costs.uniform.can_factorise and not method.expects_short_step:
            return is_flat
        return (is_flat and schedule.tol is not None) or method.prefers_step()

    @property
    def _wants_error(self) -> bool:
        """Under the user's ridge the error is not stationary, so it lags as far as the factors."""
        is_users = self.is_shown and self.rules.ridge and self.schedule.tol is None
        is_cheap = self.costs.uniform.can_factorise and not self.problem.route.passes_are_expensive
        return bool(is_users and is_cheap and self._has_newton and self.method.distance > _CLOSE)

    @property
    def _has_newton(self) -> bool:
        return self.method.tries_newton and self.schedule.settles and not self.budget.is_spent

    def _tested(self) -> Reason | None:
        method, flat = self.method, None
        is_stuck = not (method.tries_newton and self.schedule.settles)
        if is_stuck:
            flat = self.flat if method.has_quadratic else _FLAT_IF_UNSEARCHED
        may_diverge = not self.ridge.multiple and (method.has_stepped or is_stuck)
        progress = Progress(
            method.objective,
            method.decrease,
            method.predicted_decrease,
            method.distance,
            degeneracy(method.descent.model()) if may_diverge else 0.0,
        )
        return convergence_status(progress, Tolerances(self.data.eps, flat))
