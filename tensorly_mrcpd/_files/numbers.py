"""Read a table's column as numbers, however its author's language writes them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .found import Refusal

NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+\u2212]?\d+)?")
"""Anything that may be one."""

_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "inf", "-inf")
# Digits in groups of three, with the first mark between the groups and the second before decimals.
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"


def is_gap(column: Any, missing: Sequence[str]) -> Any:
    return column.str.casefold().isin([*_GAPS, *(code.strip().casefold() for code in missing)])


def without_spare_points(column: Any) -> Any:
    """So that 12.0 and 12 are one label. With three zeros, the point could mark thousands."""
    is_whole = column.str.fullmatch(r"-?\d+(\.00?)?|").all()
    return column.str.replace(r"\.00?$", "", regex=True) if is_whole else column


def is_numeric(column: Any, missing: Sequence[str]) -> bool:
    """Mostly, so that a stray word in it is named as an error and does not make it a label."""
    cells = column[~is_gap(column, missing)]
    return bool(len(cells) and cells.str.fullmatch(NUMBER).mean() > 1 / 2)


def as_numbers(column: Any, missing: Sequence[str] = ()) -> np.ndarray:
    """NaN for a gap. ``column`` holds strings, by the numbers of their lines."""
    is_given = ~is_gap(column, missing)
    cells = column[is_given].str.replace("\u2212", "-")
    cells = _with_points(cells.str.replace(r"(?<=\d)['\s](?=\d{3}(?!\d))", "", regex=True))
    if not (is_number := cells.str.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")).all():
        line = is_number.astype(bool).idxmin()
        raise Refusal(
            f"has {column[line]!r} in line {line} of {column.name!r}, which is not a number; if it "
            "marks a gap, give it as --missing"
        )
    numbers = np.full(len(column), np.nan)
    numbers[is_given.to_numpy()] = list(map(float, cells))
    codes = [
        float(c.replace(",", "."))
        for c in missing
        if re.fullmatch(r"[-+]?\d+[.,]?\d*([eE][-+]?\d+)?", c)
    ]
    return np.where(np.isin(numbers, codes), np.nan, numbers)


def _with_points(cells: Any) -> Any:
    """A comma is the decimal mark, unless all commas can only be between groups of digits."""
    commas, points = (cells[cells.str.contains(mark, regex=False)] for mark in ",.")
    commas = commas[commas.str.fullmatch(NUMBER).astype(bool)]
    commas_group = commas.str.fullmatch(_GROUPED.format(",", r"\."))
    points_group = points.str.fullmatch(_GROUPED.format(r"\.", ","))
    if not len(commas):
        is_grouped = points_group.all() and (points.str.count(r"\.") > 1).any()
        return cells.str.replace(".", "", regex=False) if is_grouped else cells
    may_group = commas_group.all()
    may_be_decimal = points_group.all() and (commas.str.count(",") == 1).all()
    if may_group != may_be_decimal:
        pointed = cells.str.replace("," if may_group else ".", "", regex=False)
        return pointed.str.replace(",", ".", regex=False)
    doubt = "could mark decimals or thousands" if may_group else "is not used alike in all lines"
    raise Refusal(
        f"has {commas.iloc[0]!r} in line {commas.index[0]} of {cells.name!r}, and that comma "
        f"{doubt}; save the numbers with a decimal point, and no mark for thousands"
    )
