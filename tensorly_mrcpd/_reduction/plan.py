"""The plan of a reduction: which modes to merge, and how far they shrink.

Merging modes multiplies the cosines between components, and gives a Kruskal rank of at least
min(R, 1 + Σ (kₙ - 1)). So a good grouping pairs collinear or deficient modes with sound ones.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base import Groups, Modes, Sides, group_sizes, shape_text
from .._base.display import Displayed, Page, Table
from .._data import Compressed, Streamed
from .._data.inputs.containers import names_of_modes
from .._data.operators.layout import can_regroup, compressed_shape
from .method import Method

# Past this order the groupings are too many to score them all.
_MAX_EXHAUSTIVE_ORDER = 8
_N_SAMPLED = 2000


class ModeTraits(NamedTuple):
    """For each mode: its rank, at most the CP rank, and the typical cosine of its columns."""

    ranks: tuple[int, ...]
    collinearity: tuple[float, ...]


def _estimated_traits(compressed: Compressed, rank: int) -> ModeTraits:
    """Count each mode's singular values above the noise, and see how the first dominates."""
    sketch = compressed.sketch
    n_rows, n_columns, width = sketch.size(0), sketch.size(1), len(compressed.spectrum)
    unexplained = max(compressed.energy - compressed.spectrum[:rank].sum(), 0.0)
    noise = unexplained * min(1.0, width * (1 / n_rows + 1 / n_columns))
    ranks, cosines = [], []
    for size, spectrum in zip(sketch.shape, compressed.mode_spectra, strict=True):
        # Noise spreads over all of a mode's directions; three times its mean covers the top.
        floor = max(3 * noise / size, 1e3 * compressed.eps**2, 1e-14)
        signal = spectrum[:rank]
        ranks.append(max(1, int(np.sum(signal > floor))))
        cosines.append(_cosine(signal[0] / signal.sum(), rank) if signal.any() else 0.0)
    return ModeTraits(tuple(ranks), tuple(cosines))


def _cosine(share: float, rank: int) -> float:
    """The cosine between all of ``rank`` unit columns whose first direction has this share."""
    return round(max(0.0, float(share * rank - 1) / max(rank - 1, 1)), 2)


def _best_grouping(shape: Modes, rank: int, traits: ModeTraits, sides: Sides | None) -> Groups:
    """With ``sides``, one group must be one of them.

    In order of weight: the Kruskal ranks' bounds keep the reduced model unique, two
    groups reach the rank as the GEVD start needs, no group is left collinear, and the
    sizes are even.
    """
    if len(shape) <= 3:
        return tuple((mode,) for mode in range(len(shape)))
    member = _memberships(len(shape), sides)
    ranks = np.array(traits.ranks)
    bounds = np.minimum(member @ (ranks - 1) + 1, rank)
    reach = np.sort(np.minimum(member @ np.log(ranks), math.log(rank)), axis=1).round(9)
    cosines = np.exp(member @ np.log(np.maximum(traits.collinearity, 0.1)))
    criteria = (
        -np.minimum(bounds.sum(axis=1), 2 * rank + 2),
        -reach[:, 1],
        -reach[:, 0],
        (cosines**2).sum(axis=1).round(1),
        np.exp(member @ np.log(shape)).sum(axis=1).round(),
    )
    best = member[np.lexsort(criteria[::-1])[0]]
    return tuple(sorted(tuple(np.flatnonzero(group).tolist()) for group in best))


@functools.lru_cache(maxsize=64)
def _memberships(n_modes: int, sides: Sides | None) -> np.ndarray:
    """Candidate groupings, as ones and zeros of shape (candidates, 3, modes)."""
    if sides is None:
        labels = _labellings(n_modes, 3)
    else:
        labels = np.concatenate([_halvings(n_modes, side) for side in sides])
    member = labels[:, None, :] == np.arange(3)[:, None]
    member = member[member.any(axis=2).all(axis=1)]
    # Groups have no order, so sort their codes before dropping repeats.
    codes = np.sort(member @ 2 ** np.arange(n_modes, dtype=np.int64), axis=1)
    return np.asarray(member[np.sort(np.unique(codes, axis=0, return_index=True)[1])], dtype=float)


def _labellings(n_modes: int, n_labels: int) -> np.ndarray:
    if n_modes <= _MAX_EXHAUSTIVE_ORDER:
        return np.indices((1,) + (n_labels,) * (n_modes - 1)).reshape(n_modes, -1).T
    return np.random.default_rng(0).integers(n_labels, size=(_N_SAMPLED, n_modes))


def _halvings(n_modes: int, side: Sequence[int]) -> np.ndarray:
    """Labellings that part one side in two and leave the other whole."""
    halves = _labellings(len(side), 2)
    labels = np.full((len(halves), n_modes), 2)
    labels[:, list(side)] = halves
    return labels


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
        groups = map(group_of.get, range(len(names)))
        rows = list(zip(names, *columns, groups, strict=True))
        header = ("mode", "size", "compressed", "rank", "collinearity", "group")
        merged = shape_text(group_sizes(self.shape, self.groups))
        core = shape_text(self.core_shape)
        return Page(
            f"Plan for a {shape_text(self.shape)} tensor at rank {self.rank}",
            [Table(header, rows), f"Groups {self.groups} merge it to {merged}, solved as {core}."],
        )


def plan_of_shape(
    shape: Modes, rank: int, sides: Sides, groups: Groups | None, traits: ModeTraits | None = None
) -> Plan:
    """Without ``traits``, it assumes random factors."""
    ranks, compressed = tuple(min(size, rank) for size in shape), compressed_shape(shape, rank)
    traits = traits or ModeTraits(ranks, tuple(_cosine(1 / one, rank) for one in ranks))
    if groups is None:
        kept = None if can_regroup(shape, rank) else sides
        groups = _best_grouping(compressed, rank, traits, kept)
    reduced = tuple(min(size, rank) for size in group_sizes(compressed, groups))
    return Plan(shape, rank, groups, compressed, reduced, *traits)


def plan_for(
    data: Streamed, rank: int, groups: Groups | None, compressed: Compressed | None = None
) -> Plan:
    """By what the compression shows of the modes, if there is one."""
    traits = _estimated_traits(compressed, rank) if compressed else None
    plan = plan_of_shape(data.shape, rank, data.sides, groups, traits)
    return replace(plan, mode_names=data.source.mode_names)


def as_run(plan: Plan, method: Method) -> Plan:
    """With the sizes that a reduction by this method has had."""
    if method.starts_from_core:
        return plan
    shrinking = method.shrinking(plan.shape, plan.groups, plan.rank)
    full = group_sizes(plan.shape, plan.groups)
    return replace(plan, core_shape=shrinking.sizes(full, plan.rank))
