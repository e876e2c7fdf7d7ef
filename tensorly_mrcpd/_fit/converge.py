"""The one loop that minimises ‖X - model‖² + λ Σ‖factor‖², for a tensor of any size.

Sweeps of alternating least squares are cheap, but on real data they converge slowly. So between
runs of them comes a step: to the minimum on a core, or by Newton where sweeps cannot do the work.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.linalg import orthonormal
from .._base.models import batch_of
from .._data.operators.core import Core
from .._data.operators.layout import is_small
from .._solvers.als import Sweeper
from .._solvers.descent import Descent, largest_changes, squared_error_of
from .._solvers.kernel import suits_kernel
from .._solvers.polish import Polish
from .._solvers.state import NEGLIGIBLE, State, Stop
from .budget import sweep_cost
from .estimate import Estimate, Reason, Ridge
from .problem import RELAXATION
from .stability import LEEWAY
from .stopping import Progress, flatness, reason_to_stop, status_of, wants_digits
from .subspace import Corrections, cores_pay
from .task import Task

K = dict(div=200)
# A ridge that is tied to the noise follows the squared error down, in steps of this ratio.
_RETIED = 0.9
# Constraints other than bounds leave few slow directions, and nothing but sweeps to find them.
_CONDITION_IF_PROJECTED = 200
# A Newton step costs about so many sweeps of the array code.
_SWEEPS_PER_STEP = 12


def converge(task: Task, start: Estimate) -> Estimate:
    """A model with a lasting flaw ends the run before the observer sees it."""
    ridge, errors, distance, flaw = _first_ridge(task, start), start.errors, start.distance, 0.0
    descent, corrections = _descent(task, start, ridge)
    polish = _polish(task, descent, start)
    for turn in itertools.count():
        flat = flatness(task, polish)
        stop = _run(task, descent, ridge, turn, flaw, flat, corrections or polish)
        progress = _advance(task, descent, stop, turn, len(errors), distance, corrections, polish)
        factors, squared_error = descent.model(), max(descent.state.squared_errors[0], 0.0)
        error, status = math.sqrt(squared_error), None
        earlier, (flaw, kind) = flaw, task.stability.worst_flaw(factors)
        # Under a ridge, a model may pass the limit on its way, or be on its way back.
        if flaw > 1 and (not ridge.multiple or (earlier > 1 and flaw - 1 > 2 * (earlier - flaw))):
            return Estimate(factors, ridge, error, errors, "unstable", flaw=kind)
        if (
            ridge.multiple
            and (weight := task.weight_of(ridge, squared_error)) < _RETIED * ridge.weight
        ):
            ridge, flaw = ridge._replace(weight=weight), min(flaw, 1)
            progress = progress._replace(distance=math.inf)
            descent.set_ridge(task.rules.under(ridge.weight).ridge)
        error, is_stopped = _report(task, descent, error)
        errors += (error,) * task.schedule.is_shown
        may_diverge = not ridge.multiple and task.problem.can_cancel
        loose = factors if may_diverge else None
        status = status_of(task, flat, loose, progress)
        if step := _next_step(task, descent, progress, status, turn, corrections, polish):
            progress = progress._replace(distance=min(step.propose(ridge), progress.distance))
            status = status_of(task, flatness(task, polish), loose, progress)
        distance, on_core = progress.distance, corrections and corrections.end
        if on_core and not task.schedule.is_shown and (on_core.flaw or status == "settled"):
            # This spares a sweep over the tensor, which the next stage begins with anyway.
            factors, error = on_core.factors, on_core.error
            if on_core.flaw:
                return Estimate(factors, ridge, error, errors, "unstable", flaw=on_core.flaw)
        if reason := "callback" if is_stopped else reason_to_stop(task, status, errors, turn):
            break
    end = Estimate(factors, ridge, error, errors, reason, status, kind if flaw > 1 else None)
    return end._replace(
        flaw=task.stability.flaw_of(end, descent.sweeper),
        distance=distance if status == "settled" else math.inf,
        condition=(corrections or descent).condition,
    )


def on_core(
    core: Core, task: Task, start: Estimate, minimise: Callable[..., Estimate] = converge
) -> Estimate:
    """The task, the start and the result are in the tensor's terms."""
    scale, rules = core.gain**2, task.rules
    rules = replace(rules, ridge=rules.ridge / scale, imputes=False, relaxation=RELAXATION)
    ridge = start.ridge._replace(weight=start.ridge.weight / scale)
    small = start._replace(factors=core.lowered(start.factors), ridge=ridge)
    with core.context.activated():
        end = minimise(task._replace(data=core, rules=rules), small)
    ridge = end.ridge._replace(weight=end.ridge.weight * scale)
    return end._replace(factors=core.lifted(end.factors), ridge=ridge)


