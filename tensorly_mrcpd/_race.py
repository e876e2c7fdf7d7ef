"""Let a batch of starts descend together, and drop those that cannot win."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._als import Rules, batch_of
from ._backend import shapes_are_compiled
from ._descent import Descent
from ._linalg import Factors
from ._unfolding import Unfolding

# A start is dropped if this many more sweeps like its last few would not catch the leader.
_HORIZON = 24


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


def race(
    data: Unfolding,
    starts: Sequence[Factors],
    rules: Rules,
    pace: Pace,
    to_beat: float = np.inf,
    keep_all: bool = False,
) -> list[Candidate]:
    """Return where each start ended, in the order given."""
    descent = Descent(data, batch_of(*starts), rules)
    descent.step()
    ends: dict[int, Candidate] = {}
    entrants = np.arange(len(starts))
    running = np.ones(len(starts), dtype=bool)
    rounding = (8 * data.eps) ** 2 * data.energy
    for laps_left in reversed(range(max(pace.max_sweeps // pace.lap, 1))):
        before = descent.objectives
        for _ in range(pace.lap):
            descent.step()
        now = descent.objectives
        gains, to_beat = before - now, min(to_beat, now[running].min())
        hopeful = keep_all | (now - gains * min(_HORIZON / pace.lap, laps_left) <= to_beat)
        unsettled = (gains > pace.lap * pace.tol * now) & (now > rounding)
        going = running & hopeful & unsettled & (laps_left > 0)
        for at in np.flatnonzero(running & ~going).tolist():
            ends[entrants[at]] = Candidate.at(descent, at)
        if not going.any():
            break
        running = going
        # Where each batch size is compiled anew, idle starts are cheaper than a smaller batch.
        if not going.all() and (going.sum() == 1 or not shapes_are_compiled()):
            descent.keep(np.flatnonzero(going))
            entrants, running = entrants[going], going[going]
    return [ends[entrant] for entrant in range(len(starts))]


def ranked(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: candidate.objective)
