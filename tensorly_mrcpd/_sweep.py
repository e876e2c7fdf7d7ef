"""Fit many ranks, each from several starts, on one compression."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from . import _checks
from ._backend import Tensor, conj, squared_norm, to_host
from ._constraints import ConstraintSpec
from ._display import Displayed, Page, Table, shape_text
from ._linalg import Factors, balanced, least_squares, transposed
from ._models import agreement, is_degenerate
from ._mrcpd import with_defaults
from ._pipeline import Pipeline, pipeline_for
from ._race import Pace, race
from ._refine import refine
from ._report import DEGENERATE, NOT_CONVERGED
from ._starts import Starts
from ._streamed import Streamed

_ON_STAND_IN = Pace(max_sweeps=200, tol=1e-5, horizon=math.inf)
_TOL_ON_TENSOR = 1e-4
_POOR_AGREEMENT = 0.9
_DISAGREE = "the starts disagree, so the model may not be unique. Prefer a rank where they agree."
# The core behind the consistency has rank ** order entries.
_MAX_CORE_ENTRIES = 2**22


class _Row(NamedTuple):
    model: CPTensor
    error: float
    core_consistency: float
    agreement: float
    degenerate: bool
    converged: bool


@dataclass(frozen=True, repr=False)
class RankSweep(Displayed):
    """The result of `sweep_ranks`: each tuple has an entry for each rank."""

    ranks: tuple[int, ...]
    models: dict[int, CPTensor]
    errors: tuple[float, ...]
    core_consistency: tuple[float, ...]
    agreement: tuple[float, ...]
    degenerate: tuple[bool, ...]
    converged: tuple[bool, ...]
    mode_names: tuple[str, ...] | None = None

    def _page(self) -> Page:
        header = ("rank", "error", "core consistency", "agreement", "degenerate", "converged")
        consistency = [
            None if math.isnan(x) else f"{x:.1f}" if x >= 0 else "< 0"
            for x in self.core_consistency
        ]
        agreed = [None if math.isnan(x) else f"{x:.3f}" for x in self.agreement]
        columns = (self.ranks, self.errors, consistency, agreed, self.degenerate, self.converged)
        names = f" ({', '.join(self.mode_names)})" if self.mode_names else ""
        title = f"Ranks of a {shape_text(self.models[self.ranks[0]].shape)} tensor{names}"
        return Page(title, [Table(header, list(zip(*columns, strict=True)))], self._verdicts())

    def _verdicts(self) -> list[str]:
        findings = {
            f"the fit {NOT_CONVERGED}": [not converged for converged in self.converged],
            f"the model is {DEGENERATE}": self.degenerate,
            _DISAGREE: [score < _POOR_AGREEMENT for score in self.agreement],
        }
        return [
            f"At rank {', '.join(map(str, np.compress(flags, self.ranks)))}, {finding}"
            for finding, flags in findings.items()
            if any(flags)
        ]


def sweep_ranks(
    tensor: Tensor,
    ranks: Iterable[int],
    *,
    n_starts: int = 5,
    mask: Tensor | None = None,
    constraint: ConstraintSpec = None,
    n_iter_max: int = 100,
    random_state: Any = None,
    progress: bool = False,
) -> RankSweep:
    """Fit several ranks from several starts each, to help choose a rank.

    The tensor is compressed once. Every start is fitted there, then on the tensor itself.

    Parameters
    ----------
    tensor : array
    ranks : iterable of int
        They are fitted, and reported, in rising order.
    n_starts : int
        Starts for each rank. One more grows from the best model of the rank before.
    mask, constraint, n_iter_max, random_state, progress
        As for `mrcpd`.

    Returns
    -------
    RankSweep
        Printable. ``models`` maps each rank to its best CPTensor, and these tuples match
        ``ranks``:

        errors
            The relative error.
        core_consistency
            Bro and Kiers's measure: near 100 where a CP model suits the data, low or
            negative with too many components. NaN if ``rank ** order`` exceeds four million.
        agreement
            The mean congruence of the other starts' components with those of the best:
            1 if all found the same model. NaN for a single start.
        degenerate
            Whether components largely cancel each other.
        converged
            Whether the best fit settled within ``n_iter_max`` sweeps.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import sweep_ranks
    >>> tensor = tl.random.random_cp((6, 7, 8, 9), rank=2, full=True, random_state=0)
    >>> sweep = sweep_ranks(tensor, [1, 2])
    >>> [error < 1e-8 for error in sweep.errors]
    [False, True]
    >>> sweep.models[2].rank
    2
    """
    arguments = with_defaults(**locals())
    chosen = _checked_ranks(ranks)
    _checks.integer(n_starts, "n_starts", 1)
    with pipeline_for(tensor, arguments | {"rank": chosen[-1]}) as pipeline:
        models, *columns = zip(*_rows(pipeline, chosen), strict=True)
        names = pipeline.data.source.mode_names
    return RankSweep(chosen, dict(zip(chosen, models, strict=True)), *columns, mode_names=names)  # type: ignore[misc]


def _checked_ranks(ranks: Any) -> tuple[int, ...]:
    listed = list(ranks) if np.iterable(ranks) else []
    if not listed:
        raise ValueError(
            f"ranks must list at least one rank, such as range(1, 6), but got {ranks!r}."
        )
    return tuple(sorted({_checks.integer(rank, "Each of ranks", 1) for rank in listed}))


def _rows(pipeline: Pipeline, ranks: tuple[int, ...]) -> Iterator[_Row]:
    completed = pipeline.data.completed()
    stand_in, groupings = pipeline.compressed(completed)
    if not stand_in.energy:
        raise ValueError("The tensor is all zeros, so there is no rank to choose.")
    best = None
    for rank in ranks:
        options = dataclasses.replace(pipeline.options, rank=rank)
        starts = Starts(completed, stand_in, groupings, options, pipeline.monitor)
        first = [starts.by_mode_reduction(), *starts.assorted((options.n_starts or 1) - 1)]
        grown: list[Factors] = [] if best is None else [starts.extended(starts.lowered(best))]
        with pipeline.monitor.stage(f"rank {rank}"):
            ends = _ends(pipeline, starts, first + grown)
            refined = refine(pipeline.data, ends[:1], pipeline.rules(), options, pipeline.monitor)
        best = pipeline.tidied(refined.factors)
        yield _Row(
            pipeline.output.export(best),
            refined.error,
            _core_consistency(pipeline.data, best),
            float(np.mean([agreement(best, end) for end in ends[1:]]))
            if len(first) > 1
            else math.nan,
            is_degenerate(best),
            refined.converged,
        )


def _ends(pipeline: Pipeline, starts: Starts, models: list[Factors]) -> list[Factors]:
    """Take every start to its end, best first."""
    rules, n_sweeps = pipeline.rules(), pipeline.options.n_iter_max
    ends = race(starts.arena, models, rules, _ON_STAND_IN)
    models = [starts.lifted(end.factors) for end in ends]
    if not n_sweeps:
        return models
    ends = race(pipeline.data, models, rules, Pace(n_sweeps, _TOL_ON_TENSOR, horizon=math.inf))
    return [end.factors for end in ends]


def _core_consistency(data: Streamed, factors: Factors) -> float:
    """How near the least-squares Tucker core on these factors is to a superdiagonal of ones."""
    rank, order = factors[0].shape[0], len(factors)
    if rank**order > _MAX_CORE_ENTRIES:
        return math.nan
    data = data.filled(factors) if data.masked else data
    inverses = [least_squares(factor, conj(factor)) for factor in balanced(factors)]
    side = data.short_side
    core = data.contract(side, functools.reduce(tl.kron, (inverses[m] for m in data.sides[side])))
    for mode in reversed(data.sides[1 - side]):
        core = inverses[mode] @ transposed(core.reshape((-1, data.shape[mode])))
    diagonal = to_host(core.reshape((-1,))[np.arange(rank) * sum(rank**k for k in range(order))])
    return float(100 * (1 - (squared_norm(core) - 2 * diagonal.real.sum() + rank) / rank))
