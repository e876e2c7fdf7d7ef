"""What a report says in words. Only the remedies depend on the interface."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

DEGENERATE = (
    "degenerate: components grow large and cancel each other, so they mean little one by one."
)
NOT_CONVERGED = "did not converge, so more work would move the components."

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
        "No sound minimum of plain least squares was within reach, so the model keeps the penalty, "
        "tied to the noise, under which it was found."
    ),
}
_MAX_LISTED = 10

Remedies: TypeAlias = Mapping[str, str]

IN_PYTHON = {
    "limit": "Raise n_iter_max.",
    "tolerance": "Lower tol, or leave it at 'auto'.",
    "out of reach": "Raise n_iter_max.",
    "unrefined": "Try other groups, or refine=True.",
    "degenerate": "Try a lower rank, constraint='nonnegative', or a small l2_reg.",
    "penalty": "The penalty is l2_reg={:.3g}.",
    "cancellation": "A lower rank or nonnegativity may need none; stabilize=False drops it.",
    "gaps": "Try a lower rank.",
    "unreached": "A higher n_iter_max looks further; stabilize=False drops it.",
    "not unique": "Try a lower rank, and compare ranks with sweep_ranks.",
}
ON_COMMAND_LINE = {
    "limit": "Try a lower --rank.",
    "out of reach": "Try a lower --rank.",
    "degenerate": "Try a lower --rank, or --nonnegative.",
    "penalty": "The penalty's weight is {:.3g}.",
    "cancellation": "A lower --rank, or --nonnegative, may need none.",
    "gaps": "Try a lower --rank.",
    "unreached": "A lower --rank may need none.",
    "not unique": "Try a lower --rank.",
}


def on_convergence(reason: str, is_degenerate: bool, remedies: Remedies) -> str:
    reason = "limit" if reason == "unknown" else reason
    finding = _UNSETTLED.get(reason, f"The fit {NOT_CONVERGED}")
    # More sweeps are no cure for a degenerate model.
    return (
        finding
        if is_degenerate and reason != "unrefined"
        else f"{finding} {remedies.get(reason, '')}".strip()
    )


def on_penalty(penalty: float, cause: str, cost: float, remedies: Remedies) -> str:
    price = "" if math.isnan(cost) else f" It raises the error by at least {100 * cost:.2g}%."
    return (
        f"{_WHY_PENALISED[cause]} {remedies['penalty'].format(penalty)}{price} The components "
        f"depend on it, so they may not be unique. {remedies[cause]}"
    )


def on_rows(mode_name: str, rows: Sequence[object]) -> str:
    more = len(rows) - _MAX_LISTED
    listed = ", ".join(map(str, rows[:_MAX_LISTED])) + f" and {more} more" * (more > 0)
    return f"In mode {mode_name}, too little is observed to determine these rows: {listed}."


def on_ambiguity(n_vanished: int, has_gaps: bool, remedies: Remedies) -> str:
    cause = (
        "its factors do not meet the Kruskal-Sidiropoulos-Bro condition, so others may fit as well"
    )
    if n_vanished:
        cause = f"{n_vanished} of its components vanished"
    elif has_gaps:
        cause = "others may fit the observed entries as well"
    return f"The model may not be unique: {cause}. {remedies['not unique']}"


def on_uniqueness(rank: int, has_gaps: bool, is_proven: bool) -> str:
    claim = "The model meets the Kruskal-Sidiropoulos-Bro condition for uniqueness"
    claim = "A model of rank one is unique" if rank == 1 else claim
    claim += ", and the gaps leave it so" * has_gaps
    return claim + ("." if is_proven else ", as far as a sample of tests shows.")
