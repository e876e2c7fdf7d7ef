"""A model as an ``xarray.Dataset``: the stored layout, version 2."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base import to_host
from .._data import Labels, unused
from .report.result import Report

# netCDF has no booleans.
_FROM_REPORT: dict[str, type] = {
    **dict.fromkeys(("explained", "observed", "error", "penalty"), float),
    **dict.fromkeys(("converged", "degenerate", "unique"), int),
    "reason": str,
}


def as_dataset(
    model: CPTensor,
    errors: tuple[np.ndarray, list[np.ndarray]] | None,
    by_slice: Mapping[str, list[np.ndarray] | None],
    labels: Labels,
    report: Report,
    notes: Mapping[str, int | None],
) -> Any:
    names = report.plan._names
    variables: dict[str, Any] = {}

    def ours(name: str) -> str:
        """The tensor's own names come first."""
        return ours(f"cp_{name}") if name in (*names, *labels, *variables) else name

    component = ours("component")
    by_mode = {"loading": list(map(to_host, model.factors)), "error": errors and errors[1]}
    variables[ours("weight")] = (component, to_host(model.weights).copy())
    if errors:
        variables[ours("weight_error")] = (component, errors[0].copy())
    for mode, name in enumerate(names):
        for kind, values in (by_mode | dict(by_slice)).items():
            if values:
                dims = (name, component)[: values[mode].ndim]
                variables[ours(f"{name}_{kind}")] = (dims, values[mode].copy())
    attributes = {name: kind(getattr(report, name)) for name, kind in _FROM_REPORT.items()}
    attributes |= {name: int(value) for name, value in notes.items() if value is not None}
    return _dataset(variables, names, labels, {component: np.arange(1, model.rank + 1)}, attributes)


def scores_as_dataset(
    scores: np.ndarray, residuals: np.ndarray, names: list[str], mode: int, labels: Labels
) -> Any:
    taken = [*names, *labels]
    component, *keys = (unused(key, taken) for key in ("component", "scores", "relative_residual"))
    variables = {keys[0]: ((names[mode], component), scores), keys[1]: (names[mode], residuals)}
    return _dataset(variables, names, labels, {component: np.arange(scores.shape[1]) + 1}, {})


def _dataset(variables: Any, names: list[str], labels: Labels, numbers: Any, notes: Any) -> Any:
    try:
        from .savable import savable_dataset
    except ImportError as error:
        raise ImportError("A Dataset needs xarray; run `pip install xarray`.") from error
    coordinates = {
        name: ([names[mode] for mode in np.ravel(place).astype(int)], values.copy(), dict(attrs))
        for name, (place, values, attrs) in labels.items()
    }
    return savable_dataset(variables, coordinates | numbers, notes)
