"""What a pass computes on each tile, on a Dask worker if there is one."""

import math
from typing import NamedTuple, Self

import numpy as np
import tensorly as tl

from ..._base import Context, Modes, NothingObserved, Tensor, is_complex, squared_norm, to_host
from ..._base.backends import fused
from ..._base.linalg import gram, transposed
from .pair_products import of_dense
from .tiles import Outcome, Task, Tile
from .unfolding import residual


class Census(NamedTuple):
    """Sums over the entries, and the largest, taken during the first pass."""

    energy: float
    n_observed: float = 0
    total_weight: float = 0
    total: complex = 0
    n_bad_mask_entries: float = 0
    unweighted_energy: float = 0
    """Zero if all weights are known to be 0 or 1."""
    peak: float = 0

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        energy, n_observed, total_weight, _, n_bad, plain, _ = outcome.sums.real.tolist()
        return cls(energy, n_observed, total_weight, outcome.sums[3], n_bad, plain, outcome.peak)

    def check_mask(self) -> None:
        if self.n_bad_mask_entries:
            raise ValueError(
                f"The mask has {self.n_bad_mask_entries:.0f} entries that are not from 0 to 1; it "
                "must be 0 where the tensor is hidden, and elsewhere 1 or a weight. Divide larger "
                "weights by their maximum."
            )
        if not self.n_observed:
            raise NothingObserved(
                "The mask hides every entry; it must be 1 where the tensor is observed."
            )


def product_task(side: int, tile: Tile, rows: Tensor) -> Outcome:
    return Outcome([_contracted(tile.values, side, rows)])


def both_task(side: int, tile: Tile, rows: Tensor, mask_rows: Tensor) -> Outcome:
    weights = Context.of(mask_rows).cast(tile.observed)
    return Outcome([_contracted(tile.values, side, rows), _contracted(weights, side, mask_rows)])


def pairs_task(order: Modes, tile: Tile, *rows: Tensor) -> Outcome:
    return Outcome(of_dense(tile.values, order, list(rows)))


def gram_task(side: int, masked: bool, tile: Tile) -> Outcome:
    """One side's Gram matrix of the values, and if ``masked`` of the weights."""
    matrices = [tile.values, tile.observed] if masked else [tile.values]
    return Outcome([gram(transposed(one) if side else one) for one in matrices])


def misfit_task(tile: Tile, left: Tensor, right: Tensor) -> Outcome:
    return Outcome(sums=np.array([squared_norm(_residual(tile, left, right))]))


def slices_task(tile: Tile, left: Tensor, right: Tensor, *scales: Tensor) -> Outcome:
    """The squares of the residual, with any scales for its rows and columns, summed along each."""
    misfit = _residual(tile, left, right)
    misfit = misfit * transposed(scales[0]) * scales[1] if scales else misfit
    # In place, because making an array of this size takes longer than a pass over it.
    misfit *= misfit.conj()
    return sums_task(Tile(misfit))


def residual_product_task(side: int, tile: Tile, rows: Tensor, *model: Tensor) -> Outcome:
    return Outcome([_contracted(_residual(tile, *model), side, rows)])


def sums_task(tile: Tile) -> Outcome:
    """Of the rows, and of the columns."""
    return Outcome([tl.sum(tile.values, axis=1)[None], tl.sum(tile.values, axis=0)[None]])


def weights_task(tile: Tile) -> Outcome:
    return sums_task(Tile(tile.observed))


def counts_task(tile: Tile) -> Outcome:
    return sums_task(Tile(Context.of(tile.observed).cast(tile.observed != 0)))


def peak_task(tile: Tile, *model: Tensor) -> Outcome:
    """The largest entry of a model if there is one, or else of the tile."""
    values = transposed(model[0]) @ model[1] if model else tile.entries
    extremes = [tl.max(tl.abs(values))] if is_complex(values) else [tl.max(values), -tl.min(values)]
    return Outcome(peak=float(np.max(list(map(to_host, extremes)))))


def census_task(side: int, tile: Tile, *rows: Tensor) -> Outcome:
    # Overflow and NaN show in the energy, where they are dealt with.
    with np.errstate(all="ignore"):
        products = [_contracted(tile.values, side, one) for one in rows]
        peak = 0.0 if tile.observed is None else peak_task(tile).peak
        return Outcome(products, np.array(_census(tile)), peak)


def _census(tile: Tile) -> Census:
    weights = tile.observed
    if weights is None:
        return Census(squared_norm(tile.values))
    count, total = (to_host(tl.sum(x)).item() for x in (weights != 0, tile.values))
    if tile.unweighted is None:
        return Census(squared_norm(tile.values), count, count, total)
    n_bad = to_host(tl.sum(~((weights >= 0) & (weights <= 1)))).item()
    roots, plain = tl.sqrt(weights), squared_norm(tile.unweighted)
    energy = squared_norm(tile.unweighted * roots)
    return Census(energy, count, squared_norm(roots), total, n_bad, plain)


def extremes_task(tile: Tile) -> Outcome:
    """Count the entries that are not finite, and find the largest."""
    n_bad = to_host(tl.sum(~(tl.abs(tile.entries) < math.inf)))
    return peak_task(tile)._replace(sums=np.array([float(n_bad)]))


def negative_task(tile: Tile) -> Outcome:
    """The energy of the entries below zero."""
    values = tile.values if tile.unweighted is None else tile.unweighted * tl.sqrt(tile.observed)
    return Outcome(sums=np.array([squared_norm(tl.clip(values, None, 0))]))


def on_mask(task: Task, tile: Tile, *rows: Tensor) -> Outcome:
    """Run a task on the mask in place of the values."""
    return task(Tile(Context.of(rows[0]).cast(tile.observed)), *rows)


def on_imputed(task: Task, boost: float, tile: Tile, *rows: Tensor) -> Outcome:
    """Run a task on the `imputed` tile. The first two operands are the model's sides."""
    return task(imputed(tile, rows[0], rows[1], boost), *rows[2:])


def with_energy(task: Task, tile: Tile, *rows: Tensor) -> Outcome:
    return task(tile, *rows)._replace(sums=np.array([squared_norm(tile.values)]))


@fused()
def _residual(tile: Tile, left: Tensor, right: Tensor) -> Tensor:
    difference = residual(tile.entries, left, right)
    if tile.observed is not None:
        difference *= tile.observed if tile.unweighted is None else tl.sqrt(tile.observed)
    return difference


@fused("boost")
def imputed(tile: Tile, left: Tensor, right: Tensor, boost: float) -> Tile:
    """With a model's values in the gaps, and its residual times ``boost``."""
    model = transposed(left) @ right
    # In place, because making an array of this size takes longer than a pass over it.
    residual = model * tile.observed
    residual -= tile.values
    if boost != 1:
        residual *= boost
    model -= residual
    return Tile(model)


@fused("side")
def _contracted(matrix: Tensor, side: int, rows: Tensor) -> Tensor:
    return rows @ (transposed(matrix) if side else matrix)
