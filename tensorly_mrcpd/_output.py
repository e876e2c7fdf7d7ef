"""What the user sees of a model: in a callback, and as the result."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition._cp import sparsify_tensor

from ._als import swept_once
from ._backend import Tensor, detached, squared_norm, to_host
from ._inputs import on_backend
from ._linalg import Factors
from ._models import Export
from ._options import Options
from ._streamed import Streamed
from ._updates import Rules


class Output:
    """``options`` are in the user's units, and so is all that this returns."""

    def __init__(self, data: Streamed, options: Options) -> None:
        self._data, self._options = data, options
        weights, factors = options.warm_start or (None, [])
        kept = {mode: factors[mode] for mode in options.fixed if factors}
        self.export = Export(
            options.context,
            data.unit,
            options.constraints,
            options.normalize_factors,
            kept,
            weights if len(kept) == len(data.shape) else None,
        )

    def decomposition(self, factors: Factors) -> CPTensor | tuple[CPTensor, Tensor]:
        model = self.export(factors)
        return model if self._options.n_sparse is None else (model, self._split_residual(model)[0])

    def errors(self, errors: list[float]) -> list[Tensor]:
        """Scalars of the backend, as `parafac` gives."""
        return list(self._options.context.real.from_host(errors))

    def observe(self, factors: Factors, error: float) -> tuple[float, bool]:
        """Take any sparse component out of the error, and ask the callback whether to stop."""
        callback = self._options.callback
        if callback is None and self._options.n_sparse is None:
            return error, False
        shown = self.export(factors)
        if self._options.n_sparse is not None:
            sparse, error = self._split_residual(shown)
            shown = (shown, sparse)
        return error, callback is not None and _is_true(callback(shown, *self.errors([error])))

    def with_gradient(self, factors: Factors, tensor: Tensor, rules: Rules) -> Factors:
        """Give the factors the gradient of one more sweep over ``tensor``, but not its values."""
        if len(rules.fixed) == len(factors):
            return factors
        data = Streamed(dataclasses.replace(self._data.source, values=tensor), self._data.sides)
        swept = swept_once(data, factors, rules)
        return [old + (new - detached(new)) for old, new in zip(factors, swept, strict=True)]

    def _split_residual(self, model: CPTensor) -> tuple[Tensor, float]:
        """The largest residuals as a tensor, and the relative error of the rest."""
        source, context, count = self._data.source, self._options.context, self._options.n_sparse
        residual = on_backend(source.values, context) - tl.cp_to_tensor(model)
        if source.mask is not None:
            observed = on_backend(source.mask, context.real) != 0
            residual = tl.where(observed, residual, context.zeros(()))
        sparse = sparsify_tensor(residual, count) if count else residual * 0
        rest = context.double.cast(residual - sparse) / self._data.unit ** len(source.shape)
        return sparse, math.sqrt(squared_norm(rest.reshape((source.shape[0], -1))))


def _is_true(answer: Any) -> bool:
    """Only a boolean stops a fit: callbacks often return something else by accident."""
    value = to_host(answer) if tl.is_tensor(answer) else answer
    return isinstance(value, bool | np.bool_ | np.ndarray) and np.asarray(value).tolist() is True
