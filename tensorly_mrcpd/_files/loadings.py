"""The command line's table of loadings, version 1: a row for each slice of each mode."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_START = b"mode,label,component_1"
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
    out: Path,
) -> None:
    """Each of ``columns`` has, for each mode, a value for each slice."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["mode", "label", *columns])
    for mode, name in enumerate(names):
        values = zip(ticks[mode], *(one[mode].tolist() for one in columns.values()), strict=True)
        writer.writerows(
            [_kept_as_text(name), _kept_as_text(tick), *rest] for tick, *rest in values
        )
    # Excel needs the mark to read anything but ASCII rightly.
    out.write_bytes(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def is_loadings(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(64).removeprefix(codecs.BOM_UTF8).startswith(_START)


def _kept_as_text(label: Any) -> str:
    """An apostrophe keeps a text from being converted. Numbers and dates need none."""
    return "'" * bool(isinstance(label, str) and _CONVERTED.fullmatch(label)) + str(label)
