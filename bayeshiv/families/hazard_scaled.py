"""Families on whose hazard covariates act."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL, Domain

from .base import LOG_2, Family, lognormal_prior


@dataclass(frozen=True)
class Exponential(Family):
    """A constant hazard, `rate`.

    >>> float(Exponential(rate=0.5).mean())
    2.0
    """

    rate: Array

    name = "exponential"
    domains: ClassVar = {"rate": POSITIVE}
    dimensions: ClassVar = {"rate": "per time"}
    acts_on = "hazard"
    size = "rate"
    has_area = has_tilted_area = True

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {"rate": lognormal_prior(2 * LOG_2 / span, 1.5)}

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return -xp.log1p(-p) / time

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(rate=self.rate * self.xp.exp(log_ratio))

    def inner_log_hazard(self, t: Array) -> Array:
        return self.xp.log(self.rate) + self.xp.zeros_like(t)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self.xp.log(self.rate) + self.xp.log(t)

    def _quantile(self, p: Array) -> Array:
        return -np.log1p(-p) / self.rate

    def _mean(self) -> Array:
        return 1 / self.rate

    def area(self, t: Array) -> Array:
        return self.xp.expm1(-self.rate * t) / self.rate

    def tilted_area(self, t: np.ndarray, growth: np.ndarray) -> list[np.ndarray]:
        return [np.exp(-self.rate * t) / (self.rate + growth)]


@dataclass(frozen=True)
class Gompertz(Family):
    """The hazard rate × exp(shape × t). With a negative shape, some never have the event.

    >>> round(float(Gompertz(shape=-0.02, rate=0.02).quantile(0.5)), 3)
    59.069
    """

    shape: Array
    rate: Array

    name = "gompertz"
    domains: ClassVar = {"shape": REAL, "rate": POSITIVE}
    dimensions: ClassVar = {"shape": "per time", "rate": "per time"}
    acts_on = "hazard"
    size = "rate"
    # A prior on the median would rule out the curves that level off above one half.
    prior_on_median = False
    has_area = True

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {"shape": Prior("StudentT", nu=4, mu=0, sigma=5 / span), "rate": lognormal_prior(0.3 / span, 2.5)}

    @classmethod
    def typical(cls, median: float) -> dict[str, float]:
        return {"shape": 0.0, "rate": LOG_2 / median}

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return -xp.log1p(-p) / time * xp.exp(-xp.log_exprel(others["shape"] * time))

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(rate=self.rate * self.xp.exp(log_ratio))

    def inner_log_hazard(self, t: Array) -> Array:
        return self.xp.log(self.rate) + self.shape * t

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self.xp.log(self.rate) + self.xp.log(t) + self.xp.log_exprel(self.shape * t)

    def _quantile(self, p: Array) -> Array:
        level = -np.log1p(-p) / self.rate
        bend = level * self.shape
        safe = np.where((bend <= -1) | (bend == 0), 1.0, np.minimum(bend, 1e300))
        return np.where(bend <= -1, np.inf, level * np.where(bend == 0, 1.0, np.log1p(safe) / safe))

    def _mean(self) -> Array:
        bend = np.clip(self.shape / self.rate, 0, 1e300)
        return np.where(self.shape < 0, np.inf, self.xp.scaled_e1(bend) / self.rate)

    def area(self, t: Array) -> Array:
        # S(t) exp(x) E1(x) / shape, with x = hazard / shape.
        xp, log_hazard = self.xp, self.inner_log_hazard(t)
        inverse = self.shape * xp.exp(xp.minimum(-log_hazard, 200.0))
        area = xp.exp(xp.minimum(self.inner_log_survival(t) - log_hazard, 200.0)) * xp.scaled_e1(inverse)
        return xp.where(log_hazard > -200, area, np.nan)


@dataclass(frozen=True)
class LinearHazard(Family):
    """The hazard intercept + slope × t; neither is negative.

    >>> float(LinearHazard(intercept=0.25, slope=0.5).hazard(1.5))
    1.0
    """

    intercept: Array
    slope: Array

    name = "linear_hazard"
    domains: ClassVar = {"intercept": POSITIVE, "slope": POSITIVE}
    dimensions: ClassVar = {"intercept": "per time", "slope": "per time²"}
    acts_on = "hazard"
    size = "slope"
    prior_on_median = False
    may_be_zero = ("intercept", "slope")
    has_area = has_tilted_area = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intercept == self.slope == 0:
            raise DataError("`intercept` and `slope` cannot both be 0.")

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {"intercept": lognormal_prior(0.3 / span, 2.5), "slope": lognormal_prior(3 / span**2, 3)}

    @classmethod
    def typical(cls, median: float) -> dict[str, float]:
        return {"intercept": LOG_2 / 2 / median, "slope": LOG_2 / median**2}

    @classmethod
    def beside_median(cls, span: float) -> dict[str, tuple[Domain, Prior]]:
        # Not every intercept can go with a given median; every share of the hazard up to the median can.
        return {"intercept_share": (FRACTION, Prior("Beta", alpha=1, beta=1))}

    @classmethod
    def through(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> dict[str, Array]:
        share, total = others["intercept_share"], -xp.log1p(-p)
        return {"intercept": share * total / time, "slope": 2 * (1 - share) * total / time**2}

    def shifted(self, log_ratio: Array) -> Self:
        ratio = self.xp.exp(log_ratio)
        return self._with(intercept=self.intercept * ratio, slope=self.slope * ratio)

    def inner_log_hazard(self, t: Array) -> Array:
        return self.xp.log(self.intercept + self.slope * t)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self.xp.log(t) + self.xp.log(self.intercept + self.slope * t / 2)

    def _quantile(self, p: Array) -> Array:
        level = -np.log1p(-p)
        return 2 * level / (self.intercept + np.sqrt(self.intercept**2 + 2 * self.slope * level))

    def _mean(self) -> Array:
        return self.area(0.0)

    def area(self, t: Array, growth: Array = 0.0) -> Array:
        xp = self.xp
        root = xp.sqrt(2 * xp.maximum(self.slope, 1e-40 * self.intercept**2))
        survival = xp.exp(-t * (self.intercept + self.slope * t / 2))
        return np.sqrt(np.pi) / root * xp.erfcx((self.intercept + growth + self.slope * t) / root) * survival

    def tilted_area(self, t: np.ndarray, growth: np.ndarray) -> list[np.ndarray]:
        return [self.area(t, growth)]
