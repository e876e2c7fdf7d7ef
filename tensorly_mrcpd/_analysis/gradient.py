"""Connect a fitted model to PyTorch's autograd.

The factors A become A + S - detach(S), where S is one more sweep from them, over the tensor in
its graph. That keeps their values, and gives them the gradient of S.
"""

from __future__ import annotations

from dataclasses import replace

from tensorly.cp_tensor import CPTensor

from .._base.arrays import detached
from .._base.backends.interface import Tensor
from .._base.linalg import Factors
from .._data.given_models import WarmStart
from .._data.streamed import Streamed
from .._fit.output import Output
from .._optimize.sweep import swept_once
from .._optimize.updates import Rules


def decomposition_with_gradient(
    tensor: Tensor, factors: Factors, rules: Rules, output: Output
) -> CPTensor | tuple[CPTensor, Tensor]:
    """``tensor`` is the user's, still in its graph."""
    fitted, given = output.data, output.given
    home = fitted.source.home
    mask = fitted.source.mask
    if mask is not None:
        # Autograd cannot save a mask that was made in inference mode, but it can save a copy.
        mask = home.backend.owned(home.real.cast(mask))
    source = replace(fitted.source, values=tensor, mask=mask, context=home)
    with home.activated():
        data = Streamed(source, fitted.sides, home.double)

        def moved(tensor: Tensor | None) -> Tensor | None:
            return None if tensor is None else data.context.fetch(tensor, fitted.context)

        factors = list(map(moved, factors))
        given = given and WarmStart(list(map(moved, given.rows)), moved(given.weights))
        if len(rules.fixed) < len(factors):
            swept = swept_once(data, factors, rules)
            factors = [old + (new - detached(new)) for old, new in zip(factors, swept, strict=True)]
        return replace(output, data=data, given=given).decomposition(factors)
