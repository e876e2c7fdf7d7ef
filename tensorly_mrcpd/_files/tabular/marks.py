"""Tell the mark for decimals from that for thousands, by all the files of a data set together.

Most numbers show which is which, as 0.5 and 1,234,567 do. Only one such as 1.234 is doubtful.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from typing import TypeAlias

import numpy as np

from ..found import Refusal, Request
from .numbers import (
    FIRST_GROUP,
    MARK_NAMES,
    OTHER_MARK,
    Cells,
    as_numbers,
    as_texts,
    cells_of,
    plain_number,
    without_missing,
)

Usage: TypeAlias = Mapping[str, str]
"""For each mark that the values have, the decimal mark of the files that have it."""

_DOUBTFUL = {mark: rf"{FIRST_GROUP}[{mark}]\d{{3}}" for mark in ",."}
_SURELY_DECIMAL = {m: rf"(?!{_DOUBTFUL[m]}$)(?=.*[{m}]){plain_number(m)}" for m in ",."}
_SURELY_THOUSANDS = {
    mark: rf"{FIRST_GROUP}([{mark}]\d{{3}})+([{mark}]\d{{3}}|[{other}]\d*)"
    for mark, other in OTHER_MARK.items()
}
_REMEDY = "give the decimal mark as --decimal"


def numbers_in(files: Sequence[Cells], request: Request) -> tuple[list[np.ndarray], Usage]:
    """A file that shows its own mark keeps it, as it may come from another computer."""
    if request.decimal is None:
        marks, usage = _judged(files, request.tell)
    else:
        marks, usage = [request.decimal] * len(files), dict.fromkeys(",.", request.decimal)
    numbers = map(as_numbers, files, marks)
    return [without_missing(one, request.missing) for one in numbers], usage


def _judged(files: Sequence[Cells], tell: Callable[[str], None]) -> tuple[list[str], Usage]:
    decimals, usage = list(map(_shown_mark, files)), {}
    for mark in ",.":
        owners = [at for at, one in enumerate(files) if mark in one.text]
        shown = {decimal for at in owners if (decimal := decimals[at])}
        undecided = [at for at in owners if not decimals[at] and files[at].first(_DOUBTFUL[mark])]
        if len(shown) == 1:
            usage[mark] = shown.pop()
        elif undecided:
            usage[mark] = _unconfirmed(mark, files[undecided[0]], files, tell)
        for at in undecided:
            decimals[at] = usage[mark]
        if usage.get(mark, mark) != mark:
            _doubt_thousands(mark, [files[at] for at in owners], tell)
    return [decimal or "." for decimal in decimals], usage


def _shown_mark(cells: Cells) -> str | None:
    present = [mark for mark in ",." if mark in cells.text]
    if present == ["."] and not cells.separator and not cells.first(_SURELY_THOUSANDS["."]):
        return "."
    decimal = {mark: cells.first(_SURELY_DECIMAL[mark]) for mark in present}
    thousands = {OTHER_MARK[mark]: cells.first(_SURELY_THOUSANDS[mark]) for mark in present}
    shown = {mark: cell for mark, cell in (*thousands.items(), *decimal.items()) if cell}
    if len(shown) > 1:
        raise Refusal(
            f"has {shown[',']}, but {shown['.']}, so a mark is not used alike in all lines; save "
            "all the numbers with a decimal point"
        )
    return next(iter(shown), None)


def _unconfirmed(
    mark: str, cells: Cells, files: Sequence[Cells], tell: Callable[[str], None]
) -> str:
    """The decimal mark, where ``mark`` stands only before three digits."""
    example = cells.first(_DOUBTFUL[mark])
    text = "\n".join(one.text for one in files)
    wholes, marked = (
        [abs(float(one.replace(",", "."))) for one in re.findall(f"^{form}$", text, re.MULTILINE)]
        for form in (FIRST_GROUP, _DOUBTFUL[mark])
    )
    # Semicolons separate cells where the comma marks decimals. A ceiling or a code is one number.
    may_group = cells.separator == ";" and len(set(wholes)) > 2
    if mark == "," or (may_group and median(wholes) > 1000**0.5 * median(marked)):
        raise Refusal(
            f"has {example}, and that {MARK_NAMES[mark]} could mark decimals or thousands; "
            + _REMEDY
        )
    if wholes or "," in text:
        tell(f"the point of {example} is taken to mark decimals, and not thousands; {_REMEDY}")
    return "."


def _doubt_thousands(mark: str, files: Sequence[Cells], tell: Callable[[str], None]) -> None:
    """Unless some number proves it, the cells with this mark may be in another language."""
    if any(one.first(_SURELY_THOUSANDS[mark]) for one in files):
        return
    example = next(filter(None, (one.first(_DOUBTFUL[mark]) for one in files)), None)
    n_points, n_commas = (sum(one.text.count(each) for one in files) for each in ".,")
    if example and mark == "." and n_points >= n_commas:
        raise Refusal(
            f"has {example} beside fewer decimal commas, so a mark is perhaps not used alike in "
            f"all lines; if its points mark thousands, {_REMEDY}"
        )
    if example:
        tell(f"the {MARK_NAMES[mark]} of {example} is taken to mark thousands; {_REMEDY}")


def label_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """NaN for a gap; None if they are no numbers, or have a comma that nothing explains."""
    with contextlib.suppress(Refusal):
        decimal = _shown_mark(cells := cells_of(texts))
        if decimal or "," not in cells.text:
            return as_numbers(cells, decimal or ".")
    return None


def respelt(labels: Sequence[str], usage: Usage) -> Sequence[str]:
    """A doubtful mark means in the labels what it does in the values."""
    cells = cells_of(labels, separator=",")
    mark = next((m for m in usage if m in cells.text and cells.first(_DOUBTFUL[m])), None)
    with contextlib.suppress(Refusal):
        if mark and usage[mark] + mark != ".." and not _shown_mark(cells):
            texts = as_texts(as_numbers(cells, usage[mark]))
            return [old if new == "nan" else new for old, new in zip(labels, texts, strict=True)]
    return labels
