"""Fit many ranks, each from several starts, on one compression."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base.arrays import conj, squared_norm, to_host
from .._base.display import Displayed, Page, Table, shape_text
from .._base.linalg import Factors, balanced, least_squares, transposed
from .._base.models import agreement, is_degenerate
from .._data.streamed import Streamed
from .._data.unfolding import Unfolding
from .._optimize.approach import Guide
from .._optimize.updates import Rules
from .._reduction.method import Method
from .output import Output
from .pipeline import compressed_and_planned, refined_start
from .pool import Pool
from .problem import Problem
from .report import DEGENERATE, NOT_CONVERGED
from .starts import Starts
from .stopping import Schedule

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
    """The result of `sweep_ranks`: each tuple has an entry for each rank.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import sweep_ranks
    >>> sweep_ranks(tl.random.random_tensor((5, 6, 7), random_state=0), [2, 1]).ranks
    (1, 2)
    """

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
        return Page(title, [Table(header, list(zip(*columns, strict=True))), *self._verdicts()])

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


def survey_ranks(
    problem: Problem, ranks: tuple[int, ...], method: Method, schedule: Schedule
) -> RankSweep:
    """``problem`` has the highest of the ranks."""
    models, *columns = zip(*_rows(problem, ranks, method, schedule), strict=True)
    names = problem.data.source.mode_names
    return RankSweep(ranks, dict(zip(ranks, models, strict=True)), *columns, mode_names=names)  # type: ignore[misc]


def _rows(
    highest: Problem, ranks: tuple[int, ...], method: Method, schedule: Schedule
) -> Iterator[_Row]:
    data = highest.data
    completed = data.completed()
    compressed, planner = compressed_and_planned(highest, completed, None)
    if not compressed.energy:
        raise ValueError("The tensor is all zeros, so there is no rank to choose.")
    best, n_starts = None, method.n_starts or 1
    for rank in ranks:
        problem = replace(highest, rank=rank)
        starts = Starts(problem, method, completed, compressed, planner.groupings)
        with starts.data.context.activated():
            models = [
                starts.by_mode_reduction(),
                *itertools.islice(starts.assorted(), n_starts - 1),
            ]
            models += [] if best is None else [starts.extended(starts.lowered(best))]
            raced = _ends(starts.data, models, problem.rules, 200)
        with problem.monitor.stage(f"rank {rank}"):
            ends = _ends(data, list(map(starts.lifted, raced)), problem.rules, schedule.n_iter_max)
            refined = refined_start(problem, ends[:1], Guide(), schedule)
        best = refined.factors
        yield _Row(
            Output(data, problem.given_rules).model(best),
            refined.error,
            _core_consistency(data, best),
            float(np.mean([agreement(best, end) for end in ends[1:]]))
            if n_starts > 1
            else math.nan,
            is_degenerate(best),
            refined.converged,
        )


def _ends(data: Unfolding, models: list[Factors], rules: Rules, n_sweeps: int) -> list[Factors]:
    """Take every start to its end, best first."""
    return (
        [end.factors for end in Pool(data, models, rules).drained(n_sweeps)] if n_sweeps else models
    )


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
