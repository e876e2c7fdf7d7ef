"""What the user sees of a model: in a callback, and as the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition._cp import sparsify_tensor

from .._base import HOST, Context, Factors, Tensor, against_rest, nonzero, squared_norm, to_host
from .._base.linalg import transposed
from .._data import Streamed, WarmStart
from .._data.operators.tiles import Reader
from .._solvers import Constraint, Rules

Observer: TypeAlias = Callable[[Factors, float], tuple[float, bool]]
"""Given a model and its error: the error to report, and whether to stop."""


@dataclass(frozen=True)
class Output:
    """Turns models of the scaled tensor into what the user sees, on the tensor's own device."""

    data: Streamed
    rules: Rules
    """In the user's units."""
    given: WarmStart | None = None
    normalize: bool = False
    n_sparse: int | None = None
    callback: Callable[..., Any] | None = None

    @property
    def observer(self) -> Observer | None:
        """What to call on each model, if anything."""
        return None if self.callback is None and self.n_sparse is None else self._observe

    def decomposition(self, factors: Factors) -> CPTensor | tuple[CPTensor, Tensor]:
        model = self.model(factors)
        return model if self.n_sparse is None else (model, self._split_residual(model)[0])

    def model(self, factors: Factors) -> CPTensor:
        columns = [self.columns(mode, rows) for mode, rows in enumerate(factors)]
        weights = self.given and self.given.weights
        if weights is None:
            weights = self.data.context.cast(np.ones(factors[0].shape[0]))
        if self.normalize:
            weights, columns = tl.cp_normalize((weights, columns))
        weights, *columns = map(self.own, (weights, *columns))
        with self._home.activated():
            return CPTensor((weights, columns))

    def columns(self, mode: int, rows: Tensor) -> Tensor:
        if self.given and mode in self.rules.fixed:
            # Scaling there and back would round the user's own factor.
            return transposed(self.given.rows[mode])
        constraint = self.rules.constraints[mode] or Constraint()
        return transposed(constraint.rescaled(rows, self.data.unit))

    def own(self, tensor: Tensor) -> Tensor:
        """A copy with the tensor's backend, type and device."""
        return self._home.copy(tensor, self.data.context)

    def errors(self, errors: Sequence[float]) -> list[Tensor]:
        """Scalars of the backend, as `parafac` gives."""
        cast = self._home.real.cast
        return [cast(error)[()] if self._home.backend == HOST else cast(error) for error in errors]

    @property
    def _home(self) -> Context:
        return self.data.source.home

    def _observe(self, factors: Factors, error: float) -> tuple[float, bool]:
        """Take any sparse component out of the error, and ask the callback whether to stop."""
        shown = self.model(factors)
        if self.n_sparse is not None:
            sparse, error = self._split_residual(shown)
            shown = (shown, sparse)
        if self.callback is None:
            return error, False
        with self._home.activated():
            return error, _is_true(self.callback(shown, *self.errors([error])))

    def _split_residual(self, model: CPTensor) -> tuple[Tensor, float]:
        """The largest residuals as a tensor, and the relative error of the rest."""
        source, context = self.data.source, self.data.source.context
        weights, *factors = (context.fetch(x, self._home) for x in (model.weights, *model.factors))
        with context.activated():
            read = Reader(against_rest((0,), len(factors)), context, source.gaps)
            tile = read(source.values, source.mask)
            roots = 1 if tile.observed is None else tl.sqrt(tile.observed)
            residual = (tile.entries - tl.cp_to_unfolded((weights, factors), 0)) * roots
            sparse = sparsify_tensor(residual, self.n_sparse) if self.n_sparse else residual * 0
            rest = context.double.cast(residual - sparse) / self.data.unit ** len(source.shape)
            sparse = (sparse / nonzero(roots)).reshape(source.shape)
            error = math.sqrt(squared_norm(rest))
        return self._home.fetch(sparse, context), error


def _is_true(answer: Any) -> bool:
    """Only a boolean stops a fit: callbacks often return something else by accident."""
    value = to_host(answer) if tl.is_tensor(answer) else answer
    return isinstance(value, bool | np.bool_ | np.ndarray) and np.asarray(value).tolist() is True
