"""One group's course of disease: from infection to diagnosis, and from diagnosis to death."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from bayeshiv.errors import DataError
from bayeshiv.files import Table
from bayeshiv.periods import Periods
from bayeshiv.units import Clock

from .delays import Continuous, Discrete, period_matrix, read_delay
from .mixture import DownWeighting, staged_mixture
from .stages import ECDC, ECDC_SURVIVAL, Stages
from .treatment import read_treatment


class Course:
    """`matrix[i, j]` is P(diagnosed in period i | infected in period j), at the incubation's point estimate.

    `until` is when the counts end.
    """

    def __init__(
        self,
        incubation: Continuous | Discrete,
        treatment: object,
        survival: object,
        table: Table,
        periods: Periods,
        until: float,
    ) -> None:
        self.incubation, self.periods = incubation, periods
        source = incubation.source if isinstance(incubation, Continuous) else None
        self.treatment, self._down_weighting = None, None
        if treatment is None:
            self.matrix = incubation.matrix(periods)
        elif isinstance(incubation, Discrete):
            raise DataError("`treatment` needs an incubation in continuous time, not probabilities by period.")
        else:
            self.treatment = read_treatment(treatment, len(source) if isinstance(source, Stages) else None, table)
            if isinstance(source, Stages) and self.treatment.kappa is None:
                self.matrix = staged_mixture(source.rescaled(incubation.factor), self.treatment, periods.edges)
            else:
                self._down_weighting = DownWeighting(self.treatment, periods.edges, until)
                self.matrix = self._matrix(incubation.cdf(self.lags)[0])

        #: Whether deaths rest on a survival time that the user chose, by itself or with the published model.
        self.survival_stated = survival is not None or source is ECDC
        clock = periods.clock
        if survival is None:
            survival, clock = ECDC_SURVIVAL, Clock(clock.unit or "years")
        self.survival = _fixed_delay("survival", survival, clock, periods)
        self.later_survival = None
        if self.treatment and self.treatment.survival is not None:
            self.later_survival = _fixed_delay("treatment.survival", self.treatment.survival, periods.clock, periods)

    @cached_property
    def lags(self) -> np.ndarray:
        assert isinstance(self.incubation, Continuous)
        lags = self.incubation.lags(np.ptp(self.periods.edges))
        if self._down_weighting is None:
            return lags
        return np.append(lags, np.geomspace(lags[-1], self._down_weighting.span, 120)[1:])

    def _matrix(self, cdf: np.ndarray) -> np.ndarray:
        if self._down_weighting is None:
            return period_matrix(self.lags, cdf, self.periods.edges)
        return self._down_weighting(self.lags, cdf)

    def candidates(self, count: int) -> np.ndarray:
        """Draws of the untreated distribution function."""
        assert isinstance(self.incubation, Continuous)
        return self.incubation.cdf(self.lags, count)

    def matrices(self, cdfs: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return map(self._matrix, cdfs)

    @property
    def within_periods(self) -> np.ndarray:
        """Which of `lags` are no longer than all the periods together."""
        return self.lags <= np.ptp(self.periods.edges)

    @cached_property
    def mortality(self) -> np.ndarray:
        """P(death in period i | diagnosed in period j)."""
        matrix = self.survival.matrix(self.periods)
        if self.treatment is None or self.later_survival is None:
            return matrix
        later = np.clip((self.periods.edges[1:] - self.treatment.begins) / self.periods.lengths, 0, 1)
        return matrix * (1 - later) + self.later_survival.matrix(self.periods) * later


def _fixed_delay(name: str, given: object, clock: Clock, periods: Periods) -> Continuous | Discrete:
    delay = read_delay(name, given, clock)
    if delay.uncertain:
        raise DataError(f"`{name}` is taken as known, so it cannot be a fit. Give a distribution at the estimates.")
    if isinstance(delay, Discrete):
        delay.matrix(periods)  # refuses a shape that does not suit the periods
    return delay
