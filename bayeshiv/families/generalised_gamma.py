"""The family that holds the log-normal, the Weibull and the gamma."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayeshiv.core.priors import Prior
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from .base import Family, lognormal_prior


@dataclass(frozen=True)
class GeneralisedGamma(Family):
    """The log of the delay is mu + sigma × W, where W is log-gamma with the shape Q (Prentice, 1974).

    It is log-normal at Q = 0, Weibull at Q = 1 and gamma at Q = sigma.

    >>> float(GeneralisedGamma(mu=0, sigma=0.5, Q=0).cdf(1))
    0.5
    """

    mu: Array
    sigma: Array
    Q: Array

    name = "generalised_gamma"
    domains: ClassVar = {"mu": REAL, "sigma": POSITIVE, "Q": REAL}
    dimensions: ClassVar = {"mu": "", "sigma": "", "Q": ""}
    acts_on = "time"
    size = "mu"
    has_area = True
    has_early_peak = False

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        return {
            "mu": Prior("Normal", mu=math.log(span / 2), sigma=1.5),
            "sigma": lognormal_prior(0.7, 0.75),
            "Q": Prior("Normal", mu=0.5, sigma=1.0),
        }

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        return xp.log(time) - others["sigma"] * xp.log_gamma("quantile", others["Q"], p)

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(mu=self.mu + log_ratio)

    def _score(self, t: Array) -> Array:
        return (self.xp.log(t) - self.mu) / self.sigma

    def inner_log_density(self, t: Array) -> Array:
        return self.xp.log_gamma("log_density", self.Q, self._score(t)) - self.xp.log(t) - self.xp.log(self.sigma)

    def inner_log_survival(self, t: Array) -> Array:
        return self.xp.log_gamma("log_survival", self.Q, self._score(t))

    def inner_log_cdf(self, t: Array) -> Array:
        return self.xp.log_gamma("log_survival", -self.Q, -self._score(t))

    def inner_log_hazard(self, t: Array) -> Array:
        # Far out, density and survival cancel to no digits, and the hazard is the slope of the log density.
        xp, score, log_survival = self.xp, self.xp.maximum(self._score(t), 1e-300), self.inner_log_survival(t)
        slope = xp.log(score) + xp.log_exprel(self.Q * score) - xp.log(t) - xp.log(self.sigma)
        return xp.where(log_survival < -1e8, slope, self.inner_log_density(t) - log_survival)

    def _quantile(self, p: Array) -> Array:
        return np.exp(self.mu + self.sigma * self.xp.log_gamma("quantile", self.Q, p))

    def _length_biased(self) -> tuple[Self, Array, Array]:
        """The member with the density t f(t) / mean, the log of the mean, and whether there is a mean at all."""
        xp, exists = self.xp, self.sigma * self.Q > -1
        log_stretch = xp.log1p(xp.where(exists, self.sigma * self.Q, 0.0))
        shift, shrink = self.sigma * xp.exp(-xp.log_exprel(log_stretch)), xp.exp(-log_stretch / 2)
        biased = self._with(mu=self.mu + self.sigma * shift, sigma=self.sigma * shrink, Q=self.Q * shrink)
        # The two densities at t = exp(mu) give the mean with no ratio of large gamma functions.
        own, other = xp.log_gamma("log_density", self.Q, 0.0), xp.log_gamma("log_density", biased.Q, -shift / shrink)
        return biased, self.mu + own - other - log_stretch / 2, exists

    def _mean(self) -> Array:
        _, log_mean, exists = self._length_biased()
        return np.where(exists, np.exp(log_mean), np.inf)

    def area(self, t: Array) -> Array:
        xp, (biased, log_mean, exists) = self.xp, self._length_biased()
        ended = xp.exp(xp.minimum(log_mean + biased.inner_log_cdf(t), 300.0))
        return xp.where(exists & (log_mean - self.mu < 50), -ended - t * xp.exp(self.inner_log_survival(t)), np.nan)
