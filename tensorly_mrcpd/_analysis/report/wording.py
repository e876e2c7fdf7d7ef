"""What a report says in words. Only the remedies depend on the interface."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

DEGENERATE = (
    "degenerate: components grow large and cancel each other, so they mean little one by one."
)
NOT_CONVERGED = "did not converge, so more work would move the components."
SIZED_BY_PENALTY = (
    "A penalty sets the sizes of the components, and no error bar shows how they would change "
    "under another."
)

_UNSETTLED = {
    "diverging": "The fit did not converge: it diverges, and more work would only prolong that.",
    "out of reach": (
        "The fit did not converge: the error is flat, but at this rank or under this constraint "
        "there is no cheap way to settle the components."
    ),
    "callback": "The fit did not converge before the callback stopped it.",
    "unrefined": "The three-way solver did not converge.",
}
_WHY_PENALISED = {
    "cancellation": (
        "Under plain least squares, components grow large and cancel each other, so a penalty "
        "tied to the noise stabilises the model."
    ),
    "gaps": (
        "The observed entries do not determine the model in the gaps, so a penalty tied to the "
        "noise holds it there. Trust little of what it predicts."
    ),
    "unreached": (
        "No stable minimum of plain least squares was within reach, so the model keeps the "
        "penalty, tied to the noise, under which it was found."
    ),
}
_DEPEND = "The components depend on it, so they may not be unique."
_MAX_LISTED = 10

Remedies: TypeAlias = Mapping[str, str]

IN_PYTHON = {
    "limit": "Raise n_iter_max.",
    "tolerance": "Lower tol, or leave it at 'auto'.",
    "out of reach": "Raise n_iter_max.",
    "unrefined": "Try other groups, or refine=True.",
    "degenerate": "Try a lower rank, or constraint='nonnegative' if the data allow it.",
    "penalty": "The penalty is l2_reg={:.3g}.",
    "cancellation": "A lower rank or nonnegativity may need no penalty; stabilize=False drops it.",
    "gaps": "Try a lower rank, and compare ranks with sweep_ranks.",
    "unreached": "A higher n_iter_max may do without the penalty; stabilize=False drops it.",
    "not unique": "Try a lower rank, and compare ranks with sweep_ranks.",
    "rows": "Ignore the loadings of those rows, or fit without them.",
    "negative": "Fit without the constraint, or undo what made the data negative.",
    "no doubt": (
        "Put error bars on the loadings with resample, and check the rank with sweep_ranks."
    ),
}
ON_COMMAND_LINE = {
    "limit": "Try a lower --rank.",
    "out of reach": "Try a lower --rank.",
    "degenerate": "Try a lower --rank, or --nonnegative.",
    "penalty": "The penalty's weight is {:.3g}.",
    "cancellation": "A lower --rank, or --nonnegative, may need no penalty.",
    "gaps": "Try a lower --rank.",
    "unreached": "A lower --rank may need no penalty.",
    "not unique": "Try a lower --rank.",
    "rows": IN_PYTHON["rows"],
    "negative": "Leave out --nonnegative, or undo what made the data negative.",
    "no doubt": "Look at the loadings with --plot, and check that they make sense.",
}


class Finding(NamedTuple):
    text: str
    remedy: str | None
    """Its key among the remedies."""


def on_convergence(reason: str, is_degenerate: bool) -> Finding:
    reason = "limit" if reason == "unknown" else reason
    # More sweeps are no cure for a degenerate model.
    has_cure = not is_degenerate or reason == "unrefined"
    return Finding(_UNSETTLED.get(reason, f"The fit {NOT_CONVERGED}"), reason if has_cure else None)


def on_our_penalty(penalty: float, cause: str, cost: float, remedies: Remedies) -> Finding:
    price = "" if math.isnan(cost) else f" It raises the error by at least {100 * cost:.2g}%."
    weight = remedies["penalty"].format(penalty)
    return Finding(f"{_WHY_PENALISED[cause]} {weight}{price} {_DEPEND}", cause)


def on_own_penalty() -> Finding:
    text = "Without your penalty, the fit finds no stable model with these components."
    return Finding(f"{text} {_DEPEND}", "not unique")


def on_rows(mode_name: str, rows: Sequence[object]) -> Finding:
    text = f"In mode {mode_name}, too little is observed to determine these rows: {listed(rows)}."
    return Finding(text, "rows")


def on_noise(components: Sequence[int], is_matrix: bool) -> Finding:
    if is_matrix and len(components) > 1:
        text = "The components of a matrix can be rotated freely, so the model may not be unique."
        return Finding(text, None)
    them = "it" if len(components) == 1 else "them"
    return Finding(
        f"The data do not determine {named(components)}: measuring again would not give {them} "
        "back, so the model may not be unique. That happens to a component that fits only noise, "
        "and to two that have nearly the same profile in one mode.",
        "not unique",
    )


def on_rival(excess: float, components: Sequence[int]) -> Finding:
    return Finding(
        f"Another start ended at a different model of nearly the same error, within "
        f"{max(excess, 1e-4):.2%}, so this one may not be unique. That model lacks "
        f"{named(components)}.",
        "not unique",
    )


def on_vanished(components: Sequence[int] | int) -> Finding:
    """A report of release 0.3.0 or before knows only how many there are."""
    which = f"{components} of its components" if isinstance(components, int) else named(components)
    return Finding(f"The model may not be unique: {which} vanished.", "not unique")


def on_ambiguity(has_gaps: bool) -> Finding:
    cause = (
        "others may fit the observed entries as well"
        if has_gaps
        else "its profiles differ too little from each other to prove that no others fit as well"
    )
    return Finding(f"The model may not be unique: {cause}.", "not unique")


def on_negative(share: float) -> str:
    return (
        f"{share:.0%} of the data's sum of squares lies in negative values, which a nonnegative "
        "model cannot fit"
    )


def on_uniqueness(rank: int, has_gaps: bool, is_proven: bool) -> str:
    claim = "The model meets the Kruskal-Sidiropoulos-Bro condition for uniqueness"
    claim = "A model of rank one is unique" if rank == 1 else claim
    claim += ", and the gaps leave it so" * has_gaps
    return claim + ("." if is_proven else ", as far as a sample of tests shows.")


def next_steps(findings: Sequence[Finding], remedies: Remedies) -> str | None:
    keys = [finding.remedy for finding in findings] or ["no doubt"]
    steps = dict.fromkeys(remedies[key] for key in keys if key and key in remedies)
    return f"What to do next: {' '.join(steps)}" if steps else None


def named(components: Sequence[int]) -> str:
    """Readers count components from one."""
    return f"component{'s' * (len(components) > 1)} {listed([one + 1 for one in components])}"


def listed(items: Sequence[object]) -> str:
    more = len(items) - _MAX_LISTED
    return ", ".join(map(str, items[:_MAX_LISTED])) + f" and {more} more" * (more > 0)
