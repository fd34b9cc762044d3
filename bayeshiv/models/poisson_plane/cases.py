"""The cases of a Poisson plane and the design of its study."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayeshiv.numerics.rows import collapse
from bayeshiv.units import Clock


@dataclass(frozen=True, eq=False)
class Cases:
    """Each array has a row for each case, or for `weight` identical ones.

    Attributes
    ----------
    origin, second
        Windows, shape (rows, 2). `second` is the event's calendar time, or the delay if `is_delay`.
    report
        When the case was reported, as a window; None without a reporting lag.
    design
        Centred covariate terms.
    """

    origin: np.ndarray
    second: np.ndarray
    is_delay: bool
    report: np.ndarray | None
    design: np.ndarray
    weight: np.ndarray
    source: np.ndarray | None = None

    @classmethod
    def exact(
        cls,
        origin: np.ndarray,
        delay: np.ndarray,
        design: np.ndarray,
        weight: np.ndarray,
        lag: np.ndarray | None = None,
    ) -> Cases:
        def window(times: np.ndarray) -> np.ndarray:
            return np.column_stack([times, times])

        return cls(
            window(origin), window(delay), True, None if lag is None else window(origin + delay + lag), design, weight
        )

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def number(self) -> np.ndarray:
        """Each row's place in the user's table."""
        return np.arange(len(self)) if self.source is None else self.source

    def take(self, rows: np.ndarray) -> Cases:
        report = None if self.report is None else self.report[rows]
        rest = self.design[rows], self.weight[rows], self.number[rows]
        return Cases(self.origin[rows], self.second[rows], self.is_delay, report, *rest)

    def merged(self) -> tuple[Cases, np.ndarray]:
        """The distinct rows, and which of them each row is."""
        columns = [self.origin, self.second, self.design, *([] if self.report is None else [self.report])]
        rows, weight, row_of = collapse(columns, self.weight)
        return replace(self.take(rows), weight=weight), row_of

    def distinct(self) -> Cases:
        return self.merged()[0]

    @property
    def event(self) -> np.ndarray:
        return self.origin + self.second if self.is_delay else self.second

    @property
    def delay(self) -> np.ndarray:
        """The shortest and longest delay that each row allows."""
        return self.second if self.is_delay else np.maximum(self.second - self.origin[:, ::-1], 0)

    @property
    def lag(self) -> np.ndarray:
        """From the middle of the event's window to the middle of the report's."""
        if self.report is None:
            return np.zeros(len(self))
        return np.maximum(self.report.mean(axis=1) - self.event.mean(axis=1), 0)

    @property
    def is_exact(self) -> bool:
        return not (np.diff(self.origin).any() or np.diff(self.second).any())


@dataclass(frozen=True)
class Plane:
    """What all strata share: origins in (start, until] are seen if their event, or its report, comes by `end`."""

    start: float
    until: float
    end: float
    clock: Clock
    likelihood: str
    #: "joint", "stratified", or None without a reporting lag.
    lag_model: str | None
    horizon: float
    max_delay: float
    death_rate: float
    #: The model's `_revision`, which is 0 only in fits that an earlier release saved.
    revision: int

    @property
    def span(self) -> float:
        return self.end - self.start

    @property
    def longest(self) -> float:
        """The longest delay that could be seen."""
        return min(self.span, self.max_delay)

    @property
    def tolerance(self) -> float:
        """Times closer than this are equal: sums such as origin + delay carry rounding error."""
        return 1e-9 * self.span + 1e-13 * abs(self.end)


def weighted_quantile(values: np.ndarray, weight: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    return np.quantile(values, shares, weights=weight, method="inverted_cdf")
