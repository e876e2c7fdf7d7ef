"""Find one matrix among a file's cells, with any labels that show as such."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...found import Refusal, Request, uneven
from ..cells import Grid, Row, Rows, extent, is_comment, n_filled, sampled, usual, without_hash
from ..levels import all_snapped, is_even, is_monotone, is_summary, numbers_of
from ..numbers import NUMBER, Cells, are_numbers, as_texts, cells_of, gap_marks


class Matrix(NamedTuple):
    """Only the other matrices show whether numbers along its edges are labels."""

    values: np.ndarray
    rows: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    corner: str = ""
    cells: Cells | None = None
    """The values as text. They are read once all files have shown their marks."""
    may_be_values: bool = False
    """Whether its labels are only numbers beside an empty corner, which may be a gap."""
    places: tuple[np.ndarray, ...] = (np.zeros(0, int),) * 2
    """Where its rows and columns lie in the file, if empty ones may have been left out."""
    n_skipped: int = 0
    """The lines of titles, units, totals and settings."""

    @property
    def n_filled_columns(self) -> int:
        """Up to the last that has a value."""
        return int(np.flatnonzero(np.isfinite(self.values).any(axis=0)).max(initial=0)) + 1

    def with_first(self, column: int) -> Self:
        names = self.columns or ()
        order = [column, *(at for at in range(len(names)) if at != column)]
        return self._replace(values=self.values[:, order], columns=[names[at] for at in order])

    def transposed(self) -> Self:
        turned = self._replace(values=self.values.T, places=self.places[::-1])
        return turned._replace(rows=self.columns, columns=self.rows)


def unread(shape: tuple[int, int]) -> np.ndarray:
    return np.broadcast_to(np.nan, shape)


def holds_numbers(grid: Grid, missing: Sequence[str]) -> bool:
    """Whether it is meant for a matrix, however many faults it has."""
    rows = sampled(grid.rows[: _end_of_scale(grid.rows) or None])
    cells = (cell for row in rows[1:] for cell in row[1:])
    return len(rows) > 1 and usual(map(len, rows)) > 2 and are_numbers(cells, missing)


def matrix_in(grid: Grid, place: str, request: Request) -> Matrix:
    """``place`` names its file or sheet."""
    gaps = gap_marks(request.missing)
    rows = [(line, row) for line, row in grid.rows if not is_comment(row)]
    rows = rows[: _end_of_scale(rows) or None]
    header, body = _from_pairs(rows) or _header_and_body(_block(rows, gaps, request), gaps)
    width = _checked_width(header, body)
    width -= bool(header and _ends_in_summary(header[:width]))
    body = body[:-1] if _ends_in_summary([row[0] for _, row in body]) else body
    firsts, lines = [row[0] for _, row in body], np.array([line for line, _ in body])
    start = int(_has_words(["", *firsts], gaps) or bool(header and _has_corner(header)))
    if start and "" in firsts:
        raise Refusal(f"has no label for line {lines[firsts.index('')]}; drop any totals or notes")
    texts, n_columns = (cell for _, row in body for cell in row[start:width]), width - start
    cells = cells_of(texts, gaps, lambda at: f"line {lines[at // n_columns]} ({place})")
    return Matrix(
        unread((len(body), n_columns)),
        firsts if start else None,
        header and header[start:width],
        header[0] if header and start else "",
        cells._replace(separator=grid.separator),
        may_be_values=header is not None and _may_be_values(header, body, rows),
        places=(lines - np.searchsorted(grid.blank_lines, lines), np.array(grid.columns, int)),
        n_skipped=max(len(grid.rows) - len(body) - bool(header), 0),
    )


def _may_be_values(header: list[str], body: Rows, rows: Rows) -> bool:
    """They are not, if a row of units or a total has been passed over."""
    edges = header[1 : extent(header)], [row[0] for _, row in body]
    is_whole = [row for _, row in rows[-len(body) - 1 :]] == [header, *(row for _, row in body)]
    return not header[0] and is_whole and all(numbers_of(edge) is not None for edge in edges)


def _checked_width(header: list[str] | None, body: Rows) -> int:
    """Without a header, empty cells at the end of every row may be a column of gaps."""
    least = extent(header) if header else max(extent(row) for _, row in body)
    for line, row in body:
        if len(row) < least or extent(row) > least:
            raise uneven(line, min(len(row), max(extent(row), least)), least)
    return least if header else min(len(row) for _, row in body)


def _ends_in_summary(labels: list[str]) -> bool:
    """After names, "mean" may be one more variable. After numbers it is none."""
    return is_summary(labels[-1]) and are_numbers(labels[:-1])


def _has_corner(header: list[str]) -> bool:
    return not header[0] or (are_numbers(header[1:]) and not are_numbers(header[:1]))


def _has_words(row: list[str], gaps: frozenset[str]) -> bool:
    """Whether most of it is text, past its first cell."""
    return not are_numbers(row[1:], gaps) and any(cell.casefold() not in gaps for cell in row[1:])


def _has_label(row: list[str], gaps: frozenset[str]) -> bool:
    return not (NUMBER.fullmatch(row[0]) or row[0].casefold() in gaps)


def _n_numbers(row: list[str]) -> int:
    return sum(map(bool, map(NUMBER.fullmatch, row)))


def _end_of_scale(rows: Rows) -> int:
    """Past the last row that starts with a number, if a log follows there. Otherwise zero.

    Below rows that are labelled by numbers, one that starts with a word is no measurement.
    """
    starts = [bool(NUMBER.fullmatch(row[0])) for _, row in rows]
    groups = itertools.groupby(range(len(rows)), starts.__getitem__)
    runs = (list(run) for flag, run in groups if flag)
    run = max(runs, key=lambda run: sum(len(rows[at][1]) for at in run), default=[])
    if len(run) < 3 or run[-1] + 1 == len(rows):
        return 0
    end, width = run[-1] + 1, usual(_n_numbers(row) for row in sampled(rows[run[0] : run[-1] + 1]))
    is_log = _has_label(rows[end][1], gap_marks(())) and all(
        _n_numbers(row) < width - 1 or (_n_numbers(row) < 2 and not starts[at])
        for at, (_, row) in enumerate(rows[end:], end)
    )
    return end if is_log and not any(starts[end : end + 2]) else 0


def _block(rows: Rows, gaps: frozenset[str], request: Request) -> Rows:
    """Without the titles and settings above the matrix, and the remarks below it."""
    width = usual(extent(row) for row in sampled(rows) if not _has_words(row, gaps))

    def is_outside(numbered: Row) -> bool:
        row = numbered[1]
        is_sparse = extent(row) < width - 1 or 2 * n_filled(row) <= width
        return is_sparse and (_has_label(row, gaps) or _has_words(row, gaps) or len(row) < width)

    above = list(itertools.takewhile(is_outside, rows))
    rows = rows[len(above) :]
    if above and rows and _may_go_on(above[-1], rows[0], gaps):
        request.tell(f"line {above[-1][0]} and any above it are left out, as settings")
    # A last row of gaps has a label and no words, and is as long as the others.
    while rows and is_outside(rows[-1]) and (_has_words(rows[-1][1], gaps) or _is_alone(rows)):
        rows.pop()
    return _without_settings(rows, request)


def _may_go_on(last: Row, first: Row, gaps: frozenset[str]) -> bool:
    """Where no header parts them, a setting looks like a named row with many gaps."""
    is_adjacent = last[0] + 1 == first[0] and len(last[1]) == len(first[1])
    are_data = all(_has_label(row, gaps) and are_numbers(row[1:], gaps) for _, row in (last, first))
    return is_adjacent and are_data and not _is_scale(first[1][1 : extent(first[1])], is_even)


def _is_alone(rows: Rows) -> bool:
    """Whether the last row is a remark in a single cell, and no label of a row of gaps."""
    (line, row), above = rows[-1], rows[-2:][0]
    is_label = line == above[0] + 1 and len(row) == len(above[1])
    return n_filled(row) == 1 and not (is_label or NUMBER.fullmatch(row[0]))


def _without_settings(rows: Rows, request: Request) -> Rows:
    """Below an empty line, named rows with fewer cells than any of the matrix are no part of it."""
    steps = np.diff([line for line, _ in rows])
    for end in np.flatnonzero(steps > steps.min(initial=len(rows)))[:9] + 1:
        above, below = ([row for _, row in part] for part in (rows[:end], rows[end:]))
        least = usual(map(extent, above))
        if end > 2 and all(_has_label(x, gap_marks(())) and extent(x) < least for x in below):
            if any(len(row) >= least for row in below):
                request.tell(f"the rows from line {rows[end][0]} on are left out, as settings")
            return rows[:end]
    return rows


def _header_and_body(rows: Rows, gaps: frozenset[str]) -> tuple[list[str] | None, Rows]:
    words = [row for _, row in itertools.takewhile(lambda one: _has_words(one[1], gaps), rows)]
    body = rows[len(words) :]
    if len(body) < 2:
        raise Refusal("has fewer than two rows of numbers")
    width = usual(map(len, sampled(body)))
    top = _whole(body[0][1], width)
    was_completed = top != body[0][1] and not words
    if _n_numbers(top) and (was_completed or _is_header(top, body[1:], bool(words))):
        return top, _without_units(body[1:], gaps)
    # Beneath the names there may be a row of units, which repeat.
    named = sorted(words, key=lambda row: (len(_whole(row, width)) == width, len(set(row))))
    return (_whole(named[-1], width), _without_units(body, gaps)) if named else (None, body)


def _without_units(body: Rows, gaps: frozenset[str]) -> Rows:
    """Above rows that are labelled by numbers, some instruments write units and remarks."""

    def is_remark(numbered: Row) -> bool:
        row = numbered[1]
        is_sparse = _has_label(row, gaps) and _n_numbers(row) <= (len(body[-1][1]) > 3)
        return not NUMBER.fullmatch(row[0]) and (is_sparse or _has_words(row, gaps))

    is_scale = are_numbers(row[0] for _, row in body[len(body) // 2 :])
    return list(itertools.dropwhile(is_remark, body)) if is_scale else body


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
    # Below names, an empty corner is more likely a gap among values.
    is_regular = is_monotone if has_other else lambda numbers: len(numbers) > 1
    is_whole = extent(top) >= max(extent(row) for _, row in below)
    return is_whole and all(_is_scale(one, is_regular) for one in (top[1 : extent(top)], firsts))


def _is_scale(labels: list[str], is_regular: Callable[[np.ndarray], bool]) -> bool:
    numbers = numbers_of(labels[:-1] if labels and is_summary(labels[-1]) else labels)
    return numbers is not None and is_regular(numbers)


def _from_pairs(rows: Rows) -> tuple[list[str], Rows] | None:
    """A Cary Eclipse saves a pair of columns for each spectrum. Keep one column of labels."""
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
    merged: dict[str, Row] = {}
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
