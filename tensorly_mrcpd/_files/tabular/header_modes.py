"""A header that labels several modes: in several rows, or in names such as IgG1_RBD."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ..found import Refusal
from .cells import Rows, extent, n_filled
from .numbers import NUMBER, gap_marks

Parts: TypeAlias = tuple[str, ...]
"""The labels of one column, in each of the header's modes."""

_MAX_ROWS = 5
_USUAL_SEPARATORS = "_|:/.- "


class Header(NamedTuple):
    labels: list[str]
    """The names of the columns of labels."""
    parts: list[Parts]
    """Of the columns of values, which follow those."""
    modes: list[str]
    """The names of the header's modes, or empty texts."""


def header_of_rows(rows: Rows) -> tuple[Header, int] | None:
    """With the index of the first row below it. Its top row repeats, and no other header does."""
    width = max((extent(row) for _, row in rows[: 4 * _MAX_ROWS]), default=0)
    padded = [[*row, *[""] * width][:width] for _, row in rows[: 4 * _MAX_ROWS]]
    n_titles = next((at for at, row in enumerate(padded) if 2 * n_filled(row) > width), 0)
    spans = [
        (start, end)
        for start in range(n_titles + 1)
        for end in range(max(start + 2, n_titles + 1), min(start + _MAX_ROWS, len(padded) - 1))
    ]
    for start, end in spans:
        if header := _as_pandas_writes(padded[start:end], padded[end]):
            return header, end + 1
    for start, end in spans:
        if header := _as_people_write(padded[start:end]):
            return header, end
    return None


def _as_pandas_writes(top: list[list[str]], below: list[str]) -> Header | None:
    """A row of its own names the columns of labels. The cells above those name the modes."""
    names = below[: extent(below)]
    parts = _parts(top, len(names))
    if not parts or any(map(NUMBER.fullmatch, names)):
        return None
    corners = [row[: len(names)] for row in top]
    return Header(names, parts, list(map("".join, corners))) if _have_one(corners) else None


def _as_people_write(top: list[list[str]]) -> Header | None:
    """Each column of labels is named in one of the rows, unless the first names the modes."""
    last_gap = max((at for at, cell in enumerate(top[-1]) if not cell), default=0)
    start = next((at for at, cell in enumerate(top[0]) if cell and at > last_gap), 0)
    if not (parts := _parts(top, start)):
        return None
    n_distinct = _n_distinct(parts)
    is_full = all(all(row[start:]) for row in top)
    is_crossed = min(n_distinct) > 1 and max(n_distinct) < len(parts)
    # A last row of numbers could be one of data, unless it repeats in step with those above.
    has_numbers = any(NUMBER.fullmatch(x) or x.casefold() in gap_marks(()) for x in top[-1][start:])
    is_crossed = is_crossed and (not has_numbers or len(parts) == math.prod(n_distinct))
    is_nested = is_full and not top[-1][start - 1] and max(n_distinct[:-1]) < len(parts)
    if not (is_crossed or is_nested):
        return None
    columns = [[row[at] for row in top] for at in range(start)]
    if _have_one(columns):
        return Header(list(map("".join, columns)), parts, [""] * len(top))
    return Header([""], parts, columns[0]) if start == 1 and is_full else None


def _parts(top: list[list[str]], start: int) -> list[Parts] | None:
    """A label that is merged over several columns is written above the first of them."""
    rows = [row[start:] for row in top]
    if not (start and len(rows[0]) > 1 and all(row[0] for row in rows) and all(rows[-1])):
        return None
    parts = list(zip(*(itertools.accumulate(row, _cell_or_last) for row in rows), strict=True))
    return parts if len({one[0] for one in parts}) < len(parts) == len(set(parts)) else None


def _cell_or_last(last: str, cell: str) -> str:
    return cell or last


def _have_one(lines: list[list[str]]) -> bool:
    return all(n_filled(line) <= 1 for line in lines)


def _n_distinct(parts: Sequence[Parts]) -> list[int]:
    return [len(set(labels)) for labels in zip(*parts, strict=True)]


def crossed_names(names: Sequence[str], separator: str) -> list[str]:
    """Those whose first or last part is shared, as IgG1_RBD's are and subject_id's are not."""
    ends = {name: (one[0], one[-1]) for name in names if len(one := _split(name, separator)) > 1}
    heads, tails = (collections.Counter(pair[at] for pair in ends.values()) for at in (0, 1))
    shared = [(head, tail) for head, tail in ends.values() if min(heads[head], tails[tail]) > 1]
    firsts, lasts = ({pair[at] for pair in shared} for at in (0, 1))
    return [name for name, (head, tail) in ends.items() if head in firsts or tail in lasts]


def split_names(names: Sequence[str], separator: str, n_named: int) -> dict[str, Parts]:
    """Into as many parts as the user has named, or else as all have. Some may be left out.

    A name with further separators is split from the side that gives the smaller tensor.
    """
    chosen = crossed_names(names, separator) or [n for n in names if _split(n, separator)[1:]]
    if len(chosen) < 2:
        raise Refusal(f"has no columns of numbers whose names have two parts around {separator!r}")
    n_parts = min(len(_split(name, separator)) for name in chosen)
    n_cuts = (min(n_named, n_parts) if n_named > 1 else n_parts) - 1
    sides = (
        [tuple(map(str.strip, split(name, separator, n_cuts))) for name in chosen]
        for split in (str.split, str.rsplit)
    )
    smaller = min(sides, key=lambda parts: math.prod(_n_distinct(parts)))
    return dict(zip(chosen, smaller, strict=True))


def _split(name: str, separator: str) -> list[str]:
    parts = [part.strip() for part in name.split(separator)]
    return parts if all(parts) else [name]


def hint_of_split(names: Sequence[str]) -> str:
    words = [name for name in names if not NUMBER.fullmatch(name)]
    for separator in _USUAL_SEPARATORS:
        if 2 * len(crossed := crossed_names(words, separator)) > len(names):
            return f'. If names such as {crossed[0]!r} hold two modes, give --split "{separator}"'
    return ""
