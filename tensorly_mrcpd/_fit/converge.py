"""The one loop that minimises ‖X - model‖² + λ Σ‖factor‖², for a tensor of any size.

Sweeps of alternating least squares are cheap, but on real data they converge slowly. So between
runs of them comes a step: to the minimum on a core, or by Newton where sweeps cannot do the work.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base import batch_of, orthonormal
from .._data import Core, is_small
from .._solvers import NEGLIGIBLE, RELAXATION, Descent, Stop, Sweeper, suits_kernel
from .._solvers.descent import largest_changes
from .._solvers.kernel import State
from .._solvers.newton import Polish
from .budget import CALLS, step_cost, sweep_cost
from .estimate import Estimate, Reason, Ridge
from .stability import LEEWAY
from .subspace import Corrections, cores_pay
from .task import TIGHT, Progress, Task

# A ridge that is tied to the noise follows the squared error down, in steps of this ratio.
_RETIED = 0.9
# A run of compiled sweeps, and one of the array code between two Newton steps.
_LONG_RUN, _SHORT_RUN = 200, 12
# Constraints other than bounds leave few slow directions, and nothing but sweeps to find them.
_CONDITION_IF_PROJECTED = 200


def converge(task: Task, start: Estimate) -> Estimate:
    """A model with a lasting flaw ends the run before the observer sees it."""
    ridge, errors, distance, flaw = start.ridge, start.errors, start.distance, 0.0
    if ridge.multiple and not ridge.weight:
        known = start.error if start.error < math.inf else task.data.error_of(start.factors)
        ridge = ridge._replace(weight=task.weight_of(ridge, known**2))
    moves = _Moves(task, start, ridge)
    for turn in itertools.count():
        progress = moves.advance(turn, len(errors), distance, _limits(task, ridge, flaw))
        factors, error = moves.descent.model(), moves.descent.error
        earlier, (flaw, kind) = flaw, task.stability.worst_flaw(factors)
        # Under a ridge, a model may pass the limit on its way, or be on its way back.
        if flaw > 1 and (not ridge.multiple or (earlier > 1 and flaw - 1 > 2 * (earlier - flaw))):
            return Estimate(factors, ridge, error, errors, "unstable", flaw=kind)
        if (weight := task.weight_of(ridge, error**2)) < _RETIED * ridge.weight:
            ridge, flaw = ridge._replace(weight=weight), min(flaw, 1)
            progress = progress._replace(distance=math.inf)
            moves.descent.set_ridge(task.rules.under(weight).ridge)
        error, is_stopped = _report(task, moves.descent)
        errors += (error,) * task.schedule.is_shown
        loose = factors if task.problem.can_cancel and not ridge.multiple else None
        status = task.status(progress, moves.flat, loose)
        distance = min(moves.propose(turn, progress, status, ridge), progress.distance)
        status = task.status(progress._replace(distance=distance), moves.flat, loose)
        step = moves.corrections and moves.corrections.end
        if step and not task.schedule.is_shown and (step.flaw or status == "settled"):
            # This spares a sweep over the tensor, which the next stage begins with anyway.
            factors, error = step.factors, step.error
            if step.flaw:
                return Estimate(factors, ridge, error, errors, "unstable", flaw=step.flaw)
        if reason := "callback" if is_stopped else task.reason(status, errors, turn):
            break
    assert reason
    end = Estimate(factors, ridge, error, errors, reason, status, kind if flaw > 1 else None)
    end = end._replace(flaw=task.stability.flaw_of(end, moves.descent.sweeper))
    condition = (moves.corrections or moves.descent).condition
    return end._replace(distance=distance if status == "settled" else math.inf, condition=condition)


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


def _limits(task: Task, ridge: Ridge, flaw: float) -> Stop:
    """A run ends at the minimum, or once the flaw or the ridge needs another look."""
    stop = Stop(1, distance=task.schedule.distance, degeneracy=task.stability.max_degeneracy)
    if not ridge.multiple:
        return stop
    tied_to, leeway = ridge.weight / task.weight_of(ridge, 1.0), LEEWAY * max(flaw, 1)
    return stop._replace(squared_error=tied_to / 2, degeneracy=leeway * stop.degeneracy)


def _report(task: Task, descent: Descent) -> tuple[float, bool]:
    """The error that the user sees, and whether a callback asks to stop."""
    monitor, observer, error = task.problem.monitor, task.observer, descent.error
    error, is_stopped = observer(descent.model(), error) if observer else (error, False)
    task.budget.note(error)
    if task.data is task.problem.data:
        (monitor.count_sweep if task.schedule.is_shown else monitor.note)(error)
    return error, is_stopped


class _Moves:
    """The sweeps of one minimisation, and the steps that it may take between them."""

    def __init__(self, task: Task, start: Estimate, ridge: Ridge) -> None:
        problem, data, schedule = task.problem, task.data, task.schedule
        rules, first_side = task.rules.under(ridge.weight), None
        is_compiled, self._is_small = suits_kernel(data, problem.rank, rules), is_small(data.shape)
        self._task, self._first_cost = task, sweep_cost(data, problem.rank, rules)
        self._n_single = math.inf if task.counts_sweeps else 2 * schedule.is_shown
        self._n_orthogonalised = schedule.n_orthogonalised * schedule.is_warm
        corrects = not (start.is_white or task.counts_sweeps) and cores_pay(task, is_compiled)
        is_sketched = corrects and not (is_compiled or schedule.is_shown)
        if is_sketched or (start.is_white and data.masked):
            # The longest mode's rows rest on the fewest entries, so they are the roughest.
            first_side = int(data.shape.index(max(data.shape)) in data.sides[1])
            rules = replace(rules, relaxation=1.0)
        spares_passes = start.is_white or not (is_compiled or self._is_small)
        may_reorder = schedule.is_shown and schedule.tol is None and not schedule.is_warm
        sweeper = Sweeper(data, problem.rank, rules, first_side, spares_passes and may_reorder)
        condition = start.condition if rules.is_smooth else _CONDITION_IF_PROJECTED
        self.descent = descent = Descent(sweeper, batch_of(start.factors), condition)
        descent.balances = not (schedule.is_shown and schedule.is_warm)
        problem.monitor.ran_compiled |= descent.is_compiled
        self.corrections = Corrections(task, descent, on_core) if corrects else None
        # A step that took the gaps for even would call a thin slice settled too soon.
        is_misled = data.masked and not problem.weighs_gaps and not start.is_white
        can_polish = rules.is_smooth and not (is_misled and problem.has_thin_slice)
        polish = Polish(descent, problem.can_factorise, problem.weighs_gaps, start.is_white)
        self._polish = polish if can_polish and schedule.hidden.settles else None

    @property
    def _cost(self) -> float:
        """Of a sweep. Near an exact fit, the kernel hands a descent to the slower array code."""
        data, rank = self._task.data, self._task.problem.rank
        return self._first_cost if self.descent.is_compiled else sweep_cost(data, rank, None)

    @property
    def flat(self) -> float:
        """The share of the objective that a sweep must gain. Zero while the model can settle."""
        schedule, polish = self._task.schedule, self._polish
        if polish and not polish.has_failed:
            if self._task.problem.can_settle or polish.is_white or polish.is_near:
                return 0.0
        elif not polish and (schedule.hidden.settles or not self._task.rules.is_smooth):
            return TIGHT
        return TIGHT if schedule.is_warm else NEGLIGIBLE / max(schedule.effort, 1)

    def advance(self, turn: int, index: int, distance: float, limits: Stop) -> Progress:
        """Take any step that was proposed, and sweep. ``distance`` is the last one measured."""
        task, descent, polish = self._task, self.descent, self._polish
        before, objective, n_sweeps, cost = descent.model(), descent.objective, 1, self._cost
        is_last = turn == 1 and distance <= limits.distance and not self._is_small
        if is_last and descent.sweeper.turns_back:
            # Callers count on two errors. In reverse order, half of a sweep takes no pass.
            descent.jump(descent.state.factors, is_half=True)
        elif polish and polish.step and polish.take():
            cost = step_cost(task.data, task.problem.rank, task.problem.can_factorise)
        elif turn < self._n_single:
            self._sweep_as_parafac(index)
        else:
            stop, descent.balances = self._run(turn, limits), True
            n_sweeps = self.corrections.take(stop) if self.corrections else descent.advance(stop)
        task.budget.spend(cost * n_sweeps)
        if not math.isfinite(descent.objective):
            raise FloatingPointError("The sweeps overflowed; bring init to the tensor's scale.")
        progress = Progress(descent.objective, objective - descent.objective, n_sweeps, math.inf)
        if not turn and distance < math.inf:
            # It was measured elsewhere, perhaps on a core. The first sweep has to bear that out.
            distance = max(distance, float(largest_changes(before, descent.model())))
        elif not progress.is_flat():
            distance = math.inf
        return progress._replace(distance=min(distance, descent.distance))

    def propose(self, turn: int, progress: Progress, status: Reason | None, ridge: Ridge) -> float:
        """Work out a step if one is due, and return the distance that it shows."""
        task, polish, schedule = self._task, self._polish, self._task.schedule
        is_white = polish and polish.is_white and (turn or not task.data.masked)
        waits = schedule.is_shown and turn < max(self._n_orthogonalised, not is_white)
        is_tight = schedule.tol is not None and schedule.tol < TIGHT
        wants_digits = is_tight and progress.distance > math.sqrt(task.data.eps)
        if waits or task.budget.is_spent or (status and not wants_digits):
            return math.inf
        if self.corrections and self.corrections.is_usable and not status:
            return self.corrections.propose(ridge)
        if not polish or polish.has_failed:
            return math.inf
        if self.descent.is_compiled and not task.counts_sweeps:
            # Sweeps may stir what the data do not determine, and so never show that the rest stays.
            is_due = progress.n_sweeps >= _LONG_RUN and progress.decrease <= TIGHT**1.5
        else:
            # The first few sweeps gain more than a step would.
            has_swept = not schedule.is_shown or 2 * max(turn, progress.n_sweeps) >= _SHORT_RUN
            is_due = has_swept and task.problem.can_factorise
            is_due |= progress.is_flat() and (has_swept or task.counts_sweeps or not self._is_small)
        if not (is_due or is_white or polish.is_near):
            return math.inf
        distance = polish.propose()
        # Beside compiled sweeps, the calls of a long solve outweigh all else in a step.
        task.budget.spend(2 * CALLS * polish.hessian.n_products * self.descent.is_compiled)
        return distance

    def _run(self, turn: int, limits: Stop) -> Stop:
        """Compiled sweeps are cheap, and a model that cannot settle gets nothing else."""
        n_sweeps, flat = _LONG_RUN, self.flat
        if self.corrections:
            n_sweeps, flat = self.corrections.n_sweeps, 0.0
        elif not (flat or self.descent.is_compiled):
            # An easy warm start then ends as it does in the kernel, and so the same on any device.
            is_first = self._task.schedule.is_shown and self._is_small and turn == self._n_single
            n_sweeps, flat = (2 * _SHORT_RUN, 0.0) if is_first else (_SHORT_RUN, NEGLIGIBLE)
        n_sweeps, span = self._task.budget.cap(n_sweeps, self._cost), 3 if flat else 1
        return limits._replace(n_sweeps=n_sweeps, span=span, flat=flat, horizon=1 / span)

    def _sweep_as_parafac(self, index: int) -> None:
        task, descent, start = self._task, self.descent, self.descent.model()
        stop = Stop(1, distance=task.schedule.distance)
        if index < self._n_orthogonalised:
            wide = {mode for mode, size in enumerate(task.data.shape) if size >= len(start[0])}
            free = wide - task.rules.whole_modes
            turned = [orthonormal(f) if mode in free else f for mode, f in enumerate(start)]
            descent.state = State.at_start(batch_of(turned))
            descent.advance(stop)
            if index or descent.error <= task.data.error_of(start):
                return
            # It is a hint for rough starts, and this one was better than that.
            descent.state, self._n_orthogonalised = State.at_start(batch_of(start)), 0
        descent.advance(stop)
        if task.schedule.linesearch and index > 5 and index % 2 == 0:
            descent.jump(descent.extrapolated(np.array([math.sqrt(index)])))
