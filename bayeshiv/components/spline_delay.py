"""A delay whose family is a spline: its parameters, and the prior that draws it towards a Weibull.

    log local_shape[k + 1] − log local_shape[k] ~ Normal(0, shape_sd)

The geometric mean of the local shapes is `shape`. Past the longest delay that the study could see, the shape takes
further steps that no data inform, so that intervals widen there.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.families import Family, Spline
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from .delay import Delay
from .knots import SeenDelays

#: Past the data, the log of the shape takes a step of this standard deviation each time the delay grows by half.
_LATER_SD, _LATER_STEPS = 0.5, 2


def make_delay(family: type[Family], span: float, knots: object, seen: SeenDelays, **options: Any) -> Delay:
    """Of any family. `knots` is the user's argument."""
    prefix = options.get("prefix", "")
    if family is Spline:
        # The number is compiled into the sampler. Rounded, it lets similar studies share one compilation.
        events = 4.0 ** round(np.log(max(seen.events, 1)) / np.log(4))
        return SplineDelay(family, span, knots=seen.knots(f"{prefix}knots", knots, span), events=events, **options)
    if knots is not None:
        raise DataError(f'`{prefix}knots` are for {prefix}family="spline". Give that too, or leave them out.')
    return Delay(family, span, **options)


def stated_knots(delay: Delay) -> dict[str, list[float]]:
    """The argument that gives this same spline on other data."""
    return {f"{delay.prefix}knots": list(delay.knots)} if isinstance(delay, SplineDelay) else {}


def without_knots(changes: dict[str, Any]) -> dict[str, Any]:
    """Changes to a model's arguments, such that another family does not inherit a spline's knots."""
    others = [prefix for prefix in ("", "lag_") if changes.get(f"{prefix}family", Spline.name) != Spline.name]
    return {f"{prefix}knots": None for prefix in others} | changes


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineDelay(Delay):
    """`events` is about how many delays a level saw to their end, which only sets the sampler's units."""

    knots: tuple[float, ...]
    events: float

    starts: ClassVar[int] = 2
    sampler: ClassVar = {"tune": 500, "target_accept": 0.95}

    @property
    def _roots(self) -> str:
        return f"{self.prefix}root_local_shape"

    def _own(self) -> list[Parameter]:
        # A local shape is often 0 at the MLE. In its square root that is an ordinary peak, and no edge to creep to.
        labels = tuple(map(str, range(1, len(self.knots))))
        return [
            Parameter(self.prefix + Spline.size, POSITIVE, lognormal_prior(0.5, 2.0)),
            Parameter(self._roots, REAL, labels=labels, scale=0.5, reach=20.0),
        ]

    def _shaping(self) -> list[Parameter]:
        steps, later = (tuple(map(str, range(1, count + 1))) for count in (len(self.knots) - 2, _LATER_STEPS))
        return [
            Parameter(f"{self.prefix}shape", POSITIVE, lognormal_prior(1.5, 0.75)),
            Parameter(f"{self.prefix}shape_sd", POSITIVE, Prior("HalfNormal", sigma=1.0)),
            Parameter(f"{self.prefix}shape_step", REAL, labels=steps, spread=self._spread),
            Parameter(f"{self.prefix}later_step", REAL, labels=later, spread=_later_spread),
        ]

    def _spread(self, xp: Namespace, values: Values, arrays: Arrays | None = None) -> Array:
        """A step is sampled in units of its rough posterior standard deviation, given `shape_sd`."""
        return xp.sqrt(1 + self.events / (4 * len(self.knots)) * values[f"{self.prefix}shape_sd"] ** 2)

    @property
    def beside(self) -> tuple[Parameter, ...]:
        return self.parameters[1:]

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        size = self._median() if self.median_name in named else self._own()[0]
        return (size, *self._shaping(), *self._effects())

    def _shaped(self, xp: Namespace, values: Values) -> Values:
        """With the local shapes in place of what is sampled for them."""
        if self._roots in values:
            return values
        rest, count = dict(values), len(self.knots) - 1
        shape, sd, steps = (rest.pop(self.prefix + name) for name in ("shape", "shape_sd", "shape_step"))
        sums = np.tri(count, count - 1, -1)
        logs = xp.sum((steps * sd / self._spread(xp, values))[..., None, :] * (sums - sums.mean(axis=0)), axis=-1)
        return rest | {self._roots: xp.sqrt(shape) * xp.exp(logs / 2)}

    def natural(self, xp: Namespace, values: Values) -> Values:
        return super().natural(xp, self._shaped(xp, values))

    def through(self, xp: Namespace, time: Array, p: Array, values: Values) -> Values:
        values, size = self._shaped(xp, values), self.prefix + Spline.size
        unit = self._bound(xp, values | {size: np.float64(1.0)})
        return values | {size: unit.size_through(time, p)}

    def _bound(self, xp: Namespace, values: Values) -> Spline:
        def each(vector: Array, count: int) -> list[Array]:
            return [vector[..., place : place + 1] for place in range(count)]

        own = {"knots": self.knots, "local_shape": each(values[self._roots] ** 2, len(self.knots) - 1)}
        member = Spline.bind(xp, own | {Spline.size: values[self.prefix + Spline.size]})
        if f"{self.prefix}later_step" not in values:
            return member
        return member.continued(
            max(self.span, 1.1 * self.knots[-1]), each(values[f"{self.prefix}later_step"], _LATER_STEPS)
        )

    def start(self, median: float) -> Values:
        # The Weibull with that median, whose shape suits the spread of the knots.
        shape = float(np.clip(5 / np.log(self.knots[-1] / self.knots[0]), 0.3, 20))
        shapes = {self._roots: np.full(len(self.knots) - 1, shape**0.5)}
        effects = {parameter.name: np.zeros(parameter.size) for parameter in self._effects()}
        found = self.through(NUMPY, np.clip(median, self.knots[0], self.knots[-1]), 0.5, shapes)
        return found | effects

    def sampled_start(self, values: Values) -> Values:
        logs, sd = np.log(values[self._roots] ** 2 + 0.05), f"{self.prefix}shape_sd"
        steps = np.diff(logs)
        start = {f"{self.prefix}shape": np.exp(logs.mean(keepdims=True)), sd: np.hypot(steps.std(keepdims=True), 0.3)}
        return start | {f"{self.prefix}shape_step": steps * self._spread(NUMPY, start) / start[sd]}

    def _own_rows(self) -> list[Quantity]:
        (size, roots), meaning = self._own(), "the Weibull shape between two knots"
        shapes = Quantity(
            f"{self.prefix}local_shape", lambda own: own[roots.name] ** 2, REAL, meaning, "", roots.labels
        )
        return [Quantity.of(size, "the cumulative hazard at the middle knot"), shapes]

    def required(self, given: Given, parameter: Parameter) -> np.ndarray:
        if parameter.name != self._roots:
            return given.require(parameter)
        return np.sqrt(
            given.require(replace(parameter, name=f"{self.prefix}local_shape", domain=POSITIVE, attainable=True))
        )

    def describe(self) -> str:
        return f"spline (knots at {', '.join(f'{knot:.3g}' for knot in self.knots)})"

    def sentence(self) -> str:
        return (
            f" The log cumulative hazard of the {self.noun} was a natural cubic spline in log time (Royston and "
            "Parmar, 2002), which the posterior shrinks towards a Weibull's straight line."
        )


def _later_spread(xp: Namespace, values: Values, arrays: Arrays) -> Array:
    return _LATER_SD
