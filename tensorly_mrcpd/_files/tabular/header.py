"""Find the header among a file's rows, and the table below it."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..found import Refusal, Request, uneven
from .cells import N_SAMPLED, Grid, Rows, extent, is_comment, n_filled, sampled, usual, without_hash
from .columns import Table, as_table
from .header_modes import Header, header_of_rows
from .levels import is_summary
from .numbers import NUMBER, are_numbers, gap_marks

# As many words of a row tell whether it is the header.
_MAX_WORDS = 8


def table_in(grid: Grid, request: Request) -> Table:
    rows = grid.rows
    if found := header_of_rows(rows):
        header, start = found
        body = _body([], rows[start:], request)
    else:
        at = _named_row(rows, request)
        at = _header_row(grid) if at is None else at
        body = _body(rows[at][1], rows[at + 1 :], request)
        names = without_hash(rows[at][1], usual(map(extent, sampled(body))))
        header = Header(_completed(names, body), [], [""])
    names = [*header.labels, *(one[-1] for one in header.parts)]
    _check_lengths(names, body, request)
    cells = ([row[at] if at < len(row) else "" for _, row in body] for at in range(len(names)))
    table = as_table(header, cells, np.array([line for line, _ in body]), grid.separator)
    return table._replace(is_short=np.array([len(row) for _, row in body]) < extent(names))


def _named_row(rows: Rows, request: Request) -> int | None:
    """The first one with the names that were asked for."""
    wanted = {name.casefold() for name in (*(request.modes or ()), request.value) if name}
    for at, (_, row) in enumerate(rows[:N_SAMPLED] if wanted else ()):
        if wanted <= {cell.casefold() for cell in row}:
            return at
    return None


def _header_row(grid: Grid) -> int:
    """The fullest row above the numbers, or else the first of numbers if it is unlike the rest."""
    if not grid.is_table:
        raise Refusal(
            "is not a long table, with a column for each mode and one for the values, and not a "
            "wide table or a whole .npy, .npz, .mat, HDF5, netCDF or Zarr file"
        )
    rows, top = grid.rows, [row for _, row in grid.rows[:N_SAMPLED]]
    width = usual(map(n_filled, sampled(rows)))
    is_data = (n_filled(row) >= width and any(map(NUMBER.fullmatch, row)) for row in top)
    first = next((at for at, flag in enumerate(is_data) if flag), len(top) - 1)
    span, length = (usual(map(measure, sampled(rows))) for measure in (extent, len))
    merits = {
        at: (
            _is_unlike(row, rows[at + 1 :]) * (2 - _is_named_row(row, rows[at + 1 :])),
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


def _new_words(row: list[str], below: Rows) -> dict[int, bool]:
    """For its words, and an empty first cell, whether they are absent from the column below."""
    gaps = gap_marks(())
    is_word = (not (NUMBER.fullmatch(cell) or cell.casefold() in gaps) for cell in row)
    words = (at for at, flag in enumerate(is_word) if flag or not (at or row[at]))
    return {
        at: not any(other[at : at + 1] == [row[at]] and other != row for _, other in below)
        for at in itertools.islice(words, _MAX_WORDS)
    }


def _is_unlike(row: list[str], below: Rows) -> bool:
    words = _new_words(row, below)
    return 2 * sum(words.values()) > len(words)


def _is_named_row(row: list[str], below: Rows) -> bool:
    """Whether it has numbers, and new words only in columns where every row has one."""
    new = (at for at, is_new in _new_words(row, below).items() if is_new)
    columns = (["".join(other[at : at + 1]) for other in sampled(below)] for at in new)
    return any(map(NUMBER.fullmatch, row)) and all(
        len(set(cells)) == len(cells) and not are_numbers(cells) for cells in columns
    )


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
