"""Sets of modes: the groups that are merged, and the two sides of an unfolding."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Modes: TypeAlias = tuple[int, ...]
Groups: TypeAlias = tuple[Modes, ...]
Sides: TypeAlias = tuple[Modes, Modes]


def flattened(groups: Groups) -> Modes:
    return tuple(mode for group in groups for mode in group)


def group_sizes(shape: Sequence[int], groups: Groups) -> Modes:
    return tuple(math.prod(map(int, map(shape.__getitem__, group))) for group in groups)


def against_rest(modes: Modes, n_modes: int) -> Sides:
    """The split of ``modes`` from all the others."""
    return modes, tuple(mode for mode in range(n_modes) if mode not in modes)


def is_matrix(shape: Sequence[int]) -> bool:
    """Modes of size one do not count: a 1 x 1 convolution is a matrix."""
    return sum(size > 1 for size in shape) <= 2


def cuts_of(sizes: Iterable[int]) -> list[slice]:
    """Where each of these parts lies, if they are joined."""
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
