"""Checks of counts against their fitted means: whether they vary too much, go together, or jump."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayeshiv.core.goodness import ALARM, KEY, Finding, Tally, Test

from .score_tests import FEWEST, TOO_FEW, Residuals

#: Smaller means say little of the variance, and their residuals have long tails.
_LEAST_MEAN = 2.0
#: Noise below this share of a count does not matter, however large the count.
_NOISE = 0.02


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts with their fitted means and variances."""

    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray

    @property
    def pearson(self) -> np.ndarray:
        return (self.observed - self.expected) / np.sqrt(self.variance)

    @property
    def reach(self) -> np.ndarray:
        """How far a residual moves with the log of its mean, as a column."""
        return (self.expected / np.sqrt(self.variance))[:, None]

    def tally(self, axis: str, kind: str, at: np.ndarray, bins: np.ndarray, noun: str = "cases") -> Tally:
        """`bins` is each count's place in `at`, or −1 to leave it out."""
        observed, expected, variance = (np.bincount(bins + 1, item, len(at) + 1)[1:] for item in vars(self).values())
        return Tally(axis, kind, at, observed, expected, variance, noun)

    def unswayed(self, residuals: Residuals, directions: np.ndarray, test: Test) -> Counts:
        """Against the fit as it would be had it not bent to the fault that a `scan` found, and so hidden it."""
        bent = residuals.basis @ (directions[:, test.worst] @ residuals.basis) / self.reach[:, 0]
        factor = np.exp(-test.change * bent) if test.p_value < ALARM else 1.0
        return Counts(self.observed, self.expected * factor, self.variance * factor)

    def spread(self, leverage: np.ndarray) -> Test:
        """Pearson's statistic, weighted towards the large counts, with Satterthwaite's degrees of freedom.

        `leverage` is the share of each residual's variance that the fit took; 1 leaves a count out.
        """
        kept = (self.expected >= _LEAST_MEAN) & (leverage < 1)
        mean, variance, left = self.expected[kept], self.variance[kept], 1 - leverage[kept]
        if left.sum() < 2:
            return Test(why_not="Too few of the counts are large enough.")
        weight, squares = np.sqrt(mean), (self.observed[kept] - mean) ** 2
        df = (weight @ left) ** 2 / (weight**2 @ (left * (1 + 0.5 * left / mean)))
        ratio, beyond_noise = (
            weight @ (squares / own) / (weight @ left) for own in (variance, variance + (_NOISE * mean) ** 2)
        )
        size = np.sqrt(ratio if beyond_noise > 1 else min(ratio, 1)) - 1
        meaning = "They stray {} further than the fit allows, so its intervals are too narrow"
        return Test(ratio * df, df, float(special.chdtrc(df, ratio * df)), max(float(size), 0.0), meaning, 0.15)

    def together(self, residuals: Residuals, first: np.ndarray, second: np.ndarray) -> Test:
        """Whether the residuals of these pairs are alike. Fitting makes them unlike, which is allowed for."""
        kept = np.minimum(self.expected[first], self.expected[second]) >= _LEAST_MEAN / 4
        if (first := first[kept]).size < FEWEST:
            return TOO_FEW
        second, values, basis = second[kept], np.clip(residuals.values, -4, 4), residuals.basis
        scale = np.mean(values[first] ** 2 + values[second] ** 2) / 2 + 1e-300
        products = values[first] * values[second] / scale
        excess = products.mean() + np.sum(basis[first] * basis[second]) / len(first)
        z = excess * np.sqrt(len(first) / max(np.mean(products**2), 0.5))
        relative = np.mean(self.variance[first] / self.expected[first] ** 2) * scale * excess
        size = float(np.clip(excess, 0, 1)) * (relative > _NOISE**2)
        return Test(z * abs(z), 1, float(special.ndtr(-z)), size, "Their residuals have a correlation of {}", 0.1)


def spread_finding(test: Test, tally: Tally, weight: float = 1) -> Finding:
    remedy = 'counts="negative_binomial"'
    return Finding("overdispersion", "counts that vary more than Poisson counts would", remedy, test, tally, weight)


def latest_finding(counts: Counts, residuals: Residuals, age: np.ndarray, tally: Callable[[Counts], Tally]) -> Finding:
    """Whether the last counts fall away as late reports would make them. `age` is in periods before the last."""
    directions = counts.reach * np.column_stack([age == 0, 0.4**age])
    meaning = "If nothing else is wrong, the last is about {} too {}"
    test = residuals.scan(directions, meaning, only_low=True)
    remedy = "`reported` if reports are still to come, or leave the last periods out"
    fault = "latest counts that fall short of the earlier ones"
    return Finding("latest", fault, remedy, test, lambda: tally(counts.unswayed(residuals, directions, test)), KEY)
