"""Choose among the ranks of a survey, and show its table.

A rank *holds up* if it predicts held-out entries better than all lower ones, its report doubts no
component, and two halves of the samples give the same ones. It is an *elbow* if it gains far more
than any higher rank. The best is the highest elbow that holds up, or failing that the highest rank
that does. The last two tests are costly, so only a rank that would be advised is put to them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from ..._base import SAME_COMPONENTS, shape_text
from ..._base.display import Displayed, Page, Table
from ..report.wording import NOT_CONVERGED

_ELBOW = 5.0
# A held-out error above this is hardly below that of predicting zero.
_NO_BETTER = 0.9
_DEGENERATES = (
    "the model is degenerate without a penalty: its components grow large and cancel each other."
)
_ONLY_NOISE = "the further components predict nothing, so the fit was not taken to its end."
_DISAGREE = "the starts disagree, and fit about equally well."


class Choice:
    def __init__(self, errors: Mapping[int, float], least_gain: float, n_samples: int) -> None:
        """``errors`` are the held-out ones, by rising rank."""
        self._ranks, self._n_samples = list(errors), n_samples
        lowest = np.minimum.accumulate([1.0, *errors.values()])
        gains = [one if one > least_gain else 0.0 for one in -2 * np.diff(np.log(lowest))]
        self._gains = dict(zip(errors, gains, strict=True))
        self._later = {r: max(gains[at + 1 :], default=0.0) for at, r in enumerate(errors)}
        self._is_noise = 1 in errors and not any(gains) and lowest[-1] > _NO_BETTER
        self._is_possible = not math.isnan(lowest[-1])
        self.flaws: dict[int, str | None] = {}
        """For each rank that has been tested. Any other is presumed to have none."""
        self.notes: dict[int, str] = {}

    @property
    def highest(self) -> int | None:
        return max(self._holding_up(), default=None)

    @property
    def best(self) -> int | None:
        fit = [rank for rank in self._holding_up() if self._counts(rank)]
        if elbows := set(fit) & set(self.elbows()):
            return max(elbows)
        is_clear = fit and max(self.elbows(), default=0) < fit[-1] < self._ranks[-1]
        return fit[-1] if is_clear else None

    @property
    def last_useful(self) -> int:
        """No higher rank predicts better. Zero if none is better than no model."""
        useful = (rank for rank in self._ranks if self._gains[rank] or not self._is_possible)
        return max(useful, default=0)

    def elbows(self) -> list[int]:
        """The last rank has none above it to stand out from."""
        return list(filter(self._is_elbow, self._ranks[:-1]))

    def flaw_of_halves(self, rank: int, congruence: float) -> str | None:
        if congruence >= SAME_COMPONENTS:
            return None
        if self.can_split(rank) and not math.isnan(congruence):
            return "two halves of the samples give other components"
        too_few = "there are too few samples to split, and its gain does not stand out"
        return None if self._is_elbow(rank) else too_few

    def can_split(self, rank: int) -> bool:
        """A half with fewer samples than components may fail to show true ones."""
        return rank <= self._n_samples // 2

    def reason(self, halves: Mapping[int, float], negative: str | None) -> str:
        if self._is_noise:
            cause = f": {negative}" if negative else ", so the data look like noise"
            finding = "no rank predicts held-out entries better than zero does"
            return f"The rank is unclear: {finding}{cause}."
        note = f" Note that {negative}." * bool(negative)
        if rank := self.best:
            return self._why_best(rank, halves[rank]) + self.notes[rank] + note
        highest = f" The highest rank that holds up is {self.highest}." * bool(self.highest)
        return f"The rank is unclear: {self._why_unclear()}.{highest}{note}"

    def _holding_up(self) -> list[int]:
        return [rank for rank in self._ranks if self._gains[rank] and not self.flaws.get(rank)]

    def _counts(self, rank: int) -> bool:
        """The first component of uncentred data always gains much, so it is best only if alone."""
        return not self._later[rank] if rank == 1 else rank > self._ranks[0]

    def _is_elbow(self, rank: int) -> bool:
        return self._counts(rank) and self._gains[rank] > _ELBOW * self._later[rank]

    def _why_best(self, rank: int, congruence: float) -> str:
        gain, most = (1 - math.exp(-one[rank] / 2) for one in (self._gains, self._later))
        halves = f"two halves of the samples give the same components ({congruence:.3f})"
        if not congruence >= SAME_COMPONENTS:
            few = f"{self._n_samples} samples are too few to split"
            halves = f"nothing speaks against it, though {few}"
        beyond = f"No higher rank gains more than {most:.1%}" if most else "No higher rank gains"
        if not self._is_elbow(rank):
            higher = [one for one in self._ranks if one > rank]
            beyond = f"Higher ranks gain too, but do not hold up: {self._failures(higher)}"
        why = f"it lowers the held-out error by {gain:.1%}, and {halves}"
        return f"Rank {rank} is best: {why}. {beyond}."

    def _why_unclear(self) -> str:
        if not self._is_possible:
            return "too few entries can be held out"
        if self.highest == self._ranks[-1] and self._counts(self._ranks[-1]):
            return "the highest one still gains, so try higher ones"
        if elbows := self.elbows():
            return f"the held-out error points to {elbows[-1]}, but {self.flaws[elbows[-1]]}"
        return self._failures(self._ranks) or "there is no lower rank to compare the best with"

    def _failures(self, ranks: Sequence[int]) -> str:
        by_flaw: dict[str, list[str]] = {}
        for rank in ranks:
            if flaw := self.flaws.get(rank):
                by_flaw.setdefault(flaw, []).append(str(rank))
        return "; ".join(f"at rank {', '.join(some)}, {flaw}" for flaw, some in by_flaw.items())


@dataclass(frozen=True, repr=False)
class RankSweep(Displayed):
    """The result of `sweep_ranks`: each tuple has an entry for each rank.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import sweep_ranks
    >>> sweep_ranks(tl.random.random_tensor((5, 6, 7), random_state=0), [2, 1]).ranks
    (1, 2)
    """

    ranks: tuple[int, ...]
    models: dict[int, CPTensor]
    errors: tuple[float, ...]
    core_consistency: tuple[float, ...]
    agreement: tuple[float, ...]
    degenerate: tuple[bool, ...]
    converged: tuple[bool, ...]
    mode_names: tuple[str, ...] | None = None
    held_out_errors: tuple[float, ...] = ()
    split_half: tuple[float, ...] = ()
    best_rank: int | None = None
    reason: str = "No rank is chosen, as this sweep has no held-out errors."
    _highest_to_hold_up: int | None = None
    _last_useful: float = math.inf

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 measured neither.
        unknown = (math.nan,) * len(state["ranks"])
        vars(self).update({"held_out_errors": unknown, "split_half": unknown, **state})

    def to_pandas(self) -> Any:
        """The measures as a ``pandas.DataFrame``, with a row for each rank."""
        import pandas

        return pandas.DataFrame(self._columns(), pandas.Index(self.ranks, name="rank"))

    def _columns(self) -> dict[str, tuple[Any, ...]]:
        errors = {"error": self.errors, "held_out_error": self.held_out_errors}
        names = ("split_half", "core_consistency", "agreement", "degenerate", "converged")
        return errors | {name: getattr(self, name) for name in names}

    def _page(self) -> Page:
        columns = {
            key.removesuffix("_error").replace("_", " "): _shown(values, key)
            for key, values in self._columns().items()
        }
        table = Table(("rank", *columns), list(zip(self.ranks, *columns.values(), strict=True)))
        names = f" ({', '.join(self.mode_names)})" if self.mode_names else ""
        title = f"Ranks of a {shape_text(self.models[self.ranks[0]].shape)} tensor{names}"
        return Page(title, [table, self.reason, *self._doubts()])

    def _doubts(self) -> list[str]:
        """The starts of the advised rank have been through a better test than their agreement."""
        is_advised = np.isin(self.ranks, [self.best_rank or self._highest_to_hold_up or 0])
        is_open, adds_noise = ~np.array(self.converged), np.array(self.ranks) > self._last_useful
        findings: dict[str, Any] = {
            f"the fit {NOT_CONVERGED}": is_open & ~adds_noise,
            _ONLY_NOISE: is_open & adds_noise,
            _DEGENERATES: self.degenerate,
            _DISAGREE: ~is_advised & (np.array(self.agreement) < SAME_COMPONENTS),
        }
        ranks = {text: np.compress(flags, self.ranks) for text, flags in findings.items()}
        return [f"At rank {', '.join(map(str, x))}, {text}" for text, x in ranks.items() if x.size]


def _shown(values: Sequence[float], key: str) -> Sequence[Any]:
    if key in ("degenerate", "converged"):
        return values
    form = ".4g" if key.endswith("error") else ".1f" if key == "core_consistency" else ".3f"
    return [None if math.isnan(x) else format(x, form) if x >= 0 else "< 0" for x in values]
