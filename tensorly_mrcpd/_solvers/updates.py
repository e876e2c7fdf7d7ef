"""The equations for the factors of one side of an unfolding, from one product with the tensor.

With the others held, factor n solves Γ A = M. Γ is the elementwise product of the others' Gram
matrices, and M is the tensor contracted with their conjugates. Under a mask, each index of the
mode has its own Γ: the mask contracted with the products of pairs of components.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._base import Context, Factors, Modes, Tensor, is_complex
from .._base.linalg import contract_leading, contract_trailing, gram, khatri_rao, product
from .._data import Unfolding
from .constraints import Constraints
from .normal_equations import Equations, row_equations


@dataclass(frozen=True)
class Rules:
    """What the updates must respect."""

    constraints: Constraints
    fixed: frozenset[int] = frozenset()
    ridge: float = 0.0
    relaxation: float = 1.0
    """How far an unconstrained update goes, as a multiple of the way to its optimum."""
    imputes: bool = False
    """Whether a sweep imputes the gaps, and so spares each row a problem of its own."""

    @classmethod
    def free(cls, n_modes: int) -> Self:
        return cls((None,) * n_modes)

    def under(self, ridge: float) -> Self:
        """With a ridge of our own, if that is heavier than the user's."""
        return replace(self, ridge=ridge) if ridge > self.ridge else self

    def for_search(self) -> Self:
        """Until there is a start, there is nothing to fix a factor at."""
        constraints = tuple(one and one.for_search() for one in self.constraints)
        return replace(self, constraints=constraints, fixed=frozenset())

    @property
    def is_least_squares(self) -> bool:
        """Whether the error alone decides each update."""
        return not (any(self.constraints) or self.ridge)

    @property
    def whole_modes(self) -> frozenset[int]:
        """Those that no core may shrink, as the rules speak of their own entries."""
        return self.fixed | {mode for mode, one in enumerate(self.constraints) if one}

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether Newton steps can keep them."""
        others = (m for m, one in enumerate(self.constraints) if one and not one.is_bound)
        return self.fixed.issuperset(others)

    @functools.cached_property
    def lassos(self) -> list[float]:
        return [one.lasso if one else 0.0 for one in self.constraints]

    @functools.cached_property
    def is_penalised(self) -> bool:
        return bool(self.ridge) or any(self.lassos)


class Products(NamedTuple):
    """The tensor, and its mask if it has one, contracted over the other side."""

    data: Tensor
    mask: Tensor | None
    constant: Modes = ()
    """The modes along which the mask is constant. It has size one in those."""


def products_for(data: Unfolding, side: int, factors: Factors, for_mask: Factors) -> Products:
    """Contract the other side, for a whole batch at once."""
    others, size = data.sides[1 - side], data.size(1 - side)
    rows = merged_rows(factors, others).reshape((-1, size))
    if not data.masked:
        return Products(data.contract(1 - side, rows), None)
    pairs = _merged_pairs(constant := data.constant_modes, for_mask, others)
    pairs = pairs.reshape((-1, pairs.shape[-1]))
    return Products(*data.contract_both(1 - side, rows, pairs), constant)


def side_residual(products: Products, factors: Factors, modes: Modes) -> Tensor:
    """The negative gradient of a side's merged factor, if that could leave its Khatri-Rao form."""
    merged = khatri_rao([factors[mode] for mode in modes])
    target = products.data.reshape(merged.shape)
    if products.mask is None:
        shared = product(gram(f) for mode, f in enumerate(factors) if mode not in modes)
        return Equations(shared, target).negative_gradient(merged)
    sizes = [factors[mode].shape[-1] for mode in modes]
    kept = [1 if m in products.constant else size for m, size in zip(modes, sizes, strict=True)]
    packed = products.mask.reshape((len(merged), -1, *kept))
    if kept != sizes:
        packed = packed + Context.of(packed).zeros(sizes)
    packed = packed.reshape((len(merged), -1, merged.shape[-1]))
    return row_equations(packed, pair_places(target), target).negative_gradient(merged)


