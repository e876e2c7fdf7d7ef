"""The user's tensor as an unfolding, scaled so that its observed entries have norm one."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorly as tl

from ..._base import Context, Factors, Groups, Modes, Sides, Tensor, group_sizes, nonzero, to_host
from ..._base.jobs import stop_if_cancelled
from ..._base.modes import flattened
from ..._base.placement import for_intermediates
from ..inputs.source import Source
from . import tasks
from .layout import choose_sides, sketch_width
from .pair_products import pairs_of
from .reduced_mask import reduced_mask
from .tasks import Census
from .tiles import KeptTile, Operand, Operands, Outcome, Reader, Slabs, Task, Tiles, local_tiles
from .unfolding import Dense, Resident, Stored, merged_sides

Scaled = tuple[np.ndarray, float]
"""A matrix, and what it is to be multiplied by."""
_OnPasses = Callable[[int], None] | None


class Streamed(Stored):
    """Reads the source once for each product, and calls ``on_passes`` each time.

    Products are made on the tensor's device, in its own precision. Their operands and
    results lie in ``context``.
    """

    def __init__(
        self, source: Source, sides: Sides, context: Context, on_passes: _OnPasses = None
    ) -> None:
        super().__init__(source.shape, sides, context)
        self.source, self._on_passes = source, on_passes or (lambda _: None)
        self._tiles = _tiles_of(source, Reader(sides, source.context, source.gaps))
        self._census: Census | None = None
        self._imputation: Factors | None = None
        self._boost = 1.0
        self._imputed_tile: Tiles | None = None
        """A tensor that is kept whole is imputed once, and not in each pass."""
        self._imputed_energy: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the tensor alone, and makes its own tiles of it."""
        assert self._imputation is None
        return _rebuilt, (self.source, self.sides, self.context)

    def __copy__(self) -> Streamed:
        other = object.__new__(Streamed)
        vars(other).update(vars(self))
        return other

    @property
    def eps(self) -> float:
        return self.source.context.eps

    @property
    def masked(self) -> bool:
        return self._imputation is None and self.mean_weight < 1

    @cached_property
    def mean_weight(self) -> float:
        return self._counted().total_weight / self.n_entries if self.source.has_mask else 1.0

    @property
    def is_weighted(self) -> bool:
        return self.mean_weight != self.observed_share

    @cached_property
    def observed_share(self) -> float:
        return self.n_observed / self.n_entries

    @property
    def n_observed(self) -> float:
        return self._counted().n_observed if self.source.has_mask else self.n_entries

    @cached_property
    def slice_weights(self) -> list[np.ndarray]:
        """For each mode, the sum of the mask over each slice. It takes a pass."""
        return self._by_slice(self._fold(tasks.weights_task, [], self.sides).products)

    @cached_property
    def mean_square(self) -> float:
        """Of the observed entries, whatever their weights."""
        plain = self._counted().unweighted_energy / self._norm**2 if self.is_weighted else 1.0
        return (plain or 1.0) / self.n_observed

    def without_slice_weights(self) -> tuple[np.ndarray, np.ndarray | None, Factors]:
        """The same problem for a tensor on the host, with as much of the weights as can be moved
        into its slices. That is its unfolding, the weights that remain, and the slices' scales."""
        tiles = self._tiles
        tile = (tiles if isinstance(tiles, KeptTile) else KeptTile(self.source, tiles.reader)).tile
        roots = [np.sqrt(nonzero(one / one.max()))[None] for one in self.slice_weights]
        left, right = merged_sides(roots, self.sides)
        values = left.T * right
        rest = tile.observed / values**2
        largest = float(rest.max())
        values = values * (math.sqrt(largest) / self._norm) * tile.entries
        roots = [one * largest ** (1 / 2 / len(roots)) for one in roots]
        is_even = rest.min() >= (1 - math.sqrt(self.eps)) * largest
        return values, None if is_even else rest / largest, roots

    @property
    def is_resident(self) -> bool:
        is_kept = isinstance(self._tiles, KeptTile) and self._imputation is None
        return is_kept and self.source.context.is_real_host and self.context.is_real_host

    def resident(self) -> Resident:
        assert isinstance(self._tiles, KeptTile)
        norm, tile, energy = self._norm, self._tiles.tile, self.energy
        values, mask = tile.values, None
        if self.masked:
            mask = self.reduced_mask or Dense(tile.observed, self.shape, self.sides)
        if values.dtype != np.float64:
            if tile.unweighted is not None:
                values = tile.unweighted.astype(np.float64) * tile.observed
            energy = float(np.einsum("ij,ij->", values, tile.entries, dtype=np.float64)) / norm**2
        return Resident(Dense(values, self.shape, self.sides), mask, 1 / norm, energy)

    def whole(self) -> Scaled:
        """If it is resident: the weighted entries."""
        assert isinstance(self._tiles, KeptTile)
        self._on_passes(1)
        return self._tiles.tile.values, 1 / self._norm

    def residual(self, model: Factors) -> Scaled:
        """Like ``whole``, for the entries less a model's."""
        assert isinstance(self._tiles, KeptTile)
        (values, scale), (left, right) = self.whole(), merged_sides(model, self.sides)
        excess = (left.T / scale) @ right
        excess *= self._tiles.tile.observed
        excess -= values
        return excess, -scale

    def count_passes(self, count: int) -> None:
        self._on_passes(count)

    @property
    def unit(self) -> float:
        """Multiplying every factor of a model by this restores the tensor's scale."""
        root = 1 / len(self.shape)
        return float(self._norm**root / self._tiles.reader.gain**root)

    @property
    def energy(self) -> float:
        if self._imputation is None:
            return 1.0 if self._counted().energy else 0.0
        if self._imputed_energy is None:
            self.contract(0, self.context.zeros((1, self.size(0))))
        assert self._imputed_energy is not None
        return self._imputed_energy

    def contract(self, side: int, rows: Tensor) -> Tensor:
        operands, kept = [self._operand(self.sides[side], rows)], [self.sides[1 - side]]
        task: Task = partial(tasks.product_task, side)
        if self._census is None:
            outcome = self._first_pass(side, operands, kept)
        elif self._imputation is not None and self._imputed_energy is None:
            outcome = self._fold(partial(tasks.with_energy, task), operands, kept)
            self._imputed_energy = float(outcome.sums[0]) / self._norm**2
        else:
            outcome = self._fold(task, operands, kept, self._tiles.for_products())
        return self._scaled(outcome.products[0])

    def contract_mask(self, side: int, rows: Tensor) -> Tensor:
        """Like ``contract``, for the mask."""
        task = partial(tasks.on_mask, partial(tasks.product_task, side))
        operands = [self._operand(self.sides[side], rows)]
        return self._fold(task, operands, [self.sides[1 - side]]).products[0]

    def contract_both(self, side: int, rows: Tensor, mask_rows: Tensor) -> tuple[Tensor, Tensor]:
        """In one pass."""
        if self.reduced_mask:
            return super().contract_both(side, rows, mask_rows)
        operands = [self._operand(self.sides[side], one) for one in (rows, mask_rows)]
        task = partial(tasks.both_task, side)
        product, of_mask = self._fold(task, operands, [self.sides[1 - side]] * 2).products
        return self._scaled(product), of_mask

    def pair_products(self, rows: Factors) -> list[Tensor]:
        self._counted()
        return list(map(self._scaled, self._pairs(rows, of_mask=False)))

    def mask_pair_products(self, rows: Factors) -> list[Tensor]:
        """A product has size one in any of the `constant_modes`."""
        if not self.reduced_mask:
            return self._pairs(rows, of_mask=True)
        constant = self.constant_modes
        return self.reduced_mask.pair_products(
            [tl.sum(one, axis=1)[:, None] if m in constant else one for m, one in enumerate(rows)]
        )

    def short_gram(self) -> tuple[np.ndarray, np.ndarray]:
        """The short side's Gram matrix, and the share of each entry's terms that is observed."""
        short, norm = self.short_side, self._norm
        is_kept = isinstance(self._tiles, KeptTile)
        tiles = self._tiles if is_kept else Slabs(self.source, self._tiles.reader)
        task = partial(tasks.gram_task, short, self.masked)
        outcome = self._fold(task, [], [self.sides[short]] * (1 + self.masked), tiles)
        products, *counts = map(to_host, outcome.products)
        return products / norm**2, counts[0].real / self.size(1 - short) if counts else np.ones(1)

    @property
    def observed_peak(self) -> float:
        """The largest modulus among the entries. Only a tensor with a mask measures it."""
        return self._counted().peak / self._norm

    def peak(self, factors: Factors) -> float:
        """The largest modulus among all entries of a model."""
        model = self._model_operands(*merged_sides(factors, self.sides))
        return self._fold(tasks.peak_task, model).peak / self._norm

    def negative_share(self) -> float:
        """Of a real tensor's energy, that of the entries below zero."""
        self._counted()
        return float(self._fold(tasks.negative_task, []).sums[0]) / self._norm**2

    def squared_distance(self, left: Tensor, right: Tensor) -> float:
        outcome = self._fold(tasks.misfit_task, self._model_operands(left, right))
        return float(outcome.sums[0]) / self._norm**2

    def slice_misfits(self, left: Tensor, right: Tensor, *scales: Tensor) -> list[np.ndarray]:
        """For each mode, the squared distance of each slice. ``scales`` has a row for each side."""
        operands = [*self._model_operands(left, right), *map(self._operand, self.sides, scales)]
        sums = self._fold(tasks.slices_task, operands, self.sides).products
        return [misfits / self._norm**2 for misfits in self._by_slice(sums)]

    def contract_residual(self, model: Factors, side: int, rows: Tensor) -> Tensor:
        """Like ``contract``, for a model less the tensor, times the roots of the weights."""
        operands = self._model_operands(*merged_sides(model, self.sides))
        operands.insert(0, self._operand(self.sides[side], rows))
        task = partial(tasks.residual_product_task, side)
        return self._scaled(self._fold(task, operands, [self.sides[1 - side]]).products[0])

    def most_observed(self) -> list[float]:
        """The most entries that are observed of any row of the unfolding, and of any column."""
        if not self.masked:
            return [self.size(1), self.size(0)]
        counts = self._fold(tasks.counts_task, [], self.sides).products
        return [float(to_host(one).real.max()) for one in counts]

    def refolded(self, sides: Sides) -> Streamed:
        if sides == self.sides:
            return self
        self._counted()
        other = copy.copy(self)
        Stored.__init__(other, self.shape, sides, self.context)
        vars(other).pop("reduced_mask", None)
        other._tiles = _tiles_of(self.source, replace(self._tiles.reader, sides=sides))
        return other

    def imputed(self, factors: Factors, boost: float = 1.0) -> Streamed:
        """This tensor with a model's values in its gaps, and its residual times ``boost``."""
        self._counted()
        other = copy.copy(self)
        other._imputation, other._boost, other._imputed_energy = factors, boost, None
        return other

    def completed(self) -> Streamed:
        """This tensor with the mean of the observed entries in place of any hidden ones."""
        if not self.masked:
            return self
        census = self._counted()
        constant = [np.ones((1, size)) for size in self.shape]
        constant[0] = constant[0] * census.total / census.total_weight / self._norm
        return self.imputed([self.context.cast(factor) for factor in constant])

    def to_matrix(self) -> Tensor:
        self._counted()
        whole = KeptTile(self.source, self._tiles.reader)
        outcome = self._fold(lambda tile: Outcome([tile.values]), [], [self.sides[1]], whole)
        return outcome.products[0] / self._norm

    @cached_property
    def reduced_mask(self) -> Dense | None:
        return reduced_mask(self._tiles, self.context) if self.mean_weight < 1 else None

    @property
    def _norm(self) -> float:
        return math.sqrt(self._counted().energy) or 1.0

    def _by_slice(self, side_sums: Sequence[Tensor]) -> list[np.ndarray]:
        """From the sums of the unfolding's rows and of its columns, those of each mode's slices."""
        found = {}
        for modes, sums in zip(self.sides, side_sums, strict=True):
            folded = to_host(sums).real.reshape([self.shape[mode] for mode in modes])
            for axis, mode in enumerate(modes):
                found[mode] = np.moveaxis(folded, axis, 0).reshape((self.shape[mode], -1)).sum(1)
        return [found[mode] for mode in range(len(self.shape))]

    def _model_operands(self, left: Tensor, right: Tensor) -> list[Operand]:
        return list(map(self._operand, self.sides, (left * self._norm, right)))

    def _operand(self, modes: Modes, rows: Tensor) -> Operand:
        return Operand(modes, self.source.context.fetch(rows, self.context))

    def _scaled(self, product: Tensor) -> Tensor:
        if not self.source.context.backend.has_views:
            # What the host fetches from JAX is read-only.
            return product / self._norm
        product /= self._norm
        return product

    def _pairs(self, rows: Factors, of_mask: bool) -> list[Tensor]:
        pairs, task = pairs_of(len(rows)), partial(tasks.pairs_task, flattened(self.sides))
        operands = [self._operand((mode,), factor) for mode, factor in enumerate(rows)]
        task = partial(tasks.on_mask, task) if of_mask else task
        found = zip(self._fold(task, operands, pairs).products, pairs, strict=True)
        return [product.reshape((-1, self.shape[n], self.shape[m])) for product, (n, m) in found]

    def _fold(
        self, task: Task, operands: Operands, kept: Sequence[Modes] = (), tiles: Tiles | None = None
    ) -> Outcome:
        """Make one pass, and bring its products to this unfolding's context."""
        stop_if_cancelled()
        origin, tiles = self.source.context, tiles or self._tiles
        if self._imputation is not None and tiles is not self._imputed_tile:
            model = self._model_operands(*merged_sides(self._imputation, self.sides))
            if isinstance(tiles, KeptTile):
                with origin.activated():
                    tiles = tiles.changed(partial(tasks.imputed, boost=self._boost), model)
                self._tiles = self._imputed_tile = tiles
            else:
                task = partial(tasks.on_imputed, task, self._boost)
                operands = [*model, *operands]
        with origin.activated():
            outcome = tiles.fold(task, operands, kept)
        self._on_passes(1)
        return outcome._replace(products=[self.context.fetch(p, origin) for p in outcome.products])

    def _counted(self) -> Census:
        if self._census is None:
            self._first_pass(0, [], [])
        assert self._census is not None
        return self._census

    def _first_pass(self, side: int, operands: Operands, kept: Sequence[Modes]) -> Outcome:
        """Check and measure the entries, along with the first product if there is one."""
        task = partial(tasks.census_task, side)
        outcome = self._fold(task, operands, kept, self._tiles.for_products())
        if self.source.has_mask:
            Census.of(outcome).check_mask()
        if not self._is_safe(outcome.sums[0].real) and self._rescale():
            outcome = self._fold(task, operands, kept)
        self._census = Census.of(outcome)
        self._tiles.learn(self._census.n_observed, self._census.total_weight)
        return outcome

    def _is_safe(self, energy: float) -> bool:
        """Whether the squares of a rounding-level residual neither overflow nor vanish."""
        limits = np.finfo(self.source.context.dtype)
        smallest = self.n_entries * float(limits.tiny) / self.eps**2
        return smallest < energy < float(limits.max) * self.eps**2

    def _rescale(self) -> bool:
        """Bring the largest entries near one as they are read; false if all are zero."""
        _, (n_bad,), peak = self._fold(tasks.extremes_task, [])
        if n_bad:
            raise ValueError(
                f"The tensor has {n_bad:.0f} NaN or infinite entries that no mask hides; pass a "
                "`mask` that is 0 there, or mask='finite'."
            )
        if peak == 0:
            return False
        limit = np.finfo(self.source.context.dtype).maxexp - 2
        gain = 2.0 ** -int(np.clip(np.log2(peak), -limit, limit))
        self._tiles = _tiles_of(self.source, replace(self._tiles.reader, gain=gain))
        return True


def streamed_for(
    source: Source, rank: int, groups: Groups | None = None, on_passes: _OnPasses = None
) -> Streamed:
    """The unfolding on which to fit a model of this rank."""
    sides = choose_sides(source.shape, source.order, rank, groups)
    return Streamed(source, sides, product_context(source, sides, sketch_width(rank)), on_passes)


def _rebuilt(source: Source, sides: Sides, context: Context) -> Streamed:
    data = Streamed(source, sides, context)
    with context.activated():
        data._counted()
    return data


def product_context(source: Source, sides: Sides, width: int) -> Context:
    """Where products of this many rows should lie."""
    return for_intermediates(source.context, width * sum(group_sizes(source.shape, sides)))


def _tiles_of(source: Source, reader: Reader) -> Tiles:
    if not source.is_dask:
        return local_tiles(source, reader)
    # Dask is an extra.
    from .dask_tiles import DaskTiles

    return DaskTiles(source, reader)
