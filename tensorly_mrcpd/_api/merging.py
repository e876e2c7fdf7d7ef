"""The steps of mode reduction, each on its own: plan it, merge the modes, and split them again."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import Context, Factors, Groups, Modes, Tensor, checks, group_sizes, to_host, warn
from .._base.arrays import detached, in_double
from .._base.backends import require_active_backend
from .._base.linalg import khatri_rao, product, transposed
from .._base.modes import flattened
from .._base.placement import on_device_of_input
from .._data import as_source, compress, streamed_for
from .._data.inputs.containers import mode_names_of
from .._data.inputs.given_models import is_cp
from .._data.inputs.source import as_tensor, check_shape
from .._data.operators.layout import choose_sides
from .._reduction.plan import Plan, plan_for, plan_of_shape
from .._reduction.projection import Effort, check_method, project_rows
from .arguments import ConstraintSpec, per_mode
from .tangents import warn_of_dropped

GroupsSpec: TypeAlias = Sequence[Sequence[int | str] | int | str]
# Of the model's norm. Projection also removes some noise, which is no cause for a warning.
_TOLERATED_CHANGE, _NEGLIGIBLE_CHANGE = 0.05, 1e-5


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


@on_device_of_input
def mode_reduce(tensor_or_cp: Tensor | CPTensor, groups: GroupsSpec | int = 3) -> Tensor | CPTensor:
    """Merge each group of modes into one mode.

    Within a group the last mode varies fastest, so the factor of a group is
    ``khatri_rao([factors[mode] for mode in group])``. Groups of adjacent modes of a
    C-contiguous array give a view of it.

    Parameters
    ----------
    tensor_or_cp : tensor or CPTensor
    groups : sequence of sequences of modes, or int
        They list every mode once, by number or by its name in an xarray. A number asks for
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
    chosen = _resolved(groups, tuple(tensor.shape), mode_names_of(tensor_or_cp))
    return tl.reshape(tl.transpose(tensor, flattened(chosen)), group_sizes(tensor.shape, chosen))


