"""What an estimator does once it is fitted: score new samples, resample, and label."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._analysis.alignment import fitted_axes, labels_of_samples, like_the_fitted
from .._analysis.dataset import as_dataset, scores_as_dataset
from .._analysis.fitted import Fitted
from .._analysis.report.result import Report
from .._analysis.resampling.refits import Scheme
from .._analysis.resampling.result import Resampling
from .._analysis.scores import scores, shared_masks
from .._base import Context, Monitor, Tensor, checks, leverage, real_or_modulus, to_host, warn
from .._data import Labels, Source, as_source, ticks_of
from .._solvers import Rules
from . import samples
from .arguments import by_mode, checked_rules, cores_for

# With a smaller share of bad refits, a 95% interval still says what it should.
_MANY_REFITS = 0.05
_QUICK_ENTRIES = 10**7
# The entries of the matrix behind the standard errors.
_QUICK_CURVATURES = 2**22


class _Scored(NamedTuple):
    scores: Tensor
    mode: int
    labels: Labels
    source: Source
    rules: Rules


class FittedModel:
    """The estimator refers to its tensor, and reads it again only when one of these needs it."""

    decomposition_: Any
    report_: Report
    # These defaults serve an estimator that was pickled: by release 0.1.0, or without its tensor.
    _tensor: Any = None
    _fitted_with: Mapping[str, Any] = {}
    _labels: Labels = {}  # noqa: RUF012
    _shared_masks: Mapping[int, Any] | None = None
    _known: dict[str, Any] | None = None

    def transform(self, tensor: Tensor, mode: int | str = 0, mask: Any = None) -> Tensor:
        """Score new samples: fit one mode's factor, with the others and the weights as they are.

        Parameters
        ----------
        tensor : array
            Like the fitted tensor, with any size along ``mode``; one sample may lack that mode.
            An xarray or a DataFrame is matched to the model by its labels, or refused.
        mode : int or str
        mask : array or "finite", optional
            The new samples' own. An array stands as it is. Otherwise what the fit hid in all its
            samples, such as scatter, stays hidden; and "finite" applies if the fit had it.

        Returns
        -------
        tensor of shape (tensor.shape[mode], rank)
            In the scale of ``decomposition_``, under that mode's constraint and the fit's penalty.

        Warns
        -----
        UserWarning
            If that constraint ties a sample's scores to the others', as "unimodal" does.

        Examples
        --------
        >>> import numpy as np
        >>> import tensorly as tl
        >>> from tensorly_mrcpd import MRCPD
        >>> tensor = tl.random.random_cp((6, 7, 8), rank=2, full=True, random_state=0)
        >>> estimator = MRCPD(2).fit(tensor)
        >>> np.allclose(estimator.transform(tensor[:2]), estimator.decomposition_.factors[0][:2])
        True
        """
        return self._scored(tensor, mode, mask).scores

    def project(self, tensor: Tensor, mode: int | str = 0, mask: Any = None) -> Any:
        """Score new samples as `transform` does, and tell how well the model describes each.

        Parameters
        ----------
        tensor, mode, mask
            As for `transform`.

        Returns
        -------
        xarray.Dataset
            With the new samples' own labels. ``scores`` has a column for each component, and
            ``relative_residual`` is each sample's relative error over its observed entries. One
            that is far above those of the fitted samples holds something that the model lacks.

        Examples
        --------
        >>> import tensorly as tl
        >>> import xarray as xr
        >>> from tensorly_mrcpd import MRCPD
        >>> values = tl.random.random_cp((5, 7, 8), rank=2, full=True, random_state=0)
        >>> data = xr.DataArray(values, {"donor": list("abcde")}, ("donor", "time", "dose"))
        >>> new = MRCPD(2).fit(data[:3]).project(data[3:], "donor")
        >>> new["scores"].sel(donor="e").shape, bool(new["relative_residual"].max() < 1e-6)
        ((2,), True)
        """
        (weights, factors), new = self._model(), self._scored(tensor, mode, mask)
        model = CPTensor((weights, [*factors[: new.mode], new.scores, *factors[new.mode + 1 :]]))
        residuals = Fitted(new.source, model, new.rules, self.report_).relative_residuals()
        own, names = residuals[new.mode], self.report_.plan._names
        return scores_as_dataset(to_host(new.scores), own, names, new.mode, new.labels)

    def _scored(self, tensor: Tensor, sample_mode: Any, mask: Any) -> _Scored:
        model, plan = self._model(), self.report_.plan
        known = plan.mode_names or len(model.shape)
        mode = checks.mode_index(sample_mode, known, "mode")
        axes, name = fitted_axes(plan.mode_names, self._labels, model.shape), plan._names[mode]
        values, mask = like_the_fitted(tensor, mask, axes, mode)
        fitted_mask = self._setting("mask")
        mask = fitted_mask if mask is None and isinstance(fitted_mask, str) else mask
        shared = self._masks_of_all_samples().get(mode)
        source = samples.checked_samples(values, mask, shared, model, mode)
        # A report of release 0.1.0 has no penalty, as the only one then was the user's.
        is_old = self.report_.reason == "unknown"
        penalty = self._setting("l2_reg") if is_old else self.report_.penalty
        constraint = by_mode(self._setting("constraint"), known).get(mode)
        rules = samples.scoring_rules(source, model.rank, mode, constraint, penalty)
        labels = labels_of_samples(tensor, axes, len(model.shape), mode, name)
        ticks = ticks_of(labels, name, mode, source.shape[mode])
        with cores_for(source, model.rank):
            return _Scored(scores(source, model, mode, rules, ticks), mode, labels, source, rules)

    def standard_errors(self, sample_mode: int | str | None = None) -> CPTensor:
        """A standard error for every loading and weight, from the curvature at the minimum.

        Scale can move between a component's columns, so each column is taken to have the length
        that it has in ``decomposition_``. Its errors are then those of its shape, and the error
        of the component's whole size is that of its weight.

        Parameters
        ----------
        sample_mode : int or str, optional
            The mode whose slices are independent samples. The noise within a sample may then be
            correlated, and differ between samples. Without it, **the noise must be white**:
            independent, and of one variance or of variance 1 / weight.

        Returns
        -------
        CPTensor
            Shaped and scaled like ``decomposition_``. Fixed factors get zero, and rows that the
            data do not determine get infinity.

        Warns
        -----
        UserWarning
            Without ``sample_mode``, if the residuals are plainly not white. And if the report
            doubts the components, or a penalty sets their sizes.

        Examples
        --------
        >>> import numpy as np
        >>> import tensorly as tl
        >>> from tensorly_mrcpd import MRCPD
        >>> tensor = tl.random.random_cp((6, 7, 8), rank=2, full=True, random_state=0)
        >>> tensor += 1e-4 * np.random.default_rng(0).standard_normal(tensor.shape)
        >>> weights, factors = MRCPD(2, normalize_factors=True).fit(tensor).standard_errors()
        >>> factors[0].shape, bool(factors[0].max() < 0.01)
        ((6, 2), True)
        """
        weights, factors = self._errors(sample_mode)
        if sample_mode is None and self._if_known(Fitted.has_white_residual) is False:
            warn(
                "The residuals are plainly not white noise, so these errors may be many times too "
                "small; pass sample_mode, or use resample."
            )
        if not self.report_.converged:
            warn("The fit has not converged, so its standard errors mean little; read report_.")
        elif doubts := self.report_._doubts_of_errors():
            warn(" ".join(doubts))
        context = Context.of(self._model().factors[0]).real
        return CPTensor((context.cast(weights.copy()), [context.cast(f.copy()) for f in factors]))

    def resample(
        self,
        method: Scheme,
        sample_mode: int | str = 0,
        n_resamples: int | None = None,
        groups: Any = None,
        random_state: Any = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Resampling:
        """Refit the model to selections of its samples, to see how far the components vary.

        Refits have the fit's mask, weights, constraints, fixed modes and penalty.

        Parameters
        ----------
        method : {"bootstrap", "jackknife", "split_half"}
            Draw as many samples with replacement; leave out one at a time; or fit two random
            halves, each with a search of its own.
        sample_mode : int or str
            The mode whose slices are independent samples.
        n_resamples : int, optional
            By default 1,000 draws, or 10 splits of two refits each. A jackknife takes none.
        groups : array, or the name of a coordinate, optional
            A label for each sample. Those with one label, such as replicates, stay together.
        random_state
            As for `mrcpd`.
        n_jobs : int, optional
            As for `mrcpd`; by default, the estimator's.
        progress : bool, optional
            Show a bar that counts the refits; by default, if the estimator shows one.

        Returns
        -------
        Resampling

        Warns
        -----
        UserWarning
            If over 5% of the refits match badly or did not converge; none is dropped. And if the
            report doubts the components, or a penalty sets their sizes.

        Examples
        --------
        >>> import numpy as np
        >>> import tensorly as tl
        >>> from tensorly_mrcpd import MRCPD
        >>> tensor = tl.random.random_cp((30, 7, 8), rank=2, full=True, random_state=0)
        >>> tensor += 1e-3 * np.random.default_rng(0).standard_normal(tensor.shape)
        >>> lower, upper = MRCPD(2).fit(tensor).resample("bootstrap", n_resamples=200).interval()
        >>> bool((lower.factors[1] < upper.factors[1]).all())
        True
        """
        model, mode = self._model(), self._sample_mode(sample_mode)
        if model is not self.decomposition_:
            raise ValueError("A fit with sparsity cannot be resampled; hide the outliers instead.")
        rng = checks.generator(random_state)
        numbered = samples.checked_groups(groups, "groups", model.shape, mode, self._labels)
        design = samples.checked_design(method, mode, numbered, n_resamples, model, rng)
        shows_bar = self._setting("progress") if progress is None else progress
        fitted = self._fitted()
        n_jobs = self._setting("n_jobs") if n_jobs is None else n_jobs
        cores = cores_for(fitted.source, model.rank, n_jobs)
        with cores, Monitor(0, bool(shows_bar), len(design.counts), "refits") as monitor:
            resampling = fitted.resampled(design, rng, monitor)
        if doubts := [*resampling._doubts(_MANY_REFITS), *self.report_._doubts_of_errors()]:
            warn(" ".join(doubts))
        return resampling

    def to_xarray(self, sample_mode: int | str | None = None) -> Any:
        """The model as an ``xarray.Dataset``, with the tensor's names and coordinates.

        Parameters
        ----------
        sample_mode : int or str, optional
            As for `standard_errors`.

        Returns
        -------
        xarray.Dataset
            ``weight`` and ``weight_error``, and for each mode ``<name>_loading`` and
            ``<name>_error``; errors are left out where `standard_errors` has none. For each slice,
            ``<name>_leverage`` is its pull on the model, from 0 to 1, ``<name>_relative_residual``
            its relative error, and ``<name>_residual_share`` its share of the squared residual.
            The attributes are the report's verdicts, and ``to_netcdf`` saves it all.

        Examples
        --------
        >>> import numpy as np
        >>> import xarray as xr
        >>> from tensorly_mrcpd import MRCPD
        >>> values = np.random.default_rng(0).random((4, 5, 6))
        >>> data = xr.DataArray(values, dims=("sample", "time", "dose"))
        >>> MRCPD(1).fit(data).to_xarray()["time_loading"].dims
        ('time', 'component')
        """
        model, errors = self._model(), None
        mode = None if sample_mode is None else self._sample_mode(sample_mode)
        by_slice = {
            "residual_share": self._if_known(Fitted.residual_shares),
            "relative_residual": self._if_known(Fitted.relative_residuals),
            "leverage": [leverage(to_host(factor)) for factor in model.factors],
        }
        with contextlib.suppress(ValueError):
            errors = self._errors(mode)
        notes = {"sample_mode": mode, "white_residual": self._if_known(Fitted.has_white_residual)}
        return as_dataset(model, errors, by_slice, self._labels, self.report_, notes)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has no tensor, so what needs the tensor is worked out first if that is quick."""
        for method in self._quick_methods():
            # The tensor's file may be closed or gone, and each reader fails in its own way.
            with contextlib.suppress(Exception):
                self._recalled(method)
        return {name: value for name, value in vars(self).items() if name != "_tensor"}

    def _quick_methods(self) -> list[Callable[..., Any]]:
        if self._tensor is None or math.prod(shape := self._model().shape) > _QUICK_ENTRIES:
            return []
        rank = self._model().rank
        n_curvatures = rank**2 * sum(shape) * (sum(shape) - max(shape))
        methods = [Fitted.residual_shares, Fitted.relative_residuals, Fitted.has_white_residual]
        return [*methods, *[Fitted.standard_errors] * (n_curvatures <= _QUICK_CURVATURES)]

    def _masks_of_all_samples(self) -> Mapping[int, Any]:
        if self._shared_masks is not None:
            return self._shared_masks
        # Up to release 0.3.0, a pickle has only the mask that was given.
        mask, stand_in = self._setting("mask"), np.broadcast_to(0.0, self._model().shape)
        is_bare = isinstance(mask, np.ndarray)
        return shared_masks(as_source(stand_in, mask)) if is_bare else {}

    def _errors(self, sample_mode: int | str | None) -> Any:
        if sample_mode is None:
            return self._recalled(Fitted.standard_errors)
        return self._recalled(Fitted.standard_errors, self._sample_mode(sample_mode))

    def _sample_mode(self, sample_mode: Any) -> int:
        shape, names = self._model().shape, self.report_.plan.mode_names
        return samples.checked_sample_mode(sample_mode, shape, names, self._setting("fixed_modes"))

    def _model(self) -> CPTensor:
        if not hasattr(self, "report_"):
            raise ValueError("This MRCPD has no model of its own yet; call fit first.")
        model = self.decomposition_
        return model if isinstance(model, CPTensor) else model[0]

    def _determined_loadings(self) -> list[np.ndarray]:
        """Real and on the host, with NaN in the rows that the data do not determine."""
        columns = [np.array(real_or_modulus(to_host(one)), float) for one in self._model().factors]
        for mode, rows in self.report_.undetermined.items():
            columns[mode][list(rows)] = np.nan
        return columns

    def _setting(self, name: str) -> Any:
        """An argument as it was for the fit, whatever has been set since."""
        return self._fitted_with.get(name, getattr(self, name))

    def _if_known(self, method: Callable[..., Any]) -> Any:
        is_known = self._tensor is not None or method.__name__ in (self._known or {})
        return self._recalled(method) if is_known else None

    def _recalled(self, method: Callable[..., Any], *arguments: int) -> Any:
        key, known = " ".join([method.__name__, *map(str, arguments)]), self._known or {}
        if key not in known:
            self._known = known = known | {key: method(self._fitted(), *arguments)}
        return known[key]

    def _fitted(self) -> Fitted:
        model = self._model()
        if self._tensor is None:
            raise ValueError(
                "This needs the fitted tensor, which a pickle does not keep; fit again, with "
                "init=estimator.decomposition_ to make that quick."
            )
        source = as_source(self._tensor, self._setting("mask"))
        constraint, fixed_modes = self._setting("constraint"), self._setting("fixed_modes")
        rules = checked_rules(source, model.rank, constraint, fixed_modes)
        fitted = Fitted(source, model, rules, self.report_)
        if model is self.decomposition_:
            fitted.require_same_data()
        return fitted
