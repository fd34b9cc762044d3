"""Priors, as plain values. PyMC is imported only to check a distribution that is not in common use."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scipy import special

from bayeshiv.arguments import number, probability
from bayeshiv.errors import DataError, unknown
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL, Domain

_COMMON = {
    "Beta": {"alpha", "beta"},
    "Exponential": {"lam"},
    "Gamma": {"alpha", "beta"},
    "HalfNormal": {"sigma"},
    "HalfStudentT": {"nu", "sigma"},
    "LogNormal": {"mu", "sigma"},
    "LogitNormal": {"mu", "sigma"},
    "Normal": {"mu", "sigma"},
    "StudentT": {"nu", "mu", "sigma"},
}
_BETWEEN = "between"
NORMAL_ON_LINK = {REAL: "Normal", POSITIVE: "LogNormal", FRACTION: "LogitNormal"}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior: any continuous PyMC distribution of one variable, by name.

    A prior that reaches past its parameter's range is truncated to that range.

    Examples
    --------
    >>> Prior("Gamma", alpha=2, beta=0.5)
    Prior('Gamma', alpha=2, beta=0.5)
    >>> Prior.between(3, 20)
    Prior.between(3, 20, mass=0.95)
    """

    distribution: str
    _items: tuple[tuple[str, float], ...]

    def __init__(self, distribution: str, /, **parameters: float) -> None:
        values = {name: number(name, value) for name, value in parameters.items()}
        if distribution == _BETWEEN:
            if set(values) != {"low", "high", "mass"} or not values["low"] < values["high"]:
                raise DataError(f"Prior.between needs low < high, not {values}.")
            probability("mass", values["mass"])
        elif isinstance(distribution, str) and _COMMON.get(distribution) == set(values):
            for name in set(values) - {"mu"}:
                number(f"{name}` of `{distribution}", values[name], above=0)
        else:
            _check_with_pymc(distribution, values)
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_items", tuple(values.items()))

    @classmethod
    def between(cls, low: float, high: float, mass: float = 0.95) -> Prior:
        """A prior with `mass` between `low` and `high`, and equal tails.

        It is log-normal for a positive parameter, logit-normal for a probability and otherwise normal.
        """
        return cls(_BETWEEN, low=low, high=high, mass=mass)

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._items)

    def on(self, domain: Domain, name: str) -> Prior:
        """The named distribution that this prior is, for a parameter with that range."""
        if self.distribution != _BETWEEN:
            return self
        low, high, mass = (self.parameters[key] for key in ("low", "high", "mass"))
        if not domain.lower < low < high < domain.upper:
            raise DataError(f"{name} is {domain.name}, so both ends of {self!r} must be too.")
        low, high = float(domain.link(low)), float(domain.link(high))
        sigma = (high - low) / 2 / float(special.ndtri((1 + mass) / 2))
        return Prior(NORMAL_ON_LINK[domain], mu=(low + high) / 2, sigma=sigma)

    def __str__(self) -> str:
        values = self.parameters
        if self.distribution == _BETWEEN:
            return f"{values['mass'] * 100:g}% between {values['low']:g} and {values['high']:g}"
        return f"{self.distribution}({', '.join(f'{name}={value:.4g}' for name, value in self._items)})"

    def __repr__(self) -> str:
        values = self.parameters
        if self.distribution == _BETWEEN:
            return f"Prior.between({values['low']:g}, {values['high']:g}, mass={values['mass']:g})"
        return f"Prior({', '.join([repr(self.distribution), *(f'{k}={v:g}' for k, v in self._items)])})"


def as_prior(name: str, given: object) -> Prior:
    """A `Prior`, from itself or from its form in a spec."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, Mapping):
        rest = dict(given)
        if _BETWEEN in rest:
            ends, mass = rest.pop(_BETWEEN), rest.pop("mass", 0.95)
            if rest:
                raise DataError(unknown(f"key in the prior for {name}:", next(iter(rest)), [_BETWEEN, "mass"]))
            if isinstance(ends, list | tuple) and len(ends) == 2:
                return Prior.between(ends[0], ends[1], mass)
        elif "distribution" in rest:
            return Prior(rest.pop("distribution"), **rest)
        elif rest:
            raise DataError(unknown(f"key in the prior for {name}:", next(iter(rest)), [_BETWEEN, "distribution"]))
    raise DataError(
        f"The prior for {name} is {given!r}. Give bh.Prior.between(3, 20) or bh.Prior('Gamma', alpha=2, beta=1); "
        'in a spec, { between = [3, 20] } or { distribution = "Gamma", alpha = 2, beta = 1 }.'
    )


def _check_with_pymc(distribution: Any, values: dict[str, float]) -> None:
    import pymc as pm
    from pymc.distributions import continuous
    from pymc.logprob.utils import ParameterValueError

    # The flat ones cannot be drawn from, and Interpolated needs arrays.
    names = sorted(set(continuous.__all__) - {"Flat", "HalfFlat", "Interpolated", "PolyaGamma"})
    if distribution not in names:
        raise DataError(unknown("proper continuous PyMC distribution", distribution, names))
    make = getattr(pm, distribution).dist
    accepted = [name for name in inspect.signature(make).parameters if name not in ("args", "kwargs")]
    for name in set(values) - set(accepted):
        raise DataError(unknown(f"parameter of {distribution}:", name, accepted))
    try:
        variable = make(**values)
        pm.logp(variable, pm.draw(variable, random_seed=0, mode="FAST_COMPILE")).eval(mode="FAST_COMPILE")
    except (TypeError, ValueError, AssertionError, OverflowError, ParameterValueError) as error:
        reason = str(error).splitlines()[0] if str(error) else "a value is out of range"
        raise DataError(f"PyMC refuses the prior {distribution} with {values}: {reason}") from None
