"""Point out what a table may have meant otherwise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..found import Request, listed
from .columns import Column, Table
from .levels import typed
from .numbers import NUMBER, gap_marks
from .roles import Roles


def doubt_labels(column: Column, request: Request) -> None:
    """Among words, NA may be a name. But then it is as common as the others."""
    gaps, counts = gap_marks(request.missing), np.bincount(column.codes)
    for at, label in enumerate(column.levels):
        if label.casefold() in gaps:
            are_numbers = typed([x for x in column.levels if x != label]).dtype.kind != "U"
            if are_numbers or (label.casefold() != "none" and 2 * counts[at] <= np.median(counts)):
                request.tell(
                    f"{column.name!r} has {label!r} in line {column.line_of(at)}, which is read "
                    "as a label; drop such rows if it marks a gap"
                )
                return
    if stray := column.stray_label():
        request.tell(f"{stray}; is it misspelt?")


def doubt_values(table: Table, roles: Roles, left: Sequence[Column], request: Request) -> None:
    """Of a wide table, where the columns that are ``left`` are no part of the tensor."""
    places = {column: at for at, column in enumerate(table.columns)}
    first, last = places[roles.values[0]], places[roles.values[-1]]
    varying = [one for one in left if one.levels != [""]]
    numeric = {one for one in varying if one.is_numeric(request.missing)}
    findings = {
        "left out, as it holds more words than numbers": [
            one
            for one in varying
            if one not in numeric
            and (first < places[one] < last or (one.is_partly_numeric and not table.parts))
        ],
        "left out, as its name does not split as the others do": [
            one for one in varying if request.split and one in numeric and places[one] > first
        ],
        "read as values, but never changes within one of the modes, as a code for a group would": [
            one for one in roles.values if not table.parts and _may_be_code(one, roles.modes)
        ],
    }
    for finding, columns in findings.items():
        if columns:
            others = f" (so too {listed([one.name for one in columns[1:]])})" * (len(columns) > 1)
            request.tell(f"column {columns[0].name!r} is {finding}{others}")


def _may_be_code(column: Column, modes: Sequence[Column]) -> bool:
    """A variable that was measured only in some samples is none."""
    is_telling = sum(map(bool, map(NUMBER.fullmatch, column.levels[:3]))) > 1
    repeated = [mode for mode in modes if mode.repeats]
    return is_telling and not NUMBER.fullmatch(column.name) and any(map(column.describes, repeated))
