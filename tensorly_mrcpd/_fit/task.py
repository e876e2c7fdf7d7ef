"""All that a minimisation needs but its start."""

from __future__ import annotations

from typing import NamedTuple

from .._data.operators.compression import Compressed
from .._data.operators.unfolding import Unfolding
from .._solvers.updates import Rules
from .budget import Budget
from .estimate import Estimate, Ridge
from .output import Observer
from .problem import Problem
from .schedule import Schedule
from .stability import UNCHECKED, Stability


class Task(NamedTuple):
    problem: Problem
    data: Unfolding
    """The tensor, or a core of it."""
    rules: Rules
    schedule: Schedule
    budget: Budget
    stability: Stability = UNCHECKED
    compressed: Compressed | None = None
    """The search's, if there was one."""
    observer: Observer | None = None

    @classmethod
    def of(cls, problem: Problem, rules: Rules, schedule: Schedule) -> Task:
        """On the tensor, with a budget of its own."""
        return cls(problem, problem.data, rules, schedule, problem.new_budget())

    @property
    def hidden(self) -> Task:
        """For a trial that is not the user's to see."""
        return self._replace(schedule=self.schedule.hidden, observer=None)

    @property
    def counts_sweeps(self) -> bool:
        """Whether each iteration must be one sweep, since the user watches or steers them."""
        schedule = self.schedule
        is_steered = schedule.tol is not None or schedule.linesearch or schedule.n_orthogonalised
        return bool(schedule.is_shown and (is_steered or self.observer))

    def weight_of(self, ridge: Ridge, squared_error: float) -> float:
        """That which its multiple has for a model of this error."""
        return ridge.multiple * self.problem.noise_ridge(squared_error) / self.data.gain**2

    def is_over(self, end: Estimate) -> bool:
        has_run_out = self.schedule.is_shown and len(end.errors) >= self.schedule.n_iter_max
        return end.reason == "callback" or has_run_out
