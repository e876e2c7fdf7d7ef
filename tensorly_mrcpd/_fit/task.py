"""What a minimisation is asked to do, and the one test that ends it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from .._base import Factors, degeneracy
from .._data import Compressed, Core, Unfolding
from .._solvers import NEGLIGIBLE, Rules
from .budget import Budget
from .estimate import Reason, Ridge
from .output import Observer
from .problem import Problem, Schedule
from .stability import UNCHECKED, Stability

TIGHT = 1e-8
"""A change that only a tight ``tol`` cares about. A swamp is this flat."""
# Two components then have a congruence of -0.985, or all have a hundred times the model's energy.
_HOPELESS = 10.0
# The error of an exact fit, in rounding errors: at best, and where the model is ill-conditioned.
_ROUNDING, _AMPLIFIED_ROUNDING = 4, 1e3


class Progress(NamedTuple):
    objective: float
    decrease: float
    n_sweeps: int
    distance: float
    """From the minimum. It is infinite until the rest of the way would gain next to nothing."""

    def is_flat(self, share: float = NEGLIGIBLE) -> bool:
        return self.decrease <= share * self.objective * self.n_sweeps


class Task(NamedTuple):
    problem: Problem
    data: Unfolding
    """The tensor, or a core of it."""
    rules: Rules
    schedule: Schedule
    budget: Budget
    stability: Stability = UNCHECKED
    compressed: Compressed | None = None
    observer: Observer | None = None

    @classmethod
    def of(cls, problem: Problem, rules: Rules, schedule: Schedule) -> Self:
        """On the tensor, with a budget of its own."""
        return cls(problem, problem.data, rules, schedule, problem.new_budget())

    @property
    def hidden(self) -> Self:
        """For a trial that is not the user's to see."""
        return self._replace(schedule=self.schedule.hidden, observer=None)

    @property
    def counts_sweeps(self) -> bool:
        """Whether each iteration must be one sweep, since the user watches or steers them."""
        schedule = self.schedule
        is_steered = schedule.tol is not None or schedule.linesearch or schedule.n_orthogonalised
        return bool(schedule.is_shown and (is_steered or self.observer))

    def core(self) -> Core | None:
        """That of the compression, where it can stand for the tensor and is much smaller."""
        compressed = None if self.data.masked or self.rules.whole_modes else self.compressed
        if not compressed or 2 * compressed.core.n_stored > self.data.n_stored:
            return None
        core = compressed.as_core()
        core.lost = compressed.lost
        return core

    def weight_of(self, ridge: Ridge, squared_error: float) -> float:
        return ridge.multiple * self.problem.noise_ridge(squared_error) / self.data.gain**2

    def status(self, progress: Progress, flat: float, loose: Factors | None) -> Reason | None:
        """Why more work is pointless, if it is. ``loose`` is the model, if it may diverge."""
        # At rounding level, the objective rises as often as it falls.
        rounding = _AMPLIFIED_ROUNDING if progress.is_flat() else _ROUNDING
        if progress.objective <= (rounding * self.data.eps) ** 2:
            return "exact"
        if progress.distance <= self.schedule.distance:
            return "settled"
        is_flat = progress.is_flat(NEGLIGIBLE / progress.n_sweeps)
        if loose and is_flat and degeneracy(loose) > _HOPELESS:
            return "diverging"
        return "out of reach" if flat and progress.is_flat(flat) else None

    def reason(self, status: Reason | None, errors: Sequence[float], turn: int) -> Reason | None:
        """The user's own iterations are at least two, as `parafac`'s are. With tol=0, all run."""
        schedule = self.schedule
        may_stop = not schedule.is_shown or (turn > 0 and schedule.tol != 0)
        if may_stop and schedule.tol:
            decrease = errors[-2] - errors[-1]
            change = decrease if schedule.signed_criterion else abs(decrease)
            # No `tol` makes a fit chase a diverging model for the smallest changes.
            if status != "diverging" or change >= max(schedule.tol, 10 * TIGHT):
                status = "tolerance" if change < schedule.tol else None
        if may_stop and (status or self.budget.is_spent):
            return status or "limit"
        return "limit" if self.has_run_out(errors) else None

    def has_run_out(self, errors: Sequence[float]) -> bool:
        return self.schedule.is_shown and len(errors) >= self.schedule.n_iter_max
