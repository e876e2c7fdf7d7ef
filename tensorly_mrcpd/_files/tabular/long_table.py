"""Turn measurements, each with a label in every mode, into a tensor.

A long table lists them. A wide table and a stack of matrices are brought into the same form.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.inputs.containers import Labels
from ..found import Found
from ..limits import check_table
from .levels import is_summary, levels_of, typed
from .numbers import NUMBER


class Mode(NamedTuple):
    name: str
    levels: Sequence[str]
    codes: np.ndarray
    """For each measurement, an index into the levels. They need only broadcast to the values."""
    descriptions: Mapping[str, Sequence[str]] = {}
    """Each has a text for each level."""


def pivoted(modes: Sequence[Mode], values: np.ndarray, tell: Callable[[str], None]) -> Found:
    """Absent combinations become NaN. The labels are sorted, so the rows' order does not matter."""
    names, shape = [mode.name for mode in modes], [len(mode.levels) for mode in modes]
    check_table(names, shape, int(np.isfinite(values).sum()))
    labels: Labels = {}
    descriptions: Labels = {}
    spellings, indices = {}, []
    for at, mode in enumerate(modes):
        ticks, order = levels_of(mode.levels, tell)
        labels[mode.name] = (at, ticks[order], {})
        descriptions |= {k: (at, typed(texts)[order], {}) for k, texts in mode.descriptions.items()}
        if ticks.dtype.kind == "M":
            spellings[at] = np.array(mode.levels)[order]
        indices.append(np.argsort(order)[mode.codes])
    tensor = np.full(shape, np.nan)
    tensor[tuple(indices)] = values
    return Found(tensor, tuple(names), labels, descriptions, spellings)


def doubt_intruders(mode: Mode, tell: Callable[[str], None]) -> None:
    """People add totals and remarks to a sheet's edges, where they look like one more level."""
    words = [level for level in mode.levels if not NUMBER.fullmatch(level)]
    is_outnumbered = 0 < 4 * len(words) <= len(mode.levels)
    if odd := words if is_outnumbered else list(filter(is_summary, words)):
        tell(f"{odd[0]!r} is read as a label of {mode.name!r}; delete it if it is only a summary")
