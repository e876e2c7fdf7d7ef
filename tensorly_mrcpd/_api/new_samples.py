"""Check new samples against the model that is to score them."""

from __future__ import annotations

from typing import Any

from tensorly.cp_tensor import CPTensor

from .._analysis.shared_mask import with_shared_mask
from .._base.modes import Modes
from .._base.warn import warn
from .._data.inputs.containers import is_stored, kind_of, unwrapped
from .._data.inputs.decoded import decoded, loaded
from .._data.inputs.masks import checked_mask
from .._data.inputs.source import Source, as_source
from .._solvers.updates import Rules
from .arguments import checked_rules
from .tangents import warn_of_dropped


def checked_samples(tensor: Any, mask: Any, shared: Any, model: CPTensor, mode: int) -> Source:
    """``shared`` is any mask that all the fitted samples had."""
    n_modes = len(model.shape)
    warn_of_dropped({"the new samples; use mrcpd with fixed_modes for that": [tensor, mask]})
    if len(getattr(tensor, "shape", None) or decoded(tensor).shape) == n_modes - 1:
        tensor, mask = _as_one_of_many(tensor, mask, mode)
    source = as_source(tensor, mask)
    _require_shape(source.shape, model.shape, mode)
    has_own_mask = not (mask is None or isinstance(mask, str))
    return source if shared is None else with_shared_mask(source, shared, has_own_mask)


def scoring_rules(source: Source, rank: int, mode: int, constraint: Any, penalty: float) -> Rules:
    """``constraint`` is that of this mode. All others are fixed."""
    others = set(range(len(source.shape))) - {mode}
    rules = checked_rules(source, rank, {mode: constraint}, others, penalty)
    if (own := rules.constraints[mode]) and own.ties_entries(max(source.shape[mode], 2)):
        warn(
            f"The constraint on mode {mode} ties each sample's scores to those of the others in "
            "its batch, so they would differ in another batch; fit without it to score new samples."
        )
    return rules


def _as_one_of_many(sample: Any, mask: Any, mode: int) -> tuple[Any, Any]:
    def with_mode(values: Any) -> Any:
        is_in_file = is_stored(values) and kind_of(values) != "dask"
        return (loaded(values) if is_in_file else values)[(slice(None),) * mode + (None,)]

    values = decoded(sample)
    is_array = mask is not None and not isinstance(mask, str)
    if is_array and len(unwrapped(mask, "mask").shape) <= len(values.shape):
        mask = with_mode(checked_mask(mask, sample, tuple(values.shape)))
    return with_mode(values), mask


def _require_shape(found: Modes, fitted: Modes, mode: int) -> None:
    if len(found) != len(fitted) or any(
        a != b for m, (a, b) in enumerate(zip(found, fitted, strict=True)) if m != mode
    ):
        raise ValueError(
            f"The new samples have shape {found}, but outside mode {mode} the model "
            f"needs {tuple(fitted)}."
        )
