"""The cells of a workbook's sheets. Only those with contents cost time and memory."""

from __future__ import annotations

import bisect
import contextlib
import re
import warnings
from typing import Any, TypeAlias

from ..found import Refusal, Request, listed, tell_first
from ..limits import MAX_CELLS
from .cells import Grid, as_text, filled

_Sparse: TypeAlias = dict[int, dict[int, str]]
"""By line and by column, both from 1."""

_ERRORS = ("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!")
# A formula's cell, and its result. One whose result is a text has a type, and may well be empty.
_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*(?:<v>([^<]*))?'
)


def grids_in(request: Request) -> dict[str, Grid]:
    """Of all sheets, or of the one that ``--variable`` names."""
    import openpyxl

    wanted, notes = request.variable, list[str]()
    # openpyxl warns of every style and extension that it could not write back.
    quietly = warnings.catch_warnings(action="ignore", category=UserWarning)
    with request.path.open("rb") as file, quietly:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if not sheets:
                raise Refusal("has no sheet of cells")
            if wanted is not None and wanted not in sheets:
                raise Refusal(f"has no sheet {wanted!r}, but {listed(list(sheets), 30)}")
            grids = {
                name: _grid(sheet, request._replace(tell=notes.append))
                for name, sheet in sheets.items()
                if wanted in (None, name)
            }
    tell_first(notes, request.tell)
    return grids


def _grid(sheet: Any, request: Request) -> Grid:
    """Without its empty columns."""
    cells = _cells(sheet, request.decimal)
    # A sheet that is read as a stream shows neither its merged cells nor its formulas.
    with sheet._get_source() as source:
        xml = source.read()
    _fill_merged(cells, xml)
    _doubt_formulas(xml, sheet.title, request)
    columns = sorted(set().union(*cells.values()))
    _check_size(len(cells) * len(columns), sheet)
    rows = ((line, [row.get(at, "") for at in columns]) for line, row in cells.items())
    return Grid(filled(rows), "", (), columns, sheet.sheet_state != "visible")


def _cells(sheet: Any, decimal: str | None) -> _Sparse:
    # Otherwise every row would be as long as the longest.
    sheet.reset_dimensions()
    cells, n_cells = _Sparse(), 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        _check_size(n_cells := n_cells + len(row), sheet)
        cells[line] = {
            at: "#N/A" if one in _ERRORS else as_text(one, decimal)
            for at, one in enumerate(row, 1)
            if one is not None
        }
    return {line: row for line, row in cells.items() if row}


def _check_size(n_cells: int, sheet: Any) -> None:
    if n_cells > MAX_CELLS:
        raise Refusal(
            f"spans more than the limit of {MAX_CELLS:,} cells in sheet {sheet.title!r}; delete "
            "any far cells, or save it as CSV"
        )


def _doubt_formulas(xml: bytes, title: str, request: Request) -> None:
    """A program that writes a formula leaves no result with it, or a zero."""
    results = dict(_FORMULA.findall(xml))
    are_zeros = len(results) > 1 and set(results.values()) == {b"0"}
    if cells := [cell.decode() for cell, result in results.items() if are_zeros or not result]:
        request.tell(
            f"sheet {title!r} has formulas with no result, which count as "
            f"{'zeros' if are_zeros else 'gaps'}: {listed(cells)}; open and save it in a "
            "spreadsheet, which works them out"
        )


def _fill_merged(cells: _Sparse, xml: bytes) -> None:
    """A label that is merged down several rows belongs to each of them."""
    from openpyxl.utils import range_boundaries

    spans = re.findall(rb"mergeCell ref=\"([A-Z]+\d+:[A-Z]+\d+)\"", xml)
    lines = list(cells)
    for left, top, right, bottom in (range_boundaries(span.decode()) for span in spans):
        if left == right and left in cells.get(top, {}):
            for line in lines[bisect.bisect(lines, top) : bisect.bisect(lines, bottom)]:
                cells[line][left] = cells[top][left]
