"""The shape of the intensity of origins over calendar time. Its level is set by the expected number of cases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL

INTENSITIES = ("constant", "linear", "quadratic", "exponential", "random_walk")


@dataclass(frozen=True)
class Smooth:
    """One of the closed forms, over a window of origins that is `length` long. Times count from its start."""

    name: str
    length: float

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        growth = Prior("StudentT", nu=4, mu=0, sigma=5 / self.length)
        end_share = Parameter("end_share", FRACTION, Prior("Beta", alpha=1, beta=1), attainable=True)
        return {
            "constant": (),
            "exponential": (Parameter("growth_rate", REAL, growth, scale=2 / self.length, reach=200),),
            "linear": (end_share,),
            "quadratic": (end_share, Parameter("bulge", POSITIVE, lognormal_prior(2, 1.5), attainable=True)),
        }[self.name]

    def start(self) -> Values:
        flat = {"growth_rate": 0.0, "end_share": 0.5, "bulge": 2.0}
        return {parameter.name: np.array([flat[parameter.name]]) for parameter in self.parameters}

    def log_shape(self, xp: Namespace, values: Values, times: Array, length: Array) -> Array:
        own = {item.name: values[item.name][(..., *[None] * (times.ndim - 1))] for item in self.parameters}
        if self.name == "constant":
            return xp.zeros_like(times)
        if self.name == "exponential":
            return own["growth_rate"] * (times - length)
        u, share = xp.clip(times / length, 0, 1), own["end_share"]
        if self.name == "linear":
            return xp.log((1 - share) * (1 - u) + share * u)
        # Every quadratic that is not negative on the window has this form (Lukács' theorem).
        return xp.log((xp.sqrt(1 - share) * (1 - u) - xp.sqrt(share) * u) ** 2 + own["bulge"] * u * (1 - u))

    def log_integral(self, values: Values, times: np.ndarray) -> np.ndarray:
        """From the start of the window to each time within it."""
        if self.name == "exponential":
            rate = values["growth_rate"]
            return np.log(times) + NUMPY.log_exprel(rate * times) - rate * self.length
        nodes = times[:, None] * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        return np.log(times / 2) + NUMPY.logsumexp(self.log_shape(NUMPY, values, nodes, self.length))

    def quantities(self) -> list[Quantity]:
        if self.name != "exponential":
            meanings = {
                "end_share": "the last intensity over the sum of the first and last",
                "bulge": "the intensity's curvature",
            }
            return [Quantity.of(parameter, meanings[parameter.name]) for parameter in self.parameters]

        def doubling(values: Values) -> np.ndarray:
            return np.log(2) / np.where(values["growth_rate"] > 0, values["growth_rate"], 0.0)

        return [
            Quantity.of(self.parameters[0], "the growth rate of origins", "per time"),
            Quantity("doubling_time", doubling, POSITIVE, "the doubling time of origins", "time", headline=True),
        ]


def walk_arrays(counts: np.ndarray) -> dict[str, np.ndarray]:
    """A basis in which both a first-order walk and the counts' information are diagonal.

    Sampling each coefficient over its approximate posterior spread mixes well for sparse and for large counts alike.
    The prior is the same in any basis.
    """
    steps = np.diff(np.eye(len(counts)), axis=0)
    roughness, basis = linalg.eigh(steps.T @ steps, np.diag(counts + 0.5))
    return {"walk_basis": np.ascontiguousarray(basis[:, 1:].T), "walk_roughness": roughness[1:]}


def _walk_spread(xp: Namespace, values: Values, arrays: Arrays) -> Array:
    return xp.sqrt(1 + values["walk_sd"] ** 2 / arrays["walk_roughness"])


def walk_parameters(periods: int) -> tuple[Parameter, ...]:
    """Over the whole study the default lets the log intensity wander by about 2."""
    return (
        Parameter("walk_sd", POSITIVE, Prior("HalfStudentT", nu=4, sigma=2 / np.sqrt(periods))),
        Parameter("walk", REAL, labels=tuple(map(str, range(1, periods))), spread=_walk_spread),
    )


def walk_levels(xp: Namespace, values: Values, arrays: Arrays) -> Array:
    """The log intensity of each period, up to a constant."""
    shrink = xp.sqrt(1 + arrays["walk_roughness"] / values["walk_sd"] ** 2)
    return (values["walk"] / shrink) @ arrays["walk_basis"]


def walk_start(levels: np.ndarray, counts: np.ndarray, arrays: Arrays) -> Values:
    """The walk near rough log levels."""
    sd = np.array([1 / np.sqrt(len(counts))])
    coefficients = arrays["walk_basis"] @ ((counts + 0.5) * levels)
    return {"walk_sd": sd, "walk": coefficients / np.sqrt(1 + arrays["walk_roughness"] / sd**2)}
