"""Read, choose a rank if none was given, fit, report and save."""

import contextlib
import importlib.util
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly import datasets
from tensorly.decomposition import parafac

from .._analysis.report.wording import IN_PYTHON
from .._api.estimator import MRCPD
from .._api.ranks import checked_estimate, sweep_ranks
from .._api.samples import checked_sample_mode
from .._base import HOST, Context
from .._base.display import Page, as_text
from .._files.found import Found, Request, bare, described
from .._files.readers import tensor_in
from . import preparation
from .console import note, say
from .device import dense, timed, uploaded
from .outputs import Outputs

_KINETIC_RANK = 4
_REMEDIES = IN_PYTHON | {
    "limit": "Try a lower --rank.",
    "out of reach": "Try a lower --rank.",
    "weight": "The penalty's weight is {:.3g}.",
    "cancels": "Try a lower --rank, or --nonnegative.",
    "not unique": "Try a lower --rank.",
    "negative": "Leave out --nonnegative, or undo what made the data negative.",
    "no doubt": "Look at the loadings with --plot, and check that they make sense.",
}
# Each is a headline, and its remedy.
_SCATTER = (
    "Do not interpret the components: the data hold scatter, which distorts them.",
    "Run again with --cut-scatter.",
)
_GUESS = (
    "The rank is only a guess, and another may give other components. Check it first.",
    "Fit the ranks beside it with --rank, and compare their loadings.",
)
_MAX_ESTIMATED_RANK = 96
_SWEPT_RANKS = range(1, 9)


def run(arguments: Namespace, home: Context, closing: contextlib.ExitStack) -> None:
    if arguments.jobs == 0:
        raise ValueError("--jobs must be a number of cores, or -1 for all of them, but got 0")
    outputs, request = Outputs(arguments), _request(arguments)
    tensor = tensor_in(request, closing) if request else _kinetic()
    tensor = preparation.without_scatter(tensor) if arguments.cut_scatter else tensor
    sample_mode = _sample_mode(arguments.sample_mode, tensor)
    outputs.check_colours(tensor)
    samples = _likely_samples(tensor) if sample_mode is None else sample_mode
    options = _options(arguments, tensor, samples)
    if (bands := preparation.uncut_scatter(tensor)) is not None:
        note("no scatter was cut; unless it was removed before, give --cut-scatter")
    is_elsewhere = home.backend is not HOST and (arguments.backend or arguments.device)
    placed = uploaded(tensor, home) if is_elsewhere else tensor
    rank = _Rank(_KINETIC_RANK if arguments.rank is None else arguments.rank)
    rank = _chosen_rank(placed, samples, options) if request and arguments.rank is None else rank
    estimator = MRCPD(rank.number, **options)
    _, seconds = timed(lambda: estimator.fit(placed).decomposition_)
    has_scatter = bands is not None and preparation.shows_scatter(estimator, tensor, bands)
    pages = [f"Read {described(tensor, request.title)}."] if request else []
    pages += [*rank.evidence, _report(estimator, tensor, has_scatter, rank.is_guess)]
    # The files come first, so that no console can lose a fit.
    try:
        pages += outputs.saved(estimator, tensor, sample_mode)
    finally:
        say("\n\n".join(pages))
    if request is None:
        say(f"\nmrcpd    {seconds:6.3f} s, error {estimator.report_.error:.5f}")
        _time_parafac(tensor.values, rank.number, home)


def _options(arguments: Namespace, tensor: Found, samples: int) -> dict[str, Any]:
    for text in preparation.swamping_notes(tensor, samples if arguments.equal_samples else None):
        note(text)
    return {
        "mask": preparation.equal_weights(tensor, samples) if arguments.equal_samples else "finite",
        "constraint": "nonnegative" if arguments.nonnegative else None,
        "progress": sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None,
        "n_jobs": arguments.jobs,
    }


def _report(estimator: MRCPD, tensor: Found, has_scatter: bool, is_guess: bool) -> str:
    """The report's tests take the data and the rank as given, so it cannot vouch for those."""
    caveat = _SCATTER if has_scatter else _GUESS if is_guess else None
    remedies = dict.fromkeys(_REMEDIES, caveat[1]) if caveat and has_scatter else dict(_REMEDIES)
    remedies |= {"weight": _REMEDIES["weight"]} | ({"no doubt": caveat[1]} if caveat else {})
    title, (headline, *parts), details = estimator.report_._page(remedies, tensor.ticks_by_mode)
    if caveat and (has_scatter or any(estimator.report_.determined)):
        headline = caveat[0]
    return as_text(Page(title, [headline, *parts], details))


def _likely_samples(tensor: Found) -> int:
    names = [name.casefold() for name in tensor.mode_names]
    return names.index("sample") if "sample" in names else 0


def _request(arguments: Namespace) -> Request | None:
    names = ("variable", "modes", "value", "missing", "split", "decimal")
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.tensor:
        first, *further = arguments.tensor
        return Request(first, **given, further=further, tell=note).checked()
    if given:
        raise ValueError(f"--{next(iter(given))} describes a file, but no file is given")
    return None


def _kinetic() -> Found:
    data = datasets.load_kinetic()
    return bare(np.where(data.missing_values_position, np.nan, tl.to_numpy(data.tensor)))


def _sample_mode(text: str | None, tensor: Found) -> int | None:
    if text is None:
        return None
    names = tensor.dims or ()
    if text not in names and not text.removeprefix("-").isdigit():
        known = ", ".join([*names, f"0 to {len(tensor.shape) - 1}"])
        raise ValueError(f"--sample-mode names {text!r}, but the modes are: {known}")
    return checked_sample_mode(text if text in names else int(text), tensor.shape, names, None)


def _time_parafac(tensor: np.ndarray, rank: int, home: Context) -> None:
    values, seen = np.nan_to_num(tensor), np.isfinite(tensor)
    with home.activated():
        placed, mask = home.cast(values), home.cast(seen)
        model, seconds = timed(lambda: parafac(placed, rank, mask=mask))
    misfit = np.linalg.norm((values - dense(model))[seen])
    say(f"parafac  {seconds:6.3f} s, error {misfit / np.linalg.norm(values):.5f}")


class _Rank(NamedTuple):
    number: int
    evidence: Sequence[str] = ()
    """To print."""
    is_guess: bool = False


def _chosen_rank(tensor: Any, sample_mode: int, options: dict[str, Any]) -> _Rank:
    estimate = checked_estimate(tensor, _MAX_ESTIMATED_RANK, options["mask"], None)
    if estimate.is_clear:
        return _Rank(max(estimate.rank, 1), is_guess=estimate.rank < 1)
    finding = "the data look like pure noise" if estimate.is_noise else "no clear rank shows"
    note(f"{finding}, so ranks 1 to 8 are compared")
    sweep = sweep_ranks(tensor, _SWEPT_RANKS, sample_mode=sample_mode, **options)
    title, (table, reason, *_), _ = sweep._page()
    evidence = [as_text(Page(title, [table, reason]))]
    if sweep.best_rank is not None:
        return _Rank(sweep.best_rank, evidence)
    rank = sweep._highest_to_hold_up or sweep.ranks[0]
    why = "is the highest that holds up" if sweep._highest_to_hold_up else "is the simplest"
    note(f"rank {rank} {why}, but is a guess; set --rank")
    return _Rank(rank, evidence, is_guess=True)
