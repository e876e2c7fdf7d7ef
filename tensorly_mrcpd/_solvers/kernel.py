"""Hand a descent to the compiled module, where that can do it and is the quicker."""

from __future__ import annotations

import itertools
import weakref
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors
from .._base.modes import Modes, Sides
from .._base.placement import ROWS_AT_ONCE, SMALL_TENSOR
from .._compiled import instruction_set
from .._data.operators.unfolding import Dense, LowRank, Resident, Unfolding
from .state import Run, Scaling, State, Stop
from .tree import in_turn
from .updates import Rules

# Beyond these, LAPACK and BLAS with its threads are as quick.
_MAX_RANK, _MAX_ENTRIES, _MAX_IF_MASKED = 64, SMALL_TENSOR - 1, 2 * SMALL_TENSOR
# Each call lays the factors out anew, which for a longer mode takes many sweeps' time.
_MAX_SIZE = 2 * ROWS_AT_ONCE
_FREE, _NONNEGATIVE, _FIXED = range(3)
_STOPPED, _TOO_EXACT = 1, 2
# So close to an exact fit, the array code takes over: it measures the residual itself.
_LEAST_ERROR = 1e-10


def suits_kernel(shape: Modes, n_stored: int, rank: int, is_masked: bool, rules: Rules) -> bool:
    """For real numbers on the host."""
    constraints = (one for m, one in enumerate(rules.constraints) if one and m not in rules.fixed)
    return (
        n_stored <= (_MAX_IF_MASKED if is_masked else _MAX_ENTRIES)
        and max(shape) <= _MAX_SIZE
        and rank <= _MAX_RANK
        and len(rules.fixed) < len(rules.constraints)
        and not (is_masked and rules.imputes)
        and not any(one and one.couples_rows for one in rules.constraints)
        and all(one.is_bound and not one.is_exact for one in constraints)
        and instruction_set() is not None
    )


class Result(NamedTuple):
    state: State
    run: Run
    is_too_exact: bool
    """Whether a model has come too close to an exact fit to go on here."""


class Kernel:
    """The compiled descent on one tensor. It takes the modes in the array code's order."""

    def __init__(self, resident: Resident) -> None:
        first, second = sorted(map(in_turn, resident.values.sides), key=min)
        self._order, shape = first + second, resident.values.shape
        ends = list(itertools.accumulate((shape[mode] for mode in self._order), initial=0))
        self._cuts = [slice(*ends[at : at + 2]) for at in map(self._order.index, range(len(shape)))]
        self._tensor, self._energy = _packed(resident, (first, second)), resident.energy

    @classmethod
    def of(cls, data: Unfolding, rank: int, rules: Rules) -> Kernel | None:
        """All descents on one unfolding share one."""
        is_suited = suits_kernel(data.shape, data.n_stored, rank, data.masked, rules)
        if not (is_suited and data.is_resident):
            return None
        if data not in _KERNELS:
            _KERNELS[data] = cls(data.resident())
        return _KERNELS[data]

    def run(
        self,
        state: State,
        rules: Rules,
        stop: Stop,
        balance: bool = True,
        scaling: Scaling | None = None,
    ) -> Result:
        from .._compiled import _kernel

        factors, previous = self._joined(state.factors), self._joined(state.previous)
        numbers = np.empty((len(factors), 6))
        numbers.T[:4] = state[2:]
        roles, energy = self._roles(rules), self._energy * (scaling.energy_bound if scaling else 1)
        options = roles, rules.ridge, rules.stride, balance, energy, _LEAST_ERROR * energy
        mode, scales = (self._order.index(scaling.mode), scaling.scales) if scaling else (0, None)
        _kernel.descend(self._tensor, factors, previous, numbers, options, stop, mode, scales)
        *of_state, n_sweeps, outcomes = numbers.T
        state = State(self._split(factors), self._split(previous), *of_state)
        return Result(state, Run(n_sweeps, outcomes == _STOPPED), _TOO_EXACT in outcomes.tolist())

    def _roles(self, rules: Rules) -> tuple[int, ...]:
        return tuple(
            _FIXED if mode in rules.fixed else _NONNEGATIVE if rules.constraints[mode] else _FREE
            for mode in self._order
        )

    def _joined(self, factors: Factors) -> np.ndarray:
        joined = np.concatenate([factors[mode] for mode in self._order], axis=2)
        return np.ascontiguousarray(joined, np.float64)

    def _split(self, joined: np.ndarray) -> Factors:
        return [joined[:, :, cut] for cut in self._cuts]


_KERNELS: weakref.WeakKeyDictionary[Unfolding, Kernel] = weakref.WeakKeyDictionary()


def _packed(resident: Resident, sides: Sides) -> object:
    from .._compiled import _kernel

    order = sides[0] + sides[1]
    values = resident.values.refolded(sides)
    mask = (resident.mask or Dense(np.ones((1, 1)), (1,) * len(order), sides)).refolded(sides)
    return _kernel.pack(
        _as_product(values),
        tuple(values.shape[mode] for mode in order),
        len(sides[0]),
        mask.to_matrix(),
        tuple(mask.shape[mode] for mode in order),
        resident.scale,
        str(instruction_set()),
    )


def _as_product(data: Unfolding) -> tuple[np.ndarray, ...]:
    return (data.parts[0].T, data.parts[1]) if isinstance(data, LowRank) else (data.to_matrix(),)
