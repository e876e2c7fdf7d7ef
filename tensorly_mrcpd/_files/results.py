"""The command line's results: how each kind is written, and known again.

The archive has the weights and factor_0, factor_1, ... The table of loadings has a row for each
slice of each mode. Both formats are at version 1. A picture names its maker.
"""

import codecs
import contextlib
import csv
import io
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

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
_MAKER = "tensorly-mrcpd"
METADATA = {".png": {"Software": _MAKER}, ".pdf": {"Creator": _MAKER}, ".svg": {"Creator": _MAKER}}

# Each is just as Matplotlib writes it. A drawing that quotes or holds one of ours is not.
_FORMS = {
    b"\x89PNG": rb".{33}\0\0\0\x17tEXtSoftware\0%s",
    b"%PDF": rb"%%PDF-1.4\n%%\xac\xdc \xab\xba\n.*/Creator\s+\(%s\)",
    b"<?xm": rb"<\?xml[^>]*>\s*<!DOCTYPE svg[^>]*>\s*<svg[^>]*>\s*<metadata>((?!</metadata>).)*"
    rb"<dc:creator>\s*<cc:Agent>\s*<dc:title>%s<",
}


def save_archive(model: CPTensor, out: BinaryIO) -> list[str]:
    names = _names(len(model.factors))
    arrays = dict(zip(names, map(tl.to_numpy, (model.weights, *model.factors)), strict=True))
    np.savez(out, **arrays)
    return names


def is_archive(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        found = archive.namelist()
        return len(found) > 2 and set(found) == {f"{name}.npy" for name in _names(len(found) - 1)}
    return False


def _names(n_modes: int) -> list[str]:
    return ["weights", *(f"factor_{mode}" for mode in range(n_modes))]


def save_loadings(
    names: list[str], ticks: list[np.ndarray], columns: Mapping[str, list[Any]], out: BinaryIO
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


def is_picture(path: Path) -> bool:
    with path.open("rb") as file:
        form = _FORMS.get(start := file.read(4))
        content = start + file.read() if form else b""
    # Notes on a PDF are added after its end.
    is_whole = content.count(b"%%EOF") < 2
    return bool(form and is_whole and re.match(form % _MAKER.encode(), content, re.DOTALL))
