"""One sweep of alternating least squares, for a batch of models at once.

Each side of the unfolding costs one thin product with the tensor, which a dimension
tree shares out among the side's modes.
"""

import functools
import operator
from dataclasses import replace

import numpy as np
import tensorly as tl

from .._base import Factors, Tensor, balanced, batch_of, squares, taken, to_host
from .._base.linalg import Damping
from .._data import Streamed, Unfolding
from .constraints import scale_free_modes
from .kernel import Scaling
from .normal_equations import Equations
from .updates import Products, Rules, products_for, side_equations, side_residual

Swept = tuple[Factors, np.ndarray, np.ndarray]
"""A batch of models, with squared errors and penalised objectives on the host."""
RELAXATION = 1.3
"""Overshooting each update crosses swamps sooner. Under full momentum, 4/3 would be unstable."""


class Sweeper:
    """Sweeps models of one tensor. Their factors have shape ``(starts, rank, size)``."""

    scaling: Scaling | None = None

    def __init__(
        self,
        data: Unfolding,
        rank: int,
        rules: Rules,
        first_side: int | None = None,
        turns_back: bool = False,
    ) -> None:
        """One that ``turns_back`` takes the sides in the other order after its first sweep.

        The second then starts with a product that is known.
        """
        self.data, self._rank = data, rank
        self.turns_back = self._has_to_turn = turns_back
        imputes = data.masked and rules.imputes
        self._imputed = data if imputes and isinstance(data, Streamed) else None
        self.is_in_turn = first_side is None and not turns_back
        """Whether it takes the modes in their own order, as the compiled module does."""
        first = int(0 in data.sides[1]) if first_side is None else first_side
        self._sides = [s for s in (first, 1 - first) if not rules.fixed.issuperset(data.sides[s])]
        self.rules = rules
        self._is_coupled = any(one.couples_rows for one in rules.constraints if one)
        # So close to an exact fit, a difference of energies is mostly rounding noise.
        self._noisy_share = max(1e4 * data.eps, 1e-10)
        self._latest: dict[int, tuple[Factors, Products]] = {}
        """The latest products for each side, with the factors that went into them."""
        self.known: Factors | None = None
        """The models for which those of both sides hold: by default, halfway through a sweep."""

    def __call__(self, factors: Factors, balance: bool = False, is_half: bool = False) -> Swept:
        """Update every free factor once, or with ``is_half`` those of the first side.

        ``balance`` then spreads scale to pay least penalty.
        """
        if self._imputed:
            factors, squared_errors = self._imputing_sweep(self._imputed, factors)
        else:
            factors, squared_errors = self._exact_sweep(factors, self._sides[: 1 if is_half else 2])
        if self._has_to_turn:
            # New scales would outdate the product that the next sweep starts with.
            balance = False
            self._sides, self._has_to_turn = self._sides[::-1], False
        # Orthogonality can all but zero a vector, and the others would then grow without end.
        if (balance and self.rules.ridge) or self._is_coupled:
            factors = balanced_within(factors, self.rules)
        return factors, squared_errors, squared_errors + penalties(factors, self.rules)

    def set_ridge(self, ridge: float) -> None:
        self.rules = replace(self.rules, ridge=ridge)
        vars(self).pop("_damping", None)

    def known_equations(self, factors: Factors) -> tuple[Factors, dict[int, Equations]]:
        """Models near those that the last sweep gave, and the equations of their free sides.

        Halfway through a sweep, the products for both sides hold at once, so this takes no pass.
        """
        if self._imputed:
            complete = self._imputed.imputed(taken(factors, 0))
            return Sweeper(complete, factors[0].shape[1], self.rules).known_equations(factors)
        factors = self.known or factors
        found: dict[int, Equations] = {}
        for side in self._sides:
            products, modes = self._products(factors, side), self.data.sides[side]
            found.update(side_equations(products, factors, [None] * len(factors), modes))
        return factors, found

    def known_gradients(self, factors: Factors) -> tuple[Factors, Factors, np.ndarray]:
        """The models of `known_equations`, their negative gradients, and their objectives."""
        batch, equations = self.known_equations(factors)
        gradients = [
            equations[mode].negative_gradient(factor) if mode in equations else 0 * factor
            for mode, factor in enumerate(batch)
        ]
        mode = min(equations, key=self.data.shape.__getitem__)
        objectives = self.data.energy - to_host(equations[mode].explained(batch[mode]))
        return batch, gradients, objectives + penalties(batch, self.rules)

    def known_residuals(self, factors: Factors) -> tuple[Factors, dict[int, Tensor]]:
        """The first model of `known_equations`, and its observed residual summed with each side.

        Were a side one mode, that would be its negative gradient.
        """
        batch = self.known or factors
        if self._imputed:
            complete = self._imputed.imputed(taken(batch, 0))
            return Sweeper(complete, self._rank, self.rules).known_residuals(batch)
        return taken(batch, 0), {
            side: side_residual(self._products(batch, side), batch, self.data.sides[side])[0]
            for side in self._sides
        }

    @functools.cached_property
    def _damping(self) -> Damping:
        data, rules = self.data, self.rules
        return Damping.of(self._rank, data.context, data.eps, rules.ridge, rules.relaxation)

    def _exact_sweep(self, factors: Factors, sides: list[int]) -> tuple[Factors, np.ndarray]:
        rules, damping, factors = self.rules, self._damping, list(factors)
        grams: Factors = [None] * len(factors)
        for side in sides:
            products, modes = self._products(factors, side), self.data.sides[side]
            for mode, equations in side_equations(products, factors, grams, modes):
                if mode not in rules.fixed:
                    constraint = rules.constraints[mode]
                    improved = equations.improved(factors[mode], constraint, rules.ridge, damping)
                    factors[mode], grams[mode] = improved, None
            if side == sides[0]:
                self.known = list(factors)
        return factors, self._squared_errors(factors, to_host(equations.explained(factors[mode])))

    def _squared_errors(self, factors: Factors, explained: np.ndarray) -> np.ndarray:
        data, energy = self.data, self.data.energy
        squared_errors = [energy - gain for gain in explained.tolist()]
        for start, squared_error in enumerate(squared_errors):
            if squared_error < self._noisy_share * energy:
                squared_errors[start] = data.error_of(taken(factors, start)) ** 2
        return np.array(squared_errors)

    def _imputing_sweep(self, data: Streamed, factors: Factors) -> tuple[Factors, np.ndarray]:
        """Sweep each model over the tensor with its own values in the gaps."""
        models = [taken(factors, start) for start in range(factors[0].shape[0])]
        # Imputing damps each step by the observed share. A boost would weaken a penalty, though.
        boost = 1.0 if self.rules.is_penalised else min(1 / data.mean_weight, RELAXATION)
        models = [swept_once(data.imputed(model, boost), model, self.rules) for model in models]
        return batch_of(*models), np.array([data.error_of(model) ** 2 for model in models])

    def _products(self, factors: Factors, side: int) -> Products:
        """Contract the other side, for the whole batch at once."""
        others = [factors[mode] for mode in self.data.sides[1 - side]]
        if side in self._latest and all(map(operator.is_, others, self._latest[side][0])):
            return self._latest[side][1]
        self._latest.pop(side, None)
        self._latest[side] = others, self._contracted(factors, side)
        return self._latest[side][1]

    def _contracted(self, factors: Factors, side: int, for_mask: Factors | None = None) -> Products:
        return products_for(self.data, side, factors, for_mask or factors)


