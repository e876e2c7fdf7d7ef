"""What an estimator does once it is fitted: score new samples, and give errors and labels."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

from tensorly.cp_tensor import CPTensor

from .._analysis.fitted import Fitted
from .._analysis.labels import Labels, as_dataset, like_the_fitted
from .._analysis.report import Report
from .._base import checks
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.warn import warn
from .._data.source import as_source
from .arguments import checked_rules
from .new_samples import checked_scores

_QUICK_ENTRIES = 10**7
_QUICK_LOADINGS = 1500


class FittedModel:
    """The estimator refers to its tensor, and reads it again only when one of these needs it."""

    decomposition_: Any
    report_: Report
    # These defaults serve an estimator that was pickled: by release 0.1.0, or without its tensor.
    _tensor: Any = None
    _fitted_with: Mapping[str, Any] = {}
    _labels: Labels = {}  # noqa: RUF012
    _known: dict[str, Any] | None = None

    def transform(self, tensor: Tensor, mode: int | str = 0, mask: Any = None) -> Tensor:
        """Score new samples: fit one mode's factor, with the others and the weights as they are.

        Parameters
        ----------
        tensor : array
            Like the fitted tensor, with any size along ``mode``; one sample may lack that mode.
            An xarray is matched to the model by its names and coordinates.
        mode : int or str
        mask : array or "finite", optional
            The new samples' own. By default, "finite" if the fit had that, and otherwise none.

        Returns
        -------
        tensor of shape (tensor.shape[mode], rank)
            In the scale of ``decomposition_``, under that mode's constraint and the fit's penalty.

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
        model, names = self._model(), self.report_.plan.mode_names
        mode = checks.named_mode(mode, names, len(model.shape), "mode")
        tensor, mask = (like_the_fitted(x, names, self._labels, mode) for x in (tensor, mask))
        fitted_mask = self._setting("mask")
        mask = fitted_mask if mask is None and isinstance(fitted_mask, str) else mask
        constraint, penalty = self._setting("constraint"), self.report_.penalty
        if self.report_.reason == "unknown":
            # A report of release 0.1.0 has no penalty, as the only one then was the user's.
            penalty = self._setting("l2_reg")
        return checked_scores(tensor, mask, model, mode, constraint, penalty)

    def standard_errors(self) -> CPTensor:
        """A standard error for every loading and weight, from the curvature at the minimum.

        They **assume independent noise**, of one variance or of variance 1 / weight, and a model
        of the right rank. Where residuals are correlated, as in most spectra, they are too small.

        Scale can move between a component's columns, so each column is taken to have the length
        that it has in ``decomposition_``. Its errors are then those of its shape, and the error
        of the component's whole size is that of its weight.

        Returns
        -------
        CPTensor
            Shaped and scaled like ``decomposition_``. Fixed factors get zero, and rows that the
            data do not determine get infinity.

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
        weights, factors = self._recalled(Fitted.standard_errors)
        if not self.report_.converged:
            warn("The fit has not converged, so its standard errors mean little; read report_.")
        context = Context.of(self._model().factors[0]).real
        return CPTensor((context.cast(weights.copy()), [context.cast(f.copy()) for f in factors]))

    def to_xarray(self) -> Any:
        """The model as an ``xarray.Dataset``, with the tensor's names and coordinates.

        Returns
        -------
        xarray.Dataset
            ``weight`` and ``weight_error``, and for each mode ``<name>_loading``,
            ``<name>_error`` and ``<name>_residual_share``: each slice's share of the squared
            residual. Errors are left out where `standard_errors` has none. Its attributes are
            the report's verdicts, and ``to_netcdf`` saves it.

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
        model = self._model()
        shares = (
            self._recalled(Fitted.residual_shares) if self._has(Fitted.residual_shares) else None
        )
        errors = None
        with contextlib.suppress(ValueError):
            errors = self._recalled(Fitted.standard_errors)
        return as_dataset(model, errors, shares, self._labels, self.report_)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has no tensor, so what needs the tensor is worked out first if that is quick."""
        if self._is_quick():
            for method in (Fitted.standard_errors, Fitted.residual_shares):
                # The tensor's file may be closed or gone, and each reader fails in its own way.
                with contextlib.suppress(Exception):
                    self._recalled(method)
        return {name: value for name, value in vars(self).items() if name != "_tensor"}

    def _is_quick(self) -> bool:
        shape = self._model().shape if self._tensor is not None else ()
        return (
            bool(shape)
            and math.prod(shape) <= _QUICK_ENTRIES
            and self._model().rank * (sum(shape) - max(shape)) <= _QUICK_LOADINGS
        )

    def _model(self) -> CPTensor:
        if not hasattr(self, "report_"):
            raise ValueError("This MRCPD has no model of its own yet; call fit first.")
        model = self.decomposition_
        return model if isinstance(model, CPTensor) else model[0]

    def _setting(self, name: str) -> Any:
        """An argument as it was for the fit, whatever has been set since."""
        return self._fitted_with.get(name, getattr(self, name))

    def _has(self, method: Callable[[Fitted], Any]) -> bool:
        return self._tensor is not None or method.__name__ in (self._known or {})

    def _recalled(self, method: Callable[[Fitted], Any]) -> Any:
        model = self._model()
        if self._known is None or not self._has(method):
            raise ValueError(
                "This needs the fitted tensor, which a pickle does not keep; fit again, with "
                "init=estimator.decomposition_ to make that quick."
            )
        if method.__name__ not in self._known:
            source = as_source(self._tensor, self._setting("mask"))
            rules = checked_rules(
                source, model.rank, self._setting("constraint"), self._setting("fixed_modes")
            )
            fitted = Fitted(source, model, rules, self.report_)
            if model is self.decomposition_:
                fitted.require_same_data()
            self._known[method.__name__] = method(fitted)
        return self._known[method.__name__]
