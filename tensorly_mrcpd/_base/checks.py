"""Checks of single arguments. Each names the argument, the value and what would do."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .errors import warn
from .modes import Groups, flattened

MAX_RANK = 10_000

Rng: TypeAlias = np.random.Generator
KnownModes: TypeAlias = Sequence[str] | int
"""Their names, or if they have none, their number."""


def plain(value: Any) -> Any:
    """A 0-d array of any backend as the number that it holds; anything else as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def is_integer(value: Any) -> bool:
    value = plain(value)
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def integer(value: Any, name: str, least: int, most: float = math.inf) -> int:
    value = plain(value)
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}.")
    if value > most:
        raise ValueError(f"{name} may be at most {most}, but got {value}.")
    return int(value)


def job_count(n_jobs: Any) -> int | None:
    n_jobs = plain(n_jobs)
    if n_jobs is not None and not (is_integer(n_jobs) and n_jobs):
        raise ValueError(
            "n_jobs must be None, a number of cores, or -1 for all of them, -2 for all but one "
            f"and so on; but got {n_jobs!r}."
        )
    return n_jobs and int(n_jobs)


def nonnegative_number(value: Any, name: str) -> float:
    value = plain(value)
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, but got {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: Sequence[str | None], or_callable: bool = False) -> Any:
    if (isinstance(value, str | None) and value in choices) or (or_callable and callable(value)):
        return value
    allowed = ", ".join(map(repr, choices)) + (" or a callable" if or_callable else "")
    raise ValueError(f"{name} must be one of {allowed}, but got {value!r}.")


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def mode_index(mode: Any, known: KnownModes, name: str) -> int:
    """A mode's position, from its name or its number. Negative ones count from the end."""
    mode, n_modes = plain(mode), mode_count(known)
    names = () if isinstance(known, int) else known
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if not is_integer(mode) or not -n_modes <= mode < n_modes:
        listed = f"0 to {n_modes - 1}" + f", or {', '.join(map(repr, names))}" * bool(names)
        raise ValueError(f"{name} names mode {mode!r}, but the modes are {listed}.")
    return int(mode) % n_modes


def mode_count(known: KnownModes) -> int:
    return known if isinstance(known, int) else len(known)


def mode_indices(modes: Any, known: KnownModes, name: str) -> tuple[int, ...]:
    """One mode, or a collection of them."""
    listed = modes if np.iterable(modes) and not isinstance(modes, str) else [modes]
    return tuple(mode_index(mode, known, name) for mode in listed)


def cp_rank(rank: Any, shape: Sequence[int]) -> int:
    """Read ``rank`` as ``parafac`` does: a count, or a share of the tensor's entries."""
    count = rank = plain(rank)
    is_share = isinstance(rank, float | np.floating) and math.isfinite(rank)
    if is_share or (isinstance(rank, str) and rank == "same"):
        count = tl.validate_cp_rank(shape, float(rank) if is_share else rank)
    if not is_integer(count) or not 1 <= count <= MAX_RANK:
        meaning = "" if count is rank else f", which means {count} components for this shape"
        given = f"{rank!r}{meaning}"
        raise ValueError(f"rank must come to an integer from 1 to {MAX_RANK}, but got {given}.")
    if is_share and rank == int(rank) != count:
        warn(
            f"rank={rank} is a float, so it sets the model's size as a multiple of the tensor's, "
            f"and means {count} components. For {int(rank)}, pass an integer."
        )
    return int(count)


def generator(random_state: Any, fresh_by_default: bool = False) -> np.random.Generator:
    """A private generator. Without a seed it is a fixed one, unless fresh draws are wanted.

    Those come from NumPy's global state, as TensorLy's do, so that `np.random.seed` repeats them.
    """
    random_state = plain(random_state)
    if random_state is None:
        return generator(tl.check_random_state(None) if fresh_by_default else 0)
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if is_integer(random_state) and random_state >= 0:
        # A stream of its own, lest the draws repeat those that made the caller's data.
        return np.random.default_rng(int(random_state)).spawn(1)[0]
    raise ValueError(
        "random_state must be None, an integer of at least 0, a RandomState or a Generator, "
        f"but got {random_state!r}."
    )


def mode_groups(groups: Any, known: KnownModes) -> Groups:
    if isinstance(groups, str) or not np.iterable(groups):
        raise ValueError(
            f"groups must be groups of modes, such as ((0,), (1, 2)), but got {groups!r}."
        )
    checked = tuple(mode_indices(group, known, "groups") for group in groups)
    n_modes = mode_count(known)
    if not all(checked) or sorted(flattened(checked)) != list(range(n_modes)):
        raise ValueError(
            f"groups must name each of the modes 0 to {n_modes - 1} once, with no group empty, "
            f"but got {groups!r}."
        )
    return checked
