"""What a fit did, and how far its model can be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..._base.display import Displayed, Page, Table, shape_text
from ..._base.modes import is_matrix
from ..._base.monitor import Stage
from ..._reduction.plan import Plan
from . import wording
from .wording import IN_PYTHON, Finding, Remedies

_MAX_COMPONENTS = 20


@dataclass(frozen=True, repr=False)
class Report(Displayed):
    """The record of a fit. All errors are relative to the norm of the observed entries.

    Attributes
    ----------
    explained : float
        The share of the observed sum of squares that the model explains.
    observed : float
        The share of the entries that are observed.
    shares : tuple of float
        Each component's sum of squares, as a share of the data's; both are over the observed
        entries. Components overlap, so these need not add up to ``explained``.
    converged : bool
        Whether more work would leave the components where they are.
    reason : str
        Why the fit stopped: "settled", "exact", "diverging", "out of reach", "tolerance",
        "callback", "limit" (the budget of ``n_iter_max``) or "unrefined".
    degenerate : bool
        Whether components largely cancel each other.
    unique : bool
        Whether the observed entries determine the components: they meet a sufficient condition,
        stand out of the noise, do not rest on a penalty, and no other start found another model.
        The printed report names the components in doubt.
    undetermined : dict
        For each mode that has any, the rows that the observed entries do not determine.
    penalty : float
        The ``l2_reg`` under which the fit ended: yours, or the lightest of ours that keeps the
        model stable. The printed report says why that was needed, and what it cost in error.
    plan : Plan
    stages : tuple of (name, seconds, error)
        In the order that they ran. Errors before "refine" are judged on the compressed tensor.
    error : float
    reduced_error : float or None
        The error of the three-way model, before projection; None if there was none.
    projection_fit : float or None
        One minus the share of a merged factor that projection lost, for the worst of them.
    error_bound : float or None
        A bound on ``error``, known before refinement. None where refinement may trade error
        for something else: your ``l2_reg``, constraints but "nonnegative", and a penalty of ours
        that has cost more than the bound allows.
    passes : int
        Reads of the whole tensor.
    sweep_errors : tuple of float
        The error after each sweep over the tensor.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD
    >>> tensor = tl.random.random_cp((6, 7, 8), rank=2, full=True, random_state=0)
    >>> MRCPD(rank=2).fit(tensor).report_.converged
    True
    """

    plan: Plan
    stages: tuple[Stage, ...]
    error: float
    reduced_error: float | None
    projection_fit: float | None
    error_bound: float | None
    converged: bool
    passes: int
    sweep_errors: tuple[float, ...]
    degenerate: bool
    unique: bool
    _uniqueness_is_proven: bool
    # A report that release 0.1.0 stored has these defaults.
    observed: float = math.nan
    undetermined: dict[int, tuple[int, ...]] = field(default_factory=dict, hash=False)
    reason: str = "unknown"
    penalty: float = 0.0
    _is_held: bool = False
    # Release 0.2.0 had a penalty for the gaps alone, and did not measure its cost.
    _penalty_cause: str = "gaps"
    _penalty_cost: float = math.nan
    _n_vanished: int = 0
    _history: tuple[tuple[str, float, float], ...] = ()
    # Up to release 0.3.0, there was only the array code.
    _instruction_set: str | None = None
    # Nor were single components judged. These list them by their index.
    shares: tuple[float, ...] = ()
    _repeatability: tuple[float, ...] = ()
    _vanished: tuple[int, ...] = ()
    _noisy: tuple[int, ...] = ()
    _rivalled: tuple[int, ...] = ()
    _rival_excess: float = field(default=math.nan, compare=False)
    _rests_on_penalty: bool = False
    _negative_share: float = 0.0

    @property
    def explained(self) -> float:
        return 1 - self.error**2

    def __getstate__(self) -> dict[str, Any]:
        # Plain tuples, so that a pickle names no private class.
        return vars(self) | {"stages": tuple(map(tuple, self.stages))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stages = tuple(Stage(*stage) for stage in state["stages"])
        of_old = {
            "undetermined": {},
            "shares": (math.nan,) * state["plan"].rank,
            "_rests_on_penalty": state.get("_is_held", False),
        }
        vars(self).update({**of_old, **state, "stages": stages})

    def _doubts_of_errors(self) -> list[str]:
        """What keeps error bars from covering the truth, however they are made."""
        doubted = sorted({*self._noisy, *self._rivalled})
        findings = [
            self._rests_on_penalty and wording.SIZED_BY_PENALTY,
            self.degenerate and f"The model is {wording.DEGENERATE}",
            doubted and f"The data do not determine {wording.named(doubted)}.",
        ]
        found = [one for one in findings if isinstance(one, str)]
        return [*found, "Intervals may therefore miss the truth; read report_."] if found else []

    def _page(self, remedies: Remedies = IN_PYTHON, ticks: Sequence[Any] | None = None) -> Page:
        return _page_of(self, remedies, ticks)


def _page_of(report: Report, remedies: Remedies, ticks: Sequence[Any] | None) -> Page:
    """The verdicts first, and how the fit went last. ``ticks`` labels each mode's rows."""
    plan = report.plan
    names = plan.mode_names or tuple(map(str, range(len(plan.shape))))
    rows = [
        wording.on_rows(names[mode], [ticks[mode][at] if ticks else at for at in indices])
        for mode, indices in report.undetermined.items()
    ]
    findings = [*_findings(report, remedies), *rows]
    parts = [
        _headline(report, findings),
        _answers(report),
        _components(report),
        *(finding.text for finding in findings),
        wording.next_steps(findings, remedies),
    ]
    title = f"MRCPD of a {shape_text(plan.shape)} tensor at rank {plan.rank}"
    return Page(title, list(filter(None, parts)), list(_details(report, names)))


