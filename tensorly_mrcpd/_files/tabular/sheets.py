"""Read a workbook: the one table in it, or else the stack of the matrices in its sheets.

Only the cells with contents cost time and memory.
"""

import bisect
import contextlib
import re
import warnings
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from ..found import Contents, Found, Refusal, Request, listed, plainest, tell_first
from ..limits import MAX_CELLS
from .cells import Grid, as_text, filled
from .matrices.matrix import holds_numbers
from .matrices.samples import stack_of
from .tables import tensor_of

_Sparse: TypeAlias = dict[int, dict[int, str]]
"""By line and by column, both from 1."""

_ERRORS = ("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!")
# A formula's cell, and its result. One whose result is a text has a type, and may well be empty.
_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*(?:<v>([^<]*))?'
)


class _Attempt(NamedTuple):
    result: Found | Refusal
    notes: list[str]


def contents(request: Request, _: contextlib.ExitStack) -> Contents:
    """``--variable`` names a sheet."""
    grids = grids_in(request)
    attempts = {name: _attempt(name, grid, request) for name, grid in grids.items()}
    tables = {k: one.result for k, one in attempts.items() if isinstance(one.result, Found)}
    n_matrices = sum(holds_numbers(grids[one], request.missing) for one in grids.keys() - tables)
    if n_matrices > max(len(tables), 1):
        try:
            return {"": _stack(grids, request)}
        except Refusal:
            if not tables and not _holds_faulty_tables(grids):
                raise
    if not tables:
        largest = max(grids, key=lambda name: len(grids[name].rows))
        raise Refusal(f"{attempts[largest].result} (sheet {largest!r})")
    if (chosen := plainest(tables)) is None:
        return dict(tables)
    _doubt_hidden({chosen: grids[chosen]} if len(grids) > 1 else {}, request)
    for note in (*attempts[chosen].notes, *_passed_over(chosen, attempts, grids)):
        request.tell(note)
    return {request.variable or "": tables[chosen]}


def _attempt(name: str, grid: Grid, request: Request) -> _Attempt:
    notes: list[str] = []
    try:
        found = tensor_of(grid, request._replace(tell=notes.append))
    except Refusal as refusal:
        return _Attempt(refusal, notes)
    origin = f"sheet {name!r}, {found.origin}"
    return _Attempt(replace(found, name=found.name or name, origin=origin), notes)


def _passed_over(chosen: str, attempts: dict[str, _Attempt], grids: dict[str, Grid]) -> list[str]:
    """A sheet that has as many columns as the chosen one, or as many rows, may be the one meant."""

    def is_rival(name: str) -> bool:
        rows, chosen_rows = grids[name].rows, grids[chosen].rows
        is_large = 2 * len(rows) > len(chosen_rows) or holds_numbers(grids[name], ())
        return grids[name].is_table and (is_large or len(rows[-1][1]) == len(chosen_rows[-1][1]))

    return [
        f"sheet {chosen!r} is read, and not sheet {name!r}, which "
        + (str(result) if isinstance(result, Refusal) else "is a wide table")
        + ". Choose one with --variable"
        for name, (result, _) in attempts.items()
        if name != chosen and is_rival(name)
    ]


def _holds_faulty_tables(grids: dict[str, Grid]) -> bool:
    """A table repeats the labels in its first column, and a matrix does not."""
    largest = max(grids.values(), key=lambda grid: len(grid.rows)).rows
    return 2 * len({row[0] for _, row in largest}) <= len(largest) + 1


def _stack(grids: dict[str, Grid], request: Request) -> Found:
    found, others = stack_of(grids.items(), {name: name for name in grids}, "sheet", request)
    if tables := [name for name in others if grids[name].is_table]:
        request.tell(
            f"these sheets are left out, as they hold more words than numbers: {listed(tables)}"
        )
    _doubt_hidden({name: grid for name, grid in grids.items() if name not in others}, request)
    return found


def _doubt_hidden(used: dict[str, Grid], request: Request) -> None:
    if hidden := [name for name, grid in used.items() if grid.is_hidden]:
        request.tell(f"these sheets are read, though they are hidden: {listed(hidden)}")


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
            own = request._replace(tell=notes.append)
            grids = {name: _grid(sheets[name], own) for name in sheets if wanted in (None, name)}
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
        given = ((at, one) for at, one in enumerate(row, 1) if one is not None)
        cells[line] = {at: "#N/A" if one in _ERRORS else as_text(one, decimal) for at, one in given}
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
