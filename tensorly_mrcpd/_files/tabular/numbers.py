"""Read cells as numbers, once it is known what their points and commas mean."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..found import Refusal

NUMBER = re.compile(r"(?!\d+\.\d\d?\.\d)[-+\u2212]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+\u2212]?\d+)?")
"""Anything that may be one, which a date with points may not."""
OTHER_MARK = {",": ".", ".": ","}
MARK_NAMES = {",": "comma", ".": "point"}
FIRST_GROUP = r"[-+]?[1-9]\d{0,2}"

_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "inf", "-inf")


class Cells(NamedTuple):
    text: str
    """A line for each cell, which is empty for a gap. So they take little more room than floats."""
    place: Callable[[int], str]
    """Where the cell at an index lies, in words."""
    separator: str
    """That of their file; empty if it knew them for numbers."""

    def first(self, pattern: str) -> str | None:
        """The first cell that matches, with its place."""
        if not (match := re.search(f"^(?:{pattern})$", self.text, re.MULTILINE)):
            return None
        index = self.text.count("\n", 0, match.start())
        return f"{match[0]!r} in {self.place(index)}"


def cells_of(
    texts: Iterable[str],
    missing: Iterable[str] = (),
    place: Callable[[int], str] = str,
    separator: str = "",
) -> Cells:
    gaps = gap_marks(missing)
    text = "\n".join("" if one.casefold() in gaps else one for one in texts).replace("\u2212", "-")
    if "'" in text or " " in text:
        text = re.sub(r"(?<=\d)[' ](?=\d{3}(?!\d))", "", text)
    return Cells(text, place, separator)


def gap_marks(missing: Iterable[str]) -> frozenset[str]:
    return frozenset([*_GAPS, *(code.strip().casefold() for code in missing)])


def are_numbers(cells: Iterable[str], missing: Iterable[str] = ()) -> bool:
    """Mostly, so that a stray word among them is named as an error and does not make them text."""
    gaps = gap_marks(missing)
    given = [cell for cell in cells if cell.casefold() not in gaps]
    return 2 * sum(map(bool, map(NUMBER.fullmatch, given))) > len(given)


def as_numbers(cells: Cells, decimal: str) -> np.ndarray:
    """NaN for a gap."""
    thousands = OTHER_MARK[decimal]
    grouped = rf"{FIRST_GROUP}([{thousands}]\d{{3}})+([{decimal}]\d*)?"
    text = cells.text.replace(thousands, "").replace(decimal, ".")
    is_stray = thousands in cells.text and cells.first(rf"(?!{grouped}$).*[{thousands}].*")
    # Python itself would take "1_000" and "infinity".
    if not (is_stray or re.search(r"[^-+.\deE\n]", text)):
        with contextlib.suppress(ValueError):
            return np.array([float(one or "nan") for one in text.split("\n")])
    bad = cells.first(rf"(?!({grouped}|{plain_number(decimal)})$).+")
    if bad == cells.first(plain_number(thousands)):
        raise Refusal(f"has {bad}, but its decimals are marked by a {MARK_NAMES[decimal]}")
    raise Refusal(f"has {bad}, which is not a number; if it marks a gap, give it as --missing")


def plain_number(decimal: str) -> str:
    """The pattern of one without marks for thousands."""
    return rf"[-+]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d+)?"


def without_missing(numbers: np.ndarray, missing: Iterable[str]) -> np.ndarray:
    """So that the code -999 also hides -999.0."""
    texts = (code.replace(",", ".") for code in missing)
    codes = [float(text) for text in texts if re.fullmatch(plain_number("."), text)]
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def whole_if_all_are(numbers: np.ndarray) -> np.ndarray:
    """Tables and MATLAB give even the numbers of samples as doubles."""
    doubles = numbers.astype(float)
    is_whole = (abs(doubles) < 2**53).all() and (doubles == np.round(doubles)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def as_texts(numbers: Sequence[float] | np.ndarray) -> list[str]:
    return [np.format_float_positional(number, trim="-") for number in numbers]
