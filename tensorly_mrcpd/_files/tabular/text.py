"""Split a text file into cells, whatever its encoding and its separator."""

from __future__ import annotations

import codecs
import collections
import csv
import io
import re
from pathlib import Path

from .cells import Grid, Rows, filled

_SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator is found from this many characters.
_SAMPLE = 2**16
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
    sample = content[:_SAMPLE]
    present = [one for one in _SEPARATORS if one in sample] or [","]
    separator = max(present, key=lambda one: len(present) > 1 and _regularity(sample, one))
    return Grid(_split(content, separator))


def _encoding(raw: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    halves = {"utf-16-be": raw[:64:2], "utf-16-le": raw[1:64:2]}
    unmarked = (name for name, half in halves.items() if len(half) == 32 and not any(half))
    return marked or next(unmarked, None)


def _split(content: str, separator: str) -> Rows:
    lines = io.StringIO(content, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return filled((reader.line_num, row) for row in reader)


def _regularity(sample: str, separator: str) -> tuple[bool, float]:
    """Whether most cells lie in rows of one length, of three or more; and the rows' share.

    Spaces separate only if nothing else does, as labels hold them too.
    """
    rows = collections.Counter(len(row) for _, row in _split(sample, separator))
    cells = collections.Counter({width: width * count for width, count in rows.items()})
    width, n_cells = max(cells.items(), key=lambda pair: pair[1], default=(0, 0))
    is_regular = width >= 3 and 2 * n_cells > cells.total() and rows[width] > 1
    return is_regular and separator != " ", rows[width] / max(rows.total(), 1) * (width >= 3)
