"""Compare models, and measure uniqueness and accuracy as Zhou, Cichocki and Xie (2013) do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from ._api.comparison import Loadings, paired
from ._base import Context, Factors, Tensor, checks, nonzero, squared_norm, squares, to_host, warn
from ._base.kruskal import KruskalRank, bounded_kruskal_rank, meets_ksb, small_equivalent
from ._base.linalg import product, transposed, unit_rows
from ._base.models import best_matching, cosines
from ._base.placement import on_device_of_input
from ._data import LowRank, as_source, cp_parts, merged_sides, streamed_for, to_rows
from ._data.inputs.given_models import is_cp
from ._data.inputs.source import as_tensor
from ._data.operators.layout import even_sides

__all__ = [
    "collinearity", "fit", "kruskal_rank", "ksb_condition", "match", "mean_sir",
    "merged_kruskal_bound",
]  # fmt: skip

_MAX_SUBSETS = 5000


class Match(NamedTuple):
    """The result of `match`."""

    order: np.ndarray
    signs: np.ndarray
    congruence: np.ndarray


def match(reference: Any, model: Any, *, modes: Any = None) -> Match:
    """Pair the components of a model with those of a reference, and say how well they agree.

    The two may come from other seeds, samples or ranks. Estimators with labels are matched by
    those. A mode is left out if its sizes differ, or if its labels mostly do.

    Parameters
    ----------
    reference, model : CPTensor, fitted estimator, or list of factors
        In a list, None stands for a mode that is lacking, as a published model lacks your samples.
    modes : sequence of int or str, optional
        Compare only these. Leave out the samples of two halves that have no labels.

    Returns
    -------
    order : array of shape (rank,)
        ``order[r]`` is the model's component that matches the reference's component r. If the
        model has fewer components, those left over get -1, with signs of 0 and congruences of NaN.
    signs : array of shape (rank, modes)
        ``model.factors[m][:, order] * signs[:, m]`` then points the way that the reference does.
    congruence : array of shape (rank, modes)
        The cosine of each pair, from 0 to 1; NaN for a mode that was left out.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd.diagnostics import match
    >>> first = tl.random.random_cp((6, 7, 8), rank=3, random_state=0)
    >>> found = match(first, [-factor[:, [2, 0, 1]] for factor in first.factors])
    >>> found.order.tolist(), found.signs[0].tolist(), bool(found.congruence.min() > 0.999)
    ([1, 2, 0], [-1.0, -1.0, -1.0], True)
    """
    first = Loadings.of(reference, "reference").only(modes)
    return Match(*paired(first.factors, Loadings.of(model, "model").on_rows_of(first)))


@on_device_of_input
def kruskal_rank(
    matrix: Tensor, *, tol: float | None = None, max_subsets: int = _MAX_SUBSETS
) -> int:
    """Find the largest k such that every k columns are linearly independent.

    Parameters
    ----------
    matrix : tensor of shape (size, rank)
    tol : float, optional
        Unit columns are dependent if a singular value is this small. By default, rounding level.
    max_subsets : int
        The most subsets of one size to test.

    Warns
    -----
    UserWarning
        If there are more subsets than that. The result is then an upper bound.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd.diagnostics import kruskal_rank
    >>> kruskal_rank(np.array([[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]]))
    2
    """
    found = _kruskal_rank(matrix, tol, checks.integer(max_subsets, "max_subsets", 1))
    if not found.is_exact:
        warn(
            f"The Kruskal rank {found.value} is only an upper bound: {max_subsets} random subsets "
            "of that many columns are independent, but there are too many to test them all."
        )
    return found.value


@on_device_of_input
def ksb_condition(
    model: CPTensor | Sequence[Tensor] | Sequence[int], rank: int | None = None
) -> bool:
    """Test the Kruskal-Sidiropoulos-Bro condition, which suffices for uniqueness.

    It holds if the Kruskal ranks of the N factors sum to at least ``2 * rank + N - 1``.

    Parameters
    ----------
    model : CPTensor, sequence of factors, or sequence of Kruskal ranks
    rank : int, optional
        Needed with Kruskal ranks.

    Warns
    -----
    UserWarning
        If the answer is True but rests on upper bounds; see `kruskal_rank`.

    Examples
    --------
    >>> from tensorly_mrcpd.diagnostics import ksb_condition
    >>> ksb_condition([10, 9, 8, 7, 6], rank=18), ksb_condition([10, 9, 8, 7, 6], rank=19)
    (True, False)
    """
    if not is_cp(model) and all(map(checks.is_integer, model)):
        return meets_ksb(_kruskal_ranks(model), checks.integer(rank, "rank", 1))
    weights, factors = _parts(model, "model")
    if rank not in (None, factors[0].shape[1]):
        raise ValueError(f"The model has rank {factors[0].shape[1]}, but got rank={rank!r}.")
    found = [_kruskal_rank(factor, None, _MAX_SUBSETS) for factor in factors]
    holds = meets_ksb([one.value for one in found], factors[0].shape[1])
    holds = holds and (weights is None or bool(to_host(weights).all()))
    if holds and not all(one.is_exact for one in found):
        warn("The condition holds for upper bounds of the Kruskal ranks, which may be lower.")
    return holds


def merged_kruskal_bound(kruskal_ranks: Sequence[int], rank: int) -> int:
    """Bound the Kruskal rank of a Khatri-Rao product from below.

    Parameters
    ----------
    kruskal_ranks : sequence of int
        Those of the merged factors.
    rank : int
        The number of columns.

    Examples
    --------
    >>> from tensorly_mrcpd.diagnostics import merged_kruskal_bound
    >>> merged_kruskal_bound([9, 8], rank=18)
    16
    """
    ranks, rank = _kruskal_ranks(kruskal_ranks), checks.integer(rank, "rank", 1)
    return min(rank, sum(ranks) - len(ranks) + 1) if all(ranks) else 0


@on_device_of_input
def collinearity(first: Tensor, second: Tensor | None = None) -> Any:
    """Compute absolute cosines between vectors: 0 if orthogonal, 1 if parallel.

    Parameters
    ----------
    first : vector, or matrix of columns
    second : vector, or matrix of columns, optional
        By default, ``first`` again.

    Returns
    -------
    float or tensor
        A float for two vectors; otherwise a matrix with an entry for each pair of columns.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd.diagnostics import collinearity
    >>> collinearity(np.array([[1.0, 3.0], [0.0, 4.0]]))
    array([[1. , 0.6],
           [0.6, 1. ]])
    """
    pair = [as_tensor(x, "matrix") for x in (first, first if second is None else second)]
    rows = _comparable([_scaled_rows(x) for x in pair], axes=(1,))
    result = tl.clip(tl.abs(cosines(*rows)), None, 1)
    return float(to_host(result)[0, 0]) if pair[0].ndim == pair[1].ndim == 1 else result


@on_device_of_input
def fit(tensor: Tensor | CPTensor, estimate: Tensor | CPTensor) -> float:
    """Compute ``1 - norm(tensor - estimate) / norm(tensor)``.

    Parameters
    ----------
    tensor, estimate : tensor or CPTensor
        A CPTensor ``estimate`` is never multiplied out, and ``tensor`` may then be on disk.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd.diagnostics import fit
    >>> fit(np.ones((2, 2, 2)), np.full((2, 2, 2), 0.75))
    0.75
    """
    if is_cp(estimate):
        error, norm = _error_of_cp(tensor, estimate)
    else:
        dense = tl.cp_to_tensor(tensor) if is_cp(tensor) else as_tensor(tensor, "tensor")
        pair = _comparable([dense, as_tensor(estimate, "estimate")], axes=None)
        peak = nonzero(tl.max(tl.abs(pair[0])))
        parts = (one.reshape((1, -1)) / peak for one in (pair[0] - pair[1], pair[0]))
        error, norm = map(math.sqrt, map(squared_norm, parts))
    if not norm or not math.isfinite(error):
        raise ValueError(
            "The fit is undefined: the tensor is all zeros, or an entry is not finite."
        )
    return 1 - error / norm


@on_device_of_input
def mean_sir(true: Tensor | CPTensor, estimate: Tensor | CPTensor) -> float:
    """Compute the mean signal-to-interference ratio of estimated factors, in decibels.

    Columns are centred and scaled to unit variance, and matched in order and sign.

    Parameters
    ----------
    true, estimate : matrix, sequence of factors, or CPTensor
        Several factors share one matching, and the mean runs over them all.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd.diagnostics import mean_sir
    >>> rng = np.random.default_rng(0)
    >>> true = rng.standard_normal((1000, 3))
    >>> noisy = true + 0.01 * rng.standard_normal((1000, 3))
    >>> round(mean_sir(true, -5 * noisy[:, ::-1]))
    40
    """
    listed = ([one] if hasattr(one, "ndim") and not is_cp(one) else one for one in (true, estimate))
    models = [_parts(one, "A model")[1] for one in listed]
    if len(models[0]) != len(models[1]):
        raise ValueError(f"The models have {len(models[0])} and {len(models[1])} factors.")
    pairs = [_comparable(list(map(_standardised, two)), None) for two in zip(*models, strict=True)]
    order = best_matching(to_host(product(tl.abs(cosines(*pair)) for pair in pairs)))
    return float(np.mean([_sir(rows, found[order]) for rows, found in pairs]))


def _parts(model: Any, what: str) -> tuple[Tensor | None, list[Tensor]]:
    return cp_parts(model if is_cp(model) else (None, model), what)


def _kruskal_rank(matrix: Tensor, tol: float | None, max_subsets: int) -> KruskalRank:
    rows = _scaled_rows(as_tensor(matrix, "matrix"))
    context = Context.of(rows)
    tol = 10 * rows.shape[0] * context.eps if tol is None else checks.nonnegative_number(tol, "tol")
    columns = small_equivalent(transposed(context.double.cast(rows)))
    return bounded_kruskal_rank(columns, tol, max_subsets)


def _kruskal_ranks(values: Sequence[int]) -> list[int]:
    if not len(values):
        raise ValueError("Expected a Kruskal rank for each factor, but got none.")
    return [checks.integer(value, "A Kruskal rank", 0) for value in values]


@on_device_of_input
def _scaled_rows(matrix: Tensor) -> Tensor:
    """Columns as rows whose squares cannot overflow."""
    if matrix.ndim not in (1, 2) or 0 in matrix.shape:
        raise ValueError(f"Expected a vector or a matrix, but got shape {tuple(matrix.shape)}.")
    rows = transposed(matrix.reshape((matrix.shape[0], -1)))
    peaks = tl.max(tl.abs(rows), axis=1)
    if not np.isfinite(to_host(peaks)).all():
        raise ValueError("The matrix has NaN or infinite entries.")
    return rows / nonzero(peaks)[:, None]


def _comparable(pair: Factors, axes: tuple[int, ...] | None) -> Factors:
    """Two tensors in a common type; their shapes must agree along ``axes``, or wholly."""
    shapes = [tuple(x.shape) if axes is None else tuple(x.shape[a] for a in axes) for x in pair]
    if shapes[0] != shapes[1]:
        raise ValueError(f"Cannot compare sizes {shapes[0]} and {shapes[1]}; they must be equal.")
    first, second = map(Context.of, pair)
    common = replace(first, dtype=np.promote_types(first.dtype, second.dtype))
    return [common.cast(x) for x in pair]


@on_device_of_input
def _standardised(factor: Tensor) -> Tensor:
    rows = _scaled_rows(Context.of(factor).double.cast(factor))
    return unit_rows(rows - tl.mean(rows, axis=1)[:, None])


def _sir(true: Tensor, found: Tensor) -> np.ndarray:
    inner = tl.sum(found.conj() * true, axis=1)[:, None]
    aligned = found * nonzero(inner) / nonzero(tl.abs(inner))
    if not to_host(squares(true)).all():
        raise ValueError("A true column is constant, so it has no signal once it is centred.")
    interference = np.maximum(to_host(squares(true - aligned)), Context.of(true).eps ** 2)
    return np.asarray(-10 * np.log10(interference))


def _error_of_cp(tensor: Any, estimate: Any) -> tuple[float, float]:
    """The distance and the tensor's norm, in the same units."""
    rank = cp_parts(estimate, "The estimate")[1][0].shape[1]
    if not is_cp(tensor):
        data = streamed_for(as_source(tensor), rank)
        rows = to_rows(estimate, "The estimate", data.shape, rank, data.context)
        with data.context.activated():
            return data.error_of([factor / data.unit for factor in rows]), math.sqrt(data.energy)
    factors = cp_parts(tensor, "The tensor")[1]
    shape, context = tuple(f.shape[0] for f in factors), Context.of(factors[0]).double
    sides = even_sides(shape, tuple(range(len(shape))))
    true = to_rows(tensor, "The tensor", shape, factors[0].shape[1], context)
    low_rank = LowRank(merged_sides(true, sides), shape, sides)
    error = low_rank.error_of(to_rows(estimate, "The estimate", shape, rank, context))
    return error, math.sqrt(max(low_rank.energy, 0.0))
