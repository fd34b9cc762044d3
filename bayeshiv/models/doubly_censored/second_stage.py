"""The paper's second stage: fit a family to masses as if they were uncensored data, and test that fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from bayeshiv.components.delay import Delay
from bayeshiv.errors import DataError
from bayeshiv.families import Family, Spline, family_named
from bayeshiv.mle.peak import find_peak
from bayeshiv.mle.surface import Surface
from bayeshiv.units import Clock

from .data import Records
from .likelihood import WindowLikelihood
from .masses import NOTHING, Masses
from .origins import Uniform

_LEAST_EXPECTED = 5

NO_SPLINE = "The second stage fits a family of few parameters, and no spline. Give another `family`."


@dataclass(frozen=True, eq=False)
class Cells:
    """Masses that add up to 1 on the delays (left, right], given a delay in (since, until]."""

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray
    since: float = -np.inf
    until: float = np.inf

    @classmethod
    def of(cls, masses: Masses) -> Cells:
        left, right = masses.cells()
        mass = masses.best["delay_masses"]
        since = min(masses.stored["earliest_entry"], left[0]) or -np.inf
        if not masses.stored["right_truncated"]:
            return cls(left, right, mass, since)
        seen = np.isfinite(right)
        return cls(left[seen], right[seen], mass[seen] / max(mass[seen].sum(), 1e-300), since, right[seen][-1])

    def fit(self, family: type[Family]) -> Family | None:
        """The member with the highest Σ mass × log probability, or None if there is no such member."""
        used = self.mass > NOTHING
        if used.sum() <= len(family.domains) or family is Spline:
            return None
        zero, count = np.zeros(used.sum()), 1000 * self.mass[used]
        limits = (zero + self.since, zero + self.since, zero + self.until)
        rows = Records(zero, zero, self.left[used], self.right[used], *limits, np.zeros((len(zero), 0)), count, zero)
        surface = Surface(WindowLikelihood(rows, Delay(family, rows.longest()), Uniform(), Clock(), ()))
        peak = find_peak(surface)
        if not peak.converged or np.any((peak.sides != 0) & ~surface.attainable):
            return None
        return family(**{name: value[0] for name, value in surface.values(peak.point).items()})

    def fitted_cdf(self, member: Family, at: np.ndarray) -> np.ndarray:
        since = np.array(self.since)
        return np.exp(member.log_interval(since, at) - member.log_interval(since, np.array(self.until)))

    def tests(self, member: Family, subjects: float) -> dict[str, float]:
        """Kolmogorov–Smirnov and chi-square tests that take the masses for `subjects` uncensored delays."""
        ends = np.isfinite(self.right)
        seen, fitted = np.cumsum(self.mass)[ends], self.fitted_cdf(member, self.right[ends])
        distance = float(np.abs(seen - fitted).max())
        # Pool neighbouring cells until each expects enough.
        cuts: list[int] = []
        last = 0.0
        for place, share in enumerate(fitted):
            if min(share - last, 1 - share) * subjects >= _LEAST_EXPECTED:
                cuts, last = [*cuts, place], share
        observed, expected = (subjects * np.diff([0, *curve[cuts], 1]) for curve in (seen, fitted))
        chi_square, df = float(np.sum((observed - expected) ** 2 / expected)), max(len(cuts) - len(member.domains), 0)
        paper, paper_p = two_sample_test(seen, fitted)
        return {
            "ks": distance,
            "ks_p": float(stats.kstwo.sf(distance, max(round(subjects), 1))),
            "two_sample_ks": paper,
            "two_sample_ks_p": paper_p,
            "chi_square": chi_square,
            "df": df,
            "chi_square_p": float(stats.chi2.sf(chi_square, df)) if df else np.nan,
        }


def two_sample_test(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The paper's Table 5: the exact Kolmogorov–Smirnov test of two curves' values, as if they were two samples.

    SciPy's exact method fails with a warning where the p-value is close to 1, as it usually is here.
    """
    size, both = len(first), np.concatenate([first, second])
    counts = [np.searchsorted(np.sort(sample), both, "right") for sample in (first, second)]
    gap = int(np.abs(counts[0] - counts[1]).max())
    if not gap:
        return 0.0, 1.0
    # Each term is C(2n, n − k × gap) / C(2n, n).
    terms = np.cumprod(np.arange(size, 0, -1) / np.arange(size + 1, 2 * size + 1))[gap - 1 :: gap]
    return gap / size, min(2 * float(terms[::2].sum() - terms[1::2].sum()), 1.0)


def fit_masses(ends: ArrayLike, masses: ArrayLike, family: str = "gompertz") -> Family:
    """Fit a family to published masses by maximum likelihood, as if they were uncensored data.

    Parameters
    ----------
    ends
        Rising times. Each mass lies between the end before it (or 0) and its own.
    masses
        Probabilities. What they leave of 1 lies beyond the last end.

    Examples
    --------
    >>> round(fit_masses([1, 2, 3], [0.5, 0.25, 0.125], "exponential").rate, 4)
    0.6931
    """
    try:
        right, mass = np.asarray(ends, dtype=float), np.asarray(masses, dtype=float)
    except (TypeError, ValueError):
        raise DataError("`ends` and `masses` must be lists of numbers.") from None
    if right.ndim != 1 or right.shape != mass.shape or not right.size:
        raise DataError("`ends` and `masses` must be lists of the same length.")
    if not (np.all(np.diff(right, prepend=0) > 0) and np.isfinite(right).all()):
        raise DataError("`ends` must be finite, above 0 and rising.")
    if not (np.all(mass >= 0) and mass.sum() < 1.001):
        raise DataError("`masses` must be probabilities that add up to at most 1.")
    cells = Cells(np.append(0, right), np.append(right, np.inf), np.append(mass, max(1 - mass.sum(), 0)))
    if family == Spline.name:
        raise DataError(NO_SPLINE)
    member = cells.fit(family_named(family))
    if member is None:
        raise DataError(f"No {family} distribution fits these masses best: too few are above 0, or the fit runs away.")
    return member