def _first_ridge(task: Task, start: Estimate) -> Ridge:
    if start.ridge.weight or not start.ridge.multiple:
        return start.ridge
    squared_error = start.error**2
    if squared_error == math.inf:
        squared_error = squared_error_of(task.data, start.factors, task.rules)
    return start.ridge._replace(weight=task.weight_of(start.ridge, squared_error))


def _descent(task: Task, start: Estimate, ridge: Ridge) -> tuple[Descent, Corrections | None]:
    data, schedule, rank = task.data, task.schedule, task.problem.rank
    rules, first_side = task.rules.under(ridge.weight), start.first_side
    is_compiled = suits_kernel(data, rank, rules)
    follows_parafac = schedule.is_shown and schedule.is_warm
    corrects = not (start.is_white or task.counts_sweeps) and cores_pay(task, is_compiled)
    if corrects and not (is_compiled or schedule.is_shown):
        # The longest mode's rows rest on the fewest entries, so a core misjudges them most.
        first_side = int(data.shape.index(max(data.shape)) in data.sides[1])
        rules = replace(rules, relaxation=1.0)
    spares_passes = start.is_white or not (is_compiled or is_small(data.shape))
    may_reorder = schedule.is_shown and schedule.tol is None and not follows_parafac
    sweeper = Sweeper(data, rank, rules, first_side, turns_back=spares_passes and may_reorder)
    condition = start.condition if rules.is_smooth else _CONDITION_IF_PROJECTED
    descent = Descent(sweeper, batch_of(start.factors), condition)
    descent.balances = not follows_parafac
    task.problem.monitor.ran_compiled |= descent.is_compiled
    return descent, Corrections(task, descent, on_core) if corrects else None


def _polish(task: Task, descent: Descent, start: Estimate) -> Polish | None:
    problem, schedule = task.problem, task.schedule
    if not (task.rules.is_smooth and schedule.settles) or schedule.is_rough:
        return None
    weighs_gaps = task.data.masked and problem.weighs_gaps
    if task.data.masked and not weighs_gaps and not start.is_white and problem.has_thin_slice:
        return None
    return Polish(descent, problem.can_factorise, weighs_gaps, start.is_white)


def _run(
    task: Task,
    descent: Descent,
    ridge: Ridge,
    turn: int,
    flaw: float,
    flat: float,
    step: Corrections | Polish | None,
) -> Stop:
    """How long the next run of sweeps may go on before anything else needs a look."""
    distance, stability = task.schedule.distance, task.stability
    if task.counts_sweeps or (task.schedule.is_shown and turn < 2):
        return Stop(1, distance=distance)
    n_sweeps = _SWEEPS_PER_STEP * 4 ** min(turn + 1, 10)
    if stability.max_degeneracy == math.inf and task.problem.can_cancel and not ridge.multiple:
        n_sweeps = K["div"]
    elif descent.is_compiled and stability.max_peak == math.inf:
        # The kernel itself watches for all else.
        n_sweeps *= 32
    stop = Stop(n_sweeps, 3, flat, horizon=1 / 3) if flat else Stop(n_sweeps)
    if isinstance(step, Corrections):
        stop = stop._replace(n_sweeps=step.n_sweeps, span=1, flat=0.0)
    elif step and not (flat or descent.is_compiled) and task.schedule.is_warm and task.schedule.is_shown and turn == 2 and is_small(task.data.shape):
        stop = Stop(4 * _SWEEPS_PER_STEP)
    elif step and not (flat or descent.is_compiled):
        stop = Stop(_SWEEPS_PER_STEP, flat=NEGLIGIBLE)
    if not ridge.multiple:
        return stop._replace(distance=distance, degeneracy=stability.max_degeneracy)
    limit, tied_to = LEEWAY * max(flaw, 1), ridge.weight / task.weight_of(ridge, 1.0)
    return stop._replace(
        distance=distance, degeneracy=limit * stability.max_degeneracy, squared_error=tied_to / 2
    )


