"""Judge a fit by continuing it with extrapolated ALS that shares no code with the package."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment
from tensorly.tenalg import khatri_rao

from .problems import Problem

N_SWEEPS = 1000
# Once a sweep changes the factors this little, a thousand more cannot add up to anything.
_AT_REST = 1e-8
_STAYED = 0.99

Factors = list[np.ndarray]


def stays(problem: Problem, factors: Factors, penalty: float) -> bool:
    sweeps = _Sweeps(problem, penalty)
    model, before, objective, streak = factors, factors, np.inf, 0
    for _ in range(N_SWEEPS):
        guess = [
            new + streak / (streak + 3) * (new - old)
            for new, old in zip(model, before, strict=True)
        ]
        swept, found = sweeps(guess)
        if found > objective and streak:
            streak = 0
            continue
        before, model, objective, streak = model, swept, found, streak + 1
        if max(map(_change, model, before)) < _AT_REST:
            break
    return congruence(factors, model) >= _STAYED


def congruence(first: Factors, second: Factors) -> float:
    """The worst cosine between a component that has not vanished and its match."""
    weights = _weights(first)
    scores = abs(_cosines(first, second))[weights > 1e-6 * weights.max()]
    return float(scores[linear_sum_assignment(scores, maximize=True)].min())


def cancellation(factors: Factors) -> float:
    """The components' squared norms over the model's: near 1 unless they cancel."""
    products = np.prod([factor.T @ factor for factor in factors], axis=0)
    return float(np.trace(products) / products.sum())


def _cosines(first: Factors, second: Factors) -> np.ndarray:
    def unit(factor: np.ndarray) -> np.ndarray:
        return factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300)

    return np.prod([unit(a).T @ unit(b) for a, b in zip(first, second, strict=True)], axis=0)


def _weights(factors: Factors) -> np.ndarray:
    return np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)


def _change(new: np.ndarray, old: np.ndarray) -> float:
    return np.linalg.norm(new - old) / np.linalg.norm(new)


class _Sweeps:
    """Each half of the modes shares one product with the tensor."""

    def __init__(self, problem: Problem, penalty: float) -> None:
        self._shape, self._penalty = problem.tensor.shape, penalty
        self._is_nonnegative = problem.constraint is not None
        heights = np.cumprod(self._shape[:-1])
        cut = 1 + int(np.argmax(np.minimum(heights, problem.tensor.size / heights)))
        self._halves = range(cut), range(cut, len(self._shape))
        self._values = problem.observed_values.reshape(heights[cut - 1], -1)
        self._mask = (
            None if problem.mask is None else 1.0 * problem.mask.reshape(self._values.shape)
        )
        self._pairs = np.triu_indices(problem.rank)

    def __call__(self, factors: Factors) -> tuple[Factors, float]:
        """The next model, and its objective less a constant."""
        factors = list(factors)
        for half, others in (self._halves, self._halves[::-1]):
            merged = khatri_rao([factors[mode] for mode in others])
            values = self._times(self._values, merged, half)
            counts = self._mask is not None and self._times(self._mask, self._paired(merged), half)
            for mode in half:
                rest = [factors[other] for other in half if other != mode]
                target = _contracted(values, mode - half[0], rest)
                if self._mask is None:
                    grams = np.prod([f.T @ f for m, f in enumerate(factors) if m != mode], axis=0)[
                        None
                    ]
                else:
                    grams = self._unpaired(
                        _contracted(counts, mode - half[0], list(map(self._paired, rest)))
                    )
                factors[mode] = new = self._solved(grams, target, factors[mode])
        misfit = np.sum(new * ((grams @ new[..., None])[..., 0] - 2 * target))
        return factors, misfit + self._penalty * sum(np.sum(f**2) for f in factors)

    def _times(self, matrix: np.ndarray, merged: np.ndarray, half: range) -> np.ndarray:
        product = (matrix.T if half[0] else matrix) @ merged
        return product.reshape(*(self._shape[mode] for mode in half), -1)

    def _paired(self, factor: np.ndarray) -> np.ndarray:
        return factor[:, self._pairs[0]] * factor[:, self._pairs[1]]

    def _unpaired(self, sums: np.ndarray) -> np.ndarray:
        rank, (first, second) = self._pairs[0].max() + 1, self._pairs
        grams = np.empty((len(sums), rank, rank))
        grams[:, first, second] = grams[:, second, first] = sums
        return grams

    def _solved(self, grams: np.ndarray, target: np.ndarray, old: np.ndarray) -> np.ndarray:
        # A trace of damping towards the old factor leaves alone what the data do not determine.
        damping = 1e-12 * np.einsum("irr->r", grams) / len(grams) + 1e-300
        grams, target = grams + np.diag(self._penalty + damping), target + damping * old
        if not self._is_nonnegative:
            return (np.linalg.inv(grams) @ target[..., None])[..., 0]
        new = old.copy()
        for r in range(new.shape[1]):
            step = (target[:, r] - (grams[:, r] * new).sum(axis=1)) / grams[:, r, r]
            new[:, r] = np.maximum(new[:, r] + step, 0)
        return new


def _contracted(product: np.ndarray, axis: int, others: Factors) -> np.ndarray:
    unfolded = np.moveaxis(product, axis, 0).reshape(product.shape[axis], -1, product.shape[-1])
    return np.einsum("ijr,jr->ir", unfolded, khatri_rao(others)) if others else unfolded[:, 0]
