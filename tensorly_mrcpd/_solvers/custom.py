"""A user's own constraint: a function that projects the columns of a matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.linalg import lengths, nonzero, squares, transposed
from .._data.inputs.source import on_backend
from .constraints import Constraint

_TRIAL_LENGTHS = (1, 0.3, 3, 0.1, 10, 0.01, 100)
_SMALL_LOSS = 1e-3


@dataclass(frozen=True)
class Custom(Constraint):
    function: Callable[[Tensor], Tensor]
    home: Context
    """Where the user's function expects its argument."""
    unit: float = 1.0
    scale_free = False

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        columns = transposed(rows.reshape((-1, rows.shape[-1]))) * self.unit
        here = Context.of(rows)
        with self.home.activated():
            result = on_backend(self.function(self.home.fetch(columns, here)), self.home)
        result = here.fetch(result, self.home)
        if tuple(result.shape) != tuple(columns.shape):
            raise ValueError(
                f"The constraint turned shape {tuple(columns.shape)} into "
                f"{tuple(result.shape)}; it must return the shape that it is given."
            )
        if not math.isfinite(to_host(tl.sum(tl.abs(result)))):
            raise ValueError("The constraint returned NaN or infinity; check it on a zero column.")
        return transposed(result).reshape(rows.shape) / self.unit

    def check(self, size: int, rank: int, mode: int) -> None:
        rng = np.random.default_rng(0)
        for scale in (1e-3, 1.0, 1e3):
            with self.home.activated():
                self._by_columns(scale * self.home.normal(rng, (rank, size)))

    def ties_entries(self, size: int) -> bool:
        """Tried by changing every other entry of some vectors, at several scales."""
        scales = np.array([1e-3, 1.0, 1e3])[:, None]
        first = scales * np.random.default_rng(0).standard_normal((len(scales), size))
        second = first * np.where(np.arange(size) % 2, -3, 1)
        with self.home.activated():
            ends = [to_host(self.project(self.home.cast(one)))[:, ::2] for one in (first, second)]
        return not np.allclose(ends[0], ends[1], rtol=math.sqrt(self.home.eps), atol=0)

    def _by_columns(self, rows: Tensor) -> Tensor:
        """Project, and make sure that each column would have come out the same on its own."""
        together = self.project(rows)
        apart = tl.concatenate([self.project(rows[r : r + 1]) for r in range(len(rows))])
        difference, size = (to_host(tl.max(tl.abs(x))) for x in (together - apart, together))
        if difference > math.sqrt(self.home.eps) * size:
            raise ValueError(
                "The constraint couples the columns: it gives another result for each column "
                "alone. A callable must treat each by itself; for orthogonal columns, use "
                "constraint='orthogonal'."
            )
        return together

    def kindest_scales(self, rows: Tensor) -> Tensor:
        """Multiples of the rows that projection changes little: a box flattens a long row."""
        to_unit_length = 1 / (self.unit * nonzero(lengths(rows)))
        choices = [to_unit_length**0, *(to_unit_length * size for size in _TRIAL_LENGTHS)]
        tried = tl.stack([rows * scales for scales in choices])
        losses = to_host(squares(self.project(tried) - tried) / nonzero(squares(tried)))
        first_good = np.argmax(losses <= losses.min(axis=0) + _SMALL_LOSS, axis=0)[None]
        chosen = np.take_along_axis(to_host(tl.stack(choices)), first_good, axis=0)[0]
        return Context.of(rows).real.cast(chosen)

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        return replace(self, unit=unit)

    def rescaled(self, rows: Tensor, unit: float) -> Tensor:
        rows = rows * unit
        # Undo rounding past a bound, but do not apply a shrinking function twice.
        again = replace(self, unit=1.0)._by_columns(rows)
        close = tl.abs(again - rows) <= 16 * self.home.eps * tl.abs(rows)
        return tl.where(close, again, rows)
