"""Contract a tensor with each component of a model over all modes but two, for every pair.

The product for modes n < m has shape ``(rank, size n, size m)``. Cut into three runs of modes,
the tensor takes three thin products; each leaves two of the runs, and so any pair lies in one.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import tensorly as tl

from ..._base import Factors, Groups, Modes, Sides, Tensor, group_sizes
from ..._base.backends import fused
from ..._base.linalg import contract_trailing, khatri_rao, transposed

PairProducts: TypeAlias = dict[Modes, Tensor]


def pairs_of(n_modes: int) -> list[Modes]:
    return list(itertools.combinations(range(n_modes), 2))


def n_pair_entries(shape: Sequence[int]) -> int:
    """The size of all the pair products of one component."""
    return sum(shape[n] * shape[m] for n, m in pairs_of(len(shape)))


@fused("order")
def of_dense(matrix: Tensor, order: Modes, rows: Factors) -> list[Tensor]:
    """``order`` lists the modes as they lie in ``matrix``. The result follows ``pairs_of``."""
    if len(order) == 2:
        return [tl.stack([matrix if order == (0, 1) else transposed(matrix)] * len(rows[0]))]
    first, middle, last = _three_runs(order, tuple(factor.shape[1] for factor in rows))
    merged = [khatri_rao([rows[mode] for mode in run]) for run in (first, middle, last)]
    rank, (height, depth, width) = len(rows[0]), (part.shape[1] for part in merged)
    tensor = matrix.reshape((height, depth, width))
    known = {
        middle + last: merged[0] @ tensor.reshape((height, -1)),
        first + middle: merged[2] @ transposed(tensor.reshape((-1, width))),
        first + last: (merged[1] @ tensor).swapaxes(0, 1).reshape((rank, -1)),
    }
    return [_narrowed(known, pair, rows) for pair in pairs_of(len(order))]


def of_low_rank(parts: Sequence[Tensor], sides: Sides, rows: Factors) -> list[Tensor]:
    """The same for ``parts[0].T @ parts[1]``, without multiplying it out."""
    known: PairProducts = {}
    stems: dict[int, Tensor] = {}
    for part, modes in zip(parts, sides, strict=True):
        stems |= {mode: _stem(part, modes, mode, rows) for mode in modes}
    for part, modes, (other, *_) in zip(parts, sides, sides[::-1], strict=True):
        if len(modes) > 1:
            known[modes] = (stems[other] @ rows[other][:, :, None])[..., 0] @ part
    return [
        _narrowed(known, (n, m), rows)
        if (n in sides[0]) == (m in sides[0])
        else transposed(stems[n]) @ stems[m]
        for n, m in pairs_of(len(rows))
    ]


def _stem(part: Tensor, modes: Modes, mode: int, rows: Factors) -> Tensor:
    """One side contracted over all its modes but one: ``(rank or 1, width, size)``."""
    if len(modes) == 1:
        return part[None]
    others = khatri_rao([rows[other] for other in modes if other != mode])
    if mode == modes[-1]:
        return (others @ part.reshape((len(part), others.shape[1], -1))).swapaxes(0, 1)
    tensor = part.reshape((len(part), *(rows[other].shape[1] for other in modes)))
    unfolded = tl.moveaxis(tensor, 1 + modes.index(mode), 1).reshape((-1, others.shape[1]))
    return (others @ transposed(unfolded)).reshape((len(others), len(part), -1))


def _narrowed(known: PairProducts, pair: Modes, rows: Factors) -> Tensor:
    """Contract the smallest known product that holds a pair, and keep the steps in ``known``."""
    modes = min(filter(set(pair).issubset, known), key=lambda key: known[key].shape[1])
    while len(modes) > 2:
        gone = max((mode for mode in modes if mode not in pair), key=lambda m: rows[m].shape[1])
        place, left = modes.index(gone), tuple(mode for mode in modes if mode != gone)
        n_after = math.prod(rows[mode].shape[1] for mode in modes[place + 1 :])
        known[left], modes = _without_axis(known[modes], rows[gone], n_after), left
    product = known[modes].reshape((-1, *(rows[mode].shape[1] for mode in modes)))
    return product if modes == pair else transposed(product)


def _without_axis(product: Tensor, vectors: Tensor, n_after: int) -> Tensor:
    if n_after == 1:
        return contract_trailing(product, vectors)
    rank, size = vectors.shape
    blocks = product.reshape((rank, -1, size, n_after))
    return (vectors[:, None, None, :] @ blocks).reshape((rank, -1))


@functools.lru_cache(maxsize=256)
def _three_runs(order: Modes, shape: Modes) -> Groups:
    """The cut whose smallest run is largest, since contracting that one leaves the most."""
    ends = itertools.combinations(range(1, len(order)), 2)
    cuts = ((order[:a], order[a:b], order[b:]) for a, b in ends)
    return max(cuts, key=lambda runs: min(group_sizes(shape, runs)))


def to_single_modes(by_pair: PairProducts, rows: Factors) -> Factors:
    """Contract one pair product of each mode over its other mode."""
    first = (by_pair[0, 1] @ rows[1][:, :, None])[..., 0]
    return [first, *((rows[0][:, None, :] @ by_pair[0, m])[:, 0] for m in range(1, len(rows)))]