def free_sweeper(data: Unfolding, rank: int) -> Sweeper:
    return Sweeper(data, rank, Rules.free(len(data.shape)))


def equations_at(data: Unfolding, model: Factors) -> dict[int, Equations]:
    """Each mode's least-squares problem, given the model's other factors."""
    return free_sweeper(data, len(model[0])).known_equations(batch_of(model))[1]


def swept_once(data: Unfolding, model: Factors, rules: Rules) -> Factors:
    return taken(Sweeper(data, model[0].shape[0], rules)(batch_of(model))[0], 0)


def penalties(factors: Factors, rules: Rules) -> np.ndarray | float:
    if not rules.is_penalised:
        return 0.0
    free = [mode for mode in range(len(factors)) if mode not in rules.fixed]
    flat = (factors[mode].reshape((len(factors[mode]), -1)) for mode in free)
    squared: Tensor = sum(map(squares, flat))
    total = rules.ridge * squared[:, 0]
    for mode in free:
        if rules.lassos[mode]:
            total = total + 2 * rules.lassos[mode] * tl.sum(tl.abs(factors[mode]), axis=(1, 2))
    return to_host(total)


def balanced_within(factors: Factors, rules: Rules) -> Factors:
    modes = [mode for mode in scale_free_modes(rules.constraints) if mode not in rules.fixed]
    even = iter(balanced([factors[mode] for mode in modes]) if modes else ())
    return [next(even) if mode in modes else factor for mode, factor in enumerate(factors)]
