"""Hand a descent to the compiled module, where that can do it and is the quicker."""

from __future__ import annotations

import itertools
import weakref

import numpy as np

from .._base.linalg import Factors
from .._base.modes import Sides
from .._base.placement import SMALL_TENSOR
from .._compiled import instruction_set
from .._data.operators.unfolding import LowRank, Resident, Unfolding
from .state import Run, Scaling, State, Stop
from .tree import in_turn
from .updates import Rules

# Beyond this, LAPACK is as quick.
_MAX_RANK = 64
# So close to an exact fit, the array code takes over: it measures the residual itself.
_ROUNDING = 1e-10
# As `job.hpp` numbers them.
_ROLES = ("free", "nonnegative", "fixed")


def kernel_takes(n_stored: int, rank: int, is_masked: bool, rules: Rules) -> bool:
    """For real numbers on the host. On a larger tensor, BLAS with its threads is as quick."""
    constraints = (one for m, one in enumerate(rules.constraints) if one and m not in rules.fixed)
    return (
        n_stored < SMALL_TENSOR * (1 + is_masked)
        and rank <= _MAX_RANK
        and len(rules.fixed) < len(rules.constraints)
        and not (is_masked and rules.imputes)
        and not any(one and one.couples_rows for one in rules.constraints)
        and all(one.is_bound and not one.is_exact for one in constraints)
        and instruction_set() is not None
    )


def suits_kernel(data: Unfolding, rank: int, rules: Rules) -> bool:
    return kernel_takes(data.n_stored, rank, data.masked, rules) and data.is_resident


class Kernel:
    """The compiled descent on one tensor. It takes the modes in the array code's order."""

    def __init__(self, data: Unfolding) -> None:
        first, second = sorted(map(in_turn, data.sides), key=min)
        self._order, resident = first + second, data.resident()
        ends = list(itertools.accumulate((data.shape[mode] for mode in self._order), initial=0))
        places = map(self._order.index, range(len(data.shape)))
        self._cuts = [slice(*ends[at : at + 2]) for at in places]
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
        from .._compiled import _kernel

        factors, previous = self._joined(state.factors), self._joined(state.previous)
        numbers, run = np.array(state[2:]), Run(*np.empty((2, len(factors))))
        energy = self._energy * (scaling.energy_bound if scaling else 1)
        is_too_exact = _kernel.descend(
            tensor=self._tensor,
            factors=factors,
            previous=previous,
            ridges=np.full(len(factors), rules.ridge, float),
            n_made=run.n_sweeps,
            has_stopped=run.has_stopped,
            roles=tuple(_ROLES.index(_role(mode, rules)) for mode in self._order),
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
        joined = np.concatenate([factors[mode] for mode in self._order], axis=2)
        return np.ascontiguousarray(joined, np.float64)

    def _split(self, joined: np.ndarray) -> Factors:
        return [joined[:, :, cut] for cut in self._cuts]


_KERNELS: weakref.WeakKeyDictionary[Unfolding, Kernel] = weakref.WeakKeyDictionary()


def _role(mode: int, rules: Rules) -> str:
    return "fixed" if mode in rules.fixed else "nonnegative" if rules.constraints[mode] else "free"


def _packed(resident: Resident, sides: Sides) -> object:
    from .._compiled import _kernel

    order, values = sides[0] + sides[1], resident.values.refolded(sides)
    mask = resident.mask.refolded(sides) if resident.mask else None
    is_factored = isinstance(values, LowRank)
    return _kernel.pack(
        parts=(values.parts[0].T, values.parts[1]) if is_factored else (values.to_matrix(),),
        shape=tuple(values.shape[mode] for mode in order),
        cut=len(sides[0]),
        scale=resident.scale,
        bases=tuple(map(resident.bases.get, order)),
        mask=mask.to_matrix() if mask else np.ones((1, 1)),
        mask_shape=tuple(mask.shape[mode] if mask else 1 for mode in order),
        instruction_set=str(instruction_set()),
    )
