"""The two aids to choosing a rank."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._analysis.rank.estimate import RankEstimate, rank_estimate
from .._analysis.rank.survey import survey_ranks
from .._analysis.rank.sweep import RankSweep
from .._base import Monitor, Tensor, checks, warn
from .._data import as_source, labels_of
from .._data.operators.parts import Samples
from .._fit import Problem, Schedule
from .arguments import ConstraintSpec, checked_n_starts, checked_rules, cores_for
from .samples import checked_groups

_MAX_RANK = 384


def estimate_rank(
    tensor: Tensor,
    max_rank: int | None = None,
    *,
    mask: Tensor | None = None,
    random_state: Any = None,
) -> int:
    """Estimate the CP rank by counting singular values above the noise.

    The modes are split into two sides of similar size. The rank of that matrix is the CP
    rank as long as both sides' Khatri-Rao products have full column rank, so it can reveal
    a rank far above the size of any one mode. Slices with more noise than others are scaled down.

    Parameters
    ----------
    tensor : array
        In memory or on disk, as for `mrcpd`.
    max_rank : int, optional
        The highest rank to consider; by default, 384.
    mask : array, optional
        As for `mrcpd`. The gaps are filled by a fit, so no rank above 23 is then clear.
    random_state
        As for `mrcpd`.

    Warns
    -----
    UserWarning
        If the data show no clear rank, or if the rank may exceed ``max_rank`` or what the
        matrix can reveal. The result is then a guess; `sweep_ranks` tells more. For data that
        look like pure noise, it is 0.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import estimate_rank
    >>> estimate_rank(tl.random.random_cp((5, 5, 5, 5), rank=12, full=True, random_state=0))
    12
    """
    estimate = checked_estimate(tensor, max_rank, mask, random_state)
    limit, (rows, columns) = max_rank or _MAX_RANK, estimate.sizes
    reach = f"{min(rows, columns)}, the most that a {rows} x {columns} matricization can reveal"
    reach = reach if min(rows, columns) <= limit else f"max_rank={limit}"
    if estimate.is_noise:
        warn(
            "The data show no clear rank: they look like pure noise, in which no component "
            f"stands out. If they are not, the rank may exceed {reach}."
        )
    elif not estimate.is_clear:
        warn(
            f"The data show no clear rank, so {estimate.rank} is a guess. The rank may exceed "
            f"{reach}, the noise may be smoothed, or the tensor may not be of low rank; "
            "compare fits with sweep_ranks."
        )
    return estimate.rank


def checked_estimate(tensor: Tensor, max_rank: int | None, mask: Any, seed: Any) -> RankEstimate:
    source, rng = as_source(tensor, mask), checks.generator(seed)
    limit = _MAX_RANK if max_rank is None else checks.integer(max_rank, "max_rank", 1)
    with cores_for(source, 1):
        return rank_estimate(source, limit, rng)


def sweep_ranks(
    tensor: Tensor,
    ranks: Iterable[int],
    *,
    sample_mode: int | str = 0,
    n_starts: int = 5,
    mask: Tensor | None = None,
    constraint: ConstraintSpec = None,
    n_iter_max: int = 100,
    random_state: Any = None,
    progress: bool = False,
    sample_groups: Any = None,
    n_jobs: int | None = None,
) -> RankSweep:
    """Fit several ranks from several starts each, to help choose a rank.

    Rough fits of all ranks are made without a tenth of the entries, and to two random halves of the
    samples. Each rank is then fitted to the whole tensor, on one compression of it. A rank is
    advised only if the report of `MRCPD` doubts none of its components.

    Parameters
    ----------
    tensor : array
    ranks : iterable of int
        They are fitted, and reported, in rising order.
    sample_mode : int or str
        The mode whose slices are independent samples, or its name in an xarray.
    n_starts : int
        Independent starts for each rank. More come from its rough fit and from the ranks beside it.
        Above the last rank that predicts better, only the further components are drawn afresh.
    mask, constraint, n_iter_max, random_state, n_jobs
        As for `mrcpd`.
    progress : bool
        Show a bar that counts the ranks; needs tqdm.
    sample_groups : array, or the name of a coordinate, optional
        A label for each sample. Those with one label, such as replicates, stay in one half and
        lose the same entries. Otherwise they would confirm each other's noise.

    Returns
    -------
    RankSweep
        Printable, and ``to_pandas()`` gives its table. ``best_rank`` is the rank that the
        evidence points to, and ``reason`` says why. If it is unclear, ``best_rank`` is None, and
        ``reason`` names the tests that failed and the highest rank that holds up.
        ``models`` maps each rank to its best CPTensor, and these tuples match ``ranks``:

        errors
            The relative error.
        held_out_errors
            The relative error on a tenth of the entries, of a fit to the others. Where the gaps
            are whole fibres or slabs, so is that tenth, unless all samples share them.
        split_half
            The worst congruence between the components of separate fits to two halves of the
            samples, over the other modes. For a rank that might be advised, it is the median of
            several random splits. NaN for fewer than four samples.
        core_consistency
            Bro and Kiers's measure: near 100 where a CP model suits the data, low or
            negative with too many components. NaN if ``rank ** order`` exceeds four million.
        agreement
            The mean congruence of the other starts' components with those of the best,
            leaving out starts that ended clearly worse. NaN for a single start.
        degenerate
            Whether components largely cancel each other under plain least squares. The model
            of such a rank is the stabilised one, as from `mrcpd`.
        converged
            Whether the best fit settled within the budget of ``n_iter_max``. Components that
            predict nothing get little of it.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import sweep_ranks
    >>> tensor = tl.random.random_cp((6, 7, 8, 9), rank=2, full=True, random_state=0)
    >>> sweep = sweep_ranks(tensor, [1, 2])
    >>> [error < 1e-8 for error in sweep.errors]
    [False, True]
    >>> sweep.models[2].rank
    2
    """
    chosen = _checked_ranks(ranks)
    source = as_source(tensor, mask)
    n_starts = checked_n_starts(n_starts)
    schedule = Schedule(checks.integer(n_iter_max, "n_iter_max", 0))
    rules = checked_rules(source, chosen[-1], constraint)
    rng = checks.generator(random_state)
    mode = checks.mode_index(sample_mode, source.modes, "sample_mode")
    groups = checked_groups(sample_groups, "sample_groups", source.shape, mode, labels_of(tensor))
    cores = cores_for(source, chosen[-1], n_jobs)
    with cores, Monitor(0, bool(progress), len(chosen), "ranks") as monitor:
        problem = Problem.of(source, chosen[-1], rules, rng, monitor, schedule)
        with problem.data.context.activated():
            return survey_ranks(problem, chosen, n_starts, Samples(mode, groups))


def _checked_ranks(ranks: Any) -> tuple[int, ...]:
    # One more than can be distinct is enough to refuse, however long a range is.
    listed = itertools.islice(ranks, checks.MAX_RANK + 1) if np.iterable(ranks) else ()
    if chosen := {checks.integer(rank, "Each of ranks", 1, checks.MAX_RANK) for rank in listed}:
        return tuple(sorted(chosen))
    raise ValueError(f"ranks must list at least one rank, such as range(1, 6), but got {ranks!r}.")
