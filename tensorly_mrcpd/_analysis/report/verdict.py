"""Put each component to its tests. The report and the choice of the rank both go by this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.linalg import taken
from ..._base.models import SAME_COMPONENTS, cancelling, component_weights
from ..._fit.estimate import Estimate
from ..._fit.imputation import observed_parts
from ..._fit.problem import Problem
from ..._fit.starts import Start
from .identifiability import DEPENDENT, Rows, undetermined_rows, uniqueness, without_rows
from .repeatability import repeatability
from .trials import alternative_to, have_moved, without_penalty
from .wording import Doubts


class Verdict(NamedTuple):
    doubts: Doubts
    undetermined: Rows
    shares: np.ndarray
    """Each component's sum of squares over the observed entries. That of the data is one."""
    repeatability: np.ndarray
    is_proven: bool


def verdict_on(
    problem: Problem, start: Start, end: Estimate, stops_at_a_doubt: bool = False
) -> Verdict:
    """The trials take a descent each, so they are made only if a component is still clear."""
    is_open = np.all if stops_at_a_doubt else np.any
    data, model, weights = problem.data, end.factors, component_weights(end.factors)
    shares = weights**2 * observed_parts(data, model) if data.masked else weights**2
    rows, alive = undetermined_rows(problem, model, end.error), weights > DEPENDENT * weights.max()
    sound = without_rows(model, rows)
    repeats = repeatability(problem, end, sound, shares, start.model.is_white)
    flags = {
        "vanished": ~alive,
        "cancels": cancelling(sound),
        "not repeatable": alive & (repeats < SAME_COMPONENTS),
        "not proven": np.isnan(repeats),
    }
    is_penalised = problem.penalty_of(end) and len(problem.rules.fixed) < len(model)
    if is_penalised and is_open(_clear(flags)):
        freed = without_rows(without_penalty(problem, end, start.compressed), rows)
        moves = have_moved(sound, freed) | cancelling(freed)
        # If the fit has seen them cancel, and the trial was too short to, any of them may.
        flags["penalty"] = alive & (moves | (end.ridge.cause == "cancellation" and not moves.any()))
    if end.converged and is_open(_clear(flags)):
        flags["another start"] = alternative_to(problem, start, end, _clear(flags), rows)
    rest = taken(sound, np.flatnonzero(_clear(flags)))
    holds, is_proven = uniqueness(problem, rest, rows) if len(rest[0]) else (False, False)
    flags["not proven"] |= _clear(flags) & (not holds)
    doubts = {name: tuple(np.flatnonzero(one).tolist()) for name, one in flags.items() if one.any()}
    return Verdict(doubts, rows, shares, repeats, is_proven)


def _clear(flags: dict[str, np.ndarray]) -> np.ndarray:
    return np.asarray(~np.any(list(flags.values()), axis=0))


def negative_share(problem: Problem, error: float) -> float:
    """That of the data's energy which a nonnegative model cannot reach, if it matters."""
    if not all(one and one.is_nonnegative for one in problem.constraints):
        return 0.0
    share = problem.data.negative_share()
    # Noise around zero is below it half of the time, and no cause for concern.
    return share if share > min(2 / 3 * error**2, 0.1) else 0.0
