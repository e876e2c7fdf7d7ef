"""The cells of a workbook's sheets. Only those with contents cost time and memory."""

from __future__ import annotations

import bisect
import contextlib
import datetime
import re
import warnings
from pathlib import Path
from typing import Any, TypeAlias

from ..found import Refusal, listed
from ..limits import MAX_CELLS
from .cells import Grid, filled

_Sparse: TypeAlias = dict[int, dict[int, str]]
"""By line and by column, both from 1."""

_ERRORS = ("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!")


def grids_in(path: Path, wanted: str | None = None) -> dict[str, Grid]:
    """Of all sheets, or of the one that is wanted."""
    import openpyxl

    # openpyxl warns of every style and extension that it could not write back.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if wanted is not None and wanted not in sheets:
                raise Refusal(f"has no sheet {wanted!r}, but {listed(list(sheets), 30)}")
            return {name: _grid(one) for name, one in sheets.items() if wanted in (None, name)}


def _grid(sheet: Any) -> Grid:
    """Without its empty columns."""
    cells = _cells(sheet)
    _fill_merged(cells, sheet)
    columns = sorted(set().union(*cells.values()))
    _check_size(len(cells) * len(columns), sheet)
    rows = ((line, [row.get(at, "") for at in columns]) for line, row in cells.items())
    return Grid(filled(rows), is_typed=True)


def _cells(sheet: Any) -> _Sparse:
    # Otherwise every row would be as long as the longest.
    sheet.reset_dimensions()
    cells, n_cells = _Sparse(), 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if row:
            _check_size(n_cells := n_cells + len(row), sheet)
            cells[line] = {at: _as_text(one) for at, one in enumerate(row, 1) if one is not None}
    return {line: row for line, row in cells.items() if row}


def _check_size(n_cells: int, sheet: Any) -> None:
    if n_cells > MAX_CELLS:
        raise Refusal(
            f"spans more than the limit of {MAX_CELLS:,} cells in sheet {sheet.title!r}; delete "
            "any far cells, or save it as CSV"
        )


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "#N/A" if cell in _ERRORS else str(cell)


def _fill_merged(cells: _Sparse, sheet: Any) -> None:
    """A label that is merged down several rows belongs to each of them."""
    from openpyxl.utils import range_boundaries

    # A sheet that is read as a stream does not list its merged cells.
    with sheet._get_source() as source:
        spans = re.findall(rb"mergeCell ref=\"([A-Z]+\d+:[A-Z]+\d+)\"", source.read())
    lines = list(cells)
    for left, top, right, bottom in (range_boundaries(span.decode()) for span in spans):
        if left == right and left in cells.get(top, {}):
            for line in lines[bisect.bisect(lines, top) : bisect.bisect(lines, bottom)]:
                cells[line][left] = cells[top][left]
