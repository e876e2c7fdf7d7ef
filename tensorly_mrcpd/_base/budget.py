"""Work is counted in operations, never by the clock, so that a fit repeats exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple


class Solve(NamedTuple):
    """The costs of the Newton step for one kind of Hessian."""

    hessian: float
    """Of making it, and trying the step."""
    iteration: float


class Costs(NamedTuple):
    """What each kind of work takes on one tensor. Infinity rules it out."""

    sweep: float
    uniform: Solve
    """With the same weight on every entry."""
    masked: Solve
    woodbury: float
    elimination: float

    def step(self, weighs_gaps: bool) -> float:
        """A usual Newton step on real data, which takes about ten iterations to solve for."""
        solve = self.masked if weighs_gaps else self.uniform
        factorisation = self.woodbury if self.woodbury < math.inf else 0.0
        return solve.hessian + factorisation + 10 * solve.iteration + self.sweep


@dataclass
class Budget:
    left: float
    whole: Budget | None = None
    """The budget of which this is a part."""

    @property
    def is_spent(self) -> bool:
        return self.left <= 0

    def spend(self, cost: float) -> None:
        self.left -= cost
        if self.whole:
            self.whole.spend(cost)

    def part(self, share: float) -> Budget:
        """A share of what is left. What it does not spend stays here."""
        return Budget(share * self.left, self)
