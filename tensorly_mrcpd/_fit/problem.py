"""What is to be fitted, and what every stage of the fit shares."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._base import Factors, Groups, Monitor, Rng, group_sizes, is_matrix
from .._base.linalg import as_singular_pairs
from .._base.models import strongest_first
from .._data import Source, Streamed, streamed_for
from .._reduction.algorithm import ModeReduction
from .._reduction.method import Method
from .._solvers import RELAXATION, Rules, balanced_within, suits_kernel
from .._solvers.constraints import Constraints, with_positive_lean
from .._solvers.hessian import affords_pairs
from .budget import Budget, iteration_cost, sweep_cost
from .estimate import Estimate

HIGH_RANK = 24
"""Above this, real data have countless minima of nearly one error, and rows are costly to solve."""
# From this `tol` on, `parafac` usually stops before its hundredth iteration.
_LOOSE = 1e-5
# The order of the largest matrix that a Newton step may factorise, with the default effort.
_MAX_FACTORISED = 1000
# The entries that the rows' Gram matrices may have, if that is more than an eighth of the tensor.
_ROW_WORKSPACE = 2**24


class Schedule(NamedTuple):
    """The options that steer a fit: the user's, or ours for work that the user does not see."""

    n_iter_max: int = 100
    tol: float | None = None
    """With a number, `parafac`'s rule ends the fit. None stands for "auto"."""
    signed_criterion: bool = False
    n_orthogonalised: int = 0
    linesearch: bool = False
    is_warm: bool = False
    """Whether the start is the user's. The first sweeps are then exactly `parafac`'s."""
    n_imputations: int = 5
    stabilize: bool = True
    settles: bool = True
    """False where only the error or the predictions matter, so that a flat error may end a fit."""
    distance: float = 1e-2
    """From the minimum, at which a model has settled. This keeps a congruence of 0.99995."""
    is_shown: bool = True
    """Whether the iterations are the user's to count and to watch."""

    @property
    def hidden(self) -> Schedule:
        """For work towards the same end, which only the budget limits."""
        settles = self.settles and not self.is_rough
        return Schedule(self.n_iter_max, settles=settles, distance=self.distance, is_shown=False)

    @property
    def is_rough(self) -> bool:
        return self.tol is not None and self.tol >= _LOOSE

    @property
    def effort(self) -> float:
        """How long to search, beside the default. An iteration k gains about 1/k²."""
        brevity = math.sqrt(_LOOSE / self.tol) if self.tol and self.is_rough else 1.0
        return brevity * max(self.n_iter_max / DEFAULTS.n_iter_max, 1.0)


DEFAULTS = Schedule()


