"""What is to be fitted, and what every stage of the fit shares."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from .._base.linalg import Factors, balanced
from .._base.models import strongest_first
from .._base.modes import Groups
from .._base.monitor import Monitor
from .._data.source import Source
from .._data.streamed import Streamed, streamed_for
from .._optimize.constraints import Constraints
from .._optimize.feasible import with_positive_lean
from .._optimize.updates import Rules
from .._reduction.algorithm import ModeReduction
from .._reduction.method import Method


@dataclass(frozen=True)
class Problem:
    data: Streamed
    rank: int
    given_rules: Rules
    """In the units of the user's tensor."""
    rng: np.random.Generator
    monitor: Monitor

    @classmethod
    def of(
        cls,
        source: Source,
        rank: int,
        rules: Rules,
        rng: np.random.Generator,
        monitor: Monitor,
        groups: Groups | None = None,
    ) -> Problem:
        return cls(
            streamed_for(source, rank, groups, monitor.count_pass), rank, rules, rng, monitor
        )

    @functools.cached_property
    def rules(self) -> Rules:
        """In the units of the scaled tensor. Those wait for the first pass, so this is lazy."""
        given, unit = self.given_rules, self.data.unit
        return replace(
            given,
            constraints=tuple(
                one and one.in_units(unit, len(self.data.shape)) for one in given.constraints
            ),
            ridge=given.ridge and given.ridge * unit ** (2 - 2 * len(self.data.shape)),
        )

    @property
    def start_rules(self) -> Rules:
        """For the search. Until there is a start, there is nothing to fix a factor at."""
        constraints = tuple(one and one.for_search() for one in self.constraints)
        return replace(self.rules, constraints=constraints, fixed=frozenset())

    @property
    def constraints(self) -> Constraints:
        return self.rules.constraints

    def in_users_units(self, ridge: float) -> float:
        return ridge * self.data.unit ** (2 * len(self.data.shape) - 2)

    def reducer(self, method: Method, lost: float = 0.0) -> ModeReduction:
        return ModeReduction(method, self.rank, self.rng, self.monitor, lost)

    def tidied(self, factors: Factors) -> Factors:
        """Strongest component first; if nothing forbids it, even scales and positive signs."""
        if not any(self.constraints):
            factors = with_positive_lean(balanced(factors))
        return strongest_first(factors)
