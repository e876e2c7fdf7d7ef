"""Read cells as numbers, however their author's language writes them."""

from __future__ import annotations

import contextlib
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..found import Refusal

NUMBER = re.compile(r"(?!\d+\.\d\d?\.\d)[-+\u2212]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+\u2212]?\d+)?")
"""Anything that may be one, which a date with points may not."""

_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "inf", "-inf")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Digits in groups of three, with the key between the groups and the other mark before decimals.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?")
    for mark, other in (",.", ".,")
}
_NAMES = {",": "comma", ".": "point"}
_REMEDY = "save the numbers with a decimal point, and no mark for thousands"


class Cells(NamedTuple):
    texts: Sequence[str]
    place: Callable[[int], str] = str
    """Where the cell at an index lies, in words."""
    are_typed: bool = False
    """Whether the file knew them for numbers, so that a point can only mark decimals."""

    def named(self, at: int) -> str:
        return f"{self.texts[at]!r} in {self.place(at)}"


def gap_marks(missing: Iterable[str]) -> frozenset[str]:
    return frozenset([*_GAPS, *(code.strip().casefold() for code in missing)])


def are_numbers(cells: Iterable[str], missing: Iterable[str] = ()) -> bool:
    """Mostly, so that a stray word among them is named as an error and does not make them text."""
    gaps = gap_marks(missing)
    given = [cell for cell in cells if cell.casefold() not in gaps]
    return 2 * sum(map(bool, map(NUMBER.fullmatch, given))) > len(given)


def as_numbers(
    cells: Cells, missing: Sequence[str] = (), tell: Callable[[str], None] = lambda _: None
) -> np.ndarray:
    """NaN for a gap."""
    gaps = gap_marks(missing)
    places = [at for at, text in enumerate(cells.texts) if text.casefold() not in gaps]
    given = cells._replace(
        texts=[cells.texts[at] for at in places], place=lambda at: cells.place(places[at])
    )
    numbers = np.full(len(cells.texts), np.nan)
    numbers[places] = _parsed(given, tell)
    codes = (code.replace(",", ".") for code in missing)
    return np.where(
        np.isin(numbers, [float(c) for c in codes if _PLAIN.fullmatch(c)]), np.nan, numbers
    )


def _parsed(cells: Cells, tell: Callable[[str], None]) -> list[float]:
    text = "\n".join(cells.texts)
    if re.search(r"[^-+.\deE\n]", text):
        text = re.sub(r"(?<=\d)[' ](?=\d{3}(?!\d))", "", text.replace("\u2212", "-"))
    texts = text.split("\n") if cells.texts else []
    thousands = _mark_for_thousands(cells, texts, tell)
    text = (text.replace(thousands, "") if thousands else text).replace(",", ".")
    texts = text.split("\n") if cells.texts else []
    # Python itself would take "1_000" and "infinity".
    if not re.search(r"[^-+.\deE\n]", text):
        with contextlib.suppress(ValueError):
            return list(map(float, texts))
    at = next(at for at, one in enumerate(texts) if not _PLAIN.fullmatch(one))
    raise Refusal(
        f"has {cells.named(at)}, which is not a number; if it marks a gap, give it as --missing"
    )


def _mark_for_thousands(cells: Cells, texts: list[str], tell: Callable[[str], None]) -> str | None:
    """A comma is the decimal mark, unless all commas can only be between groups of digits."""
    marked = {mark: [at for at, text in enumerate(texts) if mark in text] for mark in ",."}
    marked[","] = commas = [at for at in marked[","] if NUMBER.fullmatch(texts[at])]
    may_group = {m: all(_GROUPED[m].fullmatch(texts[at]) for at in marked[m]) for m in marked}
    if not commas:
        if marked["."] and may_group["."]:
            if _has_groups(texts, "."):
                return "."
            _doubt_points(cells, texts, marked["."][0], tell)
        return None
    may_be_decimal = may_group["."] and all(texts[at].count(",") == 1 for at in commas)
    mark = "," if may_group[","] else "."
    is_proven = not marked[mark] or _has_groups(texts, mark)
    is_outnumbered = mark == "." and not is_proven and len(marked["."]) >= len(commas)
    if may_group[","] == may_be_decimal or is_outnumbered:
        doubt = (
            "could mark decimals or thousands"
            if may_group[","]
            else "is not used alike in all lines"
        )
        raise Refusal(f"has {cells.named(commas[0])}, and that comma {doubt}; {_REMEDY}")
    if not is_proven:
        tell(f"the {_NAMES[mark]} of {cells.named(marked[mark][0])} is taken to mark thousands")
    return mark


def _has_groups(texts: list[str], mark: str) -> bool:
    """Whether some number has a further mark after this one, which then cannot mark decimals."""
    return any(re.search(rf"[{mark}]\d{{3}}[.,]", text) for text in texts)


def _doubt_points(cells: Cells, texts: list[str], first: int, tell: Callable[[str], None]) -> None:
    """All points stand before three digits. Whole numbers beside them show what they may mean."""
    wholes = [abs(int(text)) for text in texts if re.fullmatch(r"[-+]?[1-9]\d{0,2}", text)]
    if cells.are_typed or not wholes:
        return
    largest = max(abs(float(text)) for text in texts if _GROUPED["."].fullmatch(text))
    if statistics.median(wholes) > largest:
        raise Refusal(
            f"has {cells.named(first)} among whole numbers such as {max(wholes)}, so that point "
            f"could mark decimals or thousands; {_REMEDY}"
        )
    tell(f"the point of {cells.named(first)} is taken to mark decimals, but could mark thousands")
