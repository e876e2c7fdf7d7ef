"""A dimension tree: from the product for a whole side, the product for each of its modes.

The side is halved again and again, so the large contractions are shared. Lower modes go
first, so that C and Fortran order both follow `parafac`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._base.backends.interface import Tensor
from .._base.linalg import Factors, contract_leading, contract_trailing
from .._base.modes import Modes


class _Cut(NamedTuple):
    """Contracts ``others`` out of the product at ``depth``, which leaves ``kept``."""

    depth: int
    contract: Callable[[Tensor, Tensor], Tensor]
    others: Modes
    kept: Modes


def by_mode(
    product: Tensor, modes: Modes, factors: Factors, merge: Callable[[Factors, Modes], Tensor]
) -> Iterator[tuple[int, Tensor]]:
    """Yield each mode with ``product`` contracted over the side's other modes.

    ``product`` has a row for each component of each start. ``factors`` is read as late as
    possible, so the caller's updates to it count at once.
    """
    path = [product.reshape((factors[0].shape[0], -1, product.shape[1]))]
    if len(modes) == 1:
        yield modes[0], path[0]
    for depth, contract, others, kept in _cuts(modes):
        path[depth + 1 :] = [contract(path[depth], merge(factors, others))]
        if len(kept) == 1:
            yield kept[0], path[-1]


def in_turn(modes: Modes) -> Modes:
    """A side's modes, in the order in which `by_mode` yields them."""
    return tuple(cut.kept[0] for cut in _cuts(modes) if len(cut.kept) == 1) or modes


@functools.lru_cache(maxsize=256)
def _cuts(modes: Modes, depth: int = 0) -> tuple[_Cut, ...]:
    """The tree's edges, depth first."""
    if len(modes) == 1:
        return ()
    head, tail = modes[: len(modes) // 2], modes[len(modes) // 2 :]
    halves = [_Cut(depth, contract_trailing, tail, head), _Cut(depth, contract_leading, head, tail)]
    halves.sort(key=lambda cut: min(cut.kept))
    return tuple(cut for half in halves for cut in (half, *_cuts(half.kept, depth + 1)))
