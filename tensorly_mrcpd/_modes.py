"""Merge the modes of a tensor into groups, and split them again."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from . import _checks
from ._backend import Tensor, require_active_backend
from ._projection import khatri_rao_projection
from ._unfolding import Modes

Groups: TypeAlias = tuple[Modes, ...]
GroupsSpec: TypeAlias = Sequence[Sequence[int] | int]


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
    shape = tuple(_checks.integer(size, "Each size in shape", 1) for size in shape)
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


def is_cp(value: Any) -> bool:
    """Whether ``value`` is a CPTensor, or a pair of weights and factors."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return isinstance(value, CPTensor)
    weights, factors = value
    return (
        (weights is None or getattr(weights, "ndim", None) == 1)
        and isinstance(factors, tuple | list)
        and all(getattr(factor, "ndim", None) == 2 for factor in factors)
    )


def flattened(groups: Groups) -> Modes:
    return tuple(mode for group in groups for mode in group)


def group_sizes(shape: Sequence[int], groups: Groups) -> Modes:
    return tuple(math.prod(int(shape[mode]) for mode in group) for group in groups)


def checked_groups(groups: Any, n_modes: int) -> Groups:
    if isinstance(groups, str) or not np.iterable(groups):
        raise ValueError(
            f"groups must be groups of modes, such as ((0,), (1, 2)), but got {groups!r}."
        )
    checked = tuple(_checks.mode_indices(group, n_modes, "groups") for group in groups)
    if not all(checked) or sorted(flattened(checked)) != list(range(n_modes)):
        raise ValueError(
            f"groups must name each of the modes 0 to {n_modes - 1} once, with no group empty, "
            f"but got {groups!r}."
        )
    return checked


def _as_is(tensor: Any) -> Tensor:
    require_active_backend(tensor, "tensor")
    return tensor if tl.is_tensor(tensor) else tl.tensor(np.asarray(tensor))


def _resolved(groups: Any, shape: Sequence[int]) -> Groups:
    if not _checks.is_integer(groups):
        return checked_groups(groups, len(shape))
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
