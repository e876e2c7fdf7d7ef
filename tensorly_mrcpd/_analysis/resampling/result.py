"""The result of `MRCPD.resample`: refits that are matched to the model, and their spread."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit
from tensorly.cp_tensor import CPTensor

from ..._base import SAME_COMPONENTS, Context, Factors, agreement, nonzero, real_or_modulus, to_host
from ..._base.display import Displayed, Page, Table
from ..._base.linalg import product
from ..._base.models import best_matching, cosines
from ..report.identifiability import Rows
from .refits import Design, Refits, Scheme, spread

Errors = tuple[np.ndarray, list[np.ndarray]]
"""Of a model's weights, and of its factors."""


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
        The cosine of each component with the model's, over all modes but that of the samples. A
        half of a split is compared with the other half instead, which shares no sample with it.
        Below 0.9, the refit has found another component.
    converged : array of bool
        For each refit.
    standard_errors : CPTensor
        Shaped and scaled like ``decomposition_``. Those of the scores and the weights include
        each sample's own noise, which no refit shows.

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
    # Release 0.3.0 left it out.
    _own_noise: CPTensor | None = None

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
            ends = self._by_percentiles(reach)
        else:
            centres = map(real_or_modulus, _parts(self._model))
            ends = [
                centre + np.multiply.outer([-reach, reach], error)
                for centre, error in zip(centres, errors, strict=True)
            ]
        context = Context.of(self._model.factors[0]).real
        lower, upper = (_as_model([end[side] for end in ends], context) for side in (0, 1))
        return lower, upper

    def _by_percentiles(self, reach: float) -> list[np.ndarray]:
        """The distance of each end from the median adds to the samples' own noise by squares."""
        tail, ends = ndtr(-reach * np.sqrt(self._n_groups / (self._n_groups - 1))), []
        errors = _parts(self.standard_errors)
        noises = _parts(self._own_noise) if self._own_noise else [np.zeros(1)] * len(errors)
        for error, noise, *values in zip(errors, noises, *map(_parts, self.models), strict=True):
            stack = real_or_modulus(np.array(values))
            lower, median, upper = np.quantile(stack, [tail, 0.5, 1 - tail], axis=0)
            noise = np.where(np.isinf(error), np.inf, reach * noise)
            below, above = np.hypot(median - lower, noise), np.hypot(upper - median, noise)
            ends.append(np.array([median - below, median + above]))
        return ends

    def _doubts(self, least_share: float = 0.0) -> list[str]:
        """The findings that hold of more than this share of the refits."""
        other = "the other half" if self.method == "split_half" else "the model"
        n_poor = int((self.congruence.min(axis=1) < SAME_COMPONENTS).sum())
        findings = {
            f"match {other} badly, with a congruence below {SAME_COMPONENTS}": n_poor,
            "did not converge": int((~self.converged).sum()),
        }
        return [
            f"{count} of {len(self.models)} refits {finding}. They are kept, and count in the "
            "errors and intervals."
            for finding, count in findings.items()
            if count > least_share * len(self.models)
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
    refits: Refits, model: CPTensor, design: Design, undetermined: Rows, own_noise: Errors
) -> Resampling:
    context = Context.of(model.factors[0])
    stacks, congruence = _matched(refits.factors, _parts(model), design.mode)
    if design.method == "split_half":
        congruence = _between_halves([s for m, s in enumerate(stacks[1:]) if m != design.mode])
    noises = [own_noise[0], *own_noise[1]]
    errors = list(map(np.hypot, (spread(design.method, stack) for stack in stacks), noises))
    for mode, rows in undetermined.items():
        errors[1 + mode][list(rows)] = np.inf
    models = tuple(_as_model(parts, context) for parts in zip(*stacks, strict=True))
    total, own = (_as_model(parts, context.real) for parts in (errors, noises))
    copy = _as_model([part.copy() for part in _parts(model)], context)
    method, converged = design.method, refits.converged
    return Resampling(method, models, congruence, converged, total, copy, design.n_groups, own)


def _between_halves(loadings: list[np.ndarray]) -> np.ndarray:
    """The congruence of each refit's components with those of the other half of its split."""
    refits = [[factor.T for factor in refit] for refit in zip(*loadings, strict=True)]
    return np.minimum([agreement(one, refits[at ^ 1]) for at, one in enumerate(refits)], 1)


def _matched(batch: Factors, model: Factors, sample_mode: int) -> tuple[Factors, np.ndarray]:
    """The refits' weights and factors, each stacked, and their congruences with the model."""
    weights, *factors = model
    others = [mode for mode in range(len(factors)) if mode != sample_mode]
    by_mode = {mode: cosines(factors[mode].T, batch[mode]) for mode in others}
    scores = abs(product(by_mode.values()))
    order = np.array(list(map(best_matching, scores)))[..., None]
    batch = [np.take_along_axis(rows, order, axis=1) for rows in batch]
    for mode in others:
        leans = nonzero(np.take_along_axis(by_mode[mode], order, axis=2))
        batch[mode] = batch[mode] * abs(leans) / leans
        batch[sample_mode] = batch[sample_mode] * leans / abs(leans)
    phases = nonzero(weights) / nonzero(abs(weights))
    batch[sample_mode] = batch[sample_mode] / phases[:, None]
    ratios = [
        np.linalg.norm(rows, axis=2) / nonzero(np.linalg.norm(factor, axis=0))
        for rows, factor in zip(batch, factors, strict=True)
    ]
    columns = [x.swapaxes(1, 2) / nonzero(by)[:, None] for x, by in zip(batch, ratios, strict=True)]
    congruence = np.minimum(np.take_along_axis(scores, order, axis=2)[..., 0], 1)
    return [phases * product(ratios), *columns], congruence


def _parts(model: CPTensor) -> list[np.ndarray]:
    return [to_host(part) for part in (model.weights, *model.factors)]


def _as_model(parts: Iterable[np.ndarray], context: Context) -> CPTensor:
    weights, *factors = (context.cast(np.ascontiguousarray(part)) for part in parts)
    return CPTensor((weights, factors))
