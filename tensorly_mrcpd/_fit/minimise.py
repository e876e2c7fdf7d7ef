"""The one loop that minimises ‖X - model‖² + λ Σ‖factor‖²: advance, check, record, test."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from .._base.budget import Budget
from .._base.linalg import Factors
from .._base.models import batch_of
from .._solvers.als import Sweeper
from .._solvers.descent import Descent, squared_error_of
from .._solvers.newton_als import Iteration, NewtonALS
from .._solvers.updates import Rules
from .minimum import Minimum, Model, Ridge
from .orthogonalise import sweep_orthogonalised
from .pace import Pace
from .policy import Policy
from .problem import Data
from .soundness import UNCHECKED, FlawMonitor, Soundness
from .stopping import Reason

# A ridge that is tied to the noise follows the squared error down, in steps of this ratio.
_RETIED = 0.9

Observer: TypeAlias = Callable[[Factors, float], tuple[float, bool]]
"""Given a model and its error: the error to report, and whether to stop."""


def minimise(
    data: Data,
    model: Model,
    rules: Rules,
    policy: Policy,
    budget: Budget,
    soundness: Soundness = UNCHECKED,
    observer: Observer | None = None,
) -> Minimum:
    """A model with a lasting flaw ends the run before the ``observer`` sees it."""
    ridge, errors = _with_weight(data, model, rules), list(model.errors)
    method = _method(data, model, rules.under(ridge.weight), policy, budget)
    data.monitor.ran_compiled |= method.descent.is_compiled
    pace = Pace(method, data, policy, budget, rules.ridge)
    flaws = FlawMonitor(soundness, is_patient=bool(ridge.multiple))
    n_orthogonalised = policy.n_orthogonalised
    status: Reason | None = None
    reason: Reason | None = None
    for index in range(policy.n_iter_max - len(errors)):
        if len(errors) < n_orthogonalised:
            iteration, helps = sweep_orthogonalised(method, is_first=not errors)
            n_orthogonalised *= helps
        else:
            iteration = pace.next_move(status)()
        pace.note(_checked(iteration, method))
        if policy.linesearch and index > 5 and index % 2 == 0:
            method.leap(math.sqrt(index))
        factors = method.descent.model()
        error = math.sqrt(data.overall(method.descent.squared_errors[0]))
        if (observer or pace.is_check_due) and flaws.rejects(factors, error):
            status, reason = None, "unsound"
            break
        ridge = _retied(data, method, rules, ridge)
        error, is_stopped = observer(factors, error) if observer else (error, False)
        errors.append(error)
        budget.note(error)
        (data.monitor.count_sweep if policy.is_shown else data.monitor.note)(error)
        status = pace.status(ridge)
        if len(errors) >= n_orthogonalised and pace.wants_step(status):
            method.propose_step()
            status = pace.status(ridge)
        if reason := "callback" if is_stopped else pace.reason_to_stop(status, errors):
            break
    hints = method.hints(is_settled=status == "settled")
    end = Minimum(factors, tuple(errors), error, reason or "limit", status, ridge, hints)
    return end._replace(flaw=soundness.flaw_of(end, method.descent.sweeper))


def _method(data: Data, model: Model, rules: Rules, policy: Policy, budget: Budget) -> NewtonALS:
    rank, hints = model.factors[0].shape[0], model.hints
    sweeper = Sweeper(
        data.unfolding, rank, rules, hints.first_side, data.spares_passes(policy, hints)
    )
    return NewtonALS(
        Descent(sweeper, batch_of(model.factors)),
        hints,
        data.costs,
        budget,
        data.curvature,
        balances=not policy.follows_parafac,
        verifies=policy.verifies,
    )


def _checked(iteration: Iteration, method: NewtonALS) -> Iteration:
    if not math.isfinite(method.objective):
        raise FloatingPointError("The sweeps overflowed; bring init nearer to the tensor's scale.")
    return iteration


def _with_weight(data: Data, model: Model, rules: Rules) -> Ridge:
    ridge = model.ridge
    if ridge.weight or not ridge.multiple:
        return ridge
    return _tied(data, ridge, squared_error_of(data.unfolding, model.factors, rules))


def _tied(data: Data, ridge: Ridge, squared_error: float) -> Ridge:
    return ridge._replace(weight=ridge.multiple * data.noise_ridge(data.overall(squared_error)))


def _retied(data: Data, method: NewtonALS, rules: Rules, ridge: Ridge) -> Ridge:
    if not ridge.multiple:
        return ridge
    lighter = _tied(data, ridge, method.descent.squared_errors[0])
    if lighter.weight >= _RETIED * ridge.weight:
        return ridge
    method.set_ridge(rules.under(lighter.weight).ridge)
    return lighter
