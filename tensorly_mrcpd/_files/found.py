"""What is asked of a file, what a reader finds in it, and which of that is the tensor."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._base import shape_text, warn
from .._data import Labels
from .._data.inputs.containers import Labelled

Tell: TypeAlias = Callable[[str], None]
"""Gets a note on whatever may have been misread."""


class Request(NamedTuple):
    path: Path
    """A file, a folder or a pattern."""
    variable: str | None = None
    modes: Sequence[str] | None = None
    value: str | None = None
    missing: Sequence[str] = ()
    split: str | None = None
    decimal: str | None = None
    reader: Callable[[Path], Any] | None = None
    further: Sequence[Path] = ()
    """The rest of a list of paths."""
    tell: Tell = warn

    def checked(self) -> Self:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be a point or a comma, but got {self.decimal!r}")
        if self.split is not None and not (isinstance(self.split, str) and self.split):
            raise ValueError(f"--split must be a text such as '_', but got {self.split!r}")
        if self.reader is not None and not callable(self.reader):
            raise TypeError(f"`reader` must be a function of a path, but got {self.reader!r}.")
        return self

    def noting(self, notes: list[str], place: str) -> Self:
        """With its notes collected, each with the file or sheet that it is about."""
        return self._replace(tell=lambda note: notes.append(f"{note} ({place})"))

    @property
    def title(self) -> str:
        return f"[{listed([self.path, *self.further], 3)}]" if self.further else str(self.path)


@dataclass(frozen=True)
class Found(Labelled):
    """A tensor, whose ``labels`` are those of its modes."""

    descriptions: Labels = field(default_factory=dict)
    """Further coordinates, such as each donor's diagnosis."""
    spellings: Mapping[int, np.ndarray] = field(default_factory=dict)
    """By mode, the file's own text for labels that have become dates."""
    name: str | None = None
    """Of the values."""
    origin: str = ""
    """Where in the file it lay, and in what form."""
    depth: int = 0
    """How much had to be done to make it a tensor. The plainest in a file is the one meant."""
    doubts: Sequence[str] = ()
    """Notes that the user gets if this is the tensor chosen."""

    @cached_property
    def ticks_by_mode(self) -> list[np.ndarray]:
        """The labels as the file has them, or else the indices."""
        own = {mode: values for mode, values, _ in self.labels.values()} | dict(self.spellings)
        return [own[at] if at in own else np.arange(size) for at, size in enumerate(self.shape)]

    @property
    def mode_names(self) -> tuple[str, ...]:
        return self.dims or tuple(f"mode_{mode}" for mode in range(len(self.shape)))

    @property
    def coordinates(self) -> Labels:
        return self.labels | self.descriptions


class Unusable(NamedTuple):
    """Something that a user may take for a tensor."""

    cause: str


class Spare(NamedTuple):
    """A part of something else. It can be asked for by name, but is never offered."""

    array: Found


Contents: TypeAlias = dict[str, Found | Unusable | Spare]


class Refusal(ValueError):
    """A fault of the file's contents. Its text goes on from the file's name."""


@contextlib.contextmanager
def refusals_ending(text: str) -> Iterator[None]:
    """Add to a refusal where its cause lies, or the way on."""
    try:
        yield
    except Refusal as refusal:
        raise Refusal(f"{refusal}{text}".replace("?. ", "? ")) from refusal.__cause__


def tell_first(notes: Sequence[str], tell: Tell) -> None:
    """The files or sheets of a study tend to share their faults."""
    for note in notes[:1]:
        tell(note + f", and likewise in {len(notes) - 1} more" * (len(notes) > 1))


def bare(array: Any, depth: int = 0) -> Found:
    return Found(array, None, {}, depth=depth)


def plainest(candidates: Mapping[str, Found]) -> str | None:
    """The name of the one that took least to make, if there is just one."""
    depth = min((one.depth for one in candidates.values()), default=0)
    names = [name for name, one in candidates.items() if one.depth == depth]
    return names[0] if len(names) == 1 else None


def is_numeric(array: Any) -> bool:
    return getattr(getattr(array, "dtype", None), "kind", "") in tuple("biufc")


def listed(names: Sequence[Any], most: int = 8) -> str:
    """A long list shows only its ends."""
    shown = [*names[: most - 2], "...", names[-1]] if len(names) > most else names
    return ", ".join(map(str, shown))


def described(found: Found, title: str) -> str:
    """What was read, on one line."""
    modes = map("{} ({})".format, found.mode_names, found.shape)
    return f"{title}{f' ({found.origin})' * bool(found.origin)}: {' x '.join(modes)}"


def chosen(contents: Contents, variable: str | None, least_order: int = 3) -> Found:
    """The named array, or else the only one of that order or more."""
    if len(contents) == 1 and isinstance(only := contents.get(""), Found):
        if variable is not None:
            raise Refusal("holds one array with no name; drop --variable")
        return only
    numeric = {k: v for k, v in contents.items() if isinstance(v, Found) and is_numeric(v.values)}
    candidates = {k: one for k, one in numeric.items() if _order(one, least_order) >= least_order}
    name = plainest(candidates) if variable is None else variable.lstrip("/")
    wanted = contents.get(name or "")
    wanted = wanted.array if isinstance(wanted, Spare) else wanted
    if isinstance(wanted, Unusable):
        raise Refusal(f"has {name}, but that {wanted.cause}")
    if wanted and is_numeric(wanted.values):
        origin = ", ".join(filter(None, [f"variable {name!r}", wanted.origin]))
        return wanted if wanted.name else replace(wanted, name=name, origin=origin)
    shown = candidates or {key: one for key, one in numeric.items() if _order(one, 2) == 2}
    problem = f"has {len(candidates) or 'no'} arrays of order {least_order} or more"
    problem = problem if variable is None else f"has no array of numbers named {variable!r}"
    causes = [f"; {k} {v.cause}" for k, v in contents.items() if isinstance(v, Unusable)]
    longest = max(numeric, key=lambda key: math.prod(numeric[key].shape), default=None)
    if longest and not shown and not causes:
        causes = [f"; the largest, {longest}, is flat, so reshape it to the sizes of its modes"]
    listing = ", ".join(f"{key} ({shape_text(one.shape)})" for key, one in shown.items())
    offer = f"; give one of these as --variable: {listing}" * bool(shown)
    raise Refusal(problem + "".join(causes) * (not candidates) + offer)


def _order(array: Found, least_order: int) -> int:
    """MATLAB's vectors have two modes, but are no matrices."""
    return sum(size > 1 or least_order > 2 for size in array.shape)


def uneven(line: int, n_cells: int, expected: int) -> Refusal:
    return Refusal(
        f"has {n_cells} cells in line {line}, but {expected} in its header; is it cut short, or "
        "does a cell hold the separator without quotes, as a decimal comma may?"
    )
