"""The one penalty of our own: the lightest ridge under which the minimum is sound.

Let σ² be the residual's variance, and τ² the variance of factor entries that would give the data's
mean square, R τ^(2N). A penalty of σ²/τ² on the squared factors is the Gaussian prior which says
only that the model is of the data's size. It gives every problem a minimum, and vanishes on exact
data. The fit climbs through multiples of it, from 0, until its model is sound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .._base.budget import Budget
from .._solvers.newton_als import Hints
from .._solvers.updates import Rules
from .minimise import Observer, minimise
from .minimum import Minimum, Model, Ridge
from .policy import Policy
from .problem import Data, Problem
from .revival import revived, vanished
from .soundness import UNCHECKED, Soundness

# Of σ²/τ². The first costs about 0.04% in error on real data, so a lighter one would gain little.
_MULTIPLES = (0, 1, 3, 10, 30, 100, 300, 1000)
FIRST_RIDGE = Ridge(_MULTIPLES[1], cause="unreached")
# Cancellation is the data's own if removing it raises the error by more than this factor.
_MAX_COST = 1.1
# A flaw is mended even beyond the budget, with this share of it for each multiple.
_SHARE_FOR_MENDING = 1 / 16


@dataclass(frozen=True)
class Ladder:
    """What the minimisations under all the multiples have in common."""

    data: Data
    rng: np.random.Generator
    rules: Rules
    policy: Policy
    budget: Budget
    soundness: Soundness
    observer: Observer | None = None

    @classmethod
    def on_tensor(
        cls, problem: Problem, rules: Rules, policy: Policy, budget: Budget, soundness: Soundness
    ) -> Ladder:
        return cls(problem.to_minimise, problem.rng, rules, policy, budget, soundness)

    def minimum(self, model: Model, soundness: Soundness) -> Minimum:
        data, rules = self.data, self.rules
        return minimise(data, model, rules, self.policy, self.budget, soundness, self.observer)

    @property
    def hidden(self) -> Ladder:
        """For a trial that is not the user's to see."""
        return replace(self, policy=self.policy.hidden, observer=None)

    def is_over(self, end: Minimum) -> bool:
        return end.reason == "callback" or len(end.errors) >= self.policy.n_iter_max


Climb: TypeAlias = Callable[[Ladder, Model], Minimum]


def from_ridge(ladder: Ladder, start: Model) -> Minimum:
    """Descend under the first multiple and then drop it, so that nothing chases a divergence."""
    # This minimum may not be the last, so a rough measure of the distance will do.
    roughly = replace(ladder.policy, verifies=ladder.data.costs.masked is None)
    end = stabilized(ladder, start._replace(ridge=FIRST_RIDGE), first_policy=roughly)
    if end.status == "settled" and end.ridge.cause == "unreached":
        end = _released(ladder, ladder.soundness, end)
    if end.status != "settled" or end.hints.distance < math.inf:
        return end
    ladder.budget.keep(_SHARE_FOR_MENDING)
    return stabilized(ladder, end.model)


def stabilized(ladder: Ladder, start: Model, first_policy: Policy | None = None) -> Minimum:
    """The first sound minimum, from the start's ridge upwards."""
    penalised: list[Minimum] = []
    for end in _rising(ladder, start, first_policy or ladder.policy):
        penalised += [end] if end.ridge.multiple else []
        if ladder.is_over(end):
            return end
        if end.ridge.cause == "cancellation" and end.error > _MAX_COST * penalised[0].error:
            return _unmended(ladder, penalised[0], end._replace(flaw="cancellation"))
        if not end.flaw:
            return end._replace(ridge=Ridge()) if end.status == "exact" else end
        ladder.budget.keep(_SHARE_FOR_MENDING)
        is_first_in_gaps = end.flaw == "gaps" and sum(one.flaw == "gaps" for one in penalised) == 1
        if is_first_in_gaps and (plain := _with_own_peak(ladder, end)):
            return plain
    return _unmended(ladder, end if end.flaw == "gaps" else penalised[0], end)


