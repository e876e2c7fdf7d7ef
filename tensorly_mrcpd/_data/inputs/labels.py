"""The names and coordinates of a labelled tensor."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .containers import Labels, recognised


def labels_of(tensor: Any) -> Labels:
    """A stacked mode has its levels. A coordinate of a repeated dimension serves each mode."""
    tensor, kind = recognised(tensor)
    labels: Labels = tensor.labels if kind == "labelled" else {}
    if kind == "pandas" and tensor.ndim == 2:
        axes = (axis.to_flat_index().to_numpy().copy() for axis in tensor.axes)
        return {f"mode_{mode}": (mode, values, {}) for mode, values in enumerate(axes)}
    for name, one in getattr(tensor, "coords", {}).items() if kind == "xarray" else ():
        if name in tensor.dims and hasattr(tensor.indexes.get(name), "levels"):
            continue
        places: list[Any] = [tuple(map(tensor.dims.index, one.dims))]
        if one.ndim == 1:
            places = [mode for mode, dim in enumerate(tensor.dims) if dim == one.dims[0]]
        for place in places:
            labels[unused(str(name), labels)] = (place, one.to_numpy().copy(), dict(one.attrs))
    return labels


def distinct(names: Iterable[Any]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        found[unused(str(name), found)] = None
    return list(found)


def names_of_modes(names: Sequence[str] | None, order: int) -> list[str]:
    """As saved models have them."""
    return distinct(names or (f"mode_{mode}" for mode in range(order)))


def unused(name: str, taken: Collection[str]) -> str:
    """The name itself, or else with the first free number from 2."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(one for one in itertools.chain([name], numbered) if one not in taken)


def ticks_of(labels: Labels, name: str, mode: int, size: int) -> np.ndarray:
    """A label for each slice: the mode's own coordinate, or else its others, or its indices."""
    if name in labels and labels[name][0] == mode:
        return labels[name][1]
    own = [values for place, values, _ in labels.values() if place == mode]
    if len(own) > 1:
        return np.array([", ".join(map(str, parts)) for parts in zip(*own, strict=True)])
    return own[0] if own else np.arange(size)


def as_text(ticks: np.ndarray) -> tuple[str, ...]:
    """With no more digits than they need."""
    ticks = np.datetime_as_string(ticks, "auto") if ticks.dtype.kind == "M" else ticks
    return tuple(f"{one:.15g}" if isinstance(one, float) else str(one) for one in ticks)
