"""Keep a model sane where nothing was observed.

Least squares will put any value in a gap for a tiny gain elsewhere. Let σ² be the residual's
variance, and τ² the variance of factor entries that would give the data's mean square, R τ^(2N).
A penalty of σ²/τ² on the squared factors then says only that the gaps resemble the rest. It
vanishes on exact data, and a fit ends with it only if the model strays without it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import tensorly as tl

from .._base.arrays import to_host
from .._base.linalg import Factors, nonzero, taken
from .._base.modes import Sides
from .._data.streamed import Streamed
from .._data.unfolding import merged_sides
from .._optimize.approach import Guide
from .._optimize.sweep import suits_exact_masking
from .._optimize.updates import Rules
from .noisy_rows import noisy_rows
from .refine import Refined, Refinement

# Multiples of σ²/τ². The weakest that holds the model costs the least error.
_HOLDS = (0.1, 0.3, 1.0, 2.0, 4.0, 7.0, 10.0, 15.0, 25.0, 50.0, 100.0)
# A peak that stands under this hold may be the data's own.
_FIRM = 10.0
# A model strays if it passes the largest observed entry by this factor.
_STRAYING = 3.0
# Releasing the penalty may raise a peak that the data themselves ask for by this factor.
_RELEASED = 1.25
# A hold gets this many sweeps, the last after a Newton step, to start bringing a peak down.
_GRACE = 3


def held(data: Streamed, model: Factors, rules: Rules, error: float, strength: float = 1) -> Rules:
    """The rules with a penalty of ``strength`` σ²/τ² at least, for a fit with this error."""
    variance = min(error, 1.0) ** 2 / (data.observed_share * math.prod(data.shape))
    mean_square = 1 / (data.mean_weight * math.prod(data.shape))
    tied = float(variance / (mean_square / len(model[0])) ** (1 / len(data.shape)))
    return replace(rules, ridge=max(rules.ridge, strength * tied))


def refined_over_gaps(
    refinement: Refinement, data: Streamed, starts: list[Factors], rules: Rules, guide: Guide
) -> Refined:
    """End at the least-squares fit if the data determine it, and else hold the model."""
    limit = _STRAYING * data.observed_peak
    end = refinement.run(starts, rules, guide, _passes(data, limit))
    is_noisy = _has_noisy_row(refinement, data, end)
    if end.reason != "strayed" and not is_noisy:
        return end
    model = starts[0]
    # Anything less than σ²/τ² would leave such a row to the noise.
    for strength in (one for one in _HOLDS if one >= is_noisy):
        has_time = refinement.n_sweeps_left >= _GRACE * len(_HOLDS)
        strays = (_resists if has_time else _passes)(data, limit)
        is_watched = strength not in (_FIRM, _HOLDS[-1])
        end = _run_held(refinement, data, model, rules, strength, strays if is_watched else None)
        model = end.factors
        if end.reason != "strayed" and (_is_over(refinement, end) or data.peak(model) <= limit):
            break
        if strength == _FIRM:
            rises = _passes(data, _RELEASED * data.peak(model))
            if (end := refinement.run([model], rules, Guide(), rises)).reason != "strayed":
                break
    return end


def _resists(data: Streamed, limit: float) -> Callable[[Factors], bool]:
    """A model may start beyond the limit, so it strays only if it is not on its way back."""
    peaks: list[float] = []

    def strays(model: Factors) -> bool:
        peaks.append(data.peak(model))
        return len(peaks) >= _GRACE and min(peaks[-1], 2 * peaks[-1] - peaks[-2]) > limit

    return strays


def _is_over(refinement: Refinement, end: Refined) -> bool:
    return end.reason == "callback" or not refinement.n_sweeps_left


def _run_held(
    refinement: Refinement,
    data: Streamed,
    model: Factors,
    rules: Rules,
    strength: float,
    strays: Callable[[Factors], bool] | None,
) -> Refined:
    """Fit under the penalty, and again while the noise that it is tied to keeps halving."""
    error = min(data.error_of(model), 1.0)
    while True:
        end = refinement.run([model], held(data, model, rules, error, strength), Guide(), strays)
        has_fallen = end.error < error / 2 and end.ridge > rules.ridge
        if end.reason in ("strayed", "exact") or not has_fallen or _is_over(refinement, end):
            return end
        model, error = end.factors, end.error


def _passes(data: Streamed, limit: float) -> Callable[[Factors], bool]:
    def strays(model: Factors) -> bool:
        return _peak_bound(model, data.sides) > limit and data.peak(model) > limit

    return strays


def _peak_bound(model: Factors, sides: Sides) -> float:
    """By Cauchy and Schwarz, from the factors alone. It usually spares a pass."""
    left, right = merged_sides([tl.abs(factor) ** 2 for factor in model], sides)
    # The bound is tighter if each component is as large on one side as on the other.
    ratios = tl.sqrt(nonzero(tl.sum(right, axis=1)) / nonzero(tl.sum(left, axis=1)))
    return math.sqrt(float(to_host(tl.max(ratios @ left) * tl.max((1 / ratios) @ right))))


def _has_noisy_row(refinement: Refinement, data: Streamed, end: Refined) -> bool:
    """Whether noise decides a row of which something is observed."""
    is_over = _is_over(refinement, end) or end.finding == "exact"
    if is_over or refinement.schedule.is_warm or not suits_exact_masking(data, len(end.factors[0])):
        return False
    descent = refinement.approach.descent
    batch, equations = descent.sweeper.known_equations(descent.factors)
    model = taken(batch, descent.leader)
    return any(
        noisy_rows(data, model, mode, one.gram_parts(descent.leader), end.error).some_seen.any()
        for mode, one in equations.items()
    )