def lightened(ladder: Ladder, start: Model) -> Minimum:
    """From a sound minimum, down the rungs for as long as theirs are sound too."""
    end = ladder.minimum(start, UNCHECKED)
    for multiple in reversed(_MULTIPLES[1 : _MULTIPLES.index(start.ridge.multiple)]):
        ridge = end.ridge._replace(multiple=multiple, weight=0.0)
        lighter = ladder.minimum(Model(end.factors, ridge), ladder.soundness)
        if lighter.flaw or not lighter.converged:
            return end._replace(ridge=end.ridge.beside(lighter.error))
        end = lighter
    return _released(ladder, ladder.soundness, end)


def is_costly(end: Minimum) -> bool:
    return end.error > _MAX_COST * end.ridge.plain_error


def _rising(ladder: Ladder, start: Model, first_policy: Policy) -> Iterator[Minimum]:
    """The minimum under each multiple, from the start's own."""
    end = replace(ladder, policy=first_policy).minimum(start, ladder.soundness)
    yield end
    for multiple in _MULTIPLES[_MULTIPLES.index(start.ridge.multiple) + 1 :]:
        ridge = end.ridge.beside(end.error)._replace(multiple=multiple, weight=0.0, cause=end.flaw)
        hints = Hints(tries_newton=end.hints.tries_newton)
        # Plain least squares may have run far away, so its start is the better place to go on.
        factors = end.factors if end.ridge.multiple else start.factors
        end = ladder.minimum(Model(factors, ridge, hints, end.errors), ladder.soundness)
        yield end


def _with_own_peak(ladder: Ladder, end: Minimum) -> Minimum | None:
    """The least-squares minimum, if the peak in the gaps hardly grows without this light ridge.

    Then the observed entries determine it, as the flanks do a peak that saturates the detector.
    The trial has a budget of its own, so that a failure leaves the next rung as much as before.
    """
    ladder = replace(ladder, budget=Budget(ladder.budget.left))
    if end.reason == "unsound":
        leeway = ladder.soundness.allowing(end.factors, "gaps")
        end = ladder.hidden.minimum(end.model, leeway)._replace(errors=end.errors)
        if end.flaw:
            return None
    plain = _released(ladder, ladder.soundness.allowing(end.factors, "gaps"), end)
    return None if plain.ridge.multiple else plain


def _unmended(ladder: Ladder, kept: Minimum, last: Minimum) -> Minimum:
    """No ridge removes the flaw at a fair price. The model must still be a definite one."""
    ladder.budget.keep(_SHARE_FOR_MENDING)
    model = Model(kept.factors, kept.ridge._replace(cause=last.flaw), errors=last.errors)
    end = ladder.minimum(model, UNCHECKED)
    return _released(ladder, ladder.soundness.allowing(end.factors, "cancellation"), end)


def _released(ladder: Ladder, soundness: Soundness, end: Minimum) -> Minimum:
    """The least-squares minimum if a sound one is near, or else ``end`` with the reason why not."""
    if ladder.is_over(end) or ladder.budget.is_spent:
        return end
    plain = ladder.hidden.minimum(_without_ridge(ladder, end), soundness)
    if plain.flaw or not plain.converged:
        ridge = end.ridge.beside(plain.error)._replace(cause=plain.flaw or end.ridge.cause)
        return end._replace(ridge=ridge)
    if not ladder.policy.is_shown:
        return plain
    return ladder.minimum(plain.model._replace(errors=end.errors), UNCHECKED)


def _without_ridge(ladder: Ladder, end: Minimum) -> Model:
    if vanished(end.factors).any():
        return Model(revived(ladder.data.unfolding, ladder.rng, end.factors, ladder.rules))
    is_near = end.hints.is_near and not ladder.data.unfolding.masked
    return Model(end.factors, hints=end.hints._replace(distance=math.inf, is_near=is_near))
