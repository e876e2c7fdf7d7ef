"""The stages of a fit, in order.

check input -> compress -> plan -> reduce -> solve -> project -> search -> refine
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tensorly.cp_tensor import CPTensor

from ._backend import Tensor, tracks_gradient, without_autograd
from ._compress import StandIn, compress
from ._constraints import NONNEGATIVE, made_feasible, projected, with_positive_lean
from ._impute import can_search_directly, imputing_model
from ._inputs import Source, as_source
from ._layout import choose_sides
from ._linalg import Factors, balanced
from ._mode_reduction import ModeReduction, Projected
from ._models import strongest_first, weighted_rows
from ._modes import Groups, group_sizes
from ._monitor import Monitor, Stage
from ._options import Options, checked_options
from ._output import Output
from ._plan import Plan, Planner
from ._refine import Refined, refine
from ._search import Search
from ._starts import POOR_PROJECTION_FIT, Starts
from ._streamed import Streamed
from ._updates import Rules
from ._warn import warn


@dataclass(frozen=True)
class Fit:
    """All that a fit found."""

    decomposition: CPTensor | tuple[CPTensor, Tensor]
    errors: list[Tensor]
    refined: Refined
    plan: Plan
    stages: tuple[Stage, ...]
    passes: int
    reduction: Projected | None
    bound_holds: bool


def fit(tensor: Any, arguments: dict[str, Any]) -> Fit:
    with pipeline_for(tensor, arguments) as pipeline:
        return pipeline.run(tensor if tracks_gradient(tensor) else None)


@contextlib.contextmanager
def pipeline_for(tensor: Any, arguments: dict[str, Any]) -> Iterator[Pipeline]:
    """Check a tensor and all the other arguments of `mrcpd`, which come by name."""
    source = as_source(tensor, arguments["mask"])
    with source.context.activated():
        options = checked_options(source, arguments)
        with Monitor(options.verbose, options.progress) as monitor:
            yield Pipeline(source, options, monitor)


class Pipeline:
    def __init__(self, source: Source, options: Options, monitor: Monitor) -> None:
        sides = choose_sides(source.shape, source.order, options.rank, options.groups)
        self.data = Streamed(source, sides, monitor.count_pass)
        self._given = options
        self.monitor = monitor
        self._planner = Planner.of_shape(source.shape, options.rank, sides, source.mode_names)
        self._reduction: Projected | None = None

    def run(self, with_gradient: Tensor | None = None) -> Fit:
        """Fit the tensor. ``with_gradient`` is the same tensor, still in its autograd graph."""
        is_ours = with_gradient is None and not self._given.runs_user_code
        with without_autograd() if is_ours else contextlib.nullcontext():
            refined = self._fitted()
        factors = refined.factors
        if with_gradient is not None:
            factors = self.output.with_gradient(factors, with_gradient, self.rules(with_fixed=True))
        return Fit(
            decomposition=self.output.decomposition(factors),
            errors=self.output.errors(refined.errors),
            refined=refined,
            plan=self._plan(),
            stages=tuple(self.monitor.stages),
            passes=self.monitor.passes,
            reduction=self._reduction,
            bound_holds=not self._given.refine or self._only_descends(),
        )

    def _fitted(self) -> Refined:
        if self._given.warm_start is not None:
            return self._refined([self._warm_start(*self._given.warm_start)])
        if self._given.refine:
            return self._refined(self._search(*self.imputed()))
        return self._published()

    @functools.cached_property
    def options(self) -> Options:
        """The options in the units of the scaled tensor, which the first pass settles."""
        given, unit = self._given, self.data.unit
        constraints = tuple(one and one.in_units(unit) for one in given.constraints)
        ridge = given.l2_reg and given.l2_reg * unit ** (2 - 2 * len(self.data.shape))
        return dataclasses.replace(given, constraints=constraints, l2_reg=ridge)

    @functools.cached_property
    def output(self) -> Output:
        return Output(self.data, self._given)

    def rules(self, with_fixed: bool = False) -> Rules:
        options = self.options
        return Rules(
            options.constraints, options.fixed if with_fixed else frozenset(), options.l2_reg
        )

    def compressed(self, data: Streamed) -> tuple[StandIn, list[Groups]]:
        """The stand-in, and the groupings to try on it."""
        with self.monitor.stage("compress") as stage:
            stand_in = compress(data, self._given.rank, self._given.rng)
            stage.error = math.sqrt(stand_in.lost)
        with self.monitor.stage("plan"):
            self._planner = Planner.of_data(stand_in, self._given.rank, data.source.mode_names)
            return stand_in, self._planner.groupings(self._given.groups)

    def imputed(self) -> tuple[Streamed, list[Factors]]:
        """The tensor with any gaps filled, and the model that fills them if there is one."""
        data = self.data.completed()
        if not self.data.masked or not self._given.svd_mask_repeats:
            return data, []
        finalists = self._search(data)
        with self.monitor.stage("impute") as stage:
            options = self.options
            model, stage.error = imputing_model(
                self.data, finalists, self.rules(), options.svd_mask_repeats, options.rng
            )
        return self.data.filled(model), [model]

    def _search(self, data: Streamed, known: Sequence[Factors] = ()) -> list[Factors]:
        stand_in, groupings = self.compressed(data)
        options = self.options
        # A stand-in would hold on to its filling, so a small masked tensor is searched itself.
        arena = self.data if known and can_search_directly(self.data, options.rank) else None
        is_plain = not (arena or options.random_init or options.l2_reg or any(options.constraints))
        if not data.energy or (len(data.shape) == 2 and is_plain):
            return [self.without_reduction(stand_in)]
        starts = Starts(data, stand_in, groupings, options, self.monitor, arena)
        finalists = Search(starts, self.rules(), options, self.monitor).finalists(known)
        self._reduction = min(starts.reductions, key=lambda r: r.error_bound, default=None)
        # With a long mode, the stand-in and the copies made in tidying would be the peak of memory.
        del starts, stand_in
        return [self.tidied(factors) for factors in finalists]

    def _published(self) -> Refined:
        """The paper's algorithm. With a mask, each run fills the gaps for the next."""
        data = self.data.completed()
        stand_in, groupings = self.compressed(data)
        options = self.options
        if len(data.shape) == 2 or not data.energy:
            factors = self.without_reduction(stand_in)
        else:
            reduce = ModeReduction(options, self.monitor)
            shrinking = options.shrinking(data.shape, groupings[0])
            for _ in range(1 + options.svd_mask_repeats * self.data.masked):
                self._reduction = reduce(data, groupings[0], shrinking, options.constraints)
                factors = self.tidied(self._reduction.factors)
                data = self.data.filled(factors)
            _warn_of_poor_projection(self._reduction)
        error = self.output.observe(factors, self.data.error_of(factors))[0]
        return Refined(
            factors, [error], error, self._reduction is None or self._reduction.converged
        )

    def _warm_start(self, weights: Tensor | None, given: list[Tensor]) -> Factors:
        options = self.options
        free = [mode for mode in range(len(given)) if mode not in options.fixed]
        factors = weighted_rows(weights, given, max(free, default=0), self.data.context)
        factors = [factor / self.data.unit for factor in factors]
        if not self.data.energy and options.n_iter_max:
            factors = [f * 0 if mode in free else f for mode, f in enumerate(factors)]
        constraints = tuple(one if m in free else None for m, one in enumerate(options.constraints))
        return (projected if options.fixed else made_feasible)(factors, constraints)

    def _refined(self, starts: list[Factors]) -> Refined:
        # Fixed factors must not change hands between rivals.
        starts = starts[:1] if self._given.fixed else starts
        rules = self.rules(with_fixed=True)
        with self.monitor.stage("refine") as stage:
            refined = refine(
                self.data, starts, rules, self.options, self.monitor, self.output.observe
            )
            stage.error = refined.error
        return refined

    def tidied(self, factors: Factors) -> Factors:
        """Strongest component first; if nothing forbids it, even scales and positive signs."""
        if not any(self._given.constraints):
            factors = with_positive_lean(balanced(factors))
        return strongest_first(factors)

    def without_reduction(self, stand_in: StandIn) -> Factors:
        """The model of a zero tensor or of a matrix, where there is nothing to reduce."""
        rank, constraints = self._given.rank, self.options.constraints
        if not stand_in.energy:
            return [self.data.context.zeros((rank, size)) for size in self.data.shape]
        return made_feasible(self.tidied(stand_in.truncated(rank)), constraints)

    def _plan(self) -> Plan:
        options, shape = self._given, self.data.shape
        if self._reduction is None:
            return self._planner.plan(self._planner.groupings(options.groups)[0])
        groups = self._reduction.groups
        if options.reduces_stand_in:
            return self._planner.plan(groups)
        core_shape = options.shrinking(shape, groups).sizes(
            group_sizes(shape, groups), options.rank
        )
        return self._planner.plan(groups, core_shape)

    def _only_descends(self) -> bool:
        """Whether no sweep can raise the error, so that a bound on the start bounds the end."""
        options = self._given
        monotone = all(one in (None, NONNEGATIVE) for one in options.constraints)
        return monotone and not options.l2_reg and not options.n_orthogonalised


def _warn_of_poor_projection(reduction: Projected | None) -> None:
    if reduction is not None and reduction.projection_fit < POOR_PROJECTION_FIT:
        warn(
            f"The Khatri-Rao projection fits only {reduction.projection_fit:.2f} with groups "
            f"{reduction.groups}, so the model may be far from the best; use refine=True, "
            "or try other groups."
        )
