"""Turn a mode's labels from text into numbers or dates, and put them in their natural order."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..found import Refusal
from .numbers import Cells, as_numbers

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_DAYS = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%d.%m.%Y", "%d.%m.%y",
    "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y",
    "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y",
    "%b %Y", "%B %Y", "%b-%Y",
)  # fmt: skip
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# Codes such as 1001-02 and 1.2.10 are no dates.
_DATE = re.compile(r".*\b(18|19|20|21)\d\d\b.*|\d\d\.\d\d\.\d\d\b.*|\d+[-/]\w+[-/]\d\d\b.*")
_SUMMARY = re.compile(r"(grand |row |col(umn)? )?(totals?|sum|mean|average|all):?", re.IGNORECASE)


class Levels(NamedTuple):
    ticks: np.ndarray
    order: np.ndarray
    """Sorts the ticks."""


def levels_of(texts: Sequence[str], tell: Callable[[str], None]) -> Levels:
    """``texts`` are distinct."""
    if (numbers := numbers_of(texts)) is not None and len(set(numbers)) == len(texts):
        return Levels(typed(texts), np.argsort(numbers))
    if readings := list(_as_dates(texts)):
        return _dated(texts, readings, tell)
    keys: Any = _in_calendar(texts) or list(map(natural_key, texts))
    return Levels(np.array(texts, str), np.array(sorted(range(len(texts)), key=keys.__getitem__)))


def numbers_of(texts: Sequence[str]) -> np.ndarray | None:
    """If all of them are numbers."""
    with contextlib.suppress(Refusal):
        numbers = as_numbers(Cells(texts))
        return numbers if np.isfinite(numbers).all() else None
    return None


def typed(texts: Sequence[str]) -> np.ndarray:
    """As numbers, with NaN for a gap, or else as text."""
    # Leading zeros or many digits make an identifier, which must keep its spelling.
    if not any(re.fullmatch(r"0\d+|\d{16,}|\d+[eE]\d+", text) for text in texts):
        with contextlib.suppress(Refusal):
            return whole_if_all_are(as_numbers(Cells(texts)))
    return np.array(texts, str)


def whole_if_all_are(numbers: np.ndarray) -> np.ndarray:
    """Tables and MATLAB give even the numbers of samples as doubles."""
    doubles = numbers.astype(float)
    is_whole = (abs(doubles) < 2**53).all() and (doubles == np.round(doubles)).all()
    return numbers.astype(int) if is_whole else numbers


def natural_key(text: str) -> list[Any]:
    """So that s9 comes before s10, and 0.25 mM before 0.5 mM."""
    words, *rest = re.split(r"((?:^-)?\d+(?:\.\d+(?![.\d]))?)", text)
    key: list[Any] = []
    for number, after in zip(rest[::2], rest[1::2], strict=True):
        key.append((words + "0", float(number)))
        words = after
    return [*key, (words, -np.inf), (text, 0)]


def _in_calendar(texts: Sequence[str]) -> list[int] | None:
    """The places of the names of months, or of weekdays."""
    for names in (_MONTHS.split(), _WEEKDAYS.split()):
        places = {form: at for at, name in enumerate(names) for form in (name, name[:3])}
        if all(text.casefold() in places for text in texts):
            return [places[text.casefold()] for text in texts]
    return None


def _as_dates(texts: Sequence[str]) -> Iterator[np.ndarray]:
    """By each format that reads them all, and keeps them apart."""
    import pandas

    if not all(map(_DATE.fullmatch, texts)):
        return
    is_iso = all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts)
    forms = ("".join(parts) for parts in itertools.product(_DAYS, _TIMES))
    for form in ["ISO8601"] if is_iso else filter(lambda one: _reads(one, texts[0]), forms):
        with contextlib.suppress(ValueError, OverflowError):
            dates = pandas.to_datetime(list(texts), format=form, utc=True).tz_localize(None)
            if dates.is_unique:
                yield dates.to_numpy("M8[ns]")


def _reads(form: str, text: str) -> bool:
    try:
        datetime.datetime.strptime(text, form)
    except ValueError:
        return False
    return True


def _dated(texts: Sequence[str], readings: list[np.ndarray], tell: Callable[[str], None]) -> Levels:
    """Where either the day or the month could come first, the labels stay text."""
    likeliest = min(readings, key=np.ptp)
    order = np.argsort(likeliest)
    if all(np.array_equal(one, likeliest) for one in readings):
        return Levels(likeliest, order)
    if not all(np.array_equal(np.argsort(one), order) for one in readings):
        tell(
            f"dates such as {texts[0]!r} could have the day or the month first, so their order is "
            "a guess; write them as 2024-12-31"
        )
    return Levels(np.array(texts, str), order)


def as_texts(numbers: np.ndarray) -> list[str]:
    return [np.format_float_positional(number, trim="-") for number in numbers]


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


def is_monotone(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_even(numbers: np.ndarray) -> bool:
    """Whether they rise or fall by one step, as wavelengths and times do."""
    steps = np.diff(numbers)
    return len(steps) > 1 and is_monotone(numbers) and bool(np.ptp(steps) <= 1e-3 * abs(steps[0]))
