"""What the empirical-Bayes fits share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import special

from bayeshiv.core.outputs import Row
from bayeshiv.core.parameters import Level, Values, row_label, row_listing
from bayeshiv.core.totals import with_totals
from bayeshiv.notes import Note
from bayeshiv.numerics.domains import POSITIVE, REAL, Domain

from .fit import Fit

#: How a quantity changes with each of some independent standard normal errors, by their source, such as a level.
type Moves = dict[Hashable, np.ndarray]

#: A part's limit may exceed that of its whole by this factor, and one person, before the two are said to disagree.
_SLACK = 1.1


class PenalisedFit(Fit):
    """The mode of a penalised likelihood, at the penalties that the marginal likelihood favours."""

    kind = "mle"
    _doubts = ("not_converged", "prior_driven", "not_identified", "approximation", "boundary")

    @abstractmethod
    def point(self, level: Level) -> Values:
        """The working values at the mode."""

    @abstractmethod
    def _moves(self, row: Row) -> Moves:
        """On any scale: only the correlation of two rows is taken from them."""

    @property
    def label(self) -> str:
        return "Empirical Bayes"

    @property
    def loglik(self) -> float:
        """The log-likelihood of the counts at the mode, with no penalty, summed over groups."""
        return sum(float(item.loglik(self.point(level))) for level, item in self.study.strata.items())

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of parameters, summed over groups."""
        return sum(own["degrees_of_freedom"] for own in self._results["strata"].values())

    @property
    def aic(self) -> float:
        """Akaike's information criterion, on the effective degrees of freedom."""
        return 2 * self.degrees_of_freedom - 2 * self.loglik

    def _numbers(self, row: Row, prob: float) -> Sequence[float]:
        """One row of the summary."""
        return list(self._summary(prob).loc[row.name])

    def _contrast(self, a: Row, b: Row, ratio: bool, prob: float) -> dict[str, float]:
        """MOVER limits, which keep the skew of the two rows' own. The test is on the link's scale."""
        one, other = self._moves(a), self._moves(b)
        sizes = np.prod([np.sqrt(sum(item @ item for item in own.values())) for own in (one, other)])
        shared = sum(one[source] @ other[source] for source in one.keys() & other.keys())
        correlation = float(np.clip(shared / sizes, -1, 1)) if 0 < sizes < np.inf else 0.0

        def apart(scale: Domain, prob: float) -> np.ndarray:
            first, second = (scale.link(np.delete(self._numbers(row, prob), 1)) for row in (a, b))
            return _difference(first, second, correlation)

        scale = POSITIVE if ratio else REAL
        estimate, lower, upper = scale.unlink(apart(scale, prob))
        gap, *ends = apart(a.quantity.domain if a.quantity.domain is b.quantity.domain else REAL, 0.95)
        reach = abs(gap - ends[bool(gap < 0)]) if np.isfinite(gap) else np.inf
        z = special.ndtri(0.975) * abs(gap) / max(reach, 1e-300) if np.isfinite(reach) else 0.0
        return {"estimate": estimate, "lower": lower, "upper": upper, "p_value": 2 * special.ndtr(-z)}


def contradiction_notes(fit: PenalisedFit, nested: Sequence[tuple[str, str]] = ()) -> list[Note]:
    """A note if a count of people has a limit above that of a count which includes it.

    Limits that are normal on the log scale can do so when they are wide. A total includes its groups, and each
    pair in `nested` names a quantity and one that includes it. Rows that already have such a doubt are left out.
    """
    rows, pairs = fit.study.added_rows, []
    for name, (row, line) in rows.items():
        parts = [row_label(part, row.level) for part, whole in nested if whole == row.quantity.name]
        if len(line.parts) > 1 and not line.weights:
            parts += [row_label(row.quantity.name, level) for level in line.parts]
        pairs += [(part, name) for part in parts if part in rows]
    limits = {name: fit._numbers(rows[name][0], 0.95)[2:] for name in set().union(*pairs)}
    kinds = ("approximation", "not_identified", "not_converged")
    notes = with_totals([note for note in fit.notes if note.kind in kinds], rows)
    doubted = {name for note in notes for name in note.quantities}
    clashes = {
        wider: f"the {side} limit of {part}, {limits[part][end]:,.0f}, is above that of {whole}, "
        f"{limits[whole][end]:,.0f}, which includes it"
        for part, whole in pairs
        for end, (side, wider) in enumerate([("lower", whole), ("upper", part)])
        if limits[part][end] > _SLACK * limits[whole][end] + 1 and wider not in doubted
    }
    if not clashes:
        return []
    message = (
        f"The normal approximation gives poor 95% limits for {row_listing(tuple(clashes))}: "
        f"{next(iter(clashes.values()))}. Prefer sample()."
    )
    return [Note("approximation", message, tuple(clashes), lists_rows=True)]


def _difference(a: np.ndarray, b: np.ndarray, correlation: float) -> np.ndarray:
    """Each of these is an estimate, a lower limit and an upper limit. An open end leaves the difference's open."""
    with np.errstate(invalid="ignore", over="ignore"):
        one, other = np.abs(a[1:] - a[0]), np.abs(b[:0:-1] - b[0])
        reach = np.sqrt((one - other) ** 2 + 2 * (1 - correlation) * one * other)
        limits = a[0] - b[0] + np.array([-1, 1]) * reach
        # Where an estimate is at the edge of its range, the rows' own limits still bound the difference.
        limits = np.where(np.isfinite(limits), limits, a[1:] - b[:0:-1])
        return np.append(a[0] - b[0], np.where(np.isnan(limits), [-np.inf, np.inf], limits))
