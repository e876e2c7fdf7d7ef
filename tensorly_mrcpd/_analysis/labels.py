"""Names and coordinates: taken from a labelled tensor, and given to its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base.arrays import to_host
from .._data.containers import comes_from
from .report import Report

Labels: TypeAlias = dict[str, tuple[int, np.ndarray, dict[str, Any]]]
"""For each coordinate: its mode, values and attributes. Plain, so that it can be pickled."""


def labels_of(tensor: Any) -> Labels:
    if not comes_from(tensor, "xarray"):
        return {}
    return {
        str(name): (tensor.dims.index(one.dims[0]), one.to_numpy().copy(), dict(one.attrs))
        for name, one in getattr(tensor, "coords", {}).items()
        if one.ndim == 1 and not hasattr(tensor.indexes.get(name), "levels")
    }


def like_the_fitted(array: Any, names: Sequence[str] | None, labels: Labels, mode: int) -> Any:
    """New samples with their modes and coordinates in the order of the fitted tensor's."""
    if not names or not comes_from(array, "xarray") or not set(array.dims) <= set(names):
        return array
    for name, (own_mode, values, _) in labels.items():
        index = array.indexes.get(name) if own_mode != mode and name in array.dims else None
        if index is not None and not np.array_equal(array[name], values):
            if not index.is_unique or (positions := index.get_indexer(values)).min() < 0:
                raise ValueError(
                    f"The new samples lack coordinates along {name!r} that the model has."
                )
            array = array.isel({name: positions})
    absent = [name for name in names if name not in array.dims]
    return (array.expand_dims(absent) if absent else array).transpose(*names)


def as_dataset(
    model: CPTensor,
    errors: tuple[np.ndarray, list[np.ndarray]] | None,
    by_slice: Mapping[str, list[np.ndarray] | None],
    labels: Labels,
    report: Report,
    notes: Mapping[str, int | None],
) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray; run `pip install xarray`.") from error
    names = report.plan.mode_names or [f"mode_{mode}" for mode in range(len(model.factors))]
    component = "cp_component" if "component" in (*names, *labels) else "component"
    variables = {"weight": (component, to_host(model.weights).copy())}
    if errors:
        variables["weight_error"] = (component, errors[0].copy())
    for mode, name in enumerate(names):
        found = {
            "loading": to_host(model.factors[mode]),
            "error": errors and errors[1][mode],
            **{kind: values and values[mode] for kind, values in by_slice.items()},
        }
        variables |= {
            f"{name}_{kind}": ((name, component)[: values.ndim], values.copy())  # type: ignore[misc]
            for kind, values in found.items()
            if isinstance(values, np.ndarray)
        }
    coordinates = {name: (names[mode], *rest) for name, (mode, *rest) in labels.items()}
    attributes = _attributes(report) | {k: int(v) for k, v in notes.items() if v is not None}
    return xarray.Dataset(
        variables, {**coordinates, component: np.arange(1, model.rank + 1)}, attributes
    )


def _attributes(report: Report) -> dict[str, Any]:
    """netCDF has no booleans."""
    numbers = {
        name: float(getattr(report, name)) for name in ("explained", "observed", "error", "penalty")
    }
    flags = {name: int(getattr(report, name)) for name in ("converged", "degenerate", "unique")}
    return {**numbers, **flags, "reason": report.reason}
