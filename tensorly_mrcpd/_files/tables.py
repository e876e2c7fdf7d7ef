"""Read the cells of a text table or a workbook, and find the header among them."""

from __future__ import annotations

import codecs
import collections
import contextlib
import csv
import datetime
import functools
import io
import re
from typing import Any
from unicodedata import normalize

from .found import Contents, Refusal, Request
from .numbers import NUMBER, without_spare_points

_Rows = list[tuple[int, list[str]]]
"""The rows that are not empty, each with its line's number."""

_SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator and the header are found from this many characters, and rows.
_SAMPLE, _SAMPLE_ROWS = 2**16, 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def is_text(head: bytes) -> bool:
    text = head.decode(_encoding(head) or "latin-1", errors="ignore")
    return bool(text) and not re.search(r"[\x00-\x08\x0e-\x19]", text)


def text(request: Request, _: contextlib.ExitStack) -> Contents:
    raw = request.path.read_bytes()
    try:
        content = raw.decode(_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        if _encoding(raw):
            raise
        # What Excel writes on Windows, in western languages.
        content = raw.decode("cp1252", errors="backslashreplace")
    content = content.rstrip("\x1a")
    separator = max(_SEPARATORS, key=lambda one: _regularity(content[:_SAMPLE], one))
    return {"": _tensor_of(_split(content, separator), request)}


def workbook(request: Request, closing: contextlib.ExitStack) -> Contents:
    """``--variable`` names a sheet. Without it, just one must hold a long table."""
    import openpyxl  # noqa: F401
    import pandas

    file = closing.enter_context(request.path.open("rb"))
    sheets = pandas.read_excel(file, None, header=None, dtype=object, na_filter=False)
    if request.variable is not None and request.variable not in sheets:
        raise Refusal(f"has no sheet {request.variable!r}, but {', '.join(sheets)}")
    found, refusals = Contents(), []
    for name, sheet in sheets.items():
        rows = _filled(enumerate(([*map(_as_text, row)] for row in sheet.to_numpy()), 1))
        if request.variable in (None, name):
            try:
                found[name] = _tensor_of(rows, request)
            except Refusal as refusal:
                refusals.append((len(rows), f"{refusal} (sheet {name!r})"))
    if not found:
        raise Refusal(max(refusals)[1])
    return {"": found.popitem()[1]} if len(found) == 1 and request.variable is None else found


def _encoding(raw: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    halves = {"utf-16-be": raw[:64:2], "utf-16-le": raw[1:64:2]}
    unmarked = (name for name, half in halves.items() if len(half) == 32 and not any(half))
    return marked or next(unmarked, None)


def _split(content: str, separator: str) -> _Rows:
    lines = io.StringIO(content, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return _filled((reader.line_num, row) for row in reader)


def _filled(rows: Any) -> _Rows:
    """Cells that look alike must be alike: in their spaces, and in how accents are encoded."""
    tidied = functools.lru_cache(2**16)(lambda cell: " ".join(normalize("NFC", cell).split()))
    stripped = ((line, list(map(tidied, row))) for line, row in rows)
    return [(line, row) for line, row in stripped if any(row)]


def _regularity(sample: str, separator: str) -> tuple[bool, float]:
    """Whether most rows have one count of at least three cells, and the share that has it.

    Spaces separate only if nothing else does, as labels hold them too.
    """
    widths = collections.Counter(len(row) for _, row in _split(sample, separator))
    width, count = max(widths.items(), key=lambda pair: pair[1], default=(0, 0))
    share = count / max(widths.total(), 1)
    return width >= 3 and share > 1 / 2 and separator != " ", share * (width >= 3)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def _tensor_of(rows: _Rows, request: Request) -> Any:
    import pandas

    from .long_table import pivoted

    at = _header_row(rows, request)
    header = rows[at][1]
    body = [(line, row) for line, row in rows[at + 1 :] if row != header and not _is_comment(row)]
    while body and not any(body[-1][1][1:]):
        body.pop()
    if not body:
        raise Refusal("has a header, but no rows below it")
    header = _completed(header, body)
    for line, row in body:
        if any(row[len(header) :]) or len(row) < len(header) - 1:
            raise Refusal(
                f"has {len(row)} cells in line {line}, but {len(header)} in its header; is it cut "
                "short, or does a cell hold the separator without quotes, as a decimal comma may?"
            )
    cells = [(*row, "")[: len(header)] for _, row in body]
    table = pandas.DataFrame(cells, [line for line, _ in body], dtype=object)
    table = table.loc[:, [bool(name) or (table[at] != "").any() for at, name in enumerate(header)]]
    table.columns = [header[at] or f"column {at + 1}" for at in table.columns]
    if repeated := list(table.columns[table.columns.duplicated()]):
        raise Refusal(f"has two columns named {repeated[0]!r}; rename one")
    return pivoted(table.apply(without_spare_points), request)


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(row[1:])


def _header_row(rows: _Rows, request: Request) -> int:
    """The row with the names that were asked for, or else the fullest one above the numbers."""
    sample = [row for _, row in rows[:_SAMPLE_ROWS]]
    wanted = {name.casefold() for name in (*(request.modes or ()), request.value) if name}
    for at, row in enumerate(sample):
        if wanted and wanted <= {cell.casefold() for cell in row}:
            return at
    widths = [sum(map(bool, row)) for row in sample]
    usual = sorted(widths)[len(widths) // 2] if widths else 0
    if usual < 3:
        raise Refusal(
            "is not a long table, with a column for each mode and one for the values, and not a "
            "whole .npy, .npz, .mat, HDF5, netCDF or Zarr file"
        )
    is_data = (
        n >= usual and any(map(NUMBER.fullmatch, row))
        for n, row in zip(widths, sample, strict=True)
    )
    first = next((at for at, flag in enumerate(is_data) if flag), len(sample))
    above = [at for at in range(first) if widths[at] >= usual - 1]
    if not above:
        raise Refusal(
            f"has numbers in line {rows[first][0]}, but no header above; a long table names a "
            "column for each mode and one for the values, and a wide one must first be stacked"
        )
    return above[0]


def _completed(header: list[str], body: _Rows) -> list[str]:
    """R leaves out the name of a first column that only names the rows."""
    rows = [row for _, row in body]
    is_short = header[0] and all(len(row) == len(header) + 1 and row[-1] for row in rows)
    if not is_short or all(row[-1].isdigit() and NUMBER.fullmatch(row[-2]) for row in rows):
        return header
    return ["", *header] if len({row[0] for row in rows}) == len(rows) else header
