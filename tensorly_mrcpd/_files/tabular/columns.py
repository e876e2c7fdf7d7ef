"""A table's columns, and how they depend on each other."""

from __future__ import annotations

import collections
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from ..found import Refusal, listed
from .header_modes import Header, Parts
from .numbers import NUMBER, are_numbers, gap_marks

# With two levels each, more modes would pass the limit on a tensor's size.
MAX_MODES = 26
_RARER = 10


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    levels: list[str]
    """Its distinct cells."""
    codes: np.ndarray
    """For each row, an index into them."""
    lines: np.ndarray

    @cached_property
    def firsts(self) -> np.ndarray:
        """The first row of each level."""
        return np.unique(self.codes, return_index=True)[1]

    @property
    def is_unnamed(self) -> bool:
        return bool(re.fullmatch(r"column \d+|Unnamed: 0", self.name))

    @property
    def repeats(self) -> bool:
        """A column with few repeats labels no mode."""
        return 2 * len(self.levels) <= len(self.codes)

    @property
    def is_partly_numeric(self) -> bool:
        return any(map(NUMBER.fullmatch, self.levels))

    def line_of(self, level: int) -> int:
        return int(self.lines[self.firsts[level]])

    def is_numeric(self, missing: Sequence[str]) -> bool:
        gaps = gap_marks(missing)
        given = (self.levels[code] for code in self.codes)
        # A few thousand cells tell as much as all.
        return are_numbers(itertools.islice((x for x in given if x.casefold() not in gaps), 4000))

    def is_blank(self, missing: Sequence[str]) -> bool:
        return gap_marks(missing).issuperset(map(str.casefold, self.levels))

    def describes(self, other: Column) -> bool:
        """Whether it has one cell for each level of the other, as a diagnosis has for a donor."""
        is_coarser = len(self.levels) <= len(other.levels)
        return is_coarser and np.array_equal(self.codes, self.codes[other.firsts][other.codes])

    def counts_rows(self) -> bool:
        """As pandas and R do, in a column with no name; or by whole numbers in a run."""
        is_whole = all(re.fullmatch(r"\d{1,15}", level) for level in self.levels)
        is_unique = len(self.levels) == len(self.codes)
        if self.name in ("column 1", "Unnamed: 0"):
            return is_unique or (is_whole and not self.repeats)
        is_index = is_whole and is_unique
        return is_index and np.ptp(list(map(int, self.levels))) < 1.5 * len(self.codes)

    def stray_label(self) -> str | None:
        """One that is far rarer than the others, or is rare and nearly spells another."""
        counts = np.bincount(self.codes)
        rarest, usual = int(counts.argmin()), int(np.median(counts[self.codes]))
        keys = [normalize("NFKC", level).casefold().rstrip(".") for level in self.levels]
        is_twin = counts[rarest] < usual and keys.count(keys[rarest]) > 1
        is_rare = _RARER * counts[rarest] <= usual and len(counts) * _RARER <= len(self.codes)
        if not (is_twin or is_rare):
            return None
        return (
            f"{self.name!r} has {self.levels[rarest]!r} in line {self.line_of(rarest)}"
            + f" and {counts[rarest] - 1} more" * int(counts[rarest] > 1)
            + f", but its other labels in about {usual} lines each"
        )


class Table(NamedTuple):
    columns: list[Column]
    is_short: np.ndarray
    """For each row, whether it has a cell fewer than the header."""
    separator: str
    parts: Mapping[Column, Parts]
    """The columns of values, if the header shows them by its several modes."""
    header_modes: Sequence[str]
    """Any names that it has for those."""

    @property
    def names(self) -> str:
        return listed([column.name for column in self.columns], 30)

    def find(self, name: str) -> Column | None:
        exact = [one for one in self.columns if one.name == name]
        key = name.casefold().removeprefix("# ")
        alike = exact or [one for one in self.columns if one.name.casefold() == key]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str) -> Column:
        if (found := self.find(name)) is None:
            raise Refusal(f"has no column {name!r}, but: {self.names}")
        return found


def as_table(
    header: Header, cells: Iterable[list[str]], lines: np.ndarray, separator: str
) -> Table:
    """``cells`` has those of each column."""
    names = [*header.labels, *map(" / ".join, header.parts)]
    named = enumerate(zip(names, cells, strict=True), 1)
    columns = [as_column(x or f"column {n}", own, lines) for n, (x, own) in named if x or any(own)]
    name, count = collections.Counter(one.name for one in columns).most_common(1)[0]
    if count > 1:
        raise Refusal(f"has two columns named {name!r}; rename one")
    parts = dict(zip(columns[len(columns) - len(header.parts) :], header.parts, strict=True))
    return Table(columns, np.zeros(len(lines), bool), separator, parts, header.modes)


def as_column(name: str, texts: Sequence[str], lines: np.ndarray) -> Column:
    import pandas

    codes, levels = pandas.factorize(np.array(texts, object))
    # So that 12.0 and 12 are one label. With three zeros, the point could mark thousands.
    if all(re.fullmatch(r"-?\d+(\.00?)?|", level) for level in levels):
        merged, levels = pandas.factorize(np.array([x.partition(".")[0] for x in levels], object))
        codes = merged[codes]
    return Column(name, list(levels), codes, lines)


def combined(columns: Sequence[Column]) -> np.ndarray:
    """For each row, a number for its combination of levels, in a run from 0."""
    import pandas

    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes = pandas.factorize(codes * len(column.levels) + column.codes)[0]
    return codes


def identify_rows(columns: Sequence[Column]) -> bool:
    return bool(columns) and combined(columns).max() + 1 == len(columns[0].codes)


def undescribing(labels: Sequence[Column]) -> list[Column]:
    """Those that describe no other, unless there are more of them than a tensor has modes."""
    modes: list[Column] = []
    for column in sorted(labels, key=lambda one: -len(one.levels)):
        if not any(map(column.describes, modes)):
            modes.append(column)
        if len(modes) > MAX_MODES:
            return []
    return [column for column in labels if column in modes]


def independent(labels: Sequence[Column]) -> list[Column]:
    """The same, unless some together stand for another: then either could be the modes."""
    modes = undescribing(labels)
    for mode in modes:
        size = len(mode.levels)
        parts = [one for one in labels if len(one.levels) < size and one.describes(mode)]
        n_combinations = math.prod(len(one.levels) for one in parts)
        if len(parts) > 1 and combined(parts).max() + 1 == size >= n_combinations / 2:
            return []
    return modes