@dataclass(frozen=True)
class Problem:
    data: Streamed
    rank: int
    given_rules: Rules
    """In the units of the user's tensor."""
    rng: Rng
    monitor: Monitor
    schedule: Schedule = DEFAULTS
    stands_for: Problem | None = None
    """The problem whose noise this one has, if its tensor is only a stand-in."""
    share: float = 1.0
    """Of the usual budget, for a fit that is one of many."""

    @classmethod
    def of(
        cls,
        source: Source,
        rank: int,
        rules: Rules,
        rng: Rng,
        monitor: Monitor,
        schedule: Schedule = DEFAULTS,
        groups: Groups | None = None,
    ) -> Problem:
        data = streamed_for(source, rank, groups, monitor.count_passes)
        return cls(data, rank, rules, rng, monitor, schedule)

    def new_budget(self) -> Budget:
        """For one fit, whose stages all spend from it."""
        # With no iterations, the user asks for the start that the default would have. And
        # `parafac`'s own start costs it some dozens.
        n_iterations = max(self.schedule.n_iter_max or DEFAULTS.n_iter_max, 30)
        iteration, sweep = self._costs
        # Unless it can settle, fewer sweeps than `parafac`'s end below its error, and far sooner.
        cost = iteration if self.can_settle else min(sweep * 3 / 4, iteration / 2)
        return Budget(self.share * n_iterations * cost)

    @functools.cached_property
    def _costs(self) -> tuple[float, float]:
        """Of an iteration of `parafac`, and of a sweep of ours."""
        data, rules = self.data, self.given_rules.for_search()
        return iteration_cost(data, self.rank, rules), sweep_cost(data, self.rank, rules)

    @functools.cached_property
    def can_settle(self) -> bool:
        """Real data need Newton steps with a factorisation, or some rank² compiled sweeps."""
        (iteration, sweep), rules = self._costs, self.given_rules.for_search()
        n_sweeps = max(self.schedule.n_iter_max, DEFAULTS.n_iter_max) * iteration / sweep
        affords_sweeps = self.rank**2 <= n_sweeps and suits_kernel(self.data, self.rank, rules)
        return self.can_factorise or affords_sweeps

    @property
    def can_factorise(self) -> bool:
        limit = _MAX_FACTORISED * max(self.schedule.effort, 1) ** (1 / 3)
        return bool(len(self.data.shape) * self.rank**2 <= limit)

    @functools.cached_property
    def weighs_gaps(self) -> bool:
        """Whether memory allows the Hessian under the mask's own weights."""
        data = self.data
        can_hold = affords_pairs(data.shape, self.rank**2, data.n_stored)
        return data.masked and can_hold and not self.rules.imputes

    @functools.cached_property
    def has_thin_slice(self) -> bool:
        """One with under half of the mean weight lags far behind if gaps count as evenly spread."""
        weights = self.data.slice_weights if self.data.masked else ()
        return any(2 * one[one > 0].min() < one.mean() for one in weights)

    def _imputes(self) -> bool:
        """Each row is solved from its observed entries, unless that takes too much."""
        data, rank = self.data, self.rank
        if not data.masked:
            return False
        shape = [1 if m in data.constant_modes else size for m, size in enumerate(data.shape)]
        if rank**2 * max(group_sizes(shape, data.sides)) > max(_ROW_WORKSPACE, data.n_stored // 8):
            return True
        if rank <= HIGH_RANK or data.constant_modes:
            return False
        return not (suits_kernel(data, rank, self.given_rules.for_search()) or self.has_thin_slice)

    @property
    def is_svd(self) -> bool:
        """Whether the best model is a matrix's truncated SVD."""
        data, rules = self.data, self.given_rules
        is_plain = rules.is_least_squares and not (rules.fixed or self.schedule.is_warm)
        return is_plain and is_matrix(data.shape) and not data.masked

    @functools.cached_property
    def can_cancel(self) -> bool:
        """The components of a matrix are arbitrary, and a lasso asks for its own objective."""
        rules, given = self.given_rules, list(filter(None, self.given_rules.constraints))
        is_nonnegative = sum(one.is_nonnegative for one in given) == len(self.data.shape)
        is_barred = is_nonnegative or any(one.couples_rows for one in given)
        return not (is_matrix(self.data.shape) or is_barred or any(rules.lassos))

    @functools.cached_property
    def rules(self) -> Rules:
        """In the units of the scaled tensor. Those wait for the first pass, so this is lazy."""
        given, unit, order = self.given_rules, self.data.unit, len(self.data.shape)
        constraints = tuple(one and one.in_units(unit, order) for one in given.constraints)
        ridge = given.ridge and given.ridge * unit ** (2 - 2 * order)
        return replace(given, constraints=constraints, ridge=ridge, imputes=self._imputes())

    @functools.cached_property
    def start_rules(self) -> Rules:
        return self.rules.for_search()

    @functools.cached_property
    def relaxed_rules(self) -> Rules:
        """For the sweeps before the user's own."""
        return replace(self.start_rules, relaxation=RELAXATION)

    @property
    def constraints(self) -> Constraints:
        return self.rules.constraints

    def on(self, source: Source, **schedule: Any) -> Problem:
        """The same problem for another tensor, with any changes to the schedule."""
        data = streamed_for(source, self.rank, on_passes=self.monitor.count_passes)
        return replace(self, data=data, schedule=self.schedule._replace(**schedule))

    def noise_ridge(self, squared_error: float) -> float:
        """σ²/τ², for a model with this error; see `ridge`."""
        data = self.data
        if self.stands_for:
            scale = data.unit**2
            return self.stands_for.noise_ridge(squared_error) * scale ** (1 - len(data.shape))
        variance = min(squared_error, 1.0) / data.n_observed
        return float(variance / (data.mean_square / self.rank) ** (1 / len(data.shape)))

    def freedom(self, n_components: int) -> float:
        """The residual's degrees of freedom, if so many components were fitted."""
        data, fixed = self.data, self.given_rules.fixed
        each = 1 + sum(size - 1 for mode, size in enumerate(data.shape) if mode not in fixed)
        return data.n_observed - n_components * each

    def in_users_units(self, ridge: float) -> float:
        return ridge * self.data.unit ** (2 * len(self.data.shape) - 2)

    def is_held(self, end: Estimate) -> bool:
        """Whether it lies under a ridge of ours, and not under the user's or none."""
        return end.ridge.weight > self.rules.ridge

    def penalty_of(self, end: Estimate) -> float:
        """As an ``l2_reg``."""
        is_ours = self.is_held(end)
        return self.in_users_units(end.ridge.weight) if is_ours else self.given_rules.ridge

    def reducer(self, method: Method, lost: float = 0.0) -> ModeReduction:
        return ModeReduction(method, self.rank, self.rng, self.monitor, lost)

    def tidied(self, factors: Factors) -> Factors:
        """The one form of a model that the rules allow: in order, scale and sign."""
        rules = replace(self.rules, fixed=frozenset())
        factors = balanced_within(as_singular_pairs(factors) if self.is_svd else factors, rules)
        return strongest_first(with_positive_lean(factors, rules.constraints))
