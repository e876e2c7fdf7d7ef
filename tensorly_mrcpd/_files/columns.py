"""Which columns of a long table are the modes, and which holds the values.

The modes are the columns that identify a row, with none to spare. Other columns may count the rows,
or describe the levels of one mode, as a diagnosis does a patient. Any doubt is left to the user.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

from .found import Refusal, Request
from .numbers import is_numeric

_RARER = 10


def modes_and_value(table: Any, request: Request) -> tuple[list[str], str]:
    modes = [_column(table, name) for name in request.modes or ()]
    value = request.value and _column(table, request.value)
    if modes and (len(modes) < 2 or len({*modes, value}) <= len(modes)):
        raise Refusal("needs two or more different columns as --modes, and another as --value")
    if modes and value:
        return modes, value
    codes = table.apply(lambda column: column.factorize()[0])
    telling = [name for name in table if codes[name].any() and not _counts_rows(table[name])]
    values = [value] if value else [n for n in telling if is_numeric(table[n], request.missing)]
    if modes:
        values = [n for n in values if not any(_describes(codes, n, mode) for mode in modes)]
        readings = [(modes, name) for name in values]
    else:
        readings = _readings(codes, telling, values, value is not None)
    if len(readings) == 1:
        return readings[0]
    wanted = "--value" if modes else "--modes" if value else "--modes and --value"
    stray = next(filter(None, (stray_label(table[name]) for name in telling)), None)
    raise Refusal(
        f"does not show which columns are what; give {wanted}, from: {', '.join(table.columns)}"
        + f". Or mend a label: {stray}" * bool(stray)
    )


def stray_label(column: Any) -> str | None:
    """One that is far rarer than the others, as a misspelt one is."""
    counts = column.value_counts()
    usual = int(counts[column].median())
    if _RARER * counts.iloc[-1] > usual or len(counts) * _RARER > len(column):
        return None
    label, count = counts.index[-1], counts.iloc[-1]
    return (
        f"{column.name!r} has {label!r} in line {(column == label).idxmax()}"
        + f" and {count - 1} more" * int(count > 1)
        + f", but its other labels in about {usual} lines each"
    )


def _column(table: Any, name: str) -> str:
    alike = [one for one in table if one.casefold() == name.casefold()]
    if name not in alike and len(alike) != 1:
        raise Refusal(f"has no column {name!r}, but: {', '.join(table.columns)}")
    return name if name in alike else str(alike[0])


def _readings(
    codes: Any, telling: list[str], values: list[str], is_given: bool
) -> list[tuple[list[str], str]]:
    """If duplicates spoil every reading, the likeliest one, so that they can be named."""
    found, spoilt = [], []
    for value in sorted(values, key=lambda name: -codes[name].max()):
        others = [name for name in telling if name != value]
        # A column with few repeats labels no mode. If it holds numbers, it may be the values.
        labels = [name for name in others if 2 * (codes[name].max() + 1) <= len(codes)]
        if not is_given and set(values) & set(others) - set(labels):
            continue
        modes = _without_descriptions(codes, labels)
        if len(modes) < 3 or any(_describes(codes, value, mode) for mode in modes):
            continue
        if codes.duplicated(modes).any():
            spoilt.append((modes, value))
        elif all(
            codes.duplicated(list(fewer)).any()
            for fewer in itertools.combinations(modes, len(modes) - 1)
        ):
            found.append((modes, value))
        else:
            return []
    return found or spoilt[:1]


def _without_descriptions(codes: Any, labels: list[str]) -> list[str]:
    """Empty if some columns together stand for another: then either could be the modes."""
    modes = list(labels)
    for name in reversed(labels):
        if any(_describes(codes, name, other) for other in modes if other != name):
            modes.remove(name)
    for mode in modes:
        n_levels = codes[mode].max() + 1
        parts = [n for n in labels if codes[n].max() + 1 < n_levels and _describes(codes, n, mode)]
        sizes = [codes[name].max() + 1 for name in parts]
        if len(parts) > 1 and len(codes.drop_duplicates(parts)) == n_levels >= math.prod(sizes) / 2:
            return []
    return modes


def _describes(codes: Any, name: str, other: str) -> bool:
    return bool(len(codes.drop_duplicates(list({name, other}))) == codes[other].max() + 1)


def _counts_rows(column: Any) -> bool:
    """As pandas and R do, in a column with no name; or by whole numbers in a run."""
    is_whole = column.str.fullmatch(r"\d{1,15}").all()
    if column.name in ("column 1", "Unnamed: 0"):
        return bool(is_whole or column.is_unique)
    if not (is_whole and column.is_unique):
        return False
    numbers = column.astype("int64")
    return bool(numbers.max() - numbers.min() < 1.5 * len(numbers))
