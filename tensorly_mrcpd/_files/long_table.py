"""Turn a table with a row for each measurement into a tensor."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from .._base.display import shape_text
from .._base.warn import warn
from .._data.containers import Labelled
from .columns import modes_and_value, stray_label
from .found import Refusal, Request
from .numbers import as_numbers

MAX_ENTRIES = 10**8


def pivoted(table: Any, request: Request) -> Labelled:
    """``table`` holds strings, by the numbers of their lines. Absent combinations become NaN."""
    modes, value = modes_and_value(table, request)
    ticks, indices = zip(*(_levels(table[name]) for name in modes), strict=True)
    shape = tuple(map(len, ticks))
    if math.prod(shape) > MAX_ENTRIES:
        raise Refusal(
            f"would make a tensor of {shape_text(shape)} ({', '.join(modes)}) from {len(table)} "
            f"rows, above the limit of {MAX_ENTRIES:,} entries; is one of these columns no mode?"
        )
    _refuse_duplicates(table, modes, value)
    for stray in filter(None, (stray_label(table[name]) for name in modes)):
        warn(f"{stray}; is it misspelt?")
    tensor = np.full(shape, np.nan)
    tensor[indices] = as_numbers(table[value], request.missing)
    labels = {name: (mode, ticks[mode], dict[str, Any]()) for mode, name in enumerate(modes)}
    return Labelled(tensor, tuple(modes), labels)


def _levels(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, so that the order of the rows does not matter, and each row's index."""
    if (column == "").any():
        raise Refusal(
            f"has no {column.name!r} in line {(column == '').idxmax()}; every row needs all its "
            "labels, so fill merged cells and drop any totals or notes"
        )
    firsts = column.drop_duplicates()
    texts = ticks = keys = np.array(firsts, str)
    with contextlib.suppress(Refusal):
        numbers = as_numbers(firsts)
        if np.isfinite(numbers).all() and len(set(numbers)) == len(numbers):
            # Leading zeros or many digits make an identifier, which must keep its spelling.
            is_name = firsts.str.fullmatch(r"0\d+|\d{16,}|\d+[eE]\d+").any()
            is_whole = (numbers == np.round(numbers)).all() and abs(numbers).max() < 2**53
            keys, ticks = (
                numbers,
                texts if is_name else numbers.astype(int) if is_whole else numbers,
            )
    order = np.argsort(keys, kind="stable")
    places = dict(zip(texts[order].tolist(), range(len(order)), strict=True))
    return ticks[order], column.map(places).to_numpy(int)


def _refuse_duplicates(table: Any, modes: list[str], value: str) -> None:
    repeats = table.duplicated(modes)
    if repeats.any():
        labels = table.loc[repeats.idxmax(), modes]
        first, second, *_ = table.index[(table[modes] == labels).all(axis=1)]
        named = ", ".join(f"{name}={label}" for name, label in labels.items())
        raise Refusal(
            f"has {repeats.sum()} duplicate rows, such as lines {first} and {second} ({named}); "
            f"with {value!r} as the values, "
            "average them, or add the column that tells them apart to --modes"
            + "".join(f"; {name!r} is empty" for name in table if (table[name] == "").all())
        )
