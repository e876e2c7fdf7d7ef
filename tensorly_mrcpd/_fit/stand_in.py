"""A core in the tensor's place: the ridge's ladder runs there, and its models are brought back.

Under a mask the core is of a filled tensor. Its squared errors, and so the penalties that go with
them, are those on the observed entries over the observed share.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._base.linalg import Factors
from .._base.monitor import Monitor
from .._data.operators.compression import Compressed
from .._data.operators.core import Core
from .._solvers.newton_als import Hints
from .minimum import Minimum, Model, Ridge
from .problem import Data, Problem
from .ridge import Climb, Ladder
from .route import STRIDE


@dataclass(frozen=True)
class StandIn:
    problem: Problem
    core: Core
    lost: float
    """What the core's squared errors lack of the tensor's. A poor filling makes it negative."""

    @classmethod
    def of_search(cls, problem: Problem, compressed: Compressed) -> StandIn:
        """A filling has the residual over the share, and so its squares over that twice."""
        core = Core(compressed.core, dict(enumerate(compressed.bases)), problem.data.context)
        return cls(problem, core, compressed.lost * problem.data.mean_weight)

    @classmethod
    def at(cls, problem: Problem, core: Core, model: Factors, squared_error: float) -> StandIn:
        """One that gives this model its true error."""
        with core.unfolding.context.activated():
            on_core = core.unfolding.error_of(core.lowered(model)) ** 2
        return cls(problem, core, squared_error / problem.data.mean_weight - on_core)

    def climbed(self, climb: Climb, ladder: Ladder, model: Model) -> Minimum:
        """The ladder, the model and the result are in the tensor's terms."""
        core, share, data = self.core, self.problem.data.mean_weight, self._data()
        rules = replace(ladder.rules, ridge=ladder.rules.ridge / share, imputes=False)
        rules = replace(rules, stride=STRIDE) if data.costs.affords_rest else rules
        small = Model(core.lowered(model.factors), _scaled(model.ridge, 1 / share), _lasting(model))
        with core.unfolding.context.activated():
            end = climb(replace(ladder, data=data, rules=rules), small)
        self.problem.monitor.ran_compiled |= data.monitor.ran_compiled
        error, ridge = end.error * math.sqrt(share), _scaled(end.ridge, share)
        factors, hints = core.lifted(end.factors), _lasting(end.model)
        return Minimum(factors, (), error, end.reason, end.status, ridge, hints)

    def _data(self) -> Data:
        problem, share = self.problem, self.problem.data.mean_weight
        assert problem.route.core_costs

        def noise_ridge(squared_error: float) -> float:
            return problem.noise_ridge(share * squared_error) / share

        # The user's history holds only errors that were measured on the tensor.
        costs, curvature, quiet = problem.route.core_costs, problem.route.core_curvature, Monitor()
        return Data(self.core.unfolding, costs, curvature, False, noise_ridge, quiet, self.lost)


def _lasting(model: Model) -> Hints:
    """On the next core a valley is as slow, and Newton steps are as easy or hard to find."""
    return model.hints._replace(distance=math.inf)


def _scaled(ridge: Ridge, gain: float) -> Ridge:
    return ridge._replace(weight=ridge.weight * gain, plain_error=ridge.plain_error * gain**0.5)
