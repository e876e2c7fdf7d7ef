"""Turn a mode's labels from text into numbers or dates, and put them in their natural order."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..found import Tell
from .numbers import label_numbers, whole_if_all_are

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
_DATE = re.compile(
    r".*\b(18|19|20|21)\d\d\b.*|(\d\d\.\d\d\.|\d+[-/]\w+[-/]|\d+ [a-zA-Z]+ )([12]\d)?\d\d\b.*"
)
# Nanoseconds reach only over these years, but older versions of xarray have no other unit.
_NANOSECOND_YEARS = np.array(["1678", "2262"], "M8[us]")
_SUMMARY = re.compile(r"(grand |row |col(umn)? )?(totals?|sum|mean|average|all):?", re.IGNORECASE)
SAME = 1 / 12
"""Labels that differ by less than this share of their step are the same."""


class Levels(NamedTuple):
    ticks: np.ndarray
    order: np.ndarray
    """Sorts the ticks."""


def levels_of(texts: Sequence[str], tell: Tell) -> Levels:
    """``texts`` are distinct."""
    if (numbers := numbers_of(texts)) is not None and len(set(numbers)) == len(texts):
        _doubt_points(texts, tell)
        return Levels(typed(texts), np.argsort(numbers))
    if readings := list(_as_dates(texts)):
        return _dated(texts, readings, tell)
    keys: Any = _in_calendar(texts) or list(map(natural_key, texts))
    return Levels(np.array(texts, str), np.array(sorted(range(len(texts)), key=keys.__getitem__)))


def _doubt_points(texts: Sequence[str], tell: Tell) -> None:
    """Whoever writes 500, and not 500.000, has no use for the zeros of 1.500 as decimals."""
    marked = [text for text in texts if "." in text]
    if 0 < len(marked) < len(texts) and all(re.fullmatch(r"[1-9]\d?\d?\.\d\d0", x) for x in marked):
        tell(
            f"the point of the label {marked[0]!r} is taken to mark decimals; if it marks "
            "thousands, give a comma as --decimal"
        )


def numbers_of(texts: Sequence[str]) -> np.ndarray | None:
    """If all of them are numbers."""
    numbers = label_numbers(texts)
    return numbers if numbers is not None and np.isfinite(numbers).all() else None


def typed(texts: Sequence[str]) -> np.ndarray:
    """As numbers, with NaN for a gap, or else as text."""
    # Leading zeros or many digits make an identifier, which must keep its spelling.
    is_identifier = any(re.fullmatch(r"0\d+|\d{16,}|\d+[eE]\d+", text) for text in texts)
    numbers = None if is_identifier else label_numbers(texts)
    return np.array(texts, str) if numbers is None else whole_if_all_are(numbers)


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
    if not all(map(_DATE.fullmatch, texts)):
        return
    is_iso = all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts)
    for form in ["ISO8601"] if is_iso else map("".join, itertools.product(_DAYS, _TIMES)):
        with contextlib.suppress(ValueError, OverflowError):
            if len(np.unique(dates := _parsed(texts, form))) == len(texts):
                yield dates


def _parsed(texts: Sequence[str], form: str) -> np.ndarray:
    import pandas

    if form == "ISO8601":
        dates = pandas.to_datetime(list(texts), format=form, utc=True)
        return np.asarray(dates.tz_localize(None), "M8[us]")
    # pandas 2 refuses distant years. As text, only those of ISO 8601 still fall into their order.
    return np.array([datetime.datetime.strptime(text, form) for text in texts], "M8[us]")


def _dated(texts: Sequence[str], readings: list[np.ndarray], tell: Tell) -> Levels:
    """Where either the day or the month could come first, the labels stay text."""
    likeliest = min(readings, key=np.ptp)
    order = np.argsort(likeliest)
    if all(np.array_equal(one, likeliest) for one in readings):
        is_near = (np.searchsorted(_NANOSECOND_YEARS, likeliest) == 1).all()
        return Levels(likeliest.astype("M8[ns]") if is_near else likeliest, order)
    if not all(np.array_equal(np.argsort(one), order) for one in readings):
        tell(
            f"dates such as {texts[0]!r} could have the day or the month first, so their order is "
            "a guess; write them as 2024-12-31"
        )
    return Levels(np.array(texts, str), order)


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


def is_monotone(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_even(numbers: np.ndarray, share: float = 1e-3) -> bool:
    """Whether they rise or fall by one step, to within a share of it."""
    steps = np.diff(numbers)
    return len(steps) > 1 and is_monotone(numbers) and bool(np.ptp(steps) <= share * abs(steps[0]))


def snapped(numbers: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Labels that are nearly the same become the commonest of them.

    The step is the least distance between two labels of one series, which so never become one.
    """
    order = np.lexsort((numbers, series))
    steps = np.diff(numbers[order])[np.diff(series[order]) == 0]
    if not steps.any():
        return numbers
    reach = SAME * steps[steps > 0].min()
    distinct, firsts, codes, counts = np.unique(numbers, True, True, True)
    is_start = np.diff(distinct, prepend=-np.inf) > reach
    groups = np.cumsum(is_start) - 1
    chosen = distinct[np.lexsort((firsts, -counts, groups))[is_start]][groups]
    # Labels that are spread evenly form chains, and belong to no common grid.
    return np.asarray(chosen[codes]) if abs(chosen - distinct).max() <= 2 * reach else numbers


def all_snapped(lines: Sequence[np.ndarray]) -> list[np.ndarray]:
    sizes = list(map(len, lines))
    joined = snapped(np.concatenate(lines), np.repeat(np.arange(len(lines)), sizes))
    return np.split(joined, np.cumsum(sizes)[:-1])
