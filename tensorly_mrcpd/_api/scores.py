"""Fit one factor to new samples, with the rest of a model held."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import checks
from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.linalg import Factors, nonzero
from .._base.modes import Modes
from .._base.monitor import Monitor
from .._base.warn import warn
from .._data.given_models import to_rows
from .._data.source import as_source
from .._data.streamed import Streamed
from .._fit.finish import refined_start
from .._fit.identifiability import undetermined_rows
from .._fit.output import Output
from .._fit.problem import Problem
from .._fit.stopping import Schedule
from .._optimize.approach import Guide
from .arguments import checked_rules
from .constraints import own_constraint

# A linear problem can afford to be solved to the end.
_SCHEDULE = Schedule(n_iter_max=500, tol=1e-14, is_warm=True)


def scores(
    tensor: Any, mask: Any, model: CPTensor, mode: int, constraint: Any, penalty: float
) -> Tensor:
    n_modes = len(model.shape)
    if np.ndim(tensor) == n_modes - 1:
        new_axis = (slice(None),) * mode + (None,)
        tensor = _sliceable(tensor)[new_axis]
        mask = _sliceable(mask)[new_axis] if np.ndim(mask) == n_modes - 1 > 0 else mask
    source = as_source(tensor, mask)
    _require_shape(source.shape, model.shape, mode)
    own = own_constraint(constraint, mode, n_modes)
    rules = checked_rules(source, model.rank, {mode: own}, set(range(n_modes)) - {mode}, penalty)
    problem = Problem.of(source, model.rank, rules, checks.generator(0), Monitor())
    data = problem.data
    rows, scales = _held_rows(model, mode, data)
    with data.context.activated():
        end = refined_start(problem, [rows], Guide(), _SCHEDULE)
        if rows_left := undetermined_rows(data, end.factors, rules.fixed, end.error).get(mode):
            warn(f"Too little is observed to determine the scores of samples {list(rows_left)}.")
        output = Output(data, rules)
        return output.own(output.columns(mode, end.factors[mode]) / scales)


def _sliceable(array: Any) -> Any:
    return array if tl.is_tensor(array) else np.asanyarray(array)


def _require_shape(found: Modes, fitted: Modes, mode: int) -> None:
    if len(found) != len(fitted) or any(
        a != b for m, (a, b) in enumerate(zip(found, fitted, strict=True)) if m != mode
    ):
        raise ValueError(
            f"The new samples have shape {found}, but outside mode {mode} the model "
            f"needs {tuple(fitted)}."
        )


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
