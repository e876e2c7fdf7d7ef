"""The plan of a reduction: what will be merged and shrunk, apart from doing it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from . import _checks
from ._backend import Tensor
from ._compress import StandIn, compress
from ._display import Displayed, Page, Table, shape_text
from ._grouping import ModeTraits, estimated_traits, generic_traits, ranked_groupings
from ._inputs import as_source, check_shape
from ._layout import can_regroup, choose_sides, compressed_shape
from ._modes import Groups, group_sizes
from ._streamed import Streamed
from ._unfolding import Modes, Sides

_N_GROUPINGS = 3


@dataclass(frozen=True, repr=False)
class Plan(Displayed):
    """How a tensor is compressed and merged.

    Attributes
    ----------
    shape, rank
        The problem.
    groups : tuple of tuples of int
        The modes that are merged into each of the three reduced modes.
    compressed_shape : tuple of int
        The size to which each mode is compressed.
    core_shape : tuple of int
        The shape of the three-way tensor that the solver sees.
    mode_ranks, collinearity : tuple
        For each mode, estimates of its factor's rank and of the cosine between its columns.
    mode_names : tuple of str or None
        The dimensions of an xarray input.
    """

    shape: Modes
    rank: int
    groups: Groups
    compressed_shape: Modes
    core_shape: Modes
    mode_ranks: Modes
    collinearity: tuple[float, ...]
    mode_names: tuple[str, ...] | None = None

    def _page(self) -> Page:
        names = self.mode_names or tuple(map(str, range(len(self.shape))))
        group_of = {mode: index for index, group in enumerate(self.groups) for mode in group}
        columns = (self.shape, self.compressed_shape, self.mode_ranks, self.collinearity)
        rows = [
            (names[mode], *(column[mode] for column in columns), group_of[mode])
            for mode in range(len(self.shape))
        ]
        header = ("mode", "size", "compressed", "rank", "collinearity", "group")
        merged = shape_text(group_sizes(self.shape, self.groups))
        core = shape_text(self.core_shape)
        return Page(
            f"Plan for a {shape_text(self.shape)} tensor at rank {self.rank}",
            [Table(header, rows)],
            [f"Groups {self.groups} merge it to {merged}, solved as {core}."],
        )


@dataclass(frozen=True)
class Planner:
    """Ranks the groupings for one problem, and writes out the plan of any."""

    shape: Modes
    rank: int
    sides: Sides
    traits: ModeTraits
    mode_names: tuple[str, ...] | None = None

    @classmethod
    def of_shape(
        cls, shape: Modes, rank: int, sides: Sides, names: tuple[str, ...] | None = None
    ) -> Planner:
        return cls(shape, rank, sides, generic_traits(shape, rank), names)

    @classmethod
    def of_data(cls, stand_in: StandIn, rank: int, names: tuple[str, ...] | None) -> Planner:
        sketch = stand_in.sketch
        return cls(sketch.shape, rank, sketch.sides, estimated_traits(stand_in, rank), names)

    def groupings(self, given: Groups | None = None) -> list[Groups]:
        if given is not None:
            return [given]
        sides = None if can_regroup(self.shape, self.rank) else self.sides
        compressed = compressed_shape(self.shape, self.rank)
        return ranked_groupings(compressed, self.rank, self.traits, sides, _N_GROUPINGS)

    def plan(self, groups: Groups, core_shape: Modes | None = None) -> Plan:
        compressed = compressed_shape(self.shape, self.rank)
        core = core_shape or tuple(min(size, self.rank) for size in group_sizes(compressed, groups))
        return Plan(self.shape, self.rank, groups, compressed, core, *self.traits, self.mode_names)


def plan_reduction(
    tensor_or_shape: Tensor | Sequence[int],
    rank: int | float | str,
    *,
    mask: Tensor | None = None,
    random_state: Any = None,
) -> Plan:
    """Work out how `mrcpd` would compress and merge a tensor, without fitting it.

    Parameters
    ----------
    tensor_or_shape : tensor or sequence of int
        Given a tensor, the grouping rests on each mode's estimated rank and
        collinearity, which takes three passes. Given a shape, it assumes random factors.
    rank : int, float or "same"
    mask, random_state
        As for `mrcpd`.

    Returns
    -------
    Plan
        Printable, with ``groups``, ``compressed_shape``, ``core_shape``, ``mode_ranks``
        and ``collinearity``.

    Examples
    --------
    >>> from tensorly_mrcpd import plan_reduction
    >>> plan = plan_reduction((10, 9, 8, 7, 6), rank=18)
    >>> plan.groups
    ((0,), (1, 4), (2, 3))
    >>> plan.core_shape
    (10, 18, 18)
    """
    if isinstance(tensor_or_shape, tuple | list) and all(map(_checks.is_integer, tensor_or_shape)):
        shape = tuple(map(int, tensor_or_shape))
        check_shape(shape)
        count = _checks.cp_rank(rank, shape)
        planner = Planner.of_shape(
            shape, count, choose_sides(shape, tuple(range(len(shape))), count)
        )
    else:
        source = as_source(tensor_or_shape, mask)
        count = _checks.cp_rank(rank, source.shape)
        with source.context.activated():
            data = Streamed(source, choose_sides(source.shape, source.order, count))
            stand_in = compress(data.completed(), count, _checks.generator(random_state))
        planner = Planner.of_data(stand_in, count, source.mode_names)
    return planner.plan(planner.groupings()[0])
