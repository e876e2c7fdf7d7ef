"""Split a text file into cells, whatever its encoding and its separator."""

from __future__ import annotations

import codecs
import collections
import csv
import io
import itertools
import re
from pathlib import Path

from .cells import Grid, filled
from .numbers import NUMBER

_SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator is found from this many characters, or else from this many lines.
_SAMPLE, _LEAST_LINES = 2**16, 8
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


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
    is_regular = (
        width >= 3 and 2 * width * counts[width] > sum(map(len, rows)) and counts[width] > 1
    )
    if is_regular and separator != " ":
        return True, counts[width] / len(rows), 0
    return False, 0, sum(" " not in x and bool(NUMBER.fullmatch(x)) for row in rows for x in row)
