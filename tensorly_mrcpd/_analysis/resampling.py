"""The result of `MRCPD.resample`: refits that are matched to the model, and their spread."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit
from tensorly.cp_tensor import CPTensor

from .._base.arrays import real_or_modulus, to_host
from .._base.backends import switched_to
from .._base.backends.numpy import HOST
from .._base.context import Context
from .._base.display import Displayed, Page, Table
from .._base.linalg import nonzero, product, unit_rows
from .._base.models import best_matching
from .designs import Design, Scheme, spread
from .rank_sweep import SAME_COMPONENTS
from .refits import Refits


@dataclass(frozen=True, repr=False, eq=False)
class Resampling(Displayed):
    """The refits of `MRCPD.resample`. Print it to see how well each component reproduces.

    Attributes
    ----------
    method : str
    models : tuple of CPTensor
        Every refit, with the model's order, signs and lengths of columns; its weights carry its
        sizes. Each has scores for all the samples, even those that it was not fitted to.
    congruence : array of shape (len(models), rank)
        The cosine of each component with the model's, over all modes but that of the samples.
        Below 0.9, the refit has found another component.
    converged : array of bool
        For each refit.
    standard_errors : CPTensor
        Shaped and scaled like ``decomposition_``. Those of the scores show only how they depend
        on the loadings, and leave out each sample's own noise.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD
    >>> tensor = tl.random.random_cp((10, 7, 8), rank=2, full=True, random_state=0)
    >>> MRCPD(2).fit(tensor).resample("jackknife").congruence.shape
    (10, 2)
    """

    method: Scheme
    models: tuple[CPTensor, ...]
    congruence: np.ndarray
    converged: np.ndarray
    standard_errors: CPTensor
    _model: CPTensor
    _n_groups: int

    def interval(self, level: float = 0.95) -> tuple[CPTensor, CPTensor]:
        """The lower and the upper end of a confidence interval for every loading and weight.

        A bootstrap gives percentiles, widened for the number of samples as Student's t is.
        The others give the estimate plus and minus t standard errors.
        Of complex loadings, the interval is for the modulus.
        """
        if not isinstance(level, numbers.Real) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but got {level!r}.")
        n_groups, errors = self._n_groups, _parts(self.standard_errors)
        reach = stdtrit(n_groups - 1, (1 + level) / 2)
        if self.method == "bootstrap":
            tail = ndtr(-reach * np.sqrt(n_groups / (n_groups - 1)))
            stacks = (
                real_or_modulus(np.array(s)) for s in zip(*map(_parts, self.models), strict=True)
            )
            ends = [
                np.where(np.isinf(error), np.multiply.outer([-1, 1], error), percentiles)
                for error, stack in zip(errors, stacks, strict=True)
                for percentiles in [np.quantile(stack, [tail, 1 - tail], axis=0)]
            ]
        else:
            centres = map(real_or_modulus, _parts(self._model))
            ends = [
                centre + np.multiply.outer([-reach, reach], error)
                for centre, error in zip(centres, errors, strict=True)
            ]
        context = Context.of(self._model.factors[0]).real
        lower, upper = (_as_model([end[side] for end in ends], context) for side in (0, 1))
        return lower, upper

    def _doubts(self) -> list[str]:
        n_poor = int((self.congruence.min(axis=1) < SAME_COMPONENTS).sum())
        findings = {
            f"match the model badly, with a congruence below {SAME_COMPONENTS}": n_poor,
            "did not converge": int((~self.converged).sum()),
        }
        return [
            f"{count} of {len(self.models)} refits {finding}. They are kept, and count in the "
            "errors and intervals."
            for finding, count in findings.items()
            if count
        ]

    def _page(self) -> Page:
        header = ("component", "median congruence", "least", f"refits below {SAME_COMPONENTS}")
        rows = [
            (number, f"{np.median(one):.4f}", f"{one.min():.4f}", int(sum(one < SAME_COMPONENTS)))
            for number, one in enumerate(self.congruence.T, 1)
        ]
        title = f"{len(self.models)} {self.method.replace('_', '-')} refits"
        title += f" of {self._n_groups} independent samples or groups"
        return Page(title, [Table(header, rows), *self._doubts()])


def resampling_of(
    refits: Refits, model: CPTensor, design: Design, undetermined: Mapping[int, Sequence[int]]
) -> Resampling:
    context = Context.of(model.factors[0])
    stacks, congruence = _matched(refits.factors, _parts(model), design.mode)
    errors = [spread(design.method, stack) for stack in stacks]
    for mode, rows in undetermined.items():
        errors[1 + mode][list(rows)] = np.inf
    return Resampling(
        design.method,
        tuple(_as_model(parts, context) for parts in zip(*stacks, strict=True)),
        congruence,
        refits.converged,
        _as_model(errors, context.real),
        _as_model([part.copy() for part in _parts(model)], context),
        design.n_groups,
    )


def _matched(
    batch: list[np.ndarray], model: list[np.ndarray], sample_mode: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The refits' weights and factors, each stacked, and their congruences with the model."""
    weights, *factors = model
    others = [mode for mode in range(len(factors)) if mode != sample_mode]
    with switched_to(HOST):
        cosines = {
            m: unit_rows(factors[m].T).conj() @ unit_rows(batch[m]).swapaxes(1, 2) for m in others
        }
    scores = abs(product(cosines.values()))
    order = np.array(list(map(best_matching, scores)))[..., None]
    batch = [np.take_along_axis(rows, order, axis=1) for rows in batch]
    for mode in others:
        leans = nonzero(np.take_along_axis(cosines[mode], order, axis=2))
        batch[mode], batch[sample_mode] = (
            batch[mode] * abs(leans) / leans,
            batch[sample_mode] * leans / abs(leans),
        )
    phases = nonzero(weights) / nonzero(abs(weights))
    batch[sample_mode] = batch[sample_mode] / phases[:, None]
    ratios = [
        np.linalg.norm(rows, axis=2) / nonzero(np.linalg.norm(factor, axis=0))
        for rows, factor in zip(batch, factors, strict=True)
    ]
    columns = [
        rows.swapaxes(1, 2) / nonzero(by)[:, None] for rows, by in zip(batch, ratios, strict=True)
    ]
    congruence = np.minimum(np.take_along_axis(scores, order, axis=2)[..., 0], 1)
    return [phases * product(ratios), *columns], congruence


def _parts(model: CPTensor) -> list[np.ndarray]:
    return [to_host(part) for part in (model.weights, *model.factors)]


def _as_model(parts: Iterable[np.ndarray], context: Context) -> CPTensor:
    weights, *factors = (context.cast(np.ascontiguousarray(part)) for part in parts)
    return CPTensor((weights, factors))
