"""What a report says in words. Only the remedies depend on the interface."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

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
        "Where little is observed, a penalty tied to the noise holds the model in the gaps. Trust "
        "little of what it predicts there."
    ),
    "unreached": (
        "No stable minimum of plain least squares was within reach, so the model keeps the "
        "penalty, tied to the noise, under which it was found."
    ),
}
_ON_DOUBT = {
    "vanished": "The model may not be unique: {which} vanished.",
    "cancels": "The model is degenerate: {which} grow large and cancel each other.",
    "not repeatable": (
        "The data do not determine {which}: new samples would not give {them} back, so the model "
        "may not be unique. That happens to a component that fits only noise or a few samples, "
        "and to two that have nearly the same profile in one mode."
    ),
    "penalty": "The model may not be unique: without the penalty, {which} would change or cancel.",
    "another start": (
        "Another start ended at a different model of nearly the same error, and the samples do not "
        "show that it is worse, so this one may not be unique. That model lacks {which}."
    ),
    "not proven": (
        "The model may not be unique: the profiles of {which} differ too little, or too little "
        "is observed to tie their parts together, to prove that no others fit as well."
    ),
}
# Such a component may well come back. The others would not.
_MILD = ("penalty", "not proven")
_MAX_LISTED = 10

Doubts: TypeAlias = dict[str, tuple[int, ...]]
"""For each kind that was found, the components that it concerns."""
Remedies: TypeAlias = Mapping[str, str]

IN_PYTHON = {
    "limit": "Raise n_iter_max.",
    "tolerance": "Lower tol, or leave it at 'auto'.",
    "out of reach": "Raise n_iter_max.",
    "unrefined": "Try other groups, or refine=True.",
    "weight": "The penalty is l2_reg={:.3g}.",
    "cancels": "Try a lower rank, or constraint='nonnegative' if the data allow it.",
    "not unique": "Try a lower rank; sweep_ranks compares them.",
    "rows": "Ignore the loadings of those rows, or fit without them.",
    "negative": "Fit without the constraint, or undo what made the data negative.",
    "no doubt": "Put error bars on the loadings with resample; sweep_ranks checks the rank.",
}


class Finding(NamedTuple):
    text: str
    remedy: str | None
    """Its key among the remedies."""


def headline(doubts: Doubts, rank: int, is_converged: bool, has_notes: bool) -> str:
    if not is_converged:
        return "Do not interpret the components yet: the fit has not finished."
    if not doubts:
        why = ", but read the notes below" if has_notes else ": no test doubts them"
        return f"The components can be interpreted{why}."
    doubted = {at for which in doubts.values() for at in which}
    lost = {at for name, which in doubts.items() if name not in _MILD for at in which}
    sentences = {
        "Do not interpret {}: others may describe the data as well.": lost,
        "Interpret {} with care, for the reason given below.": doubted - lost,
        "You can interpret {}.": set(range(rank)) - doubted,
    }
    return " ".join(
        text.format("the components" if len(which) == rank > 1 else named(which))
        for text, which in sentences.items()
        if which
    )


def on_convergence(reason: str, is_degenerate: bool) -> Finding:
    reason = "limit" if reason == "unknown" else reason
    # More sweeps are no cure for a degenerate model.
    has_cure = not is_degenerate or reason == "unrefined"
    text = _UNSETTLED.get(reason, f"The fit {NOT_CONVERGED}")
    return Finding(text, reason if has_cure else "cancels")


def on_our_penalty(penalty: float, cause: str, cost: float, remedies: Remedies) -> str:
    price = "" if math.isnan(cost) else f" It raises the error by at least {100 * cost:.2g}%."
    return f"{_WHY_PENALISED[cause]} {remedies['weight'].format(penalty)}{price}"


def on_rows(mode_name: str, rows: Sequence[object]) -> Finding:
    text = f"In mode {mode_name}, too little is observed to determine these rows: {listed(rows)}."
    return Finding(text, "rows")


def on_doubt(name: str, components: Sequence[int], is_matrix: bool) -> Finding:
    if is_matrix and name == "not repeatable" and len(components) > 1:
        text = "The components of a matrix can be rotated freely, so the model may not be unique."
        return Finding(text, "matrix")
    text = _ON_DOUBT[name].format(which=named(components), them="them" if components[1:] else "it")
    return Finding(text, "cancels" if name == "cancels" else "not unique")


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


def next_step(findings: Sequence[Finding], remedies: Remedies) -> str | None:
    key = next((finding.remedy for finding in findings if finding.remedy), "no doubt")
    return f"What to do next: {remedies[key]}" if key in remedies else None


def named(components: Collection[int]) -> str:
    """Readers count components from one."""
    numbers = listed([one + 1 for one in sorted(components)])
    return f"component{'s' * (len(components) > 1)} {numbers}"


def listed(items: Sequence[object]) -> str:
    more = len(items) - _MAX_LISTED
    return ", ".join(map(str, items[:_MAX_LISTED])) + f" and {more} more" * (more > 0)
