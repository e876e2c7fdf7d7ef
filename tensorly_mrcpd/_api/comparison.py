"""Bring the components of one model beside those of another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._analysis.alignment import fitted_axes
from .._base import Factors, checks, nonzero, to_host
from .._data import Labels, cp_parts
from .._data.inputs.matching import Axis, shared_positions
from .fitted_model import FittedModel

_FORMS = "a CPTensor, a fitted estimator, or a list of factors"


class Loadings(NamedTuple):
    """A model's columns on the host. A mode that it lacks has no rows."""

    factors: list[np.ndarray]
    names: Sequence[str] | None
    labels: Labels

    @classmethod
    def of(cls, model: Any, what: str) -> Loadings:
        if isinstance(model, FittedModel) and hasattr(model, "report_"):
            columns = _columns(model._model().factors, what)
            return cls(columns, model.report_.plan.mode_names, model._labels)
        model = getattr(model, "decomposition_", model)
        is_pair = isinstance(model, tuple | list) and len(model) == 2
        factors = model[1] if is_pair and isinstance(model[1], tuple | list) else model
        factors = getattr(factors, "factors", factors)
        if not isinstance(factors, tuple | list) or all(one is None for one in factors):
            raise ValueError(f"{what} must be {_FORMS}, but got {model!r}.")
        return cls(_columns(factors, what), None, {})

    @property
    def rank(self) -> int:
        return int(self.factors[0].shape[1])

    @property
    def axes(self) -> list[Axis]:
        shape = list(map(len, self.factors))
        return fitted_axes(self.names, self.labels, shape) or [Axis(None, n, {}) for n in shape]

    def only(self, modes: Any) -> Loadings:
        """With None, all of them."""
        if modes is None:
            return self
        kept = checks.mode_indices(modes, self.names or len(self.factors), "modes")
        factors = [factor if m in kept else factor[:0] for m, factor in enumerate(self.factors)]
        return self._replace(factors=factors)

    def on_rows_of(self, reference: Loadings) -> list[np.ndarray]:
        """Its factors, with the reference's modes and rows. A row that it lacks is NaN."""
        order, own = range(len(self.factors)), self.axes
        if len(order) != len(reference.factors):
            raise ValueError(
                f"The models have {len(reference.factors)} and {len(order)} modes; in a list of "
                "factors, put None for a mode that is lacking."
            )
        names = [axis.name for axis in own]
        is_named = self.names and set(names) == {axis.name for axis in reference.axes}
        modes = [names.index(axis.name) for axis in reference.axes] if is_named else order
        pairs = zip(modes, reference.axes, strict=True)
        return [_on_rows(self.factors[mode], own[mode], wanted) for mode, wanted in pairs]


def _columns(factors: Sequence[Any], what: str) -> list[np.ndarray]:
    given = cp_parts((None, [one for one in factors if one is not None]), what)[1]
    if any(one.ndim != 2 or one.shape[1] != given[0].shape[1] for one in given):
        shapes = [tuple(one.shape) for one in given]
        raise ValueError(f"{what} must have a column for each component in every factor: {shapes}.")
    columns, lacking = iter(given), np.zeros((0, given[0].shape[1]))
    return [lacking if one is None else to_host(next(columns)) for one in factors]


def _on_rows(factor: np.ndarray, own: Axis, wanted: Axis) -> np.ndarray:
    """A few shared rows would agree by chance, so they count only from half of the shorter mode."""
    places = shared_positions(own, wanted) if own.size and wanted.size else np.full(wanted.size, -1)
    if 2 * (places >= 0).sum() < min(own.size, wanted.size):
        places[:] = -1
    return np.asarray(np.vstack([factor, np.full(factor.shape[1], np.nan)])[places])


def paired(reference: Factors, factors: Factors) -> tuple[np.ndarray, ...]:
    """For each reference component: its match or -1, and by mode the signs and the congruences."""
    cosines = np.stack(list(map(_cosines, reference, factors)), axis=-1)
    if np.isnan(cosines).all():
        raise ValueError("The models have no mode in common: their sizes or their labels differ.")
    # In a product, one mode of unrelated rows, as are the samples of two halves, would decide.
    rows, columns = linear_sum_assignment(np.nansum(abs(cosines), axis=-1), maximize=True)
    order, leans = np.full(len(cosines), -1), np.full_like(cosines[:, 0], np.nan)
    order[rows], leans[rows] = columns, cosines[rows, columns]
    known = nonzero(np.nan_to_num(leans))
    return order, (order >= 0)[:, None] * known.conj() / abs(known), np.minimum(abs(leans), 1)


def side_by_side(first: Loadings, others: Sequence[Loadings]) -> tuple[list[int], list[Factors]]:
    """The modes that the first shares, and every model's columns, matched and of one length.

    A component that no earlier model has gets a new column, in which those have NaN.
    """
    reference = list(map(_unit_columns, first.factors))
    models = [reference]
    for other in others:
        factors = other.on_rows_of(first)
        order, signs, _ = paired(reference, factors)
        new = np.setdiff1d(np.arange(other.rank), order)
        signs = np.vstack([np.where(signs == 0, np.nan, signs), np.ones((len(new), len(factors)))])
        matched = (_unit_columns(factor)[:, [*order, *new]] for factor in factors)
        own = list(map(_scaled_like, matched, signs.T, reference))
        pairs = zip(reference, own, strict=True)
        reference = [np.hstack([old, one[:, len(order) :]]) for old, one in pairs]
        models.append(own)
    by_mode = zip(*models[1:], strict=True)
    shared = [mode for mode, some in enumerate(by_mode) if np.isfinite(np.hstack(some)).any()]
    gaps = [((0, 0), (0, reference[0].shape[1] - one[0].shape[1])) for one in models]
    padded = zip(models, gaps, strict=True)
    return shared, [[np.pad(f, gap, constant_values=np.nan) for f in one] for one, gap in padded]


def _scaled_like(factor: np.ndarray, signs: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Each matched column gets the length that the reference has over the same rows."""
    lengths = np.sqrt(np.nansum(abs(reference[np.isfinite(factor[:, 0])]) ** 2, axis=0))
    n_new = len(signs) - len(lengths)
    return np.asarray(factor * signs * np.append(nonzero(lengths), np.ones(n_new)))


def _cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    shared = np.isfinite(first[:, 0] + second[:, 0])
    if not shared.any():
        return np.full((first.shape[1], second.shape[1]), np.nan)
    left, right = (_unit_columns(np.nan_to_num(one[shared])) for one in (first, second))
    return np.asarray(left.conj().T @ right)


def _unit_columns(factor: np.ndarray) -> np.ndarray:
    """Rows of NaN stay, and do not count."""
    scaled = factor / nonzero(np.nanmax(abs(factor), axis=0, initial=0))
    return np.asarray(scaled / nonzero(np.sqrt(np.nansum(abs(scaled) ** 2, axis=0))))