def _advance(
    task: Task,
    descent: Descent,
    stop: Stop,
    turn: int,
    index: int,
    distance: float,
    corrections: Corrections | None,
    polish: Polish | None,
) -> Progress:
    """Take any step that was proposed, and sweep. ``distance`` is the last that was measured."""
    before, objective, n_sweeps = descent.model(), descent.objective, 1
    cost, is_shown = sweep_cost(task.data, task.problem.rank, task.rules), task.schedule.is_shown
    is_last = turn == 1 and distance <= stop.distance and descent.sweeper.turns_back and not is_small(task.data.shape)
    if polish and polish.step and not is_last and (left := polish.take()) is not None:
        task.budget.spend(_SWEEPS_PER_STEP * sweep_cost(task.data, task.problem.rank, None))
        return Progress(descent.objective, objective - descent.objective, left)
    if task.counts_sweeps or (is_shown and turn < 2):
        _users_sweep(task, descent, stop, index, is_last)
    else:
        stop, descent.balances = stop._replace(n_sweeps=task.budget.cap(stop.n_sweeps, cost)), True
        n_sweeps = corrections.take(stop) if corrections else descent.advance(stop)
    task.budget.spend(cost * n_sweeps)
    if not math.isfinite(descent.objective):
        raise FloatingPointError("The sweeps overflowed; bring init nearer to the tensor's scale.")
    decrease = (objective - descent.objective) / n_sweeps
    if not turn and distance < math.inf:
        # It was measured elsewhere, perhaps on a core. The first sweep has to bear that out.
        distance = max(distance, float(largest_changes(before, descent.model())))
    elif decrease > NEGLIGIBLE * descent.objective:
        distance = math.inf
    return Progress(descent.objective, decrease, min(distance, descent.distance), n_sweeps)


def _next_step(
    task: Task,
    descent: Descent,
    progress: Progress,
    status: Reason | None,
    turn: int,
    corrections: Corrections | None,
    polish: Polish | None,
) -> Corrections | Polish | None:
    schedule = task.schedule
    # A second sweep buys precision, and callers count on two errors.
    waits = schedule.is_shown and turn < (schedule.n_orthogonalised * schedule.is_warm or 1)
    if task.budget.is_spent or (
        waits and not (polish and polish.is_white and not task.data.masked)
    ):
        return None
    if status == "out of reach":
        # A well-conditioned model settles at any rank, and a small tensor can afford the trial.
        is_tried = schedule.is_shown and is_small(task.data.shape) and polish and not polish.has_failed
        return polish if is_tried else None
    if status and not wants_digits(task, progress):
        return None
    if corrections and corrections.is_usable:
        return corrections
    if not polish or polish.has_failed:
        return None
    is_flat = progress.decrease <= NEGLIGIBLE * progress.objective
    if descent.is_compiled and not task.counts_sweeps:
        # Sweeps may stir what the data do not determine, and so never show that the rest stays.
        has_stalled = progress.decrease <= 1e2 * np.finfo(float).eps and progress.n_sweeps >= 190
        return polish if has_stalled or polish.is_near else None
    # The first few sweeps gain more than a step would.
    is_due = polish.is_near or not task.counts_sweeps or 2 * turn >= _SWEEPS_PER_STEP
    if schedule.is_shown and schedule.is_warm and not task.counts_sweeps and turn < 2: return None
    return polish if is_flat or polish.is_white or (is_due and task.problem.can_factorise) else None


def _report(task: Task, descent: Descent, error: float) -> tuple[float, bool]:
    """The error that the user sees, and whether a callback asks to stop."""
    monitor, observer = task.problem.monitor, task.observer
    error, is_stopped = observer(descent.model(), error) if observer else (error, False)
    task.budget.note(error)
    if task.data is task.problem.data:
        (monitor.count_sweep if task.schedule.is_shown else monitor.note)(error)
    return error, is_stopped


def _users_sweep(task: Task, descent: Descent, stop: Stop, index: int, is_last: bool) -> None:
    """One iteration, with `parafac`'s options."""
    schedule, rules, start = task.schedule, task.rules, descent.model()
    if is_last:
        # In reverse order, half of a sweep takes no pass.
        descent.jump(descent.state.factors, is_half=True)
        return
    if schedule.is_warm and index < schedule.n_orthogonalised and descent.orthogonalises:
        free = [
            m for m, f in enumerate(start) if m not in rules.whole_modes and len(f) <= f.shape[1]
        ]
        turned = [orthonormal(f) if mode in free else f for mode, f in enumerate(start)]
        descent.state = State.at_start(batch_of(turned))
        descent.advance(stop)
        # It is a hint for rough starts, so it is dropped if it spoils the user's own.
        if index or descent.state.squared_errors[0] <= task.data.error_of(start) ** 2:
            return
        descent.state, descent.orthogonalises = State.at_start(batch_of(start)), False
    descent.advance(stop)
    if schedule.linesearch and index > 5 and index % 2 == 0:
        descent.jump(descent.extrapolated(np.array([math.sqrt(index)])))
