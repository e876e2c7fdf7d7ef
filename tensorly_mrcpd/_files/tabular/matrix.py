"""Find one matrix among a file's cells, with any labels that show as such."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..found import Refusal, Request
from .cells import Grid, Rows, extent, is_comment, n_filled, sampled, uneven, usual, without_hash
from .levels import is_even, is_monotone, is_summary, numbers_of
from .numbers import NUMBER, Cells, are_numbers, as_numbers, gap_marks


class Matrix(NamedTuple):
    """Labels that are numbers may still lie among the values, as only other matrices show them."""

    values: np.ndarray
    rows: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    corner: str = ""

    def transposed(self) -> Matrix:
        return Matrix(self.values.T, self.columns, self.rows, self.corner)


def holds_numbers(grid: Grid, missing: Sequence[str]) -> bool:
    """Whether it is meant for a matrix, however many faults it has."""
    rows = sampled(grid.rows)
    cells = (cell for row in rows[1:] for cell in row[1:])
    return len(rows) > 1 and usual(map(len, rows)) > 2 and are_numbers(cells, missing)


def matrix_in(grid: Grid, request: Request) -> Matrix:
    gaps = gap_marks(request.missing)
    header, body = _header_and_body(_block(grid.rows, gaps), gaps)
    width = _checked_width(header, body)
    if header and _ends_in_summary(header[:width]):
        width -= 1
    if _ends_in_summary([row[0] for _, row in body]):
        body = body[:-1]
    firsts = [row[0] for _, row in body]
    start = int(_has_words(["", *firsts], gaps) or bool(header and _has_corner(header)))
    if start and "" in firsts:
        raise Refusal(
            f"has no label for line {body[firsts.index('')][0]}; drop any totals or notes"
        )
    texts, n_columns = [cell for _, row in body for cell in row[start:width]], width - start
    cells = Cells(texts, lambda at: f"line {body[at // n_columns][0]}", grid.is_typed)
    values = as_numbers(cells, request.missing, request.tell).reshape(-1, n_columns)
    corner = header[0] if header and start else ""
    return Matrix(values, firsts if start else None, header and header[start:width], corner)


def _checked_width(header: list[str] | None, body: Rows) -> int:
    width = extent(header) if header else max(extent(row) for _, row in body)
    for line, row in body:
        if len(row) < width or extent(row) > width:
            raise uneven(line, min(len(row), max(extent(row), width)), width)
    return width


def _ends_in_summary(labels: list[str]) -> bool:
    """After names, "mean" may be one more variable. After numbers it is none."""
    return is_summary(labels[-1]) and are_numbers(labels[:-1])


def _has_corner(header: list[str]) -> bool:
    return not header[0] or (are_numbers(header[1:]) and not are_numbers(header[:1]))


def _has_words(row: list[str], gaps: frozenset[str]) -> bool:
    """Whether most of it is text, past its first cell."""
    return not are_numbers(row[1:], gaps) and any(cell.casefold() not in gaps for cell in row[1:])


def _block(rows: Rows, gaps: frozenset[str]) -> Rows:
    """Without the titles and settings above the matrix, and the remarks below it."""
    rows = [(line, row) for line, row in rows if not is_comment(row)]
    width = usual(extent(row) for row in sampled(rows) if not _has_words(row, gaps))

    def is_outside(numbered: tuple[int, list[str]]) -> bool:
        row = numbered[1]
        has_label = bool(row[0]) and not (NUMBER.fullmatch(row[0]) or row[0].casefold() in gaps)
        is_sparse = extent(row) < width - 1 or 2 * n_filled(row) <= width
        return is_sparse and (has_label or _has_words(row, gaps) or len(row) < width)

    rows = list(itertools.dropwhile(is_outside, rows))
    # A last row of gaps has a label and no words, and is as long as the others.
    while rows and is_outside(rows[-1]) and (_has_words(rows[-1][1], gaps) or _is_alone(rows)):
        rows.pop()
    return rows


def _is_alone(rows: Rows) -> bool:
    """Whether the last row is a remark in a single cell, and no label of a row of gaps."""
    (line, row), above = rows[-1], rows[-2:][0]
    is_label = line == above[0] + 1 and len(row) == len(above[1])
    return n_filled(row) == 1 and not (is_label or NUMBER.fullmatch(row[0]))


def _header_and_body(rows: Rows, gaps: frozenset[str]) -> tuple[list[str] | None, Rows]:
    words = [row for _, row in itertools.takewhile(lambda one: _has_words(one[1], gaps), rows)]
    body = rows[len(words) :]
    if len(body) < 2:
        raise Refusal("has fewer than two rows of numbers")
    width = usual(map(len, sampled(body)))
    top = _whole(body[0][1], width)
    if (top != body[0][1] and not words) or _is_header(top, body[1:], bool(words)):
        return top, _without_units(body[1:], gaps)
    # Beneath the names there may be a row of units, which repeat.
    named = sorted(words, key=lambda row: (len(_whole(row, width)) == width, len(set(row))))
    return _whole(named[-1], width) if named else None, body


def _without_units(body: Rows, gaps: frozenset[str]) -> Rows:
    """Beneath a header of numbers, some instruments write rows of words."""
    start = 0
    while start < len(body) - 1 and _has_words(row := body[start][1], gaps):
        if NUMBER.fullmatch(row[0]) or not NUMBER.fullmatch(body[-1][1][0]):
            break
        start += 1
    return body[start:]


def _whole(header: list[str], width: int) -> list[str]:
    """R leaves out the corner."""
    header = without_hash(header, width)
    return ["", *header] if len(header) == width - 1 and header[0] else header


def _is_header(top: list[str], below: Rows, has_other: bool) -> bool:
    """A row of numbers is, if its first cell is unlike the labels below it."""
    corner, firsts = top[0], [row[0] for _, row in _without_units(below, gap_marks(()))]
    if NUMBER.fullmatch(corner) or corner.casefold() in gap_marks(()) - {""} or not all(firsts):
        return False
    if not are_numbers(firsts):
        return not corner or (not has_other and _is_scale(top[1 : extent(top)], is_even))
    if corner:
        return not has_other or numbers_of(top[1 : extent(top)]) is not None
    # An empty corner may also be a gap among values.
    return _is_scale(top[1 : extent(top)], is_monotone) and _is_scale(firsts, is_monotone)


def _is_scale(labels: list[str], is_regular: Callable[[np.ndarray], bool]) -> bool:
    numbers = numbers_of(labels[:-1] if labels and is_summary(labels[-1]) else labels)
    return numbers is not None and is_regular(numbers)
