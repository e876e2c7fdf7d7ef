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

# Momentum makes single sweeps erratic, so progress is judged over a few.
_LAP = 4
# A start is dropped if this many more laps like its last would not catch the leader.
_HORIZON = 6


class Candidate(NamedTuple):
    objective: float
    squared_error: float
    factors: Factors


class Pace(NamedTuple):
    """A start has settled once a sweep gains less than ``tol`` of its objective."""

    max_sweeps: int
    tol: float


def race(
    data: Unfolding,
    starts: Sequence[Factors],
    rules: Rules,
    pace: Pace,
    to_beat: float = np.inf,
    keep_all: bool = False,
) -> list[Candidate]:
    """Return where each start ended, best first."""
    descent = Descent(data, batch_of(*starts), rules)
    descent.step()
    finished: list[Candidate] = []
    running = np.ones(len(descent), dtype=bool)
    rounding = (8 * data.eps) ** 2 * data.energy
    for laps_left in reversed(range(max(pace.max_sweeps // _LAP, 1))):
        before = descent.objectives
        for _ in range(_LAP):
            descent.step()
        now = descent.objectives
        gains, to_beat = before - now, min(to_beat, now[running].min())
        hopeful = keep_all | (now - gains * min(_HORIZON, laps_left) <= to_beat)
        going = running & hopeful & (gains > _LAP * pace.tol * now) & (now > rounding)
        going &= laps_left > 0
        for start in np.flatnonzero(running & ~going).tolist():
            finished.append(
                Candidate(now[start], descent.squared_errors[start], descent.model(start))
            )
        if not going.any():
            break
        running = going
        # Where each batch size is compiled anew, idle starts are cheaper than a smaller batch.
        if not going.all() and (going.sum() == 1 or not shapes_are_compiled()):
            descent.keep(np.flatnonzero(going))
            running = going[going]
    return ranked(finished)


def ranked(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: candidate.objective)
