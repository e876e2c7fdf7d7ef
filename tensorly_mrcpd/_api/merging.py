"""Merge the modes of a tensor into groups, and split them again."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import checks
from .._base.backends import require_active_backend
from .._base.backends.interface import Tensor
from .._base.modes import Groups, flattened, group_sizes
from .._base.placement import on_device_of_input
from .._data.inputs.given_models import is_cp
from .projection import khatri_rao_projection

GroupsSpec: TypeAlias = Sequence[Sequence[int] | int]


@on_device_of_input
def mode_reduce(tensor_or_cp: Tensor | CPTensor, groups: GroupsSpec | int = 3) -> Tensor | CPTensor:
    """Merge each group of modes into one mode.

    Within a group the last mode varies fastest, so the factor of a group is
    ``khatri_rao([factors[mode] for mode in group])``. Groups of adjacent modes of a
    C-contiguous array give a view of it.

    Parameters
    ----------
    tensor_or_cp : tensor or CPTensor
    groups : sequence of sequences of int, or int
        The groups, which name every mode once, in any order. A number asks for
        that many groups of adjacent modes, as even in size as can be.

    Returns
    -------
    tensor or CPTensor
        Of the same kind as the input, with a mode for each group.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd import mode_reduce
    >>> mode_reduce(np.zeros((2, 3, 4, 5)), ((3,), (0, 2), (1,))).shape
    (5, 8, 3)
    """
    if is_cp(tensor_or_cp):
        weights, factors = model = CPTensor(tensor_or_cp)
        merged = [
            tl.copy(tl.tenalg.khatri_rao([factors[mode] for mode in group]))
            for group in _resolved(groups, model.shape)
        ]
        return CPTensor((tl.copy(weights), merged))
    tensor = _as_is(tensor_or_cp)
    chosen = _resolved(groups, tuple(tensor.shape))
    return tl.reshape(tl.transpose(tensor, flattened(chosen)), group_sizes(tensor.shape, chosen))


@on_device_of_input
def mode_restore(
    reduced: Tensor | CPTensor, groups: GroupsSpec | int, shape: Sequence[int]
) -> Tensor | CPTensor:
    """Undo `mode_reduce`.

    The factors of a CPTensor are split by `khatri_rao_projection`, which is exact
    for those that `mode_reduce` made, up to the scale and sign of each column.

    Parameters
    ----------
    reduced : tensor or CPTensor
    groups : sequence of sequences of int, or int
        As given to `mode_reduce`.
    shape : sequence of int
        The shape before the reduction.

    Returns
    -------
    tensor or CPTensor

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd import mode_reduce, mode_restore
    >>> tensor = np.arange(120).reshape(2, 3, 4, 5)
    >>> groups = ((3,), (0, 2), (1,))
    >>> np.array_equal(mode_restore(mode_reduce(tensor, groups), groups, tensor.shape), tensor)
    True
    """
    shape = tuple(checks.integer(size, "Each size in shape", 1) for size in shape)
    chosen = _resolved(groups, shape)
    reduced = CPTensor(reduced) if is_cp(reduced) else _as_is(reduced)
    if tuple(reduced.shape) != group_sizes(shape, chosen):
        raise ValueError(
            f"Shape {shape} in groups {chosen} reduces to {group_sizes(shape, chosen)}, "
            f"but the reduced tensor has shape {tuple(reduced.shape)}."
        )
    order = flattened(chosen)
    places = [order.index(mode) for mode in range(len(shape))]
    if not isinstance(reduced, CPTensor):
        return tl.transpose(tl.reshape(reduced, [shape[mode] for mode in order]), places)
    factors = [
        factor
        for merged, group in zip(reduced.factors, chosen, strict=True)
        for factor in khatri_rao_projection(merged, [shape[mode] for mode in group])
    ]
    return CPTensor((tl.copy(reduced.weights), [factors[place] for place in places]))


def _as_is(tensor: Any) -> Tensor:
    require_active_backend(tensor, "tensor")
    return tensor if tl.is_tensor(tensor) else tl.tensor(np.asarray(tensor))


def _resolved(groups: Any, shape: Sequence[int]) -> Groups:
    if not checks.is_integer(groups):
        return checks.mode_groups(groups, len(shape))
    if not 1 <= groups <= len(shape):
        raise ValueError(
            f"{len(shape)} modes make 1 to {len(shape)} groups, but got groups={groups}."
        )
    return _even_adjacent_groups(shape, groups)


def _even_adjacent_groups(shape: Sequence[int], count: int) -> Groups:
    """The runs of modes whose sizes have the least sum."""

    @functools.cache
    def best(first: int, count: int) -> Groups:
        if count == 1:
            return (tuple(range(first, len(shape))),)
        ends = range(first + 1, len(shape) - count + 2)
        choices = ((tuple(range(first, end)), *best(end, count - 1)) for end in ends)
        return min(choices, key=lambda groups: sum(group_sizes(shape, groups)))

    return best(0, count)