def side_equations(
    products: Products, factors: Factors, grams: Factors, modes: Modes
) -> Iterator[tuple[int, Equations]]:
    """The caller's updates to the lists count at once. A Gram matrix is None if unknown."""
    merge = functools.partial(_merged_pairs, products.constant)
    masks = by_mode(products.mask, modes, factors, merge)
    for mode, target in by_mode(products.data, modes, factors, merged_rows):
        if products.mask is None:
            yield mode, Equations(_shared_gram(factors, grams, mode), target)
        elif mode in products.constant:
            yield mode, Equations(next(masks)[1][:, pair_places(target), 0], target)
        else:
            yield mode, row_equations(next(masks)[1], pair_places(target), target)


def _shared_gram(factors: Factors, grams: Factors, mode: int) -> Tensor:
    """The Gram matrix of all the other modes merged. It fills in the ``grams`` that it needs."""
    shared = None
    for other, known in enumerate(grams):
        if other != mode:
            if known is None:
                known = grams[other] = gram(factors[other])
            shared = known if shared is None else shared * known
    return shared


def merged_rows(factors: Factors, modes: Modes) -> Tensor:
    return khatri_rao([factors[mode] for mode in modes]).conj()


def _merged_pairs(constant: Modes, factors: Factors, modes: Modes) -> Tensor:
    """Along a mode where the mask is ``constant``, only the sum of the pairs counts."""
    return khatri_rao([(_summed_pairs if m in constant else paired)(factors[m]) for m in modes])


def _summed_pairs(factor: Tensor) -> Tensor:
    first, second, _ = _pairs(factor.shape[-2], not is_complex(factor))
    return gram(factor)[..., first, second, None]


def paired(factor: Tensor) -> Tensor:
    """Products of pairs of components: summed under the mask, they give each row's Gram matrix."""
    first, second, _ = _pairs(factor.shape[-2], not is_complex(factor))
    return factor[..., first, :].conj() * factor[..., second, :]


def pair_places(factor: Tensor) -> np.ndarray:
    """Which row of ``paired(factor)`` stands for each entry of a Gram matrix."""
    return _pairs(factor.shape[-2], not is_complex(factor))[2]


@functools.cache
def _pairs(rank: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of components in a Gram matrix, and where each of its entries is found."""
    first, second = np.triu_indices(rank) if symmetric else np.divmod(np.arange(rank**2), rank)
    places = np.empty((rank, rank), dtype=int)
    places[second, first] = places[first, second] = np.arange(len(first))
    return first, second, places


def by_mode(
    product: Tensor, modes: Modes, factors: Factors, merge: Callable[[Factors, Modes], Tensor]
) -> Iterator[tuple[int, Tensor]]:
    """Yield each mode with ``product`` contracted over the side's other modes.

    Each mode, once it has been yielded, is contracted out for all that follow (a dimension tree).
    ``product`` has a row for each component of each start. ``factors`` is read as late as
    possible, so the caller's updates to it count at once.
    """
    rest = product.reshape((factors[0].shape[0], -1, product.shape[1]))
    for mode in in_turn(modes)[:-1]:
        over_own, over_others = contract_leading, contract_trailing
        if mode != modes[0]:
            over_own, over_others = over_others, over_own
        modes = modes[1:] if mode == modes[0] else modes[:-1]
        yield mode, over_others(rest, merge(factors, modes))
        rest = over_own(rest, merge(factors, (mode,)))
    yield modes[0], rest


@functools.lru_cache(maxsize=256)
def in_turn(modes: Modes) -> Modes:
    """From the side's ends, the lower first, so that C and Fortran order both follow `parafac`."""
    lower = min(modes[0], modes[-1])
    return (lower, *in_turn(tuple(m for m in modes if m != lower))) if modes[1:] else modes
