"""What a fit did, and how far its model can be trusted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..._base import is_matrix, shape_text
from ..._base.display import DETAILS, Displayed, Page, Table, as_text
from ..._base.monitor import Stage
from ..._reduction.plan import Plan
from . import wording
from .wording import IN_PYTHON, Doubts, Finding, Remedies

_MAX_COMPONENTS = 20


@dataclass(frozen=True, repr=False)
class Report(Displayed):
    """The record of a fit. All errors are relative to the norm of the observed entries.

    Attributes
    ----------
    determined : tuple of bool
        For each component, whether it may be interpreted: the fit has converged, and no test
        doubts it. Any ``undetermined`` rows are excepted.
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
        Whether the observed entries determine the whole model: no test doubts any component, and
        no row is undetermined.
    undetermined : dict
        For each mode that has any, the rows that the observed entries do not determine.
    penalty : float
        The ``l2_reg`` under which the fit ended: yours, or the lightest of ours that keeps the
        model stable. The printed report says why that was needed, and what it cost in error.
    details : str
        The technical record, to be printed. It shows the attributes from here on.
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
    _history: tuple[tuple[str, float, float], ...] = ()
    # Up to release 0.3.0, there was only the array code.
    _instruction_set: str | None = None
    # Nor were single components judged.
    shares: tuple[float, ...] = ()
    _repeatability: tuple[float, ...] = ()
    _doubts: Doubts = field(default_factory=dict, hash=False)
    _row_labels: dict[int, tuple[str, ...]] = field(default_factory=dict, hash=False)
    _negative_share: float = 0.0

    @property
    def explained(self) -> float:
        return 1 - self.error**2

    @property
    def determined(self) -> tuple[bool, ...]:
        doubted = {at for which in self._doubts.values() for at in which}
        return tuple(self.converged and at not in doubted for at in range(self.plan.rank))

    @property
    def details(self) -> str:
        return as_text(Page(DETAILS, self._page().details))

    def __getstate__(self) -> dict[str, Any]:
        # Plain tuples, so that a pickle names no private class.
        return vars(self) | {"stages": tuple(map(tuple, self.stages))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stages = tuple(Stage(*stage) for stage in state["stages"])
        of_old = {"undetermined": {}, "shares": (math.nan,) * state["plan"].rank, "_row_labels": {}}
        doubts = state["_doubts"] if "_doubts" in state else _doubts_of_old(state)
        vars(self).update({**of_old, **state, "stages": stages, "_doubts": doubts})

    def _doubts_of_errors(self) -> list[str]:
        """What keeps error bars from covering the truth, however they are made."""
        found = [wording.SIZED_BY_PENALTY] * bool(self._is_held or (self.penalty and self._doubts))
        found += [wording.on_doubt(*doubt, is_matrix=False).text for doubt in self._doubts.items()]
        return [*found, "Intervals may therefore miss the truth; read report_."] if found else []

    def _page(self, remedies: Remedies = IN_PYTHON, ticks: Sequence[Any] | None = None) -> Page:
        """``ticks`` labels each mode's rows, in place of the tensor's own coordinates."""
        plan, code = self.plan, self._instruction_set
        names = plan.mode_names or tuple(map(str, range(len(plan.shape))))
        findings = list(_findings(self, remedies))
        for mode, rows in self.undetermined.items():
            labels = [ticks[mode][at] for at in rows] if ticks else self._row_labels.get(mode, rows)
            findings.append(wording.on_rows(names[mode], labels))
        parts = [
            wording.headline(self._doubts, plan.rank, self.converged, bool(findings)),
            _components(self),
            *(finding.text for finding in findings),
            wording.next_step(findings, remedies),
            f"Fitted by {f'compiled code ({code})' if code else 'array code'}, the model explains "
            f"{_percentage(self.explained)} of the data's sum of squares.",
        ]
        title = f"MRCPD of a {shape_text(plan.shape)} tensor at rank {plan.rank}"
        title += f" ({', '.join(names)})" if plan.mode_names else ""
        return Page(title, list(filter(None, parts)), list(_details(self, names)))


def _doubts_of_old(state: dict[str, Any]) -> Doubts:
    """Up to release 0.4.0, some doubts were of the whole model, and so reach every component."""
    every = tuple(range(state["plan"].rank))
    doubts = {
        "vanished": state.get("_vanished", ()),
        "cancels": every * state["degenerate"],
        "not repeatable": state.get("_noisy", ()),
        "penalty": every * state.get("_rests_on_penalty", state.get("_is_held", False)),
        "another start": state.get("_rivalled", ()),
    }
    found = {name: which for name, which in doubts.items() if which}
    return found or ({} if state["unique"] or state.get("undetermined") else {"not proven": every})


def _components(report: Report) -> Table:
    repeats = {at: f"{x:.3f}" for at, x in enumerate(report._repeatability) if not math.isnan(x)}
    rows: list[Sequence[Any]] = []
    for at, share in enumerate(report.shares[:_MAX_COMPONENTS]):
        doubts = ", ".join(name for name, which in report._doubts.items() if at in which) or None
        rows.append((at + 1, _percentage(share), repeats.get(at), report.determined[at], doubts))
    if n_more := len(report.shares) - len(rows):
        rows.append((f"{n_more} more", "", "", "", ""))
    return Table(("component", "share", "repeatability", "determined", "doubt"), rows)


def _findings(report: Report, remedies: Remedies) -> Iterator[Finding]:
    """The one whose remedy should be tried first comes first."""
    if report._negative_share:
        yield Finding(f"{wording.on_negative(report._negative_share)}.", "negative")
    if not report.converged:
        yield wording.on_convergence(report.reason, report.degenerate)
    if report._is_held:
        cause, cost = report._penalty_cause, report._penalty_cost
        why = wording.on_our_penalty(report.penalty, cause, cost, remedies)
        is_harmless = "penalty" not in report._doubts and any(report.determined)
        yield Finding(why + " The components hardly change without it." * is_harmless, None)
    for name, which in report._doubts.items():
        yield wording.on_doubt(name, which, is_matrix(report.plan.shape))


def _details(report: Report, names: Sequence[str]) -> Iterator[Table | str]:
    answers = [
        ("explained", _percentage(report.explained)),
        ("observed", _percentage(report.observed)),
        ("components settled", report.converged),
        ("components determined", report.unique),
        *[("penalty", report.penalty)] * bool(report.penalty),
    ]
    details = [
        ("error", report.error),
        ("reduced error", report.reduced_error),
        ("projection fit", report.projection_fit),
        ("error bound", report.error_bound),
        ("groups", " | ".join(", ".join(names[m] for m in group) for group in report.plan.groups)),
        ("passes over the tensor", report.passes),
        ("stopped as", report.reason),
    ]
    yield Table(("model", ""), answers)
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
