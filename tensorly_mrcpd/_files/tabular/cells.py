"""The cells of a sheet or of a text file, whatever its encoding and its separator, as text."""

import codecs
import collections
import csv
import datetime
import io
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from unicodedata import normalize

import numpy as np

from .numbers import NUMBER

Row: TypeAlias = tuple[int, list[str]]
"""The number of a line that is not empty, and its cells."""
Rows: TypeAlias = list[Row]

# The shape of a table is found from about this many rows.
N_SAMPLED = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator is found from this many characters, or else from this many lines.
_SAMPLE, _LEAST_LINES = 2**16, 8
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


class Grid(NamedTuple):
    rows: Rows
    separator: str
    """Empty for a sheet, which knows numbers from text."""
    blank_lines: Sequence[int] = ()
    """Those of a text file that have no cells, not even empty ones."""
    columns: Sequence[int] = ()
    """Where a sheet's columns lie, since its empty ones are left out."""
    is_hidden: bool = False

    @property
    def is_table(self) -> bool:
        return len(self.rows) > 1 and usual(map(n_filled, sampled(self.rows))) >= 3


def filled(rows: Iterable[Row]) -> Rows:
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
    return [row for _, row in rows[:: max(len(rows) // N_SAMPLED, 1)]]


def usual(widths: Iterable[int]) -> int:
    """That of the row in which the median cell lies, so that many short notes count little."""
    ordered = np.sort(np.fromiter(widths, int))
    if not len(ordered):
        return 0
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(row[1:])


def without_hash(header: list[str], width: int) -> list[str]:
    """NumPy's savetxt writes the header as a comment. ``width`` is that of the rows below."""
    if header[0] == "#" and extent(header) > width:
        return header[1:]
    return [header[0].removeprefix("# "), *header[1:]]


def is_text(head: bytes) -> bool:
    text = head.decode(_encoding(head) or "latin-1", errors="ignore")
    return bool(text) and not re.search(r"[\x00-\x08\x0e-\x19]", text)


def grid_in(path: Path) -> Grid:
    raw = path.read_bytes()
    try:
        content = raw.decode(_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        if _encoding(raw):
            raise
        # What Excel writes on Windows, in western languages.
        content = raw.decode("cp1252", errors="backslashreplace")
    content = content.rstrip("\x1a")
    head = "".join(itertools.islice(io.StringIO(content, newline=""), _LEAST_LINES))
    sample = content[: max(_SAMPLE, len(head))]
    present = [one for one in _SEPARATORS if one in sample] or [","]
    separator = max(present, key=lambda one: len(present) > 1 and _regularity(sample, one))
    return _split(content, separator)


def _encoding(raw: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    halves = {"utf-16-be": raw[:64:2], "utf-16-le": raw[1:64:2]}
    unmarked = (name for name, half in halves.items() if len(half) == 32 and not any(half))
    return marked or next(unmarked, None)


def _split(content: str, separator: str) -> Grid:
    lines = io.StringIO(content, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, row) for row in reader]
    return Grid(filled(rows), separator, [line for line, row in rows if len(row) < 2])


def _regularity(sample: str, separator: str) -> tuple[bool, float, int]:
    """Whether most cells lie in rows of one length, of three or more; and those rows' share.

    Otherwise the count of numbers decides. So it is for spaces, which labels hold too, and where a
    long log hides the regular rows.
    """
    try:
        rows = [row for _, row in _split(sample, separator).rows]
    except csv.Error:
        # A long line is one cell, and too long for that.
        return False, 0, 0
    counts = collections.Counter(map(len, rows))
    width = max(counts, key=lambda width: width * counts[width], default=0)
    holds_most = 2 * width * counts[width] > sum(map(len, rows))
    if holds_most and width >= 3 and counts[width] > 1 and separator != " ":
        return True, counts[width] / len(rows), 0
    return False, 0, sum(" " not in x and bool(NUMBER.fullmatch(x)) for row in rows for x in row)
