"""The command line's table of loadings, version 1: a row for each slice of each mode."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_HEADER = re.compile(rb"mode,label(,component_\d+)+(,error_\d+)*,leverage,relative_residual\r?\n")
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch?)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t(ember)?)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_CONVERTED = re.compile(
    r"\s*[-+=@'].*|[\s($€£]*[.,]?\d[\d\s.,:/%)-]*(e[-+]?\d+|[ap]m)?|true|false"
    rf"|\d+[-/ ]?{_MONTH}[-/ \d]*|{_MONTH}[-/ ]?\d[-/ ,\d]*",
    re.IGNORECASE | re.DOTALL,
)


def save(
    names: Sequence[str],
    ticks: Sequence[np.ndarray],
    columns: Mapping[str, Sequence[Any]],
    out: BinaryIO,
) -> None:
    """Each of ``columns`` has, for each mode, a value for each slice."""
    lines = [",".join(["mode", "label", *columns])]
    for mode, name in enumerate(names):
        values = zip(ticks[mode], *(one[mode].tolist() for one in columns.values()), strict=True)
        lines += (",".join([_cell(name), _cell(tick), *map(str, rest)]) for tick, *rest in values)
    text = "\n".join([*lines, ""])
    # Excel needs the mark to read anything but ASCII rightly.
    out.write(text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace"))


def is_loadings(path: Path) -> bool:
    """A copy to which the user has added a column or a remark is not."""
    with path.open("rb") as file:
        header = file.readline(2**16).removeprefix(codecs.BOM_UTF8)
        if not _HEADER.fullmatch(header):
            return False
        rows = csv.reader(io.StringIO(file.read().decode(errors="replace"), newline=""))
    try:
        return all(len(list(map(float, row[2:]))) == header.count(b",") - 1 for row in rows)
    except (ValueError, csv.Error):
        return False


def _cell(label: Any) -> str:
    """An apostrophe keeps a text from being converted. Numbers and dates need none."""
    text = "'" * bool(isinstance(label, str) and _CONVERTED.fullmatch(label)) + str(label)
    # The csv module would leave a return unquoted, and the semicolon at which some programs split.
    is_plain = text.isprintable() and not set(text) & set(',;"')
    return text if is_plain else '"{}"'.format(text.replace('"', '""'))
