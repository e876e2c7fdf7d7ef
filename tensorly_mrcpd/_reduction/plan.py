"""The plan of a reduction: what will be merged and shrunk, apart from doing it."""

from __future__ import annotations

from dataclasses import dataclass

from .._base.display import Displayed, Page, Table, shape_text
from .._base.modes import Groups, Modes, Sides, group_sizes
from .._data.inputs.labels import names_of_modes
from .._data.operators.compression import Compressed
from .._data.operators.layout import can_regroup, compressed_shape
from .grouping import ModeTraits, best_grouping, estimated_traits, generic_traits
from .method import Method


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

    Examples
    --------
    >>> from tensorly_mrcpd import plan_reduction
    >>> plan_reduction((30, 30, 4, 5), rank=3).compressed_shape
    (10, 10, 4, 5)
    """

    shape: Modes
    rank: int
    groups: Groups
    compressed_shape: Modes
    core_shape: Modes
    mode_ranks: Modes
    collinearity: tuple[float, ...]
    mode_names: tuple[str, ...] | None = None

    @property
    def _names(self) -> list[str]:
        return names_of_modes(self.mode_names, len(self.shape))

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
            [Table(header, rows), f"Groups {self.groups} merge it to {merged}, solved as {core}."],
        )


@dataclass(frozen=True)
class Planner:
    """The grouping for one problem, and what it was chosen by."""

    shape: Modes
    rank: int
    traits: ModeTraits
    groups: Groups
    mode_names: tuple[str, ...] | None

    @classmethod
    def of_shape(
        cls,
        shape: Modes,
        rank: int,
        sides: Sides,
        groups: Groups | None = None,
        names: tuple[str, ...] | None = None,
        traits: ModeTraits | None = None,
    ) -> Planner:
        """Without ``traits``, it assumes random factors."""
        traits = traits or generic_traits(shape, rank)
        if groups is None:
            kept = None if can_regroup(shape, rank) else sides
            groups = best_grouping(compressed_shape(shape, rank), rank, traits, kept)
        return cls(shape, rank, traits, groups, names)

    @classmethod
    def of_data(
        cls, compressed: Compressed, rank: int, groups: Groups | None, names: tuple[str, ...] | None
    ) -> Planner:
        sketch, traits = compressed.sketch, estimated_traits(compressed, rank)
        return cls.of_shape(sketch.shape, rank, sketch.sides, groups, names, traits)

    def plan(self, method: Method | None = None) -> Plan:
        """With the ``method`` of a reduction that has run, it has that one's sizes."""
        groups, compressed = self.groups, compressed_shape(self.shape, self.rank)
        reduced = tuple(min(size, self.rank) for size in group_sizes(compressed, groups))
        if method and not method.starts_from_core:
            shrinking = method.shrinking(self.shape, groups, self.rank)
            reduced = shrinking.sizes(group_sizes(self.shape, groups), self.rank)
        return Plan(
            self.shape, self.rank, groups, compressed, reduced, *self.traits, self.mode_names
        )
