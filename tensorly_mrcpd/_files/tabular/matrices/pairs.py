"""A matrix with a pair of columns for each spectrum, as a Cary Eclipse saves it."""

from __future__ import annotations

import itertools
import re

import numpy as np

from ..axes import all_snapped, is_monotone
from ..cells import Rows, extent
from ..levels import numbers_of
from ..numbers import NUMBER, as_texts


def from_pairs(rows: Rows) -> tuple[list[str], Rows] | None:
    """The header and the rows of the same matrix with one column of labels, if it has pairs."""
    top = [row for _, row in itertools.takewhile(lambda x: not NUMBER.fullmatch(x[1][0]), rows)]
    body = rows[len(top) :]
    width = max((extent(row) for _, row in body[:9]), default=0)
    if width < 4 or width % 2 or len(body) < 3 or any(extent(row) > width for _, row in body):
        return None
    top = [[*row, *[""] * width][:width] for row in top]
    has_units = any(row[0] != row[1] and row == row[:2] * (width // 2) and row[1] for row in top)
    are_shared = all(len(row) >= width and len(set(row[:width:2])) == 1 for _, row in body)
    if not (has_units or (are_shared and any(len(set(row[1:width:2])) > 1 for _, row in body))):
        return None
    body = [(line, [*row, *[""] * width][:width]) for line, row in body]
    spectra = [[one for one in body if one[1][at]] for at in range(0, width, 2)]
    scales = [numbers_of([row[2 * at] for _, row in one]) for at, one in enumerate(spectra)]
    valid = [scale for scale in scales if scale is not None and is_monotone(scale)]
    if len(valid) < len(spectra):
        return None
    merged: dict[str, tuple[int, list[str]]] = {}
    for at, scale in enumerate(all_snapped(valid)):
        for label, (line, row) in zip(as_texts(scale), spectra[at], strict=True):
            _, cells = merged.setdefault(label, (line, [label, *[""] * len(spectra)]))
            cells[at + 1] = row[2 * at + 1]
    return ["row", *_names(top, len(spectra))], list(merged.values())


def _names(top: list[list[str]], n_spectra: int) -> list[str]:
    """The last number in which they differ, as that of lake_EX_240.00, or else the whole names."""
    lines = (row[side::2] for row in top for side in (1, 0))
    names = next((one for one in lines if all(one) and len(set(one)) == n_spectra), None)
    if names is None:
        return as_texts(np.arange(n_spectra))
    numbers = (reversed(re.findall(r"\d+(?:[.,]\d+)?", name)) for name in names)
    return next((list(x) for x in zip(*numbers, strict=False) if len(set(x)) == n_spectra), names)