def _headline(report: Report, findings: Sequence[Finding]) -> str:
    doubted = sorted({*report._noisy, *report._rivalled, *report._vanished})
    if not findings:
        return "The components can be interpreted: the fit has finished, and no test doubts them."
    if not report.converged:
        return "Do not interpret the components yet: the fit has not finished."
    if report.degenerate or report._rests_on_penalty or len(doubted) == report.plan.rank:
        return "Do not interpret the components: other ones may describe the data as well."
    if doubted:
        return f"Do not interpret {wording.named(doubted)}: others may describe the data as well."
    return "Read the notes below before you interpret the components."


def _answers(report: Report) -> Table:
    answers = [
        ("explained", _percentage(report.explained)),
        ("observed", _percentage(report.observed)),
        ("components settled", report.converged),
        ("components determined", report.unique),
        *[("penalty", report.penalty)] * bool(report.penalty),
    ]
    return Table(("model", ""), answers)


def _components(report: Report) -> Table | None:
    causes = {
        "vanished": report._vanished,
        "not repeatable": report._noisy,
        "another start": report._rivalled,
    }
    rows: list[Sequence[Any]] = [
        (
            at + 1,
            _percentage(share),
            None if math.isnan(repeatability) else f"{repeatability:.3f}",
            ", ".join(cause for cause, which in causes.items() if at in which) or None,
        )
        for at, (share, repeatability) in enumerate(
            zip(report.shares[:_MAX_COMPONENTS], report._repeatability, strict=False)
        )
    ]
    if rows and report.plan.rank > _MAX_COMPONENTS:
        rows.append((f"{report.plan.rank - _MAX_COMPONENTS} more", "", "", ""))
    return Table(("component", "share", "repeatability", "doubt"), rows) if rows else None


def _findings(report: Report, remedies: Remedies) -> Iterator[Finding]:
    if report._negative_share:
        yield Finding(f"{wording.on_negative(report._negative_share)}.", "negative")
    if not report.converged:
        yield wording.on_convergence(report.reason, report.degenerate)
    doubts = list(_doubts(report, remedies))
    if not (doubts or report.unique or report.undetermined):
        doubts = [wording.on_ambiguity(report.observed < 1)]
    # Under negative data, the rank is not the cause.
    yield from (one._replace(remedy=None) if report._negative_share else one for one in doubts)


def _doubts(report: Report, remedies: Remedies) -> Iterator[Finding]:
    if report._is_held:
        cause, cost = report._penalty_cause, report._penalty_cost
        yield wording.on_our_penalty(report.penalty, cause, cost, remedies)
    elif report._rests_on_penalty:
        yield wording.on_own_penalty()
    if report.degenerate:
        yield Finding(f"The model is {wording.DEGENERATE}", "degenerate")
    if report._vanished or report._n_vanished:
        yield wording.on_vanished(report._vanished or report._n_vanished)
    if report._noisy:
        yield wording.on_noise(report._noisy, is_matrix(report.plan.shape))
    if report._rivalled:
        yield wording.on_rival(report._rival_excess, report._rivalled)


def _details(report: Report, names: Sequence[str]) -> Iterator[Table | str]:
    groups, code = report.plan.groups, report._instruction_set
    details = [
        ("error", report.error),
        ("reduced error", report.reduced_error),
        ("projection fit", report.projection_fit),
        ("error bound", report.error_bound),
        ("groups", " | ".join(", ".join(names[m] for m in group) for group in groups)),
        ("passes over the tensor", report.passes),
        ("sweeps made by", f"compiled code ({code})" if code else "array code"),
        ("stopped as", report.reason),
    ]
    if report.unique:
        is_proven = report._uniqueness_is_proven
        yield wording.on_uniqueness(report.plan.rank, report.observed < 1, is_proven)
    yield Table(("stage", "runs", "seconds", "error"), _stage_rows(report.stages))
    yield Table(("detail", ""), details)


def _stage_rows(stages: Sequence[Stage]) -> list[tuple[str, int, str, float]]:
    """One row for each kind of stage, with the error of its last run."""
    runs: dict[str, list[Stage]] = {}
    for stage in stages:
        runs.setdefault(stage.name, []).append(stage)
    return [
        (name, len(same), f"{sum(stage.seconds for stage in same):.3f}", same[-1].error)
        for name, same in runs.items()
    ]


def _percentage(share: float) -> str | None:
    """With digits enough that only a whole share shows as 100%."""
    if math.isnan(share):
        return None
    gap = min(share, abs(1 - share))
    return f"{share:.{min(1 - math.floor(math.log10(100 * gap)), 6) if 1e-9 < gap < 0.01 else 1}%}"
