"""Hand a descent to the compiled module, where that can do it and is the quicker."""

from __future__ import annotations

import functools
import itertools
import weakref

import numpy as np

from .._base.linalg import Factors
from .._base.modes import Modes, Sides
from .._base.placement import SMALL_TENSOR
from .._compiled import instruction_set
from .._data.operators.unfolding import LowRank, Resident, Unfolding
from .state import Run, Scaling, State, Stop
from .tree import in_turn
from .updates import Rules

# From about 100, LAPACK is as quick, and beyond this it is clearly quicker.
_MAX_RANK = 150
# So close to an exact fit, the array code takes over: it measures the residual itself.
_ROUNDING = 1e-10


def kernel_takes(n_stored: int, rank: int, is_masked: bool, rules: Rules) -> bool:
    """For real numbers on the host. On a larger tensor, BLAS with its threads is as quick."""
    is_in_range = n_stored < SMALL_TENSOR * (1 + is_masked) and rank <= _MAX_RANK
    if (
        not is_in_range
        or (is_masked and rules.imputes)
        or len(rules.fixed) == len(rules.constraints)
    ):
        return False
    for mode, one in enumerate(rules.constraints):
        if one and (
            one.couples_rows or not (mode in rules.fixed or (one.is_bound and not one.is_exact))
        ):
            return False
    return instruction_set() is not None


def suits_kernel(data: Unfolding, rank: int, rules: Rules) -> bool:
    return kernel_takes(data.n_stored, rank, data.masked, rules) and data.is_resident


class Kernel:
    """The compiled descent on one tensor. It takes the modes in the array code's order."""

    def __init__(self, data: Unfolding) -> None:
        from .._compiled import _kernel

        self._descend = _kernel.descend
        first, second = sorted(map(in_turn, data.sides), key=min)
        self._order, resident = first + second, data.resident()
        ends = list(itertools.accumulate((data.shape[mode] for mode in self._order), initial=0))
        places = map(self._order.index, range(len(data.shape)))
        self._cuts, self._n_rows = [np.s_[..., ends[at] : ends[at + 1]] for at in places], ends[-1]
        self._tensor, self._energy = _packed(resident, (first, second)), resident.energy

    @classmethod
    def of(cls, data: Unfolding, rank: int, rules: Rules) -> Kernel | None:
        """All descents on one unfolding share one."""
        if not suits_kernel(data, rank, rules):
            return None
        if data not in _KERNELS:
            _KERNELS[data] = cls(data)
        return _KERNELS[data]

    def run(
        self,
        state: State,
        rules: Rules,
        stop: Stop,
        balances: bool = True,
        scaling: Scaling | None = None,
    ) -> tuple[State, Run | None]:
        """With no run if a model has come too close to an exact fit to go on here."""
        factors, previous = self._joined(state.factors), self._joined(state.previous)
        numbers, run = np.array(state[2:]), Run(*np.empty((2, len(factors))))
        energy = self._energy * (scaling.energy_bound if scaling else 1)
        is_too_exact = self._descend(
            tensor=self._tensor,
            factors=factors,
            previous=previous,
            ridges=np.zeros(len(factors)) + rules.ridge,
            n_made=run.n_sweeps,
            has_stopped=run.has_stopped,
            roles=_roles(self._order, rules.fixed, tuple(map(bool, rules.constraints))),
            relaxation=rules.relaxation,
            balances=balances,
            energy=energy,
            rounding=_ROUNDING * energy,
            scaled_mode=self._order.index(scaling.mode) if scaling else 0,
            scales=scaling.scales if scaling else None,
            **dict(zip(State._fields[2:], numbers, strict=True)),
            **stop._asdict(),
        )
        state = State(self._split(factors), self._split(previous), *numbers)
        return state, None if is_too_exact else Run(run.n_sweeps, run.has_stopped > 0)

    def _joined(self, factors: Factors) -> np.ndarray:
        joined = np.empty((*factors[0].shape[:2], self._n_rows))
        for factor, cut in zip(factors, self._cuts, strict=True):
            joined[cut] = factor
        return joined

    def _split(self, joined: np.ndarray) -> Factors:
        return list(map(joined.__getitem__, self._cuts))


_KERNELS: weakref.WeakKeyDictionary[Unfolding, Kernel] = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=64)
def _roles(order: Modes, fixed: frozenset[int], are_bounded: tuple[bool, ...]) -> tuple[int, ...]:
    """As `job.hpp` numbers them: free, nonnegative and fixed."""
    return tuple(2 if mode in fixed else int(are_bounded[mode]) for mode in order)


def _packed(resident: Resident, sides: Sides) -> object:
    from .._compiled import _kernel

    order, values = sides[0] + sides[1], resident.values.refolded(sides)
    mask = resident.mask.refolded(sides) if resident.mask else None
    is_factored = isinstance(values, LowRank)
    return _kernel.pack(
        parts=(values.parts[0].T, values.parts[1]) if is_factored else (values.to_matrix(),),
        shape=tuple(map(values.shape.__getitem__, order)),
        cut=len(sides[0]),
        scale=resident.scale,
        bases=tuple(map(resident.bases.get, order)),
        mask=mask.to_matrix() if mask else np.ones((1, 1)),
        mask_shape=tuple(map(mask.shape.__getitem__, order)) if mask else (1,) * len(order),
        instruction_set=str(instruction_set()),
    )
