"""The cells of a text file or a sheet, as text."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias
from unicodedata import normalize

import numpy as np

from ..found import Refusal

Rows: TypeAlias = list[tuple[int, list[str]]]
"""The rows that are not empty, each with its line's number."""

# The shape of a table is found from about this many rows.
SAMPLE_ROWS = 200


class Grid(NamedTuple):
    rows: Rows
    separator: str
    """Empty for a sheet, which knows numbers from text."""
    blank_lines: Sequence[int] = ()
    """Those of a text file that have no cells, not even empty ones."""
    columns: Sequence[int] = ()
    """Where a sheet's columns lie, since its empty ones are left out."""
    is_hidden: bool = False


def filled(rows: Iterable[tuple[int, list[str]]]) -> Rows:
    tidy = ((line, tidied(row)) for line, row in rows)
    return [(line, row) for line, row in tidy if any(row)]


def tidied(row: list[str]) -> list[str]:
    """Cells that look alike must be alike: in their spaces, and in how accents are encoded."""
    text = "".join(row)
    if text.isascii() and text.isprintable() and " " not in text:
        return row
    return [" ".join(normalize("NFC", cell).split()) for cell in row]


def as_text(cell: Any, decimal: str | None) -> str:
    """A cell of a sheet or a DataFrame. Its numbers get the mark that is given for its texts."""
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else "" if cell != cell else str(cell)
        return text.replace(".", decimal or ".")
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def n_filled(row: list[str]) -> int:
    return len(row) - row.count("")


def extent(row: list[str]) -> int:
    """Up to the last cell that is not empty."""
    return len(row) - sum(1 for _ in itertools.takewhile("".__eq__, reversed(row)))


def sampled(rows: Rows) -> list[list[str]]:
    return [row for _, row in rows[:: max(len(rows) // SAMPLE_ROWS, 1)]]


def usual(widths: Iterable[int]) -> int:
    """That of the row in which the median cell lies, so that many short notes count little."""
    ordered = np.sort(np.fromiter(widths, int))
    if not len(ordered):
        return 0
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def is_table(grid: Grid) -> bool:
    return len(grid.rows) > 1 and usual(map(n_filled, sampled(grid.rows))) >= 3


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(row[1:])


def without_hash(header: list[str], width: int) -> list[str]:
    """NumPy's savetxt writes the header as a comment. ``width`` is that of the rows below."""
    if header[0] == "#" and extent(header) > width:
        return header[1:]
    return [header[0].removeprefix("# "), *header[1:]]


def uneven(line: int, n_cells: int, expected: int) -> Refusal:
    return Refusal(
        f"has {n_cells} cells in line {line}, but {expected} in its header; is it cut short, or "
        "does a cell hold the separator without quotes, as a decimal comma may?"
    )
