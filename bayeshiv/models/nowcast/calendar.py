"""The periods of a nowcast."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayeshiv.arguments import whole_number
from bayeshiv.errors import DataError, plural
from bayeshiv.periods import Cadence
from bayeshiv.units import DAYS


@dataclass(frozen=True)
class Calendar(Cadence):
    """`count` periods run up to the present."""

    count: int = field(kw_only=True)

    @property
    def daily(self) -> bool:
        clock = self.ticks.clock
        return clock.unit is not None and abs(self.step * DAYS[clock.unit] - 1) < 1e-6

    def text(self, period: int) -> str:
        return self.ticks.clock.text(float(self.starts(np.array([period]))[0]))

    def ends_of_sums(self, width: object, times: np.ndarray | None = None) -> np.ndarray:
        """The periods that hold these times, or by default all, provided that `width` periods of data end with each."""
        least = whole_number("width", width, least=1) - 1
        if least >= self.count:
            raise DataError(f"`width` is {width}, but the series has only {plural(self.count, 'period')}.")
        periods = np.arange(least, self.count) if times is None else self.periods(times)
        if periods.min() < least or periods.max() >= self.count:
            raise DataError(
                f"`at` must lie in the periods from {self.text(least)} to {self.text(self.count - 1)}. A nowcast "
                "completes the counts of past periods, and does not forecast later ones."
            )
        return periods
