"""The paper's two uses of a single factor: extracting it alone, and building on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base import Monitor, Sides, Tensor, against_rest, balanced, checks
from .._base.kruskal import small_equivalent
from .._base.linalg import least_squares, transposed, unit_rows
from .._base.models import strongest_first
from .._data import Source, Streamed, as_source, matricized, to_rows
from .._data.inputs.source import on_backend
from .._data.operators.streamed import product_context
from .._fit import Output, Problem
from .._fit.imputation import imputing_model
from .._fit.starts import compress_and_plan, without_reduction
from .._reduction.method import Method, Solver
from .._solvers import Rules
from .arguments import ConstraintSpec, checked_steering, cores_for
from .estimator import MRCPD, PARAMETERS
from .merging import GroupsSpec, mode_restore

_SEPARATED = "The result of separate"


def extract_factor(
    tensor: Tensor,
    rank: int | float | str,
    mode: int | str,
    *,
    mask: Tensor | None = None,
    groups: GroupsSpec | Literal["auto"] = "auto",
    compression: str | None = "auto",
    compressed_modes: Sequence[int] | int | None = None,
    solver: Solver = "parafac",
    projection: str = "power",
    constraint: ConstraintSpec = None,
    n_starts: int | Literal["auto"] = "auto",
    random_state: Any = None,
) -> Tensor:
    """Compute one factor of a CP decomposition, projecting only its own group of modes.

    This is the published algorithm, so the factor agrees with that of `mrcpd` as far as the
    data are of low rank. On other data, take the factor from `mrcpd`.

    Parameters
    ----------
    tensor, rank
        As for `mrcpd`.
    mode : int or str
    mask, groups, ..., random_state
        As for `mrcpd` with ``refine=False``.

    Returns
    -------
    tensor of shape (tensor.shape[mode], rank)
        The strongest component is first. Columns have unit length, unless a callable
        constraint sets their scale.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import extract_factor
    >>> from tensorly_mrcpd.diagnostics import mean_sir
    >>> true = tl.random.random_cp((6, 7, 8, 9), rank=3, random_state=0)
    >>> factor = extract_factor(tl.cp_to_tensor(true), rank=3, mode=2)
    >>> mean_sir(true.factors[2], factor) > 100
    True
    """
    options = {name: value for name, value in locals().items() if name in PARAMETERS}
    source = as_source(tensor, mask)
    count = checks.cp_rank(rank, source.shape)
    rules, method, _ = checked_steering(MRCPD(**options), source, count)
    mode = checks.mode_index(mode, source.modes, "mode")
    rng = checks.generator(random_state)
    problem = Problem.of(source, count, rules, rng, Monitor(), groups=method.groups)
    output, own = Output(problem.data, rules), rules.constraints[mode]
    with cores_for(source, count), problem.data.context.activated():
        rows = _extracted(problem, method, mode)
        is_unit = own is None or own.scale_free
        return output.own(transposed(unit_rows(rows)) if is_unit else output.columns(mode, rows))


def _extracted(problem: Problem, method: Method, mode: int) -> Tensor:
    data = problem.data
    if data.masked:
        data = data.imputed(imputing_model(problem, method))
    compressed, plan = compress_and_plan(problem, data, method.groups)
    if len(data.shape) == 2 or not data.energy:
        return without_reduction(problem, compressed)[mode]
    reduce = problem.reducer(replace(method, refine=False))
    merged = reduce.solved(data, plan.groups, problem.constraints)
    merged = merged._replace(factors=strongest_first(balanced(merged.factors)))
    return reduce.one_factor(merged, data.shape, mode, problem.constraints)


def cp_smbss(
    tensor: Tensor,
    rank: int | float | str,
    modes: int | str | Sequence[int | str],
    separate: Callable[[Tensor, int], Tensor],
) -> CPTensor:
    """Compute a CP decomposition by blind source separation on one mode or group of modes.

    Use it when you know something about one factor, such as that its columns are independent
    or nonnegative. Your method finds that factor; least squares and Khatri-Rao projection
    give the others.

    Parameters
    ----------
    tensor : array
        In memory.
    rank : int, float or "same"
    modes : int, str, or a sequence of those
        Their merged factor must have full column rank.
    separate : callable
        Called as ``separate(unfolding, rank)``, with a row for each index of ``modes``, in
        the order of `mode_reduce`. It returns their factor: the same rows, ``rank`` columns.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly as tl
    >>> from sklearn.decomposition import FastICA
    >>> from tensorly_mrcpd import cp_smbss
    >>> from tensorly_mrcpd.diagnostics import mean_sir
    >>> rng = np.random.default_rng(0)
    >>> factors = [rng.laplace(size=(size, 3)) for size in (5000, 4, 5, 6)]
    >>> def independent(unfolding, rank):
    ...     return FastICA(rank, random_state=0).fit_transform(unfolding)
    >>> model = cp_smbss(tl.cp_to_tensor((None, factors)), 3, 0, independent)
    >>> mean_sir(factors, model) > 30
    True
    """
    source = as_source(tensor)
    source.require_in_memory("cp_smbss")
    count = checks.cp_rank(rank, source.shape)
    sides = _separation_sides(modes, source, count)
    if not callable(separate):
        raise ValueError(f"separate must be a callable, but got {separate!r}.")
    if source.has_mask:
        raise ValueError("cp_smbss cannot take hidden entries; use mrcpd for a masked array.")
    data = Streamed(source, sides, product_context(source, sides, count))
    known = _separated(data, count, separate)
    with data.context.activated():
        merged = [known, least_squares(known, data.contract(0, known.conj()))]
        restored = mode_restore(CPTensor((None, list(map(transposed, merged)))), sides, data.shape)
        factors = balanced([transposed(factor) for factor in restored.factors])
        return Output(data, Rules.free(len(factors))).model(factors)


def _separated(data: Streamed, rank: int, separate: Callable[[Tensor, int], Tensor]) -> Tensor:
    source = data.source
    # This is the first pass, which refuses NaN before the user's function can see it.
    _ = data.energy
    with source.context.activated():
        unfolding = matricized(on_backend(source.values, source.context), data.sides)
    with source.home.activated():
        factor = separate(source.home.copy(unfolding, source.context), rank)
        (rows,) = to_rows((None, [factor]), _SEPARATED, (data.size(0),), rank, data.context)
    with data.context.activated():
        columns = small_equivalent(transposed(rows := unit_rows(rows)))
    if (found := np.linalg.matrix_rank(columns, tol=10 * rank * data.eps)) < rank:
        raise ValueError(f"{_SEPARATED} has rank {found}, but it needs full column rank {rank}.")
    return rows


def _separation_sides(modes: Any, source: Source, rank: int) -> Sides:
    chosen, shape = checks.mode_indices(modes, source.modes, "modes"), source.shape
    if not 0 < len(chosen) == len(set(chosen)) < len(shape):
        raise ValueError(
            f"modes must name some but not all of the modes, once each, but got {modes!r}."
        )
    size = math.prod(shape[mode] for mode in chosen)
    if size < rank:
        raise ValueError(
            f"The factor of modes {chosen} has {size} rows, so it cannot have full column rank "
            f"{rank}; add a mode."
        )
    return against_rest(chosen, len(shape))
