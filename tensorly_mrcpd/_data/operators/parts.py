"""Parts of a tensor on which to validate a model: some samples, or entries shaped like its gaps.

None copies a tensor that is on disk.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base import Modes, Rng, against_rest, to_host
from ..inputs.containers import is_device_array, kind_of, off_device, stored_chunk
from ..inputs.masks import mask_index
from ..inputs.source import Source
from .streamed import Streamed

# The fibres along a mode are not counted if there are more than this.
_MAX_FIBRES = 2**24
# A tenth of fewer blocks is too few to judge a model by.
_MIN_BLOCKS = 50
N_FOLDS = 10


Slices: TypeAlias = Sequence[np.ndarray]
"""For each mode, a flag for each slice. If empty, none is flagged."""


class GapShape(NamedTuple):
    """Whether gaps come as scattered entries, or as whole fibres and slabs."""

    modes: Modes = ()
    """Those along which a *block* is whole: one for a fibre, more for a slab."""
    share: float = 0.0
    """Of the hidden entries, those in blocks of which nothing is observed."""
    n_seen: float = math.inf
    """The blocks of which something is."""
    thin: Slices = ()
    """Those with so few blocks that they might need any one of them for their own loadings."""


def gap_shape(data: Streamed) -> GapShape:
    """The blocks that account for most gaps. Empty slices do not count: no model predicts them."""
    if (order := len(data.shape)) < 3 or data.observed_share == 1:
        return GapShape()
    kept = [np.flatnonzero(weights) for weights in data.slice_weights]
    sizes = list(map(len, kept))
    n_hidden = math.prod(sizes) - data.n_observed

    def shape_of(seen: np.ndarray) -> GapShape:
        modes = tuple(mode for mode in range(order) if seen.shape[mode] < sizes[mode])
        # A slice of a few blocks, as is a sample of a few visits, has no tenth of them to spare.
        is_usable = seen.size >= N_FOLDS * max(seen.shape) and seen.sum() >= _MIN_BLOCKS
        share = (1 - seen.mean()) * math.prod(sizes) / n_hidden if n_hidden and is_usable else 0.0
        return GapShape(modes, min(float(share), 1.0), int(seen.sum()))

    def most_telling(blocks: list[np.ndarray]) -> np.ndarray:
        return max(blocks, key=lambda seen: shape_of(seen).share)

    countable = [m for m, n in enumerate(sizes) if n > 1 and data.n_entries <= _MAX_FIBRES * n]
    if not countable:
        return GapShape()
    seen = most_telling([_seen_fibres(data, mode, kept) for mode in countable])
    while wider := [seen.max(m, keepdims=True) for m in range(order) if seen.shape[m] > 1]:
        if shape_of(most_telling(wider)).share <= shape_of(seen).share / 2:
            break
        seen = most_telling(wider)
    return shape_of(seen)._replace(thin=list(_thin_slices(seen, kept, data.shape)))


def _thin_slices(seen: np.ndarray, kept: list[np.ndarray], shape: Modes) -> Iterator[np.ndarray]:
    for mode, size in enumerate(shape):
        flags = np.zeros(size, bool)
        counts = np.moveaxis(seen, mode, 0).reshape((seen.shape[mode], -1)).sum(axis=1)
        flags[kept[mode]] = 2 * counts < N_FOLDS
        yield flags


def nearly_empty_slices(data: Streamed) -> Slices:
    """Those with far fewer entries than is usual, and too few for a tenth to be one."""
    weights = data.slice_weights if data.observed_share < 1 else ()
    enough = N_FOLDS * data.mean_weight / data.observed_share
    return [one < min(enough, one.mean() / 2) for one in weights]


def _seen_fibres(data: Streamed, mode: int, kept: list[np.ndarray]) -> np.ndarray:
    """Whether anything is observed of each fibre along a mode, which keeps a size of one."""
    ones = data.context.cast(np.ones((1, data.shape[mode])))
    weights = data.refolded(against_rest((mode,), len(kept))).contract_mask(0, ones)
    seen = to_host(weights).real.reshape([1 if m == mode else n for m, n in enumerate(data.shape)])
    return np.asarray(seen[np.ix_(*([0] if m == mode else at for m, at in enumerate(kept)))] > 0)


class Samples(NamedTuple):
    mode: int
    groups: np.ndarray
    """For each sample, the number of its group. Replicates share one."""

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1


def with_samples(source: Source, mode: int, indices: np.ndarray) -> Source:
    """Only the slices at these indices, which rise or repeat."""

    def part(array: Any) -> Any:
        if array is None or array.shape[mode] == 1:
            return array
        if is_device_array(array) or kind_of(array) == "dask" or type(array) is np.ndarray:
            return array[(slice(None),) * mode + (indices,)]
        return _Slices(array, mode, indices)

    with source.context.activated():
        return replace(source, values=part(source.values), mask=part(source.mask))


def folds(
    source: Source, gaps: GapShape, rng: Rng, samples: Samples | None = None, spared: Slices = ()
) -> Iterator[tuple[Source, Source]]:
    """The tensor with a tenth of its entries hidden, and with all but those hidden; in ten ways.

    That tenth is made of blocks and of single entries, in the same proportion as the gaps. A
    group's samples lose the same entries, or each would give the others' away. Every slice
    keeps the data for its own loadings: a thin one loses single entries, and a ``spared`` one none.
    """
    shares = ((gaps.modes, gaps.share), ((), 1 - gaps.share))
    patterns = [
        _Pattern.drawn(source.shape, modes, round(N_FOLDS / share), rng)._replace(outside=gaps.thin)
        for modes, share in shares
        if share * N_FOLDS > 1 / 2
    ]
    if any(map(np.any, gaps.thin)):
        patterns.append(_Pattern.drawn(source.shape, (), N_FOLDS, rng)._replace(within=gaps.thin))
    patterns = [one.by_groups(samples) for one in patterns] if samples else patterns
    for fold in range(N_FOLDS):
        training, held_out = (_Diagonals(patterns, spared, fold, held) for held in (False, True))
        yield _masked(source, training), _masked(source, held_out)


def _masked(source: Source, diagonals: _Diagonals) -> Source:
    mask = source.mask
    if kind_of(mask) == "dask":
        # Dask is an extra.
        import dask.array

        chunks = source.values.chunks if source.is_dask else "auto"
        return replace(source, mask=mask * dask.array.from_array(diagonals, chunks, name=False))
    with source.context.activated():
        mask = off_device(mask)
    return replace(source, mask=replace(diagonals, mask=mask))


class _Pattern(NamedTuple):
    """Deals the entries into classes, by the sum of a residue for each of their indices.

    Unlike a random choice, a class has about the same share of every slice.
    """

    residues: list[np.ndarray]
    period: int
    within: Slices = ()
    """If given, no entry has a class but those of these slices."""
    outside: Slices = ()

    @classmethod
    def drawn(cls, shape: Modes, whole: Modes, period: int, rng: Rng) -> _Pattern:
        """Along the ``whole`` modes, all entries share a class."""
        residues = [rng.permutation(max(size, period))[:size] % period for size in shape]
        return cls([one * (mode not in whole) for mode, one in enumerate(residues)], period)

    def by_groups(self, samples: Samples) -> _Pattern:
        residues = list(self.residues)
        residues[samples.mode] = residues[samples.mode][samples.groups]
        return self._replace(residues=residues)

    def classes(self, index: tuple[slice, ...]) -> np.ndarray:
        parts = (one[cut].astype(np.int16) for one, cut in zip(self.residues, index, strict=True))
        is_within = _lies_in(self.within, index) if self.within else np.True_
        has_none = _lies_in(self.outside, index) | ~is_within
        return np.where(has_none, np.int16(-1), functools.reduce(np.add.outer, parts) % self.period)


def _lies_in(slices: Slices, index: tuple[slice, ...]) -> Any:
    """For each entry of a block. Only a mode with a flag adds to the size of the result."""
    flags = np.ix_(*(1 * one[cut] for one, cut in zip(slices, index, strict=False)))
    return np.greater(sum(one for one in flags if one.any()), 0)


@dataclass(frozen=True)
class _Diagonals:
    """A mask, made block by block, of one class of each pattern, or of all else."""

    patterns: list[_Pattern]
    spared: Slices
    fold: int
    is_held: bool
    mask: Any = None
    dtype = np.dtype(bool)

    @property
    def shape(self) -> Modes:
        return tuple(map(len, self.patterns[0].residues))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        in_fold = (pattern.classes(index) == self.fold for pattern in self.patterns)
        is_free = ~_lies_in(self.spared, index)
        chosen = (functools.reduce(np.logical_or, in_fold) & is_free) == self.is_held
        if self.mask is None:
            return np.asarray(chosen)
        return np.asarray(chosen * np.ma.filled(self.mask[mask_index(self.mask, index)], 0))


class _Slices:
    def __init__(self, array: Any, mode: int, indices: np.ndarray) -> None:
        self._array, self._mode, self._indices = array, mode, indices
        self.shape = (*array.shape[:mode], len(indices), *array.shape[mode + 1 :])
        self.dtype, self.chunks = array.dtype, tuple(map(min, stored_chunk(array), self.shape))

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        mode, wanted = self._mode, self._indices[index[self._mode]]
        span = slice(wanted[0], wanted[-1] + 1)
        return self._array[(*index[:mode], span, *index[mode + 1 :])].take(wanted - wanted[0], mode)
