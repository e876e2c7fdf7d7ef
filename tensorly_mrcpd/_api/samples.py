"""Check samples: which are independent, how to resample them, and whether new ones suit a model."""

from typing import Any, get_args

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._analysis.resampling.refits import MIN_SAMPLES, Design, Scheme, drawn
from .._analysis.scores import with_shared_mask
from .._base import Modes, Rng, checks, to_host, warn
from .._data import Labels, Source, as_source, decoded, kind_of, loaded
from .._data.inputs.containers import is_stored, unwrapped
from .._data.inputs.masks import checked_mask
from .._solvers import Rules
from .arguments import checked_fixed_modes, checked_rules
from .tangents import warn_of_dropped

_DEFAULT_COUNTS = {"bootstrap": 1000, "split_half": 10}
# Of all the refits together: 2 GB.
_MAX_LOADINGS = 2**28


def checked_sample_mode(sample_mode: Any, shape: Modes, names: Any, fixed_modes: Any) -> int:
    mode = checks.mode_index(sample_mode, names or len(shape), "sample_mode")
    if mode in checked_fixed_modes(fixed_modes, names or len(shape)):
        raise ValueError(
            f"sample_mode {sample_mode!r} was held fixed in the fit, so its samples have no fitted "
            "scores; name another mode, or fit without fixing it."
        )
    if shape[mode] < MIN_SAMPLES:
        raise ValueError(
            f"sample_mode {sample_mode!r} has {shape[mode]} samples, too few to show how they "
            f"vary; it takes at least {MIN_SAMPLES}."
        )
    return mode


def checked_groups(groups: Any, name: str, shape: Modes, mode: int, labels: Labels) -> np.ndarray:
    """Each sample's group, numbered from zero. ``name`` is the argument's."""
    n_samples = shape[mode]
    if groups is None:
        return np.arange(n_samples)
    if isinstance(groups, str):
        if groups not in labels or labels[groups][0] != mode:
            raise ValueError(f"{name} names {groups!r}, but the samples have no such coordinate.")
        groups = labels[groups][1]
    values = to_host(groups) if tl.is_tensor(groups) else np.asarray(groups, dtype=object)
    if values.shape != (n_samples,):
        raise ValueError(
            f"{name} must have a label for each of the {n_samples} samples, but it has shape "
            f"{values.shape}."
        )
    texts = list(map(str, values))
    if unknown := [at for at, text in enumerate(texts) if text in ("nan", "None", "NaT", "<NA>")]:
        raise ValueError(f"{name} has no label for sample {unknown[0]}; give it one of its own.")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in values.tolist()])


def checked_design(
    method: Any, mode: int, groups: np.ndarray, n_resamples: Any, model: CPTensor, rng: Rng
) -> Design:
    checks.one_of(method, "method", get_args(Scheme))
    n_groups = int(groups.max()) + 1
    if n_groups < MIN_SAMPLES:
        raise ValueError(
            f"groups makes {n_groups} groups of samples, too few to resample; it takes at least "
            f"{MIN_SAMPLES}."
        )
    count = _DEFAULT_COUNTS.get(method, n_groups)
    if n_resamples is not None:
        count = checks.integer(n_resamples, "n_resamples", 2 if method == "bootstrap" else 1)
    if method == "jackknife" and count != n_groups:
        raise ValueError(
            f"A jackknife makes one refit for each of the {n_groups} samples or groups; "
            f"drop n_resamples={count}."
        )
    if count * model.rank * sum(model.shape) > _MAX_LOADINGS:
        raise ValueError(
            f"{count} refits of this model would take over 2 GB; lower n_resamples, or for a "
            "jackknife, join the samples into groups."
        )
    return drawn(method, mode, groups, count, rng)


def checked_samples(tensor: Any, mask: Any, shared: Any, model: CPTensor, mode: int) -> Source:
    """``shared`` is any mask that all the fitted samples had."""
    n_modes = len(model.shape)
    warn_of_dropped({"the new samples; use mrcpd with fixed_modes for that": [tensor, mask]})
    if len(getattr(tensor, "shape", None) or decoded(tensor).shape) == n_modes - 1:
        tensor, mask = _as_one_of_many(tensor, mask, mode)
    source = as_source(tensor, mask)
    found, fitted = source.shape, tuple(model.shape)
    if len(found) != n_modes or any(found[m] != fitted[m] for m in range(n_modes) if m != mode):
        raise ValueError(
            f"The new samples have shape {found}, but outside mode {mode} the model needs {fitted}."
        )
    has_own_mask = not (mask is None or isinstance(mask, str))
    return source if shared is None else with_shared_mask(source, shared, has_own_mask)


def scoring_rules(source: Source, rank: int, mode: int, constraint: Any, penalty: float) -> Rules:
    """``constraint`` is that of this mode. All others are fixed."""
    others = set(range(len(source.shape))) - {mode}
    rules = checked_rules(source, rank, {mode: constraint}, others, penalty)
    if (own := rules.constraints[mode]) and own.ties_entries(max(source.shape[mode], 2)):
        warn(
            f"The constraint on mode {mode} ties each sample's scores to those of the others in "
            "its batch, so they would differ in another batch; fit without it to score new samples."
        )
    return rules


def _as_one_of_many(sample: Any, mask: Any, mode: int) -> tuple[Any, Any]:
    def with_mode(values: Any) -> Any:
        is_in_file = is_stored(values) and kind_of(values) != "dask"
        return (loaded(values) if is_in_file else values)[(slice(None),) * mode + (None,)]

    values = decoded(sample)
    is_array = mask is not None and not isinstance(mask, str)
    if is_array and len(unwrapped(mask, "mask").shape) <= len(values.shape):
        mask = with_mode(checked_mask(mask, sample, tuple(values.shape)))
    return with_mode(values), mask