@on_device_of_input
def mode_restore(
    reduced: Tensor | CPTensor, groups: GroupsSpec | int, shape: Sequence[int] | Mapping[str, int]
) -> Tensor | CPTensor:
    """Undo `mode_reduce`.

    The factors of a CPTensor are split by `khatri_rao_projection`, which is exact
    for those that `mode_reduce` made, up to the scale and sign of each column.
    It warns if that changes the model by more than 5% of its norm, or by more than its faintest
    component adds to it.

    Parameters
    ----------
    reduced : tensor or CPTensor
    groups : sequence of sequences of modes, or int
        As given to `mode_reduce`.
    shape : sequence of int
        The shape before the reduction. If ``groups`` has names, the ``sizes`` of the xarray.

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
    names, sizes = (list(shape), shape.values()) if isinstance(shape, Mapping) else (None, shape)
    shape = tuple(checks.integer(size, "Each size in shape", 1) for size in sizes)
    chosen = _resolved(groups, shape, names)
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
    parts = [
        khatri_rao_projection(merged, [shape[mode] for mode in group])
        for merged, group in zip(reduced.factors, chosen, strict=True)
    ]
    _warn_if_torn(reduced, parts)
    factors = [factor for part in parts for factor in part]
    return CPTensor((tl.copy(reduced.weights), [factors[place] for place in places]))


def _warn_if_torn(reduced: CPTensor, parts: list[list[Tensor]]) -> None:
    """Components that cancel each other magnify what projection changes, so the whole is judged."""
    before = [in_double(detached(factor)).T for factor in reduced.factors]
    after = [khatri_rao([in_double(detached(factor)).T for factor in part]) for part in parts]
    weights = in_double(detached(reduced.weights))

    def inner(first: Factors, second: Factors) -> np.ndarray:
        products = product(a.conj() @ b.T for a, b in zip(first, second, strict=True))
        return np.asarray(weights.conj()[:, None] * products * weights).real

    energy = (own := inner(before, before)).sum()
    squared_change = energy - 2 * inner(before, after).sum() + inner(after, after).sum()
    # A model resolves its data about as finely as its faintest direction, so more is a real loss.
    faintest = max(np.linalg.eigvalsh(own)[0], _NEGLIGIBLE_CHANGE**2 * own.trace())
    if energy > 0 and squared_change > min(_TOLERATED_CHANGE**2 * energy, faintest):
        per_cent = 100 * (squared_change / energy) ** 0.5
        warn(
            f"The Khatri-Rao projection changes the model by {per_cent:.3g}%"
            ", since its factors are far from Khatri-Rao products. Pass the result to mrcpd as "
            "init to mend that, or try other groups."
        )


def _as_is(tensor: Any) -> Tensor:
    require_active_backend(tensor, "tensor", may_be_traced=True)
    if tl.is_tensor(tensor):
        return tensor
    values = np.asarray(tensor)
    # A device may lack the type.
    return as_tensor(values, "tensor") if values.dtype.kind in "fc" else tl.tensor(values)


def _resolved(groups: Any, shape: Sequence[int], names: Sequence[str] | None = None) -> Groups:
    if not checks.is_integer(groups):
        return checks.mode_groups(groups, names or len(shape))
    n_modes = len(shape)
    if not 1 <= groups <= n_modes:
        raise ValueError(f"{n_modes} modes make 1 to {n_modes} groups, but got groups={groups}.")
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


def khatri_rao_projection(
    matrix: Tensor,
    sizes: Sequence[int],
    *,
    method: str = "power",
    constraint: ConstraintSpec = None,
    n_iter_max: int = 100,
    tol: float = 1e-8,
) -> list[Tensor]:
    """Find the factors whose Khatri-Rao product is closest to a matrix.

    Parameters
    ----------
    matrix : tensor of shape (prod(sizes), rank)
    sizes : sequence of int
        The number of rows of each factor, in the order of ``tl.tenalg.khatri_rao``.
    method : {"power", "matrix_power", "svd"}
        "svd" takes each factor from leading singular vectors (parallel extraction).
        "power" improves them together by tensorial power iterations, and
        "matrix_power" improves each on its own unfolding. Without a constraint, all
        are optimal for two factors; "power" is locally optimal for more.
    constraint : "nonnegative", callable or dict, optional
        For the two power methods: one for all factors, or a dictionary by position.
        A callable takes a matrix and projects each of its columns.
    n_iter_max : int
        The most power iterations to make.
    tol : float
        Stop once no column turns by more than this angle in an iteration.

    Returns
    -------
    list of tensors
        The factors, of shapes ``(sizes[k], rank)``.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly.tenalg import khatri_rao
    >>> from tensorly_mrcpd import khatri_rao_projection
    >>> rng = np.random.default_rng(0)
    >>> matrix = khatri_rao([rng.random((size, 2)) for size in (3, 4, 5)])
    >>> factors = khatri_rao_projection(matrix, (3, 4, 5))
    >>> np.allclose(khatri_rao(factors), matrix)
    True
    """
    warn_of_dropped({"the matrix": matrix})
    matrix = as_tensor(matrix, "matrix")
    sizes = _checked_sizes(sizes, tuple(matrix.shape))
    context = Context.of(matrix)
    constraints = per_mode(constraint, sizes, matrix.shape[1], context, len(sizes))
    check_method(method, constraints, "method")
    n_iter_max = checks.integer(n_iter_max, "n_iter_max", 0)
    tol = checks.nonnegative_number(tol, "tol")
    with context.activated():
        peak = float(to_host(tl.max(tl.abs(matrix))))
        if not math.isfinite(peak):
            raise ValueError("The matrix has NaN or infinite entries; only finite ones project.")
        unit = (peak or 1.0) ** (1 / len(sizes))
        rows = transposed(context.double.cast(matrix)) / (peak or 1.0)
        scaled = tuple(one and one.in_units(unit, len(sizes)) for one in constraints)
        factors = project_rows(rows, sizes, method, scaled, Effort(n_iter_max, tol))
        return [
            context.cast(transposed(one.rescaled(factor, unit) if one else factor * unit))
            for factor, one in zip(factors, constraints, strict=True)
        ]


def _checked_sizes(sizes: Any, shape: tuple[int, ...]) -> Modes:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"Expected a matrix with a column for each component, but got shape {shape}."
        )
    listed = sizes if hasattr(sizes, "__iter__") else [sizes]
    checked = tuple(checks.integer(size, "Each of sizes", 1) for size in listed)
    if not checked or math.prod(checked) != shape[0]:
        raise ValueError(f"sizes must multiply to the matrix's {shape[0]} rows, but got {sizes!r}.")
    return checked
