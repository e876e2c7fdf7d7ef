"""The user's tensor as an unfolding, scaled so that its observed entries have norm one."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ._backend import Context, Tensor, fused, squared_norm, to_host
from ._inputs import Source
from ._linalg import Factors, transposed
from ._tiles import KeptTile, Operand, Outcome, Reader, Task, Tile, tiles_of
from ._unfolding import Sides, Unfolding, contract_matrix, merged_sides, residual

_NO_TOTALS = np.zeros(0)


class Survey(NamedTuple):
    """Sums over the entries, taken during the first pass."""

    energy: float
    n_observed: float = 0
    total: complex = 0
    n_bad_mask_entries: float = 0


class Streamed(Unfolding):
    """Reads the source once for each product, and calls ``on_pass`` each time.

    Products are made in the tensor's own precision and returned in double precision.
    """

    def __init__(
        self, source: Source, sides: Sides, on_pass: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(source.shape, sides, source.context.double)
        self.source = source
        self._on_pass = on_pass
        self._tiles = tiles_of(source, Reader(sides, source.context))
        self._survey: Survey | None = None
        self._filling: Factors | None = None
        self._filled_energy: float | None = None

    @property
    def eps(self) -> float:
        return self.source.context.eps

    @property
    def masked(self) -> bool:
        return self._filling is None and self.observed_share < 1

    @property
    def observed_share(self) -> float:
        if self.source.mask is None:
            return 1.0
        return self._surveyed().n_observed / math.prod(self.shape)

    @property
    def unit(self) -> float:
        """Multiplying every factor of a model by this restores the tensor's scale."""
        root = 1 / len(self.shape)
        return float(self._norm**root / self._tiles.reader.gain**root)

    @property
    def energy(self) -> float:
        if self._filling is None:
            return 1.0 if self._surveyed().energy else 0.0
        if self._filled_energy is None:
            self.contract(0, self.context.zeros((1, self.size(0))))
        assert self._filled_energy is not None
        return self._filled_energy

    def contract(self, side: int, rows: Tensor) -> Tensor:
        operand = Operand(side, self.source.context.cast(rows))
        if self._survey is None:
            outcome = self._first_pass([operand])
        elif self._filling is None:
            outcome = self._fold(functools.partial(_product, side), [operand], 1 - side)
        else:
            operands = [operand, *self._filling_operands()]
            outcome = self._fold(functools.partial(_filled_product, side), operands, 1 - side)
            self._filled_energy = float(outcome.totals[0]) / self._norm**2
        result = self.context.cast(outcome.product)
        result /= self._norm
        return result

    def contract_mask(self, side: int, rows: Tensor) -> Tensor:
        """Like ``contract``, for the tensor that is one where this one is observed."""
        operand = Operand(side, self.source.context.cast(rows))
        outcome = self._fold(functools.partial(_mask_product, side), [operand], 1 - side)
        return self.context.cast(outcome.product)

    def squared_distance(self, left: Tensor, right: Tensor) -> float:
        operands = self._model_operands(left, right) + self._filling_operands()
        return float(self._fold(_misfit, operands).totals[0]) / self._norm**2

    def refolded(self, sides: Sides) -> Streamed:
        if sides == self.sides:
            return self
        self._surveyed()
        other = copy.copy(self)
        other.sides = sides
        other._tiles = tiles_of(self.source, dataclasses.replace(self._tiles.reader, sides=sides))
        return other

    def filled(self, factors: Factors) -> Streamed:
        """This tensor with a model's values in place of the hidden entries."""
        self._surveyed()
        other = copy.copy(self)
        other._filling, other._filled_energy = factors, None
        return other

    def completed(self) -> Streamed:
        """This tensor with the mean of the observed entries in place of any hidden ones."""
        if not self.masked:
            return self
        survey = self._surveyed()
        constant = [np.ones((1, size)) for size in self.shape]
        constant[0] = constant[0] * survey.total / survey.n_observed / self._norm
        return self.filled([self.context.from_host(factor) for factor in constant])

    def to_matrix(self) -> Tensor:
        self._surveyed()
        self._on_pass()
        whole = KeptTile(self.source, self._tiles.reader).fold(_values, self._filling_operands(), 1)
        return self.context.cast(whole.product) / self._norm

    @property
    def _norm(self) -> float:
        return math.sqrt(self._surveyed().energy) or 1.0

    def _model_operands(self, left: Tensor, right: Tensor) -> list[Operand]:
        cast = self.source.context.cast
        return [Operand(0, cast(left * self._norm)), Operand(1, cast(right))]

    def _filling_operands(self) -> list[Operand]:
        if self._filling is None:
            return []
        return self._model_operands(*merged_sides(self._filling, self.sides))

    def _fold(self, task: Task, operands: Sequence[Operand], kept_side: int = 0) -> Outcome:
        outcome = self._tiles.fold(task, operands, kept_side)
        self._on_pass()
        return outcome

    def _surveyed(self) -> Survey:
        if self._survey is None:
            self._first_pass([])
        assert self._survey is not None
        return self._survey

    def _first_pass(self, operands: Sequence[Operand]) -> Outcome:
        """Check and measure the entries, along with the first product if there is one."""
        side = operands[0].side if operands else 0
        task = functools.partial(_surveyed_product, side)
        outcome = self._fold(task, operands, 1 - side)
        if not self._is_safe(outcome.totals[0].real) and self._rescale():
            outcome = self._fold(task, operands, 1 - side)
        energy, n_observed, total, n_bad = outcome.totals
        survey = Survey(float(energy.real), float(n_observed.real), total, float(n_bad.real))
        if self.source.mask is not None:
            _check_mask(survey)
        self._survey = survey
        return outcome

    def _is_safe(self, energy: float) -> bool:
        """Whether the squares of a rounding-level residual neither overflow nor vanish."""
        limits = np.finfo(self.source.context.dtype)
        smallest = math.prod(self.shape) * float(limits.tiny) / self.eps**2
        return smallest < energy < float(limits.max) * self.eps**2

    def _rescale(self) -> bool:
        """Bring the largest entries near one as they are read; false if all are zero."""
        n_bad, peak = self._fold(_extremes, []).totals
        if n_bad:
            raise ValueError(
                f"The tensor has {n_bad:.0f} NaN or infinite entries that no mask hides; pass a "
                "`mask` that is 0 there, such as mask=np.isfinite(tensor)."
            )
        if peak == 0:
            return False
        limit = np.finfo(self.source.context.dtype).maxexp - 2
        gain = 2.0 ** -int(np.clip(np.log2(peak), -limit, limit))
        self._tiles = tiles_of(self.source, dataclasses.replace(self._tiles.reader, gain=gain))
        return True


