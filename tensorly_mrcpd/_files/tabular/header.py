"""Find the header among a file's rows, and the table below it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..found import Refusal, Request
from .cells import (
    SAMPLE_ROWS,
    Grid,
    Rows,
    extent,
    is_comment,
    is_table,
    n_filled,
    sampled,
    uneven,
    usual,
    without_hash,
)
from .columns import Table, as_column
from .levels import is_summary
from .numbers import NUMBER, are_numbers, gap_marks

# As many words of a row tell whether it is the header.
_MAX_WORDS = 8


def table_in(grid: Grid, request: Request) -> Table:
    at = _named_row(grid.rows, request)
    at = _header_row(grid) if at is None else at
    body = _body(grid.rows[at][1], grid.rows[at + 1 :], request)
    header = _completed(without_hash(grid.rows[at][1], usual(map(extent, sampled(body)))), body)
    _check_lengths(header, body, request)
    width, lines = len(header), np.array([line for line, _ in body])
    cells = ([row[at] if at < len(row) else "" for _, row in body] for at in range(width))
    columns = [
        as_column(name or f"column {at + 1}", texts, lines, grid.is_typed)
        for at, (name, texts) in enumerate(zip(header, cells, strict=True))
        if name or any(texts)
    ]
    _refuse_repeats([column.name for column in columns])
    return Table(columns, np.array([len(row) for _, row in body]) < extent(header))


def _named_row(rows: Rows, request: Request) -> int | None:
    """The first one with the names that were asked for."""
    wanted = {name.casefold() for name in (*(request.modes or ()), request.value) if name}
    for at, (_, row) in enumerate(rows[:SAMPLE_ROWS] if wanted else ()):
        if wanted <= {cell.casefold() for cell in row}:
            return at
    return None


def _header_row(grid: Grid) -> int:
    """The fullest row above the numbers, or else the first of numbers if it is unlike the rest."""
    if not is_table(grid):
        raise Refusal(
            "is not a long table, with a column for each mode and one for the values, and not a "
            "wide table or a whole .npy, .npz, .mat, HDF5, netCDF or Zarr file"
        )
    rows, top = grid.rows, [row for _, row in grid.rows[:SAMPLE_ROWS]]
    width = usual(map(n_filled, sampled(rows)))
    is_data = (n_filled(row) >= width and any(map(NUMBER.fullmatch, row)) for row in top)
    first = next((at for at, flag in enumerate(is_data) if flag), len(top) - 1)
    span, length = (usual(map(measure, sampled(rows))) for measure in (extent, len))
    merits = {
        at: (
            _is_unlike(row, rows[at + 1 :]),
            len(without_hash(row, length)) == length,
            n_filled(without_hash(row, length)),
            not row[0].startswith("#"),
        )
        for at, row in enumerate(top[: first + 1])
        if n_filled(row) >= width - 1 or (extent(row) >= span and 2 * n_filled(row) > width)
    }
    candidates = [at for at in merits if merits[at][0] or not any(map(NUMBER.fullmatch, top[at]))]
    if not candidates:
        raise Refusal(
            f"has numbers in line {rows[first][0]}, but no header above that names its columns. "
            "If it is one sample's matrix, give the folder that holds those of all samples"
        )
    return max(candidates, key=merits.__getitem__)


def _is_unlike(row: list[str], below: Rows) -> bool:
    """Whether it has words, or no first cell, and most of those are not found below it."""
    gaps = gap_marks(())
    words = [
        at
        for at, cell in enumerate(row)
        if not (NUMBER.fullmatch(cell) or cell.casefold() in gaps) or not (at or cell)
    ][:_MAX_WORDS]
    found = (
        any(
            row[at] in other and other[at : at + 1] == [row[at]] and other != row
            for _, other in below
        )
        for at in words
    )
    return 2 * sum(found) < len(words)


def _body(header: list[str], rows: Rows, request: Request) -> Rows:
    body = [one for one in rows if one[1] != header and not is_comment(one[1])]
    while body and n_filled(body[-1][1]) == 1:
        body.pop()
    if len(body) > 1 and _is_total(body):
        body.pop()
    if len(body) > 1 and _holds_units(body, request.missing):
        del body[0]
    if not body:
        raise Refusal("has a header, but no rows below it")
    return body


def _is_total(body: Rows) -> bool:
    """A label such as "total" that is a level of its mode occurs in other rows too."""
    return any(
        is_summary(label) and not any(row[at : at + 1] == [label] for _, row in body[:-1])
        # The first column may only count the rows.
        for at, label in enumerate(body[-1][1][:2])
    )


def _holds_units(body: Rows, missing: Sequence[str]) -> bool:
    """Whether the first row has only words of its own, and some of them above numbers."""
    (_, row), below = body[0], body[1:]
    if any(map(NUMBER.fullmatch, row)) or not _is_unlike(row, below):
        return False
    columns = zip(row, zip(*sampled(below), strict=False), strict=False)
    gaps = gap_marks(missing)
    return any(one.casefold() not in gaps and are_numbers(cells) for one, cells in columns)


def _completed(header: list[str], body: Rows) -> list[str]:
    """R leaves out the name of a first column that only names the rows."""
    rows = [row for _, row in body]
    is_short = header[0] and all(len(row) == len(header) + 1 and row[-1] for row in rows)
    if not is_short or all(row[-1].isdigit() and NUMBER.fullmatch(row[-2]) for row in rows):
        return header
    return ["", *header] if len({row[0] for row in rows}) == len(rows) else header


def _check_lengths(header: list[str], body: Rows, request: Request) -> None:
    n_names = extent(header)
    for line, row in body:
        if any(row[len(header) :]) or len(row) < n_names - 1:
            raise uneven(line, len(row), len(header))
    if all(len(row) < n_names for _, row in body):
        request.tell(
            "the header has one name more than the rows have cells, so the last column is taken "
            "to be empty; if a name holds the separator, the names are shifted"
        )


def _refuse_repeats(names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise Refusal(
                f"has two columns named {name!r}; rename one. If its header has two rows, stack "
                "one of them into a column of labels"
            )
        seen.add(name)
