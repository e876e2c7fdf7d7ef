"""Work is counted in operations, never by the clock, so that a fit repeats exactly."""

from __future__ import annotations

import math
from typing import NamedTuple

CALL = 1.5e5
"""One call of an array function from Python, however small the array."""
ROUND_TRIP = 40 * CALL
"""What Python does around each run of compiled sweeps."""


class StepCosts(NamedTuple):
    """Of a Newton step, for one kind of Hessian. Infinity rules that work out."""

    hessian: float
    factorisation: float
    iteration: float
    n_iterations: int
    """What a step usually takes, on real data."""

    @property
    def can_factorise(self) -> bool:
        return self.factorisation < math.inf

    @property
    def usual(self) -> float:
        factorisation = self.factorisation if self.can_factorise else 0.0
        return self.hessian + factorisation + self.n_iterations * self.iteration


class Costs(NamedTuple):
    """What each kind of work takes on one tensor."""

    sweep: float
    array_sweep: float
    """The same, unless sweeps are compiled."""
    uniform: StepCosts
    """With the same weight on every entry."""
    masked: StepCosts | None
    """With the mask's own weights, if there is one and memory allows."""
    correction: float = math.inf
    """Of going to a small core and back between two runs, where that is worth it."""
    core_sweep: float = math.inf
    affords_rest: bool = False
    """Whether sweeps alone can be expected to settle a fit within its budget."""

    @property
    def is_compiled(self) -> bool:
        return self.sweep != self.array_sweep

    @property
    def can_settle(self) -> bool:
        """A hard fit, by one means or the other."""
        return self.uniform.can_factorise or self.affords_rest

    def without_factorisations(self) -> Costs:
        masked = self.masked and self.masked._replace(factorisation=math.inf)
        return self._replace(uniform=self.uniform._replace(factorisation=math.inf), masked=masked)


class Budget:
    """Work that halves the error is free, so that no limit keeps exact data from their model."""

    def __init__(self, total: float, whole: Budget | None = None) -> None:
        self.left = self._total = total
        self._whole, self._error = whole, math.inf

    @property
    def is_spent(self) -> bool:
        return self.left <= 0

    def spend(self, cost: float) -> None:
        self.left -= cost
        if self._whole:
            self._whole.spend(cost)

    def note(self, error: float) -> None:
        """The first error only sets the mark."""
        if error < self._error / 2:
            self.left, self._error = self.left if self._error == math.inf else self._total, error

    def keep(self, share: float) -> None:
        """Leave at least this share of the total, for work that must be done."""
        self.left = max(self.left, share * self._total)

    def part(self, share: float) -> Budget:
        """A share of what is left. What it does not spend stays here."""
        return Budget(share * self.left, self)
