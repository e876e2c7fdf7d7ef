"""Check new samples against the model that is to score them."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._analysis.scores import scores
from .._base.backends.interface import Tensor
from .._base.modes import Modes
from .._data.source import as_source
from .arguments import checked_rules
from .constraints import own_constraint


def checked_scores(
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
    return scores(source, model, mode, rules)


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
