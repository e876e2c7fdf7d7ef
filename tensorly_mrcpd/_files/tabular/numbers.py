"""Read cells as numbers. All the files of a data set together tell what points and commas mean.

Most numbers show which is which, as 0.5 and 1,234,567 do. Only one such as 1.234 is doubtful.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import median
from typing import NamedTuple, TypeAlias

import numpy as np

from ..found import Refusal, Request, Tell

NUMBER = re.compile(r"(?!\d+\.\d\d?\.\d)[-+\u2212]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+\u2212]?\d+)?")
"""Anything that may be one, which a date with points may not."""
_OTHER_MARK = {",": ".", ".": ","}
_MARK_NAMES = {",": "comma", ".": "point"}
_FIRST_GROUP = r"[-+]?[1-9]\d{0,2}"

_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "inf", "-inf")
_Place: TypeAlias = Callable[[int], str]
"""Where the cell at an index lies, in words."""
Usage: TypeAlias = Mapping[str, str]
"""For each mark that the values have, the decimal mark of the files that have it."""

# A number without marks for thousands, by its decimal mark.
_PLAIN = {mark: rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?" for mark in ",."}
_DOUBTFUL = {mark: rf"{_FIRST_GROUP}[{mark}]\d{{3}}" for mark in ",."}
_SURELY_DECIMAL = {m: rf"(?!{_DOUBTFUL[m]}$)(?=.*[{m}]){_PLAIN[m]}" for m in ",."}
_SURELY_THOUSANDS = {
    mark: rf"{_FIRST_GROUP}([{mark}]\d{{3}})+([{mark}]\d{{3}}|[{other}]\d*)"
    for mark, other in _OTHER_MARK.items()
}
_REMEDY = "give the decimal mark as --decimal"


class Cells(NamedTuple):
    text: str
    """A line for each cell, which is empty for a gap. So they take little more room than floats."""
    place: _Place
    separator: str
    """That of their file; empty if it knew them for numbers."""

    def first(self, pattern: str) -> str | None:
        """The first cell that matches, with its place."""
        if not (match := re.search(f"^(?:{pattern})$", self.text, re.MULTILINE)):
            return None
        index = self.text.count("\n", 0, match.start())
        return f"{match[0]!r} in {self.place(index)}"


def cells_of(
    texts: Iterable[str], missing: Iterable[str] = (), place: _Place = str, separator: str = ""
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


def _as_numbers(cells: Cells, decimal: str) -> np.ndarray:
    """NaN for a gap."""
    thousands = _OTHER_MARK[decimal]
    grouped = rf"{_FIRST_GROUP}([{thousands}]\d{{3}})+([{decimal}]\d*)?"
    text = cells.text.replace(thousands, "").replace(decimal, ".")
    is_stray = thousands in cells.text and cells.first(rf"(?!{grouped}$).*[{thousands}].*")
    # Python itself would take "1_000" and "infinity".
    if not (is_stray or re.search(r"[^-+.\deE\n]", text)):
        with contextlib.suppress(ValueError):
            return np.array([float(one or "nan") for one in text.split("\n")])
    bad = cells.first(rf"(?!({grouped}|{_PLAIN[decimal]})$).+")
    if bad == cells.first(_PLAIN[thousands]):
        raise Refusal(f"has {bad}, but its decimals are marked by a {_MARK_NAMES[decimal]}")
    raise Refusal(f"has {bad}, which is not a number; if it marks a gap, give it as --missing")


def without_missing(numbers: np.ndarray, missing: Iterable[str]) -> np.ndarray:
    """So that the code -999 also hides -999.0."""
    texts = (code.replace(",", ".") for code in missing)
    codes = [float(text) for text in texts if re.fullmatch(_PLAIN["."], text)]
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def whole_if_all_are(numbers: np.ndarray) -> np.ndarray:
    """Tables and MATLAB give even the numbers of samples as doubles."""
    doubles = numbers.astype(float)
    is_whole = (abs(doubles) < 2**53).all() and (doubles == np.round(doubles)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def as_texts(numbers: Sequence[float] | np.ndarray) -> list[str]:
    return [np.format_float_positional(number, trim="-") for number in numbers]


def numbers_in(files: Sequence[Cells], request: Request) -> tuple[list[np.ndarray], Usage]:
    """A file that shows its own mark keeps it, as it may come from another computer."""
    if request.decimal is None:
        marks, usage = _judged(files, request.tell)
    else:
        marks, usage = [request.decimal] * len(files), dict.fromkeys(",.", request.decimal)
    numbers = map(_as_numbers, files, marks)
    return [without_missing(one, request.missing) for one in numbers], usage


def _judged(files: Sequence[Cells], tell: Tell) -> tuple[list[str], Usage]:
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
    thousands = {_OTHER_MARK[mark]: cells.first(_SURELY_THOUSANDS[mark]) for mark in present}
    shown = {mark: cell for mark, cell in (*thousands.items(), *decimal.items()) if cell}
    if len(shown) > 1:
        raise Refusal(
            f"has {shown[',']}, but {shown['.']}, so a mark is not used alike in all lines; save "
            "all the numbers with a decimal point"
        )
    return next(iter(shown), None)


def _unconfirmed(mark: str, cells: Cells, files: Sequence[Cells], tell: Tell) -> str:
    """The decimal mark, where ``mark`` stands only before three digits."""
    example = cells.first(_DOUBTFUL[mark])
    text = "\n".join(one.text for one in files)
    wholes, marked = (
        [abs(float(one.replace(",", "."))) for one in re.findall(f"^{form}$", text, re.MULTILINE)]
        for form in (_FIRST_GROUP, _DOUBTFUL[mark])
    )
    # Semicolons separate cells where the comma marks decimals. A ceiling or a code is one number.
    may_group = cells.separator == ";" and len(set(wholes)) > 2
    if mark == "," or (may_group and median(wholes) > 1000**0.5 * median(marked)):
        doubt = f"that {_MARK_NAMES[mark]} could mark decimals or thousands"
        raise Refusal(f"has {example}, and {doubt}; {_REMEDY}")
    if wholes or "," in text:
        tell(f"the point of {example} is taken to mark decimals, and not thousands; {_REMEDY}")
    return "."


def _doubt_thousands(mark: str, files: Sequence[Cells], tell: Tell) -> None:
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
        tell(f"the {_MARK_NAMES[mark]} of {example} is taken to mark thousands; {_REMEDY}")


def label_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """NaN for a gap; None if they are no numbers, or have a comma that nothing explains."""
    with contextlib.suppress(Refusal):
        decimal = _shown_mark(cells := cells_of(texts))
        if decimal or "," not in cells.text:
            return _as_numbers(cells, decimal or ".")
    return None


def respelt(labels: Sequence[str], usage: Usage) -> Sequence[str]:
    """A doubtful mark means in the labels what it does in the values."""
    cells = cells_of(labels, separator=",")
    mark = next((m for m in usage if m in cells.text and cells.first(_DOUBTFUL[m])), None)
    with contextlib.suppress(Refusal):
        if mark and usage[mark] + mark != ".." and not _shown_mark(cells):
            texts = as_texts(_as_numbers(cells, usage[mark]))
            return [old if new == "nan" else new for old, new in zip(labels, texts, strict=True)]
    return labels
