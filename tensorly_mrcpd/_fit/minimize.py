"""The one loop that minimises ‖X - model‖² + λ Σ‖factor‖²: try, record, propose, test."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._base.budget import Budget, Costs
from .._base.linalg import Factors, orthonormal
from .._base.models import batch_of, degeneracy
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.newton_als import NEGLIGIBLE, Hints, NewtonALS
from .._optimize.updates import Rules
from .problem import Problem
from .schedule import Schedule
from .stopping import Progress, Reason, Tolerances, convergence_status, reason_to_stop

# A ridge that is tied to the noise follows the squared error down, in steps of this ratio.
_RETIED = 0.9
# A sweep changes a model little, so soundness is checked after this many, or after a Newton step.
_SWEEPS_BETWEEN_CHECKS = 4
# A start that no search has prepared may be in a swamp, so its error must be far flatter.
_FLAT_IF_UNSEARCHED = 1e-8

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
    on_iteration: Callable[[float], None] = lambda _: None
    observer: Observer | None = None
    lost: float = 0.0
    """The energy that ``data`` lacks of the user's tensor."""
    is_shown: bool = True
    is_fitting: bool = True
    """False for the first sweeps of a rough start, whose error falls quickly on any data."""
    errors: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, problem: Problem) -> Minimizer:
        """For the user's own iterations."""
        route, on_sweep = problem.route, problem.monitor.count_sweep
        flat = _FLAT_IF_UNSEARCHED if problem.schedule.is_warm else route.flat
        return cls(
            problem,
            problem.data,
            problem.rules,
            problem.schedule,
            route.costs,
            problem.budget,
            flat,
            on_sweep,
        )

    @classmethod
    def for_start(cls, problem: Problem) -> Minimizer:
        """For iterations that are not the user's to count or to watch. The budget limits them."""
        rules = replace(problem.start_rules, stride=problem.route.stride)
        return replace(cls.of(problem), rules=rules).hidden()

    def hidden(self) -> Minimizer:
        """One that goes on from the same state, with iterations that are not shown."""
        other = copy.copy(self)
        other.schedule = Schedule(n_iter_max=sys.maxsize, settles=self.schedule.settles)
        other.on_iteration, other.observer = self.problem.monitor.note, None
        other.is_shown, other.errors = False, []
        return other

    @property
    def n_left(self) -> int:
        return self.schedule.n_iter_max - len(self.errors)

    def start_from(self, model: Factors, hints: Hints, ridge: Ridge) -> None:
        if ridge.multiple and not ridge.weight:
            ridge = self._tied(ridge, self.data.error_of(model) ** 2)
        rules = replace(self.rules, ridge=max(self.rules.ridge, ridge.weight))
        descent = Descent(self.data, batch_of(model), rules, balance=not self.schedule.is_warm)
        self.method = NewtonALS(descent, hints, self.costs, self.budget, self.problem.route.hessian)
        self._start, self._hints, self.ridge, self._n_made = model, hints, ridge, 0

    def change_ridge(self, ridge: Ridge) -> None:
        """Go on from where the model is, under another penalty."""
        self.ridge = self._tied(ridge, self.method.descent.squared_errors[0])
        self.method.set_ridge(max(self.rules.ridge, self.ridge.weight))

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
        if self.is_shown and self._n_made < 2:
            return None
        return reason_to_stop(status, self.errors, self.schedule, self.budget.is_spent)

    def _result(self, error: float, reason: Reason, status: Reason | None) -> Minimum:
        method = self.method
        distance = method.distance if status == "settled" and method.verifies else math.inf
        hints = Hints(
            self._hints.compressed, False, distance, method.is_near, status != "out of reach"
        )
        return Minimum(
            method.descent.model(), self.errors, error, reason, status, self.ridge, hints
        )

    def _tied(self, ridge: Ridge, squared_error: float) -> Ridge:
        return ridge._replace(
            weight=ridge.multiple
            and ridge.multiple * self.problem.noise_ridge(self.lost + squared_error)
        )

    def _advance(self, status: Reason | None) -> None:
        schedule, method, index = self.schedule, self.method, self._n_made
        self._n_made += 1
        if index == 1 and schedule.may_reorder_sweeps:
            method.descent.sweeper.reverse_order()
        if not self.errors:
            self._n_orthogonalised = schedule.n_orthogonalised * schedule.is_warm
        if len(self.errors) < self._n_orthogonalised:
            self._sweep_orthogonalised(self._start)
        elif status == "settled" and schedule.may_reorder_sweeps:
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

    def _sweep_orthogonalised(self, start: Factors) -> None:
        """It is a hint for rough starts, and is dropped if it does worse than the start itself."""
        descent, everywhere = self.method.descent, np.array([True])
        descent.restart(everywhere, batch_of(_orthogonalised(descent.model(), self.rules)))
        self.method.advance()
        if not self.errors and descent.squared_errors[0] > self.data.error_of(start) ** 2:
            descent.restart(everywhere, batch_of(start))
            self._n_orthogonalised = 0
            self.method.advance()

    def _record(self, error: float) -> bool:
        """Say whether the callback asks to stop."""
        is_stopped = False
        if self.observer:
            error, is_stopped = self.observer(self.method.descent.model(), error)
        self.errors.append(error)
        if self.is_fitting:
            self.budget.note(error)
        self.on_iteration(error)
        return is_stopped

    def _status(self) -> Reason | None:
        """Test the model, and again after solving for a Newton step if one is due."""
        method, status = self.method, self._tested()
        wants_digits = self.schedule.tol is not None and method.distance > math.sqrt(self.data.eps)
        if (status is None or (status == "settled" and wants_digits)) and self._is_step_due():
            method.propose_step()
            return self._tested()
        return status

    def _is_step_due(self) -> bool:
        method, schedule = self.method, self.schedule
        # A second sweep buys precision, and under a mask it gains more than a step would.
        waits = self.data.masked or not (
            self.problem.route.passes_are_expensive and schedule.may_reorder_sweeps
        )
        is_early = waits and self._n_made == 1 and not method.is_near
        if is_early or len(self.errors) < self._n_orthogonalised or not self._has_newton:
            return False
        is_flat = method.decrease <= NEGLIGIBLE * method.objective
        if not self.costs.uniform.can_factorise and not method.expects_short_step:
            return is_flat
        return (is_flat and schedule.tol is not None) or method.prefers_step()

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


def _orthogonalised(factors: Factors, rules: Rules) -> Factors:
    is_free = [not one and mode not in rules.fixed for mode, one in enumerate(rules.constraints)]
    return [
        orthonormal(factor) if free and factor.shape[1] >= factor.shape[0] else factor
        for factor, free in zip(factors, is_free, strict=True)
    ]
