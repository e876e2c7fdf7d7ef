"""Hand a descent to the compiled module, and what a descent carries in either kind of code."""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from typing import NamedTuple

import numpy as np

from .._base import SMALL_TENSOR, Factors, Modes, Sides
from .._base.jobs import cancellation_flag, in_slices
from .._compiled import instruction_set
from .._data import Dense, LowRank, Unfolding
from .._data.operators.unfolding import Resident
from .updates import Rules, in_turn

NEGLIGIBLE = 2e-4
"""A share of the objective that is not worth an iteration."""
LEAST_CONDITION = 3e3
"""The least estimate, since a slow direction takes long to show."""
# From about 100, LAPACK is as quick, and beyond this it is clearly quicker.
_MAX_RANK = 150
# So close to an exact fit, the array code takes over: it measures the residual itself.
_ROUNDING = 1e-10
# Multiplications that are worth a thread. joblib takes some 10 ms to start it and see its end.
_WORTH_A_THREAD = 1e8


class State(NamedTuple):
    """Of a batch of models on their way down. Each array has an entry for each model."""

    factors: Factors
    previous: Factors
    squared_errors: np.ndarray
    objectives: np.ndarray
    streaks: np.ndarray
    """The sweeps in a row that have descended; -1 for a new start."""
    conditions: np.ndarray
    """An estimate of the distance from the minimum, over the change that one sweep makes."""
    changes: np.ndarray
    """How far the last sweep moved any vector, as a share of its length, if that was measured."""

    @classmethod
    def at_start(cls, factors: Factors, condition: float = LEAST_CONDITION) -> State:
        """A first sweep leaps from anywhere, so its step is not worth extending."""
        numbers = np.array([math.inf, math.inf, -1, condition, math.inf])
        return cls(factors, factors, *numbers[:, None].repeat(len(factors[0]), axis=1))


class Run(NamedTuple):
    """For each model: the sweeps that it made, and whether it met a test of the `Stop`."""

    n_sweeps: np.ndarray
    has_stopped: np.ndarray


class Scaling(NamedTuple):
    """Each model sees the slices of one mode multiplied by its own row of ``scales``."""

    mode: int
    scales: np.ndarray
    energy_bound: float
    """Stands in for each model's energy, as a multiple of the tensor's. A descent needs no more."""


class Stop(NamedTuple):
    """A model stops after ``n_sweeps``, or once it meets any of these tests."""

    n_sweeps: int
    span: int = 1
    """Each model is tested after every so many sweeps."""
    flat: float = 0.0
    """If positive, the share of the target by which the objective must promise to beat it."""
    horizon: float = 1.0
    """The promise is that of so many more spans like the last."""
    target: float = math.inf
    """Another model's objective. It counts where it is lower than the model's own."""
    distance: float = 0.0
    """From the minimum, as a share of each vector's length."""
    gain: float = NEGLIGIBLE
    """The most that the rest of that distance may be worth, as a share of the objective."""
    squared_error: float = -math.inf
    degeneracy: float = math.inf

    def is_flat(self, objectives: np.ndarray, before: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            promised = objectives - self.horizon * (before - objectives)
        is_out_of_reach = promised >= (1 - self.flat) * np.minimum(self.target, objectives)
        return np.asarray(is_out_of_reach & (self.flat > 0))

    def has_arrived(self, state: State) -> np.ndarray:
        distances = state.conditions * state.changes
        is_negligible = distances * state.changes <= self.gain * state.objectives
        is_close = (distances < self.distance) & is_negligible
        return np.asarray(is_close | (state.squared_errors < self.squared_error))


ONE_SWEEP = Stop(1)


def kernel_takes(n_stored: int, rank: int, is_masked: bool, rules: Rules) -> bool:
    """For real numbers on the host. On a larger tensor, BLAS with its threads is as quick."""
    is_in_range = n_stored < SMALL_TENSOR * (1 + is_masked) and rank <= _MAX_RANK
    has_work = len(rules.fixed) < len(rules.constraints) and not (is_masked and rules.imputes)
    is_simple = not any(one.couples_rows or one.is_exact for one in rules.constraints if one)
    return is_in_range and has_work and is_simple and rules.is_smooth and bool(instruction_set())


def suits_kernel(data: Unfolding, rank: int, rules: Rules) -> bool:
    return kernel_takes(data.n_stored, rank, data.masked, rules) and data.is_resident


class Kernel:
    """The compiled descent on one tensor. It takes the modes in the array code's order."""

    def __init__(self, data: Unfolding) -> None:
        from .._compiled import _kernel

        self._descend, self._cost = _kernel.descend, data.n_stored + 40 * sum(data.shape)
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
        self, state: State, rules: Rules, stop: Stop, balances: bool, scaling: Scaling | None
    ) -> tuple[State, Run | None]:
        """With no run if a model has come too close to an exact fit to go on here."""
        factors, previous = self._joined(state.factors), self._joined(state.previous)
        numbers, run = np.array(state[2:]), Run(*np.empty((2, len(factors))))
        energy = self._energy * (scaling.energy_bound if scaling else 1)

        def descend(models: slice) -> bool:
            return self._descend(
                tensor=self._tensor,
                factors=factors[models],
                previous=previous[models],
                ridges=np.zeros(len(factors[models])) + rules.ridge,
                n_made=run.n_sweeps[models],
                has_stopped=run.has_stopped[models],
                roles=_roles(self._order, rules.fixed, tuple(map(bool, rules.constraints))),
                relaxation=rules.relaxation,
                balances=balances,
                energy=energy,
                rounding=_ROUNDING * energy,
                scaled_mode=self._order.index(scaling.mode) if scaling else 0,
                scales=scaling.scales[models] if scaling else None,
                cancelled=cancellation_flag(),
                **dict(zip(State._fields[2:], numbers[:, models], strict=True)),
                **stop._asdict(),
            )

        work = self._cost * math.prod(factors.shape[:2]) * min(stop.n_sweeps, 100)
        is_too_exact = any(in_slices(descend, len(factors), work / _WORTH_A_THREAD))
        state = State([factors[c] for c in self._cuts], [previous[c] for c in self._cuts], *numbers)
        return state, None if is_too_exact else Run(run.n_sweeps, run.has_stopped > 0)

    def _joined(self, factors: Factors) -> np.ndarray:
        joined = np.empty((*factors[0].shape[:2], self._n_rows))
        for factor, cut in zip(factors, self._cuts, strict=True):
            joined[cut] = factor
        return joined


_KERNELS: weakref.WeakKeyDictionary[Unfolding, Kernel] = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=64)
def _roles(order: Modes, fixed: frozenset[int], are_bounded: tuple[bool, ...]) -> tuple[int, ...]:
    """As `job.hpp` numbers them: free, nonnegative and fixed."""
    return tuple(2 if mode in fixed else int(are_bounded[mode]) for mode in order)


def _packed(resident: Resident, sides: Sides) -> object:
    from .._compiled import _kernel

    order, values = sides[0] + sides[1], resident.values.refolded(sides)
    mask = (resident.mask or Dense(np.ones((1, 1)), (1,) * len(order), sides)).refolded(sides)
    parts = (values.parts[0].T, values.parts[1]) if isinstance(values, LowRank) else None
    return _kernel.pack(
        parts=parts or (values.to_matrix(),),
        shape=tuple(map(values.shape.__getitem__, order)),
        cut=len(sides[0]),
        scale=resident.scale,
        bases=tuple(map(resident.bases.get, order)),
        mask=mask.to_matrix(),
        mask_shape=tuple(map(mask.shape.__getitem__, order)),
        instruction_set=str(instruction_set()),
    )
