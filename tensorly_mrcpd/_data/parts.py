"""Parts of a tensor on which to validate a model. None copies a tensor that is on disk."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.arrays import to_host
from .._base.modes import Modes
from .containers import comes_from, is_device_array, stored_chunk
from .masks import mask_index
from .source import Source

N_FOLDS = 10


def with_samples(source: Source, mode: int, indices: np.ndarray) -> Source:
    """Only the slices at these rising indices."""

    def part(array: Any) -> Any:
        if array is None or array.shape[mode] == 1:
            return array
        if is_device_array(array) or comes_from(array, "dask") or type(array) is np.ndarray:
            return array[(slice(None),) * mode + (indices,)]
        return _Slices(array, mode, indices)

    with source.context.activated():
        return replace(source, values=part(source.values), mask=part(source.mask))


def split_entries(source: Source, rng: np.random.Generator) -> tuple[Source, Source]:
    """The tensor with a tenth of its entries hidden, and with all but those hidden."""
    residues = [rng.permutation(max(size, N_FOLDS))[:size] % N_FOLDS for size in source.shape]
    training, held_out = (
        _masked(source, _Diagonals(residues, is_held)) for is_held in (False, True)
    )
    return training, held_out


def _masked(source: Source, diagonals: _Diagonals) -> Source:
    mask = source.mask
    if comes_from(mask, "dask"):
        # Dask is an extra.
        import dask.array

        chunks = source.values.chunks if source.is_dask else "auto"
        return replace(source, mask=mask * dask.array.from_array(diagonals, chunks, name=False))
    with source.context.activated():
        mask = to_host(mask) if is_device_array(mask) else mask
    return replace(source, mask=replace(diagonals, mask=mask))


@dataclass(frozen=True)
class _Diagonals:
    """A mask, made block by block, of the entries whose modes' residues sum to a multiple of ten.

    Unlike a random choice, that takes about the same share of every slice and fibre.
    """

    residues: list[np.ndarray]
    is_held: bool
    mask: Any = None
    dtype = np.dtype(bool)

    @property
    def shape(self) -> Modes:
        return tuple(map(len, self.residues))

    @property
    def ndim(self) -> int:
        return len(self.residues)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        parts = (one[cut].astype(np.int16) for one, cut in zip(self.residues, index, strict=True))
        chosen = (functools.reduce(np.add.outer, parts) % N_FOLDS == 0) == self.is_held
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
