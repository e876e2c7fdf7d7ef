"""Fit many ranks along one path, and test each on data that its fit has not seen."""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from ..._base.arrays import conj, squared_norm, to_host
from ..._base.linalg import Factors, balanced, least_squares, transposed
from ..._base.models import agreement, is_degenerate
from ..._base.modes import is_matrix
from ..._data.operators.layout import choose_sides
from ..._data.operators.parts import Samples
from ..._data.operators.streamed import Streamed
from ..._fit.alternatives import lacking
from ..._fit.fit import fit
from ..._fit.output import Output
from ..._fit.problem import Problem
from ..._fit.starts import vanished
from ..._reduction.method import Method
from ..report.trials import is_worse, without_penalty
from ..report.verdict import negative_share, verdict_on
from ..report.wording import on_negative
from .choice import Choice
from .path import RankFit, RankPath
from .split_half import Halves
from .sweep import RankSweep
from .validation import held_out_errors

# A fit on the path needs no search, and one that only tests a rank need not settle.
_SHARE_TO_FIT, _SHARE_TO_TEST = 1 / 2, 1 / 8
# The core behind the consistency has rank ** order entries.
_MAX_CORE_ENTRIES = 2**22
_CANCELS = "the model is degenerate"
_POOR = " One fit ends in a poorer minimum at this seed, so take the sweep's model as its init."


def survey_ranks(
    problem: Problem, ranks: tuple[int, ...], n_starts: int, samples: Samples
) -> RankSweep:
    """``problem`` has the highest of the ranks."""
    data, monitor, seed = problem.data, problem.monitor, copy.deepcopy(problem.rng)
    if not data.energy:
        raise ValueError("The tensor is all zeros, so there is no rank to choose.")
    path = RankPath(replace(problem, share=_SHARE_TO_FIT), n_starts)
    fits = {rank: path.advance(rank) for rank in ranks}
    roughly = problem.schedule._replace(settles=False)
    tester = replace(problem, share=_SHARE_TO_TEST, schedule=roughly)
    with monitor.stage("hold out"):
        held_out, least_gain = held_out_errors(tester, ranks, samples)
    with monitor.stage("split in halves"):
        halves = Halves(tester, samples)
        congruences = halves.by_one_split(ranks)
    above_rounding = np.maximum(held_out, 10 * math.sqrt(data.eps))
    choice = Choice(dict(zip(ranks, above_rounding, strict=True)), least_gain, samples.n_groups)
    while (rank := choice.best or choice.highest) and rank not in choice.flaws:
        with monitor.stage(f"test rank {rank}"):
            fits[rank], flaw, choice.notes[rank] = _judged(fits[rank], copy.deepcopy(seed))
            if not flaw and choice.can_split(rank):
                congruences[rank] = halves.by_many_splits(rank)
        choice.flaws[rank] = flaw or choice.flaw_of_halves(rank, congruences[rank])
    negative = negative_share(problem, min(one.end.error for one in fits.values()))
    output = Output(data, problem.given_rules)
    return RankSweep(
        ranks,
        models={rank: output.model(one.end.factors) for rank, one in fits.items()},
        errors=tuple(one.end.error for one in fits.values()),
        core_consistency=tuple(_core_consistency(data, one.end.factors) for one in fits.values()),
        agreement=tuple(_agreement(one) if n_starts > 1 else math.nan for one in fits.values()),
        degenerate=tuple(choice.flaws.get(r) == _CANCELS or _degenerates(fits[r]) for r in ranks),
        converged=tuple(one.end.converged for one in fits.values()),
        mode_names=data.source.mode_names,
        held_out_errors=held_out,
        split_half=tuple(congruences.values()),
        best_rank=choice.best,
        reason=choice.reason(congruences, on_negative(negative) if negative else None),
        _highest_to_hold_up=None if choice.best else choice.highest,
    )


def _judged(ranked: RankFit, seed: np.random.Generator) -> tuple[RankFit, str | None, str]:
    """By the report of the very fit that `MRCPD` makes of the same arguments, unless the path has
    found a better minimum. The results are the better fit, any flaw, and any note."""
    problem, source, best = ranked.problem, ranked.problem.data.source, ranked.end
    data = problem.data.refolded(choose_sides(source.shape, source.order, problem.rank))
    problem = replace(problem, data=data, rng=seed, share=1.0)
    start, end = fit(problem, Method(source.home), Output(data, problem.given_rules))
    is_poor = _is_poorer(data, end.factors, best.factors)
    better = ranked._replace(end=end) if end.error < best.error - math.sqrt(data.eps) else ranked
    judged = best if is_poor else end
    # A matrix has a rank, though its components can rotate at any.
    doubts = {} if is_matrix(data.shape) else verdict_on(problem, start, judged).doubts
    cancels = "cancels" in doubts or judged.ridge.cause == "cancellation"
    flaw = _CANCELS if cancels else "the data do not determine every component"
    return better, flaw if doubts else None, _POOR * is_poor


def _degenerates(ranked: RankFit) -> bool:
    """Whether the plain fit does, even if a ridge has made the model stable."""
    if ranked.end.ridge.cause == "unreached":
        return is_degenerate(without_penalty(ranked.problem, ranked.end, None))
    return ranked.end.ridge.cause == "cancellation" or is_degenerate(ranked.end.factors)


def _agreement(ranked: RankFit) -> float:
    """A start that has ended in a worse minimum says nothing against the best."""
    best, data = ranked.end.factors, ranked.problem.data
    tied = [one for one in ranked.others if not _is_poorer(data, one, best)]
    return float(np.mean([agreement(best, other) for other in tied] or 1.0))


def _is_poorer(data: Streamed, model: Factors, than: Factors) -> bool:
    return bool(lacking(than, model).any()) and is_worse(data, model, than)


def _core_consistency(data: Streamed, factors: Factors) -> float:
    """How near the least-squares Tucker core on these factors is to a superdiagonal of ones."""
    rank, order = factors[0].shape[0], len(factors)
    if rank**order > _MAX_CORE_ENTRIES:
        return math.nan
    # A component that has all but vanished would have a huge inverse.
    counts = data.context.real.cast(~vanished(factors)[:, None])
    factors = [factor * counts for factor in factors]
    data = data.imputed(factors) if data.masked else data
    inverses = [least_squares(factor, conj(factor)) for factor in balanced(factors)]
    side = data.short_side
    core = data.contract(side, functools.reduce(tl.kron, (inverses[m] for m in data.sides[side])))
    for mode in reversed(data.sides[1 - side]):
        core = inverses[mode] @ transposed(core.reshape((-1, data.shape[mode])))
    diagonal = to_host(core.reshape((-1,))[np.arange(rank) * sum(rank**k for k in range(order))])
    return float(100 * (1 - (squared_norm(core) - 2 * diagonal.real.sum() + rank) / rank))
