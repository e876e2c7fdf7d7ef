"""Plan a reduction without fitting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._base import checks
from .._base.backends.interface import Tensor
from .._data.inputs.source import as_source, check_shape
from .._data.operators.compression import compress
from .._data.operators.layout import choose_sides
from .._data.operators.streamed import streamed_for
from .._reduction.plan import Plan, plan_for, plan_of_shape


def plan_reduction(
    tensor_or_shape: Tensor | Sequence[int],
    rank: int | float | str,
    *,
    mask: Tensor | None = None,
    random_state: Any = None,
) -> Plan:
    """Work out how `mrcpd` would compress and merge a tensor, without fitting it.

    Parameters
    ----------
    tensor_or_shape : tensor or sequence of int
        Given a tensor, the grouping rests on each mode's estimated rank and
        collinearity, which takes three passes. Given a shape, it assumes random factors.
    rank : int, float or "same"
    mask, random_state
        As for `mrcpd`.

    Returns
    -------
    Plan
        Printable, with ``groups``, ``compressed_shape``, ``core_shape``, ``mode_ranks``
        and ``collinearity``.

    Examples
    --------
    >>> from tensorly_mrcpd import plan_reduction
    >>> plan = plan_reduction((10, 9, 8, 7, 6), rank=18)
    >>> plan.groups
    ((0,), (1, 4), (2, 3))
    >>> plan.core_shape
    (10, 18, 18)
    """
    if isinstance(tensor_or_shape, tuple | list) and all(map(checks.is_integer, tensor_or_shape)):
        shape = tuple(map(int, tensor_or_shape))
        check_shape(shape)
        count = checks.cp_rank(rank, shape)
        sides = choose_sides(shape, tuple(range(len(shape))), count)
        return plan_of_shape(shape, count, sides, None)
    source = as_source(tensor_or_shape, mask)
    count = checks.cp_rank(rank, source.shape)
    data = streamed_for(source, count)
    with data.context.activated():
        compressed = compress(data.completed(), count, checks.generator(random_state))
    return plan_for(data, count, None, compressed)
