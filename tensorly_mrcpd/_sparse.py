"""`parafac`'s sparse component: the largest entries of the residual, set apart."""

from __future__ import annotations

import math

import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition._cp import sparsify_tensor

from ._backend import Tensor, squared_norm
from ._inputs import on_backend
from ._streamed import Streamed


def split_residual(data: Streamed, model: CPTensor, count: int) -> tuple[Tensor, float]:
    """The ``count`` largest residuals as a tensor, and the relative error of the rest."""
    source, context = data.source, data.source.context
    residual = on_backend(source.values, context) - tl.cp_to_tensor(model)
    if source.mask is not None:
        residual = tl.where(on_backend(source.mask, context.real) != 0, residual, context.zeros(()))
    sparse = sparsify_tensor(residual, count) if count else residual * 0
    rest = context.double.cast(residual - sparse) / data.unit ** len(data.shape)
    return sparse, math.sqrt(squared_norm(rest.reshape((data.shape[0], -1))))
