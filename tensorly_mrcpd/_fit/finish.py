"""The last two stages: from any start to the model that the user gets."""

from __future__ import annotations

from dataclasses import replace

from .._base.budget import Budget
from .._base.linalg import Factors
from .._solvers.als import balanced_within
from .._solvers.feasible import projected, within_radii
from .._solvers.newton_als import Hints
from .corrections import converged_on_cores
from .last_word import with_last_word
from .minimise import Observer
from .minimum import Minimum, Model
from .policy import as_asked
from .problem import Problem
from .revival import revived, turned_round, vanished
from .ridge import FIRST_RIDGE, Climb, Ladder, from_ridge, stabilized
from .soundness import Soundness
from .starts import Start
from .stopping import Reason


def converged(problem: Problem, start: Start, budget: Budget) -> Start:
    """Choose the ridge and find its minimum, so that the user's sweeps all share one objective."""
    route = problem.route
    if start.hints.is_easy or not (route.converges_first and problem.schedule.n_iter_max):
        return start
    # However long the search was, its model is of little use before it has settled.
    budget.keep(1 / 2)
    policy = as_asked(problem.schedule).hidden
    rules, soundness = problem.striding_rules, Soundness.of(problem)
    ladder = Ladder.on_tensor(problem, rules, policy, budget, soundness)
    climb = from_ridge if route.checks_cancellation and rules.is_smooth else stabilized
    with problem.monitor.stage("converge") as stage:
        end = _climbed(problem, climb, ladder, start)
        stage.error = end.error
    return start._replace(
        factors=end.factors, hints=end.hints, ridge=end.ridge, own_flaws=("cancellation", "gaps")
    )


def refined(
    problem: Problem, start: Start, budget: Budget, observer: Observer | None = None
) -> Minimum:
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
            end = Minimum(start.factors, (), error, status or "limit", status)
        else:
            soundness = _soundness_from(problem, start)
            ladder = Ladder.on_tensor(problem, rules, as_asked(schedule), budget, soundness)
            end = past_saddle(replace(ladder, observer=observe), start.model)
            end = with_last_word(ladder, end)
        stage.error = end.error
    return end._replace(factors=tidied(end.factors))


def unrefined(problem: Problem, start: Start, observer: Observer | None) -> Minimum:
    error = problem.data.error_of(start.factors)
    error = observer(start.factors, error)[0] if observer else error
    has_settled = start.reduction is None or start.reduction.converged
    return Minimum(start.factors, (error,), error, "unrefined", "settled" if has_settled else None)


def past_saddle(ladder: Ladder, model: Model) -> Minimum:
    """The first sound minimum at which no component has vanished without need."""
    end = stabilized(ladder, model)
    if not _is_at_saddle(ladder, end):
        return end
    data, rules = ladder.data.unfolding, ladder.rules
    factors = turned_round(data, model.factors, end.factors, rules)
    factors = revived(data, ladder.rng, factors, rules)
    return stabilized(ladder, Model(factors, end.ridge, errors=end.errors))


def _climbed(problem: Problem, climb: Climb, ladder: Ladder, start: Start) -> Minimum:
    """On cores if that pays, and on the tensor itself for what they cannot do."""
    if not (problem.route.core_costs and start.compressed):
        return climb(ladder, start.model)
    end = converged_on_cores(problem, start.compressed, climb, ladder, start.factors)
    if end.flaw:
        return climb(ladder, start.model)
    if end.status or ladder.budget.is_spent:
        return end
    # Under any other multiple, the cores have already shown whether the first can be dropped.
    return (climb if end.ridge.multiple == FIRST_RIDGE.multiple else stabilized)(ladder, end.model)


def _soundness_from(problem: Problem, start: Start) -> Soundness:
    soundness = Soundness.of(problem)
    for flaw in start.own_flaws:
        soundness = soundness.allowing(start.factors, flaw)
    return soundness._replace(checks_rows=soundness.checks_rows and "gaps" not in start.own_flaws)


def _is_at_saddle(ladder: Ladder, end: Minimum) -> bool:
    rules, has_stopped = ladder.rules, end.reason in ("settled", "tolerance", "out of reach")
    is_plain = not (rules.is_penalised or end.ridge.multiple or end.status == "exact")
    can_go_on = not ladder.is_over(end) and len(end.factors) - len(rules.fixed) > 1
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
