"""What is to be fitted, and what every stage of the fit shares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.budget import Budget, Costs
from .._base.linalg import Factors
from .._base.models import strongest_first
from .._base.modes import Groups
from .._base.monitor import Monitor
from .._data.inputs.source import Source
from .._data.operators.streamed import Streamed, streamed_for
from .._data.operators.unfolding import Unfolding
from .._reduction.algorithm import ModeReduction
from .._reduction.method import Method
from .._solvers.als import balanced_within
from .._solvers.constraints import Constraints
from .._solvers.feasible import with_positive_lean
from .._solvers.local_models import Curvature
from .._solvers.newton_als import Hints
from .._solvers.updates import Rules
from .minimum import Minimum
from .policy import Policy
from .route import Mask, Route, Storage, choose_route, needs_evenness
from .schedule import DEFAULTS, Schedule


class Data(NamedTuple):
    """A tensor as `minimise` sees it: the user's, or a compression of that."""

    unfolding: Unfolding
    costs: Costs
    curvature: Curvature
    passes_are_expensive: bool
    noise_ridge: Callable[[float], float]
    monitor: Monitor
    lost: float = 0.0
    """The energy that it lacks of the user's tensor."""

    def overall(self, squared_error: float) -> float:
        """What a model's squared error would be on the user's tensor."""
        return max(self.lost + squared_error, 0.0)

    def spares_passes(self, policy: Policy, hints: Hints) -> bool:
        """Whether sweeps share products with each other, and with the Newton step between them."""
        is_worth_it = self.passes_are_expensive and not self.costs.is_compiled
        return policy.may_reorder_sweeps and (is_worth_it or hints.is_easy)


@dataclass(frozen=True)
class Problem:
    data: Streamed
    rank: int
    given_rules: Rules
    """In the units of the user's tensor."""
    rng: np.random.Generator
    monitor: Monitor
    schedule: Schedule = DEFAULTS
    stands_for: Problem | None = None
    """The problem whose noise this one has, if its tensor is only a stand-in."""
    share: float = 1.0
    """Of the route's budget, for a fit that is one of many."""

    @classmethod
    def of(
        cls,
        source: Source,
        rank: int,
        rules: Rules,
        rng: np.random.Generator,
        monitor: Monitor,
        schedule: Schedule = DEFAULTS,
        groups: Groups | None = None,
    ) -> Problem:
        data = streamed_for(source, rank, groups, monitor.count_passes)
        return cls(data, rank, rules, rng, monitor, schedule)

    @functools.cached_property
    def route(self) -> Route:
        data, source = self.data, self.data.source
        mask = Mask(data.mean_weight, data.is_weighted, data.constant_modes if data.masked else ())
        if data.masked and needs_evenness(data.shape, self.rank):
            evenness = min(one[one > 0].min() / one.mean() for one in data.slice_weights)
            mask = mask._replace(evenness=float(evenness))
        storage = Storage(
            data.sides, source.in_memory, source.is_dask, data.is_resident, data.context.is_complex
        )
        return choose_route(data.shape, self.rank, mask, self.given_rules, storage, self.schedule)

    @property
    def to_minimise(self) -> Data:
        route = self.route
        expensive, noise = route.passes_are_expensive, self.noise_ridge
        return Data(self.data, route.costs, route.curvature, expensive, noise, self.monitor)

    def new_budget(self) -> Budget:
        """For one fit, whose stages all spend from it."""
        return Budget(self.share * self.route.budget)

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
            imputes=self.route.work.imputes,
        )

    @functools.cached_property
    def start_rules(self) -> Rules:
        return self.rules.for_search()

    @property
    def striding_rules(self) -> Rules:
        """For the sweeps between the search and the user's own."""
        return replace(self.start_rules, stride=self.route.stride)

    @property
    def constraints(self) -> Constraints:
        return self.rules.constraints

    def on(self, source: Source, **schedule: Any) -> Problem:
        """The same problem for another tensor, with any changes to the schedule."""
        data = streamed_for(source, self.rank, on_passes=self.monitor.count_passes)
        return replace(self, data=data, schedule=replace(self.schedule, **schedule))

    def noise_ridge(self, squared_error: float) -> float:
        """σ²/τ², for a model with this error; see `ridge`."""
        data = self.data
        if self.stands_for:
            scale = data.unit**2
            return self.stands_for.noise_ridge(squared_error) * scale ** (1 - len(data.shape))
        variance = min(squared_error, 1.0) / (data.observed_share * math.prod(data.shape))
        mean_square = 1 / (data.mean_weight * math.prod(data.shape))
        return float(variance / (mean_square / self.rank) ** (1 / len(data.shape)))

    def freedom(self, n_components: int) -> float:
        """The residual's degrees of freedom, if so many components were fitted."""
        data, fixed = self.data, self.given_rules.fixed
        each = 1 + sum(size - 1 for mode, size in enumerate(data.shape) if mode not in fixed)
        return data.observed_share * math.prod(data.shape) - n_components * each

    def in_users_units(self, ridge: float) -> float:
        return ridge * self.data.unit ** (2 * len(self.data.shape) - 2)

    def is_held(self, end: Minimum) -> bool:
        """Whether it lies under a ridge of ours, and not under the user's or none."""
        return end.ridge.weight > self.rules.ridge

    def penalty_of(self, end: Minimum) -> float:
        """As an ``l2_reg``."""
        is_ours = self.is_held(end)
        return self.in_users_units(end.ridge.weight) if is_ours else self.given_rules.ridge

    def reducer(self, method: Method, lost: float = 0.0) -> ModeReduction:
        return ModeReduction(method, self.rank, self.rng, self.monitor, lost)

    def tidied(self, factors: Factors) -> Factors:
        """The one form of a model that the rules allow: in order, scale and sign."""
        rules = replace(self.rules, fixed=frozenset())
        factors = balanced_within(factors, rules)
        return strongest_first(with_positive_lean(factors, rules.constraints))
