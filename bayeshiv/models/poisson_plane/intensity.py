"""The shape of the intensity of origins over calendar time. Its level is set by the expected number of cases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeshiv.components.walk import Walk, turned_steps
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


@dataclass(frozen=True, eq=False)
class Wandering:
    """A first-order random walk on the log intensity, in coordinates that suit the `counts` of each period."""

    counts: np.ndarray
    log_exposure: np.ndarray

    @cached_property
    def _walk(self) -> Walk:
        return Walk(len(self.counts), len(self.counts), order=1)

    @property
    def parameters(self) -> tuple[Parameter, Parameter]:
        """Over the whole study the default lets the log intensity wander by about 2."""
        prior = Prior("HalfStudentT", nu=4, sigma=2 / np.sqrt(len(self.counts)))
        return Parameter("walk_sd", POSITIVE, prior), self._walk.latent

    @cached_property
    def coordinates(self) -> tuple[dict[str, np.ndarray], Values]:
        """The arrays that `log_levels` reads, and a start near the counts."""
        basis, counts, sd = self._walk.basis, self.counts + 0.5, 1 / np.sqrt(len(self.counts))
        point = linalg.solve(basis, np.log(counts) - self.log_exposure)
        arrays, start = self._walk.coordinates(basis.T @ (counts[:, None] * basis), point, sd)
        # Counts inform every period, so one dense product is quicker than the walk's own sums and reflections.
        arrays["walk_basis"] = self._walk.shape(NUMPY, np.eye(len(counts) - 1), arrays)
        del arrays["from_latent"], arrays["to_periods"]
        return arrays, {"walk_sd": np.array([sd]), "walk": start}

    @property
    def axes(self) -> np.ndarray:
        return self._walk.axes(self.coordinates[0]["walk_basis"])

    def log_levels(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """Of each period, up to a constant."""
        return turned_steps(xp, values, arrays) @ arrays["walk_basis"]
