"""Fit one factor to new samples, with the rest of a model held."""

from __future__ import annotations

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base import checks
from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.linalg import Factors, nonzero
from .._base.monitor import Monitor
from .._base.warn import warn
from .._data.inputs.given_models import to_rows
from .._data.inputs.source import Source
from .._data.operators.streamed import Streamed
from .._fit.converge import converge
from .._fit.estimate import Estimate
from .._fit.output import Output
from .._fit.problem import Problem, Schedule
from .._fit.task import Task
from .._solvers.updates import Rules
from .report.identifiability import undetermined_rows

# A linear problem can afford to be solved to the end.
_TO_THE_END = Schedule(500, tol=1e-14, is_warm=True)


def scores(source: Source, model: CPTensor, mode: int, rules: Rules, ticks: np.ndarray) -> Tensor:
    """``rules`` fix every mode but ``mode``, and ``ticks`` name its samples."""
    problem = Problem.of(source, model.rank, rules, checks.generator(0), Monitor(), _TO_THE_END)
    data = problem.data
    rows, scales = _held_rows(model, mode, data)
    with data.context.activated():
        end = converge(Task.of(problem, problem.rules, _TO_THE_END), Estimate(rows))
        if rows_left := undetermined_rows(problem, end.factors, end.error).get(mode):
            names = ticks[list(rows_left)].tolist()
            warn(f"Too little is observed to determine the scores of samples {names}.")
        output = Output(data, rules)
        return output.own(output.columns(mode, end.factors[mode]) / scales)


def _held_rows(model: CPTensor, mode: int, data: Streamed) -> tuple[Factors, Tensor]:
    """The model with its weights spread evenly, as a penalised fit had them, and with no scores.

    The second result is the share of the weights that the scores then carry.
    """
    weights = to_host(model.weights)
    roots = nonzero(abs(weights)) ** (1 / len(model.shape))
    rows = to_rows((None, model.factors), "The model", model.shape, model.rank, data.context)
    carried = data.context.real.cast(np.where(weights.real < 0, -roots, roots))
    with data.context.activated():
        rows = [factor * data.context.real.cast(roots[:, None]) / data.unit for factor in rows]
    rows[mode] = data.context.zeros((model.rank, data.shape[mode]))
    return rows, carried
