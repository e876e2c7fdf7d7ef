"""Let a batch of starts descend together, and drop those that cannot win."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors
from .._base.models import batch_of
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.updates import Rules


class Candidate(NamedTuple):
    objective: float
    squared_error: float
    factors: Factors

    @classmethod
    def at(cls, descent: Descent, place: int) -> Candidate:
        return cls(descent.objectives[place], descent.squared_errors[place], descent.model(place))


class Pace(NamedTuple):
    """How long starts may run."""

    max_sweeps: int
    tol: float
    """A start has settled once a sweep gains less than this share of its objective."""
    lap: int = 4
    """Momentum makes single sweeps erratic, so progress is judged over this many."""
    horizon: float = 24
    """A start is hopeless if this many more sweeps like its last would not catch the leader."""

    @property
    def n_laps(self) -> int:
        return max(self.max_sweeps // self.lap, 1)


def run_lap(descent: Descent, pace: Pace, to_beat: float) -> np.ndarray:
    """Sweep a few times, and say which models have more to give; one just started always has."""
    before = descent.objectives
    for _ in range(pace.lap):
        descent.step()
    now = descent.objectives
    rates = (before - now) / pace.lap
    rounding = (8 * descent.data.eps) ** 2 * descent.data.energy
    hopeful = (now - min(to_beat, now.min())) / pace.horizon <= rates
    return np.asarray(hopeful & (rates > pace.tol * now) & (now > rounding))


def race(
    data: Unfolding, starts: Sequence[Factors], rules: Rules, pace: Pace, to_beat: float = np.inf
) -> list[Candidate]:
    """Return where each start ended, best first."""
    descent = Descent(data, batch_of(*starts), rules)
    descent.step()
    return finish(descent, pace, to_beat)


def finish(descent: Descent, pace: Pace, to_beat: float) -> list[Candidate]:
    """Run laps until no model has more to give, and return where each ended, best first."""
    ends: list[Candidate] = []
    for laps_left in reversed(range(pace.n_laps)):
        going = run_lap(descent, pace, to_beat) & (laps_left > 0)
        ends += (Candidate.at(descent, at) for at in np.flatnonzero(~going).tolist())
        if not going.any():
            break
        to_beat = min(to_beat, descent.objectives.min())
        if not going.all():
            descent.keep(np.flatnonzero(going))
    return ranked(ends)


def ranked(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: candidate.objective)
