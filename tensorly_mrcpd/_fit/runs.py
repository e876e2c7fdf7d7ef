"""How a minimisation spends compiled sweeps: in runs, with corrections from a core between them.

Hundreds of such sweeps cost no more than one Newton step. So they go on until they come to rest,
and that measures the distance from the minimum too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from .._base.budget import ROUND_TRIP, Costs
from .._solvers.newton_als import Iteration, NewtonALS
from .._solvers.state import Stop
from .policy import Policy
from .route import ROUND

FEW_SWEEPS = 6
"""So few build up no momentum."""
# What a run costs: beside the Python around it, or beside a correction's way to its core and back.
_RUN, _RUN_BY_CORRECTION, _ON_CORE_BY_CORRECTION = 8 * ROUND_TRIP, 1.5, 5
# Sweeps over the tensor will stir a correction up again, so it need only be so much nearer to rest.
_FINER, _FINER_THAN_REST = 50, 7
# Runs have stalled if one gains this share of the tensor's energy, after the cost of so many steps.
_STALLED, _N_STEPS_SPENT = 1e-11, 4


class Runs:
    def __init__(self, method: NewtonALS, costs: Costs, policy: Policy) -> None:
        self._method, self._costs, self._policy = method, costs, policy
        self.come_to_rest = policy.settles and costs.affords_rest
        """If not, they end once the objective is flat."""
        self._corrects = self.come_to_rest and costs.correction < math.inf
        self._last: Iteration | None = None
        self._n_sweeps = 0
        """Since the last Newton step."""
        self._stretch = 0.5
        """Of the next run. The first is short, as the ridge may yet have to follow the error."""

    def note(self, iteration: Iteration) -> None:
        """Under gaps that are far from even, corrections gain little, and so become rare."""
        is_poor = iteration.by_core is not None and iteration.by_core <= iteration.decrease
        self._last, self._stretch = iteration, min(2 * self._stretch, 64) if is_poor else 1
        self._n_sweeps = 0 if iteration.tried_step else self._n_sweeps + iteration.n_sweeps

    def next_move(self) -> Callable[[], Iteration]:
        method, stop = self._method, self._run()
        change = float(method.descent.changes[0])
        if not self._corrects or change == math.inf or method.has_step:
            return functools.partial(method.advance, stop)
        n_sweeps = _ON_CORE_BY_CORRECTION * self._costs.correction / self._costs.core_sweep
        change = max(change / _FINER, stop.change / _FINER_THAN_REST)
        return functools.partial(
            method.advance_on_core, Stop(math.ceil(n_sweeps), change=change), stop
        )

    @property
    def have_stalled(self) -> bool:
        """Sweeps may stir what the data do not determine, and so never show that the rest stays."""
        method, last = self._method, self._last
        if not (last and self._n_sweeps):
            return method.is_near
        have_tried = self._n_sweeps * self._costs.sweep >= _N_STEPS_SPENT * method.step_cost
        return last.decrease <= _STALLED and (have_tried or method.is_near)

    def _run(self) -> Stop:
        cost = _RUN_BY_CORRECTION * self._costs.correction if self._corrects else _RUN
        n_sweeps = max(math.ceil(self._stretch * cost / self._costs.sweep), FEW_SWEEPS)
        change = self._method.change_at_rest(self._policy.distance)
        if self.come_to_rest:
            return Stop(n_sweeps, change=change)
        return Stop(n_sweeps, ROUND, self._policy.flat, horizon=1 / ROUND, change=change)
