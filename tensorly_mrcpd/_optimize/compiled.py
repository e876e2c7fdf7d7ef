"""Hand a descent to the compiled module, where that can do it and is the quicker."""

from __future__ import annotations

import itertools
import weakref
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors
from .._base.modes import Sides
from .._compiled import instruction_set
from .._data.unfolding import Dense, LowRank, Resident, Unfolding
from .stop import Stop
from .tree import in_turn
from .updates import Rules

# Beyond these, LAPACK and BLAS with its threads are as quick.
_MAX_RANK, _MAX_ENTRIES, _MAX_IF_MASKED = 64, 10**6 - 1, 2**21
_FREE, _NONNEGATIVE, _FIXED = range(3)
_STOPPED, _TOO_EXACT = 1, 2
# So close to an exact fit, the array code takes over: it measures the residual itself.
_LEAST_ERROR = 1e-10


class State(NamedTuple):
    """Of a batch of models on their way down. Each array has an entry for each model."""

    factors: Factors
    previous: Factors
    squared_errors: np.ndarray
    objectives: np.ndarray
    streaks: np.ndarray
    """The sweeps in a row that have descended; -1 for a new start."""
    changes: np.ndarray
    """How far the last of them moved any vector, as a share of its length, if that was measured."""

    @classmethod
    def at_start(cls, factors: Factors) -> State:
        """A first sweep leaps from anywhere, so its step is not worth extending."""
        unknown = np.full(factors[0].shape[0], np.inf)
        return cls(factors, factors, unknown, unknown, np.full(len(unknown), -1.0), unknown)


class Run(NamedTuple):
    n_sweeps: np.ndarray
    has_stopped: np.ndarray


class Scaling(NamedTuple):
    """Each model sees the slices of one mode multiplied by its own row of ``scales``."""

    mode: int
    scales: np.ndarray
    energy_bound: float
    """Stands in for each model's energy, as a multiple of the tensor's. A descent needs no more."""


def suits_kernel(n_stored: int, rank: int, is_masked: bool, rules: Rules) -> bool:
    """For real numbers on the host."""
    constraints = (one for m, one in enumerate(rules.constraints) if one and m not in rules.fixed)
    return (
        n_stored <= (_MAX_IF_MASKED if is_masked else _MAX_ENTRIES)
        and rank <= _MAX_RANK
        and len(rules.fixed) < len(rules.constraints)
        and not (is_masked and rules.imputes)
        and not any(one and one.couples_rows for one in rules.constraints)
        and all(one.is_bound and not one.is_exact for one in constraints)
        and instruction_set() is not None
    )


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
        if not (suits_kernel(data.n_stored, rank, data.masked, rules) and data.is_resident):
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
    ) -> tuple[State, Run, bool]:
        """The last result says whether a model has come too close to an exact fit to go on here."""
        from .._compiled import _kernel

        factors, previous = self._joined(state.factors), self._joined(state.previous)
        numbers = np.empty((len(factors), 6))
        numbers.T[:4] = state[2:]
        energy = self._energy * (scaling.energy_bound if scaling else 1)
        options = (
            self._roles(rules),
            rules.ridge,
            rules.stride,
            balance,
            energy,
            _LEAST_ERROR * energy,
        )
        mode, scales = (self._order.index(scaling.mode), scaling.scales) if scaling else (0, None)
        _kernel.descend(self._tensor, factors, previous, numbers, options, stop, mode, scales)
        squared_errors, objectives, streaks, changes, n_sweeps, outcomes = numbers.T
        state = State(
            self._split(factors),
            self._split(previous),
            squared_errors,
            objectives,
            streaks,
            changes,
        )
        return state, Run(n_sweeps, outcomes == _STOPPED), _TOO_EXACT in outcomes.tolist()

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

    values, mask, scale, _ = resident
    values, order = values.refolded(sides), sides[0] + sides[1]
    mask = mask.refolded(sides) if mask else Dense(np.ones((1, 1)), (1,) * len(order), sides)
    matrices = (
        (values.parts[0].T, values.parts[1])
        if isinstance(values, LowRank)
        else (values.to_matrix(),)
    )
    shape, mask_shape = (tuple(one.shape[mode] for mode in order) for one in (values, mask))
    instructions = str(instruction_set())
    cut, weights = len(sides[0]), mask.to_matrix()
    return _kernel.pack(matrices, shape, cut, weights, mask_shape, scale, instructions)
