"""The last two stages: from any start to the model that the user gets."""

from __future__ import annotations

from .._base.linalg import Factors
from .._optimize.feasible import projected, within_radii
from .._optimize.newton_als import Hints
from .._optimize.sweep import balanced_within
from .minimize import Minimizer, Minimum, Observer
from .problem import Problem
from .revival import revived, vanished
from .ridge import from_ridge, stabilized
from .soundness import Soundness
from .starts import Start
from .stopping import Reason


def converged(problem: Problem, start: Start) -> Start:
    """Choose the ridge and find its minimum, so that the user's sweeps all share one objective."""
    route = problem.route
    if start.hints.at_noise_floor or not (route.converges_first and problem.schedule.n_iter_max):
        return start
    # However long the search was, its model is of little use before it has settled.
    problem.budget.keep(1 / 2)
    minimizer, soundness = Minimizer.for_start(problem), Soundness.of(problem)
    with problem.monitor.stage("converge") as stage:
        if route.checks_cancellation and minimizer.rules.is_smooth:
            end = from_ridge(minimizer, soundness, start.factors, start.hints)
        else:
            end = stabilized(minimizer, soundness, start.factors, start.hints, start.ridge)
        stage.error = end.error
    return start._replace(factors=end.factors, hints=end.hints, ridge=end.ridge, is_judged=True)


def refined(problem: Problem, start: Start, observer: Observer | None = None) -> Minimum:
    """The iterations that the user's options steer, and that a callback sees."""
    rules, schedule = problem.rules, problem.schedule
    start = start if schedule.is_warm else _under_own_rules(problem, start)
    tidied = (lambda model: model) if schedule.is_warm or rules.fixed else problem.tidied
    observe = observer and (lambda model, error: observer(tidied(model), error))
    is_fixed = len(rules.fixed) == len(start.factors)
    with problem.monitor.stage("refine") as stage:
        if observe or is_fixed or not schedule.n_iter_max:
            error = problem.data.error_of(start.factors)
            error = observe(start.factors, error)[0] if observe else error
        if is_fixed or not schedule.n_iter_max:
            status: Reason | None = "settled" if is_fixed else None
            end = Minimum(start.factors, [], error, status or "limit", status)
        else:
            end = _minimum(Minimizer.of(problem, observe), start)
        stage.error = end.error
    return end._replace(factors=tidied(end.factors))


def unrefined(problem: Problem, start: Start, observer: Observer | None) -> Minimum:
    error = problem.data.error_of(start.factors)
    error = observer(start.factors, error)[0] if observer else error
    has_settled = start.reduction is None or start.reduction.converged
    return Minimum(start.factors, [error], error, "unrefined", "settled" if has_settled else None)


def _minimum(minimizer: Minimizer, start: Start) -> Minimum:
    problem, model = minimizer.problem, start.factors
    soundness = Soundness.of(problem)
    # Components that leave only white noise are the data's own, however they cancel.
    if start.is_judged or start.hints.at_noise_floor:
        soundness = soundness.allowing(model, "cancellation")
    if start.is_judged:
        soundness = soundness.allowing(model, "gaps")
    end = stabilized(minimizer, soundness, model, start.hints, start.ridge)
    if not _is_at_saddle(minimizer, end):
        return end
    return stabilized(
        minimizer, soundness, revived(problem, end.factors, problem.rules), Hints(), end.ridge
    )


def _is_at_saddle(minimizer: Minimizer, end: Minimum) -> bool:
    """Whether it stopped with a component that vanished, though no penalty asks for that."""
    rules, has_stopped = minimizer.rules, end.reason in ("settled", "tolerance", "out of reach")
    is_plain = not (rules.is_penalised or end.ridge.multiple or end.status == "exact")
    can_go_on = minimizer.n_left and len(end.factors) - len(rules.fixed) > 1
    return bool(has_stopped and is_plain and can_go_on and vanished(end.factors).any())


def _under_own_rules(problem: Problem, start: Start) -> Start:
    """The search knows no fixed modes, and replaces some constraints by cheaper ones."""
    rules, model = problem.rules, start.factors
    if rules.constraints != problem.start_rules.constraints:
        model = _under_own_constraints(model, problem)
        start = start._replace(hints=Hints())
    return start._replace(factors=problem.tidied(model) if rules.fixed else model)


def _under_own_constraints(model: Factors, problem: Problem) -> Factors:
    rules = problem.rules
    model = balanced_within(model, problem.start_rules)
    return projected(within_radii(model, rules.constraints, rules.fixed), rules.constraints)
