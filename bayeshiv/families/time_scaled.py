"""Families on whose time scale covariates act."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from bayeshiv.core.priors import Prior
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from .base import Family, lognormal_prior


@dataclass(frozen=True)
class _ShapeAndScale(Family):
    shape: Array
    scale: Array

    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    dimensions: ClassVar = {"shape": "", "scale": "time"}
    acts_on = "time"
    size = "scale"

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {"shape": lognormal_prior(1.5, 0.75), "scale": lognormal_prior(span / 2, 1.5)}

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(scale=self.scale * self.xp.exp(log_ratio))

    def _log_power(self, t: Array) -> Array:
        return self.shape * (self.xp.log(t) - self.xp.log(self.scale))

    def _log_power_slope(self, t: Array) -> Array:
        xp = self.xp
        return xp.log(self.shape / self.scale) + (self.shape - 1) * (xp.log(t) - xp.log(self.scale))


@dataclass(frozen=True)
class Weibull(_ShapeAndScale):
    """Survival exp(−(t / scale) ** shape).

    >>> round(float(Weibull(shape=2.5, scale=11).quantile(0.5)), 2)
    9.5
    """

    name = "weibull"
    has_area = True

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return time * xp.exp(-xp.log(-xp.log1p(-p)) / others["shape"])

    def inner_log_hazard(self, t: Array) -> Array:
        return self._log_power_slope(t)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self._log_power(t)

    def _quantile(self, p: Array) -> Array:
        return self.scale * (-np.log1p(-p)) ** (1 / self.shape)

    def _mean(self) -> Array:
        return self.scale * special.gamma(1 + 1 / self.shape)

    def area(self, t: Array) -> Array:
        xp, power = self.xp, self._log_power(t)
        hazard, order = xp.exp(xp.clip(power, -37.0, 300.0)), 1 + 1 / self.shape
        ended = self.scale * xp.exp(xp.gammaln(order) + xp.log_gamma_tail(order, hazard, upper=False))
        # While survival is 1 to the last digit, the area so far is the time.
        return -xp.where(power > -37, ended + t * xp.exp(-hazard), t)


@dataclass(frozen=True)
class LogLogistic(_ShapeAndScale):
    """Survival 1 / (1 + (t / scale) ** shape); the scale is the median.

    >>> float(LogLogistic(shape=1, scale=4).mean())
    inf
    """

    name = "loglogistic"

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return super().default_priors(span) | {"shape": lognormal_prior(2, 0.75)}

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return time * xp.exp((xp.log1p(-p) - xp.log(p)) / others["shape"])

    def inner_log_survival(self, t: Array) -> Array:
        return -self.xp.softplus(self._log_power(t))

    def inner_log_cdf(self, t: Array) -> Array:
        return -self.xp.softplus(-self._log_power(t))

    def inner_log_hazard(self, t: Array) -> Array:
        return self._log_power_slope(t) + self.inner_log_survival(t)

    def _quantile(self, p: Array) -> Array:
        return self.scale * np.exp(special.logit(p) / self.shape)

    def _mean(self) -> Array:
        return np.where(self.shape > 1, self.scale / np.sinc(1 / np.maximum(self.shape, 1)), np.inf)


@dataclass(frozen=True)
class Gamma(Family):
    """The gamma distribution, with mean shape / rate.

    >>> round(float(Gamma(shape=2, rate=1).log_survival(100.0)), 1)
    -95.4
    """

    shape: Array
    rate: Array

    name = "gamma"
    domains: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}
    dimensions: ClassVar = {"shape": "", "rate": "per time"}
    acts_on = "time"
    size = "rate"
    has_area = has_tilted_area = True

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {"shape": lognormal_prior(2.5, 1.2), "rate": lognormal_prior(4 / span, 2)}

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return xp.gamma_quantile(others["shape"], p) / time

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(rate=self.rate * self.xp.exp(-log_ratio))

    def inner_log_density(self, t: Array) -> Array:
        xp = self.xp
        power = self.shape * xp.log(self.rate) + (self.shape - 1) * xp.log(t)
        return power - self.rate * t - xp.gammaln(self.shape)

    def inner_log_survival(self, t: Array) -> Array:
        return self.xp.log_gamma_tail(self.shape, self.rate * t, upper=True)

    def inner_log_cdf(self, t: Array) -> Array:
        return self.xp.log_gamma_tail(self.shape, self.rate * t, upper=False)

    def inner_log_hazard(self, t: Array) -> Array:
        # Far out, density and survival cancel to no digits, and the hazard has reached the rate.
        return super().inner_log_hazard(self.xp.minimum(t, 1e8 * (1 + self.shape) / self.rate))

    def _quantile(self, p: Array) -> Array:
        return special.gammaincinv(self.shape, p) / self.rate

    def _mean(self) -> Array:
        return self.shape / self.rate

    def area(self, t: Array) -> Array:
        xp, x = self.xp, self.xp.maximum(self.rate * t, 1e-300)
        ended = self.shape / self.rate * xp.exp(xp.log_gamma_tail(self.shape + 1, x, upper=False))
        return -ended - t * xp.exp(xp.log_gamma_tail(self.shape, x, upper=True))

    def tilted_area(self, t: np.ndarray, growth: np.ndarray) -> list[np.ndarray]:
        # By parts: the tilted density is a gamma density again, if its rate is still positive.
        rate = np.where(self.rate + growth > 0, self.rate + growth, np.nan)
        tilted = growth * t + self.shape * np.log(self.rate / rate) + self._with(rate=rate).inner_log_survival(t)
        return [np.exp(self.inner_log_survival(t)) / growth, -np.exp(tilted) / growth]


@dataclass(frozen=True)
class LogNormal(Family):
    """A delay whose logarithm is normal.

    >>> float(LogNormal(meanlog=0, sdlog=0.5).cdf(1))
    0.5
    """

    meanlog: Array
    sdlog: Array

    name = "lognormal"
    domains: ClassVar = {"meanlog": REAL, "sdlog": POSITIVE}
    dimensions: ClassVar = {"meanlog": "", "sdlog": ""}
    acts_on = "time"
    size = "meanlog"
    has_area = True

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {"meanlog": Prior("Normal", mu=math.log(span / 2), sigma=1.5), "sdlog": lognormal_prior(0.7, 0.75)}

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return xp.log(time) - others["sdlog"] * xp.ndtri(p)

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(meanlog=self.meanlog + log_ratio)

    def _score(self, t: Array) -> Array:
        return (self.xp.log(t) - self.meanlog) / self.sdlog

    def inner_log_density(self, t: Array) -> Array:
        xp = self.xp
        return -(self._score(t) ** 2) / 2 - xp.log(t) - xp.log(self.sdlog) - 0.5 * math.log(2 * math.pi)

    def inner_log_survival(self, t: Array) -> Array:
        return self.xp.log_ndtr(-self._score(t))

    def inner_log_cdf(self, t: Array) -> Array:
        return self.xp.log_ndtr(self._score(t))

    def _quantile(self, p: Array) -> Array:
        return np.exp(self.meanlog + self.sdlog * special.ndtri(p))

    def _mean(self) -> Array:
        return np.exp(self.meanlog + self.sdlog**2 / 2)

    def area(self, t: Array) -> Array:
        xp, score = self.xp, self._score(t)
        ended = xp.exp(self.meanlog + self.sdlog**2 / 2 + xp.log_ndtr(score - self.sdlog))
        return -ended - t * xp.exp(xp.log_ndtr(-score))
