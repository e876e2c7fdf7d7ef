"""Fit one factor to new samples, with the rest of a model held.

They need the part of the fit's mask that all its samples shared, such as cut scatter.
"""

import math
from dataclasses import replace

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import Context, Factors, Monitor, Tensor, checks, nonzero, to_host, warn
from .._data import Source, Streamed, to_rows
from .._data.inputs.containers import is_device_array
from .._data.inputs.masks import mask_on_host
from .._fit import Estimate, Output, Problem, Schedule, Task
from .._fit.converge import converge
from .._solvers import Rules
from .report.identifiability import undetermined_rows

# A linear problem can afford to be solved to the end.
_TO_THE_END = Schedule(500, tol=1e-14, is_warm=True)
# Scattered gaps hide an entry in all samples too. A shared mask hides so many times more than they.
_BEYOND_CHANCE = 5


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


def shared_masks(source: Source) -> dict[int, np.ndarray]:
    """For each mode that has one, weights of size one along that mode."""
    mask = _whole_mask(source)
    if mask is None:
        return {}
    with Context.of(mask).activated():
        found = {mode: _shared_along(mask, mode) for mode in range(len(source.shape))}
    return {mode: one for mode, one in found.items() if one is not None}


def with_shared_mask(source: Source, shared: np.ndarray, has_own_mask: bool) -> Source:
    """A mask that the user gave for these samples stands as it is."""
    if source.mask is None:
        return replace(source, mask=shared)
    own = mask_on_host(source.mask)
    if not has_own_mask:
        return replace(source, mask=own * shared)
    if ((own > 0) & (shared == 0)).any():
        warn(
            "This mask keeps entries that the fit hid in every sample, so the scores may differ "
            "from the fitted ones; hide them here too, or leave mask out."
        )
    return source


def _whole_mask(source: Source) -> Tensor | None:
    """As far as it is known without reading a file again. It stays on its device."""
    is_at_hand = type(source.mask) is np.ndarray or is_device_array(source.mask)
    mask = source.mask if is_at_hand else None
    if not (source.gaps and source.gaps.if_not_finite and source.in_memory):
        return mask
    values = source.values
    context = Context.of(values)
    with context.activated():
        seen = abs(values) < math.inf if is_device_array(values) else np.isfinite(values)
        return seen if mask is None else seen * context.real.fetch(mask, Context.of(mask))


def _shared_along(mask: Tensor, mode: int) -> np.ndarray | None:
    most, n_samples = tl.max(mask, axis=mode), mask.shape[mode]
    if to_host(tl.min(most)) == 1:
        return None
    weights = np.expand_dims(np.array(to_host(most)), mode)
    if not to_host(tl.max(mask != most.reshape(weights.shape))):
        return weights
    n_seen, n_observed = np.count_nonzero(weights), float(to_host(tl.sum(mask != 0)))
    by_chance = (1 - n_observed / (n_seen * n_samples)) ** n_samples
    return weights > 0 if 1 - n_seen / weights.size > _BEYOND_CHANCE * by_chance else None
