"""The paper's two uses of a single factor: extracting it alone, and building on it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from . import _checks
from ._backend import Tensor, conj
from ._constraints import ConstraintSpec
from ._inputs import as_source, on_backend
from ._kruskal import small_equivalent
from ._linalg import balanced, least_squares, transposed, unit_rows
from ._mode_reduction import ModeReduction
from ._models import Export, strongest_first, to_rows
from ._modes import GroupsSpec, mode_restore
from ._mrcpd import with_defaults
from ._pipeline import Pipeline, pipeline_for
from ._solvers import Solver
from ._streamed import Streamed
from ._unfolding import Modes, Sides, against_rest, matricized


def extract_factor(
    tensor: Tensor,
    rank: int | float | str,
    mode: int,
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
    mode : int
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
    with pipeline_for(tensor, with_defaults(**locals())) as pipeline:
        mode = _checks.mode_index(mode, len(pipeline.data.shape), "mode")
        rows = _extracted(pipeline, mode)
        own = pipeline.options.constraints[mode]
        export = pipeline.output.export
        if own is None or own.scale_free:
            return export.own(transposed(unit_rows(rows)))
        return export.own(export.columns(mode, rows))


def _extracted(pipeline: Pipeline, mode: int) -> Tensor:
    data = pipeline.imputed()[0]
    stand_in, groupings = pipeline.compressed(data)
    options = dataclasses.replace(pipeline.options, refine=False)
    if len(data.shape) == 2 or not data.energy:
        return pipeline.without_reduction(stand_in)[mode]
    reduce = ModeReduction(options, pipeline.monitor)
    shrinking = options.shrinking(data.shape, groupings[0])
    merged = reduce.solved(data, groupings[0], shrinking, options.constraints)
    merged = dataclasses.replace(merged, factors=strongest_first(balanced(merged.factors)))
    return reduce.one_factor(merged, data.shape, mode)


def cp_smbss(
    tensor: Tensor,
    rank: int | float | str,
    modes: int | Sequence[int],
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
    modes : int or sequence of int
        Their merged factor must have full column rank.
    separate : callable
        Called as ``separate(unfolding, rank)``, with a row for each index of ``modes``, in
        the order of `mode_reduce`. It returns their factor: the same rows, ``rank`` columns.

    Returns
    -------
    CPTensor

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
    count = _checks.cp_rank(rank, source.shape)
    sides = _separation_sides(modes, source.shape, count)
    if not callable(separate):
        raise ValueError(f"separate must be a callable, but got {separate!r}.")
    with source.context.activated():
        data = Streamed(source, sides)
        unit = data.unit
        if source.mask is not None:
            raise ValueError("cp_smbss cannot take hidden entries; use mrcpd for a masked array.")
        unfolding = tl.copy(matricized(on_backend(source.values, source.context), sides))
        known = _checked_factor(separate(unfolding, count), data, count)
        merged = [known, least_squares(known, data.contract(0, conj(known)))]
        restored = mode_restore(
            CPTensor((None, [transposed(f) for f in merged])), sides, data.shape
        )
        factors = balanced([transposed(factor) for factor in restored.factors])
        return Export(source.context, unit, (None,) * len(factors))(factors)


def _separation_sides(modes: Any, shape: Modes, rank: int) -> Sides:
    chosen = _checks.mode_indices(modes, len(shape), "modes")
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


def _checked_factor(factor: Tensor, data: Streamed, rank: int) -> Tensor:
    what = "The result of separate"
    (rows,) = to_rows((None, [factor]), what, (data.size(0),), rank, data.context)
    rows = unit_rows(rows)
    found = np.linalg.matrix_rank(small_equivalent(transposed(rows)), tol=10 * rank * data.eps)
    if found < rank:
        raise ValueError(f"{what} has rank {found}, but it needs full column rank {rank}.")
    return rows