def _check_mask(survey: Survey) -> None:
    if survey.n_bad_mask_entries:
        raise ValueError(
            f"The mask has {survey.n_bad_mask_entries:.0f} entries other than 0 and 1; it must be "
            "1 where the tensor is observed and 0 elsewhere. Weights are not supported."
        )
    if not survey.n_observed:
        raise ValueError("The mask hides every entry; it must be 1 where the tensor is observed.")


# The tasks below run once for each tile, on a Dask worker if there is one.


def _product(side: int, tile: Tile, rows: Tensor) -> Outcome:
    return Outcome(contract_matrix(tile.values, side, rows), _NO_TOTALS)


def _mask_product(side: int, tile: Tile, rows: Tensor) -> Outcome:
    return Outcome(contract_matrix(Context.of(rows).cast(tile.observed), side, rows), _NO_TOTALS)


def _filled_product(side: int, tile: Tile, rows: Tensor, left: Tensor, right: Tensor) -> Outcome:
    values = _filled(tile, left, right)
    return Outcome(contract_matrix(values, side, rows), np.array([squared_norm(values)]))


def _values(tile: Tile, *filling: Tensor) -> Outcome:
    return Outcome(_filled(tile, *filling) if filling else tile.values, _NO_TOTALS)


def _surveyed_product(side: int, tile: Tile, rows: Tensor | None = None) -> Outcome:
    # Overflow and NaN show in the energy, where they are dealt with.
    with np.errstate(all="ignore"):
        product = None if rows is None else contract_matrix(tile.values, side, rows)
        survey = Survey(squared_norm(tile.values))
        if tile.observed is not None:
            seen = tile.observed != 0
            sums = (tl.sum(x) for x in (seen, tile.values, seen & (tile.observed != 1)))
            survey = Survey(survey.energy, *(to_host(total).item() for total in sums))
    return Outcome(product, np.array(survey))


def _extremes(tile: Tile) -> Outcome:
    """Count the entries that are not finite; the summed peaks bound the largest."""
    sizes = tl.abs(tile.values)
    found = (tl.sum(~(sizes < math.inf)), tl.max(sizes))
    return Outcome(None, np.array([float(to_host(value)) for value in found]))


def _misfit(tile: Tile, left: Tensor, right: Tensor, *filling: Tensor) -> Outcome:
    if filling:
        tile = Tile(_filled(tile, *filling), None)
    return Outcome(None, np.array([squared_norm(_residual(tile, left, right))]))


@fused()
def _residual(tile: Tile, left: Tensor, right: Tensor) -> Tensor:
    difference = residual(tile.values, left, right)
    if tile.observed is not None:
        difference *= tile.observed
    return difference


@fused()
def _filled(tile: Tile, left: Tensor, right: Tensor) -> Tensor:
    return tl.where(tile.observed != 0, tile.values, transposed(left) @ right)
