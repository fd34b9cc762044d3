"""What every delay family shares: safe edges, intervals in logs and the public functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, Domain
from bayeshiv.units import Times, unit_name

LOG_2 = math.log(2)
# Stands for log 0 inside likelihoods, where −inf would turn gradients into NaN.
LOG_ZERO = -1e300
_LOG_CEILING = 600.0


@dataclass(frozen=True)
class Family:
    """A delay distribution.

    A family gives `inner_log_hazard` and `_log_cumulative_hazard`, or else `inner_log_density`, `inner_log_cdf` and
    `inner_log_survival`, for 0 < t < inf over `self.xp`. The `log_*` methods add the edges.

    Parameters
    ----------
    unit
        The time unit, such as "years". A model with another unit converts.
    """

    unit: str | None = field(default=None, kw_only=True, repr=False)

    name: ClassVar[str]
    domains: ClassVar[dict[str, Domain]]
    #: Each parameter's unit: "time", "per time" or "".
    dimensions: ClassVar[dict[str, str]]
    #: What covariates multiply: "hazard" or "time".
    acts_on: ClassVar[str]
    #: The parameter that `median` can stand in for.
    size: ClassVar[str]
    #: Whether the default prior is on `median` in place of `size`.
    prior_on_median: ClassVar[bool] = True
    #: Positive parameters that may also be 0.
    may_be_zero: ClassVar[tuple[str, ...]] = ()
    #: Whether it gives `area`, and `tilted_area`.
    has_area: ClassVar[bool] = False
    has_tilted_area: ClassVar[bool] = False
    #: Whether the density has one peak, before the 90th percentile.
    has_early_peak: ClassVar[bool] = True
    xp: ClassVar[Namespace] = NUMPY

    @property
    def joins(self) -> Sequence[float]:
        """The delays, in order, at which one formula gives way to another."""
        return ()

    def __post_init__(self) -> None:
        for name, domain in self.domains.items():
            bound = {"least" if name in self.may_be_zero else "above": 0.0} if domain is POSITIVE else {}
            object.__setattr__(self, name, number(name, getattr(self, name), **bound))
        object.__setattr__(self, "unit", unit_name(self.unit))

    @classmethod
    def bind(cls, xp: Namespace, values: Mapping[str, Array]) -> Self:
        """A member whose parameters are unchecked arrays or tensors, which broadcast against times."""
        member = object.__new__(cls)
        member.__dict__.update({name: values[name] for name in cls.domains}, xp=xp, unit=None)
        return member

    @property
    def parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self.domains}

    def describe(self) -> str:
        """The name and the parameters, for a sentence."""
        shown = {name: " ".join(f"{item:.4g}" for item in np.ravel(own)) for name, own in self.parameters.items()}
        return f"{self.name} ({', '.join(f'{name} {text}' for name, text in shown.items())})"

    def _with(self, **changes: Array) -> Self:
        return self.bind(self.xp, self.parameters | changes)

    def expanded(self, axes: int = 1) -> Self:
        """The same, with trailing axes on each parameter, to meet times of shape (rows, nodes)."""
        return self._with(**{name: value[(..., *[None] * axes)] for name, value in self.parameters.items()})

    # What a family defines

    @classmethod
    def default_priors(cls, span: float) -> dict[str, Prior]:
        """A weak prior for each parameter, given the study's time span."""
        raise TypeError(f"{cls.__name__} must define default_priors")

    @classmethod
    def typical(cls, median: float) -> dict[str, float]:
        """Ordinary parameter values with that median, to start a search from."""
        others = dict.fromkeys(set(cls.domains) - {cls.size}, 1.0)
        return others | {cls.size: float(cls.size_for(NUMPY, median, 0.5, others))}

    @classmethod
    def size_for(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> Array:
        """The value of the `size` parameter at which a share `p` has had the event by `time`."""
        raise TypeError(f"{cls.__name__} must define size_for")

    @classmethod
    def beside_median(cls, span: float) -> dict[str, tuple[Domain, Prior]]:
        """The parameters that fix a member along with one quantile; each with its range and default prior."""
        priors = cls.default_priors(span)
        return {name: (domain, priors[name]) for name, domain in cls.domains.items() if name != cls.size}

    @classmethod
    def through(cls, xp: Namespace, time: Array, p: Array, others: Mapping[str, Array]) -> dict[str, Array]:
        """The family's own parameters, from one point of its distribution function and those of `beside_median`."""
        return {**others, cls.size: cls.size_for(xp, time, p, others)}

    def shifted(self, log_ratio: Array) -> Self:
        """The member whose hazard or time (see `acts_on`) is multiplied by exp(log_ratio)."""
        raise TypeError(f"{type(self).__name__} must define shifted")

    def _quantile(self, p: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define _quantile")

    def _mean(self) -> Array:
        raise TypeError(f"{type(self).__name__} must define _mean")

    def _log_cumulative_hazard(self, t: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define _log_cumulative_hazard")

    def area(self, t: Array) -> Array:
        """∫ S(u) du from t to some fixed time, for t > 0: in closed form, or NaN. Its gradient is finite."""
        raise TypeError(f"{type(self).__name__} must define area")

    def tilted_area(self, t: np.ndarray, growth: np.ndarray) -> list[np.ndarray]:
        """Terms that add up to ∫ exp(−growth × (u − t)) S(u) du from t to some fixed time, or are not finite."""
        raise TypeError(f"{type(self).__name__} must define tilted_area")

    def inner_log_hazard(self, t: Array) -> Array:
        return self.inner_log_density(t) - self.inner_log_survival(t)

    def inner_log_survival(self, t: Array) -> Array:
        return -self.xp.exp(self.xp.minimum(self._log_cumulative_hazard(t), _LOG_CEILING))

    def inner_log_cdf(self, t: Array) -> Array:
        xp, log_total = self.xp, self._log_cumulative_hazard(t)
        return xp.where(log_total < -40, log_total, xp.log1mexp(-xp.exp(xp.clip(log_total, -41, _LOG_CEILING))))

    def inner_log_density(self, t: Array) -> Array:
        return self.inner_log_hazard(t) + self.inner_log_survival(t)

    # For likelihoods: any time, finite values and gradients. An infinite time includes "never".

    def _inside(self, function: Callable[[Array], Array], t: Array, before: float, never: float) -> Array:
        xp = self.xp
        if not xp.symbolic and isinstance(t, np.ndarray) and t.size and t.min() > 0 and t.max() < np.inf:
            return function(t)
        value = function(xp.where((t > 0) & (t < np.inf), t, 1.0))
        return xp.where(t > 0, xp.where(t < np.inf, value, never), before)

    def log_survival(self, t: Array) -> Array:
        return self._inside(self.inner_log_survival, t, 0.0, LOG_ZERO)

    def log_cdf(self, t: Array) -> Array:
        return self._inside(self.inner_log_cdf, t, LOG_ZERO, 0.0)

    def log_density(self, t: Array) -> Array:
        return self._inside(self.inner_log_density, t, LOG_ZERO, LOG_ZERO)

    def log_interval(self, left: Array, right: Array) -> Array:
        """log P(left < delay ≤ right) for left < right, from whichever tail is accurate."""
        xp = self.xp
        below_left, below_right = self.log_cdf(left), self.log_cdf(right)
        above_left, above_right = self.log_survival(left), self.log_survival(right)
        early = below_right < -LOG_2
        gap = xp.where(early, below_left - below_right, above_right - above_left)
        return xp.where(early, below_right, above_left) + xp.log1mexp(xp.minimum(gap, -1e-100))

    def relative_cdf(self, t: np.ndarray, limit: float) -> np.ndarray:
        """The distribution function of the delays that are at most `limit`."""
        return np.exp(self.log_cdf(np.minimum(t, limit)) - self.log_cdf(np.array(limit)))

    # For users

    def _evaluate(self, function: Callable[[Array], Array], t: Times, before: float) -> Array:
        t = np.asarray(t, dtype=float)
        # Powers of the largest times overflow to the right limit.
        with np.errstate(over="ignore", divide="ignore"):
            value = np.exp(function(np.clip(np.nan_to_num(t, nan=1.0), 1e-300, 1e150)))
        return np.where(np.isnan(t), np.nan, np.where(t < 0, before, value))[()]

    def cdf(self, t: Times) -> Any:
        """The probability that the delay is at most `t`."""
        return np.where(np.asarray(t) == 0, 0.0, self._evaluate(self.inner_log_cdf, t, 0.0))[()]

    def survival(self, t: Times) -> Any:
        """The probability that the delay exceeds `t`."""
        return np.where(np.asarray(t) == 0, 1.0, self._evaluate(self.inner_log_survival, t, 1.0))[()]

    def density(self, t: Times) -> Any:
        """The density at `t`, per time unit."""
        return self._at_zero(self.inner_log_density, t)

    def hazard(self, t: Times) -> Any:
        """The hazard at `t`, per time unit."""
        return self._at_zero(self.inner_log_hazard, t)

    def _at_zero(self, function: Callable[[Array], Array], t: Times) -> Array:
        value, at_zero = self._evaluate(function, t, 0.0), np.asarray(t) == 0
        if not at_zero.any():
            return value
        # A power of t has the limit 0 or inf, which its trend just above 0 tells.
        nearer, near = function(np.array(1e-300)), function(np.array(1e-200))
        limit = np.where(nearer > near + 1e-9, np.inf, np.where(nearer < near - 1e-9, 0.0, value))
        return np.where(at_zero, limit, value)[()]

    def quantile(self, p: Any) -> Any:
        """The time by which a share `p` has had the event; inf if that share never does."""
        p = np.asarray(p, dtype=float)
        if np.any((p < 0) | (p > 1)):
            raise DataError("`p` must lie between 0 and 1.")
        with np.errstate(over="ignore", divide="ignore"):
            inner = self._quantile(np.where((p == 0) | (p == 1), 0.5, p))
        return np.where(p == 0, 0.0, np.where(p == 1, np.inf, inner))[()]

    def mean(self) -> Any:
        """The mean delay; inf if the tail is too heavy or some never have the event."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.asarray(self._mean())[()]

    def cdf_draws(self, at: Times, draws: int | None = None, seed: int | None = None) -> np.ndarray:
        """The distribution function as one row, since a fixed distribution has no uncertainty.

        Fits have the same method, so either can serve as an incubation distribution.
        """
        return np.atleast_1d(self.cdf(at))[None]


def lognormal_prior(centre: float, sigma: float) -> Prior:
    return Prior("LogNormal", mu=math.log(centre), sigma=sigma)
