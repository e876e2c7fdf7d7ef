"""Take a start to its minimum, within the user's schedule."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors, orthonormal
from .._base.models import batch_of
from .._data.layout import is_small
from .._data.unfolding import Unfolding
from .._optimize.approach import Approach, Guide
from .._optimize.descent import Descent
from .._optimize.updates import Rules
from .stopping import Reason, Schedule, finding, is_flat, reason_to_stop

# Far from a minimum, sweeps gain more for their cost than Newton steps do.
_SWEEPS_FIRST = 8


class Refined(NamedTuple):
    factors: Factors
    errors: list[float]
    """The error after each sweep."""
    error: float
    reason: Reason
    finding: Reason | None
    """Why more work would be pointless, whatever stopped this."""
    ridge: float = 0.0
    distance: float = math.inf

    @property
    def converged(self) -> bool:
        return self.finding in ("exact", "settled")


Observer = Callable[[Factors, float], tuple[float, bool]]
"""Given a model and its error: the error to report, and whether to stop."""


@dataclass
class Refinement:
    """The sweeps of one fit. They may come in several runs, which share ``n_iter_max``."""

    data: Unfolding
    schedule: Schedule
    on_sweep: Callable[[float], None] = lambda _: None
    observer: Observer | None = None
    errors: list[float] = field(default_factory=list)

    @property
    def n_sweeps_left(self) -> int:
        return self.schedule.n_iter_max - len(self.errors)

    def run(
        self,
        starts: list[Factors],
        rules: Rules,
        guide: Guide,
        strays: Callable[[Factors], bool] | None = None,
    ) -> Refined:
        """Sweep the starts together; the leader is the model that the user sees.

        A model that ``strays`` ends the run before anyone sees it.
        """
        self.approach = approach = self._approach(starts, rules, guide)
        found: Reason | None = None
        reason: Reason | None = None
        for index in range(self.n_sweeps_left):
            self._advance(index, rules, found)
            if strays and strays(approach.descent.model()):
                return self._result("strayed", None, rules)
            is_stopped = self._record()
            found = self._finding(index) if index or self._looks_at_once() else None
            reason = reason_to_stop(found, self.errors, self.schedule) if index else None
            if is_stopped or reason:
                return self._result(
                    "callback" if is_stopped or not reason else reason, found, rules
                )
        return self._result("limit", found, rules)

    def _approach(self, starts: list[Factors], rules: Rules, guide: Guide) -> Approach:
        descent = Descent(self.data, batch_of(*starts), rules, balance=not self.schedule.is_warm)
        self._start = starts[0]
        self._n_orthogonalised = self.schedule.n_orthogonalised * (
            self.schedule.is_warm and not self.errors
        )
        return Approach(descent, rules, guide)

    def _advance(self, index: int, rules: Rules, found: Reason | None) -> None:
        schedule, descent = self.schedule, self.approach.descent
        if index == 1 and schedule.is_ours:
            descent.sweeper.turn_back()
        if index < self._n_orthogonalised:
            self._sweep_orthogonalised(index, rules)
        elif found == "settled" and schedule.is_ours:
            # Callers may count on two errors. After turning back, this second one takes no pass.
            self.approach.touch_up()
        else:
            self.approach.advance()
        if not math.isfinite(self.approach.objective):
            raise FloatingPointError(
                "The sweeps overflowed; bring init nearer to the tensor's scale."
            )
        if schedule.linesearch and index > 5 and index % 2 == 0:
            descent.leap(math.sqrt(index))

    def _sweep_orthogonalised(self, index: int, rules: Rules) -> None:
        """It is a hint for rough starts, and is dropped if it does worse than the start itself."""
        descent, everywhere = self.approach.descent, np.array([True])
        descent.restart(everywhere, batch_of(_orthogonalised(descent.model(), rules)))
        self.approach.advance()
        if index == 0 and descent.squared_errors[0] > self.data.error_of(self._start) ** 2:
            descent.restart(everywhere, batch_of(self._start))
            self._n_orthogonalised = 0
            self.approach.advance()

    def _record(self) -> bool:
        """Note the leader's error, and say whether the callback asks to stop."""
        descent, is_stopped = self.approach.descent, False
        error = math.sqrt(descent.squared_errors[descent.leader])
        if self.observer:
            error, is_stopped = self.observer(descent.model(), error)
        self.errors.append(error)
        self.on_sweep(error)
        return is_stopped

    def _looks_at_once(self) -> bool:
        """A second sweep first costs a pass. It buys precision, and under a mask it saves more."""
        data, is_measured = self.data, self.approach.distance < math.inf
        return self.schedule.is_ours and not (is_measured or data.masked or is_small(data.shape))

    def _finding(self, index: int) -> Reason | None:
        """Look for the next Newton step, unless the test can do without it or it cannot help."""
        approach, schedule = self.approach, self.schedule
        found = finding(approach, schedule)
        is_early = schedule.is_warm and index < _SWEEPS_FIRST and not is_flat(approach)
        wants_digits = schedule.tol is not None and approach.distance > math.sqrt(self.data.eps)
        if is_early or index < self._n_orthogonalised - 1:
            return found
        if found is None or (found == "settled" and wants_digits):
            approach.look()
            found = finding(approach, schedule)
        return found

    def _result(self, reason: Reason, found: Reason | None, rules: Rules) -> Refined:
        descent, is_seen = self.approach.descent, reason != "strayed"
        error = self.errors[-1] if is_seen else math.sqrt(descent.squared_errors.min())
        distance = self.approach.distance if found == "settled" else math.inf
        return Refined(descent.model(), self.errors, error, reason, found, rules.ridge, distance)


def _orthogonalised(factors: Factors, rules: Rules) -> Factors:
    is_free = [not one and mode not in rules.fixed for mode, one in enumerate(rules.constraints)]
    return [
        orthonormal(factor) if free and factor.shape[1] >= factor.shape[0] else factor
        for factor, free in zip(factors, is_free, strict=True)
    ]
