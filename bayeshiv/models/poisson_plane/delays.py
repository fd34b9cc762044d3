"""The delay of a Poisson plane: a family, perhaps pinned by outside knowledge, or free in each step."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeshiv.components.delay import Delay, delay_axes
from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.families import Family
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE
from bayeshiv.numerics.quadrature import panel_rule

from .cases import Plane
from .grid import Grid

AT_HORIZON = "cdf_at_horizon"
_AT_HORIZON = Parameter(AT_HORIZON, FRACTION, Prior("Beta", alpha=1, beta=1))
# On (0, 1), squared so that a power of the distance from 0 is smooth enough.
_ROOTS, _WEIGHTS = panel_rule(np.array([0.0, 0.5, 1.0]), 6)
NODES, LOG_WEIGHTS = _ROOTS**2, np.log(2 * _ROOTS * _WEIGHTS)
#: Past this many periods a density is smooth across each, and far cheaper than a distribution function.
_NEAR_STEPS = 32


def longest_counted(grid: Grid, plane: Plane) -> float:
    """The longest true delay that is counted, where `max_delay` drops cases from within a period."""
    if grid.resolution is None or np.isinf(plane.max_delay):
        return np.inf
    finest = grid.resolution
    return float((np.floor(plane.max_delay / finest + 1e-6) + 0.5) * finest) if finest else plane.max_delay


def step_arrays(prefix: str, step: float, steps: int, longest: float) -> dict[str, np.ndarray]:
    """The nodes from which `FamilyDelay.log_masses` finds the probability of each count of periods."""
    ends = step * (np.arange(min(steps, _NEAR_STEPS))[:, None] + NODES)
    arrays = {"step_starts": ends - step, "step_ends": np.minimum(ends, longest)}
    if steps > _NEAR_STEPS:
        # A delay between j and j + 1 periods is counted as j + 1 with a chance that rises evenly from 0 to 1.
        whole = np.arange(_NEAR_STEPS - 1, steps)[:, None]
        parts, weights = panel_rule(np.clip(longest / step - whole, 1e-100, 1) * np.array([0, 1]), 4)
        arrays |= {
            "far_delays": step * (whole + parts).T.copy(),
            "far_rounded_up": step * (weights * parts).T.copy(),
            "far_rounded_down": step * (weights * (1 - parts)).T.copy(),
        }
    return {prefix + name: item for name, item in arrays.items()}


@dataclass(frozen=True, eq=False)
class Surviving:
    """The delay of those who do not die first at a constant `rate`: f*(s) = f(s) exp(−rate × s)."""

    member: Family
    rate: Array

    def log_density(self, t: Array) -> Array:
        return self.member.log_density(t) - self.rate * t

    def log_interval(self, left: Array, right: Array) -> Array:
        # By parts, so that only the bounded distribution function is integrated.
        xp = self.member.xp
        left = xp.maximum(left, 0)
        width = xp.maximum(right - left, 1e-300)
        inner = left[..., None] + width[..., None] * NODES
        terms = self.member.expanded().log_interval(left[..., None], inner) - self.rate * inner + LOG_WEIGHTS
        parts = (
            self.member.log_interval(left, right) - self.rate * right,
            xp.logsumexp(terms) + xp.log(self.rate * width),
        )
        return xp.maximum(*parts) + xp.log1p(xp.exp(-xp.abs(parts[0] - parts[1])))

    def log_cdf(self, t: Array) -> Array:
        return self.log_interval(self.member.xp.zeros_like(t), t)


def relative_axes(plane: Plane, style: str = "line") -> Axes:
    horizon = f"{plane.horizon:.4g} {plane.clock.units}"
    title = f"Delays among those of at most {horizon}"
    return replace(delay_axes("cdf", plane.clock, style=style), title=title, ylabel="Share with the event by then")


def _at_horizon(function: Callable[[Values], np.ndarray], plane: Plane, noun: str) -> Quantity:
    meaning = f"the probability of a {noun} of at most {plane.horizon:.4g} {plane.clock.units}"
    return Quantity(AT_HORIZON, function, FRACTION, meaning)


@dataclass(frozen=True, eq=False)
class FamilyDelay:
    """`known` fixes the distribution function at the study's horizon, and with it the family's scale."""

    delay: Delay
    plane: Plane
    typical: float
    known: float | None = None

    @property
    def alternatives(self) -> tuple[str, ...]:
        return () if self.known or self.delay.prefix else (self.delay.median_name, AT_HORIZON)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.delay.beside if self.known else self.delay.parameters

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        beside = self.delay.sampled([self.delay.median_name])[1:]
        if self.known:
            return beside
        pinned = AT_HORIZON in named and not self.delay.prefix
        if pinned:
            return (_AT_HORIZON, *beside)
        # Right truncation leaves the likelihood flat for delays far longer than the study.
        sizes = (self.delay.median_name, self.delay.prefix + self.delay.family.size)
        return tuple(replace(item, long_tailed=item.name in sizes) for item in self.delay.sampled(named))

    def start(self) -> Values:
        start = self.delay.start(self.typical)
        return {parameter.name: start.get(parameter.name, np.array([0.5])) for parameter in self.parameters}

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        """`values` with all the family's own parameters."""
        family, prefix = self.delay.family, self.delay.prefix
        if prefix + family.size in values or self.delay.median_name in values:
            return self.delay.natural(xp, values)
        ones = xp.ones_like(next(iter(values.values()))[..., :1])
        share = arrays["known_cdf"] * ones if self.known else values[AT_HORIZON]
        return values | self.delay.through(xp, arrays["horizon"], share, values)

    def read(self, given: Given) -> Values:
        if not self.known:
            return self.delay.read(given)
        return {item.name: self.delay.required(given, item) for item in self.parameters}

    def member(self, xp: Namespace, values: Values, arrays: Arrays, design: Array | None = None) -> Family:
        return self.delay.member(xp, self.natural(xp, values, arrays), design)

    def seen(self, xp: Namespace, values: Values, arrays: Arrays, design: Array | None, axes: int) -> Any:
        """The delay of the cases that can be seen, to meet times with this many axes after that of the design."""
        member = self.member(xp, values, arrays, design).expanded(axes)
        return Surviving(member, arrays["death_rate"]) if self.plane.death_rate and not self.delay.prefix else member

    def log_masses(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """For each covariate pattern, the log probability of each count of periods, from a uniform origin."""
        prefix = self.delay.prefix
        seen = self.seen(xp, values, arrays, arrays.get("patterns"), 2)
        near = xp.logsumexp(
            seen.log_interval(arrays[f"{prefix}step_starts"], arrays[f"{prefix}step_ends"]) + LOG_WEIGHTS
        )
        if f"{prefix}far_delays" not in arrays:
            return near
        density = seen.log_density(arrays[f"{prefix}far_delays"])
        top = xp.maximum(xp.constant(xp.max(density, axis=-2)), -1e300)
        scaled = xp.exp(density - top[..., None, :])
        up, down = (xp.sum(scaled * arrays[f"{prefix}far_rounded_{way}"], axis=-2) for way in ("up", "down"))
        higher = xp.constant(xp.maximum(top[..., :-1], top[..., 1:]))
        far = up[..., :-1] * xp.exp(top[..., :-1] - higher) + down[..., 1:] * xp.exp(top[..., 1:] - higher)
        return xp.concatenate([near, higher + xp.log(xp.maximum(far, 1e-300))], axis=-1)

    def share_counted(self, values: Values, arrays: Arrays, grid: Grid) -> np.ndarray:
        """For each covariate pattern, the probability of a delay within `max_delay`, however long the study."""
        plane = self.plane
        ends = np.minimum(
            grid.step * (grid.whole_steps(np.array(plane.max_delay)) + NODES), longest_counted(grid, plane)
        )
        ends = np.minimum(ends, 30 / plane.death_rate) if plane.death_rate else ends
        seen = self.seen(NUMPY, values, arrays, arrays["patterns"], 1)
        return np.exp(NUMPY.logsumexp(seen.log_cdf(ends) + LOG_WEIGHTS))

    def quantities(self, arrays: Arrays) -> list[Quantity]:
        def resolved(quantity: Quantity) -> Quantity:
            return replace(quantity, function=lambda values: quantity.function(self.natural(NUMPY, values, arrays)))

        rows = [resolved(quantity) for quantity in self.delay.quantities()]
        if not self.known and not self.delay.prefix:
            rows.append(
                _at_horizon(lambda v: self.member(NUMPY, v, arrays).cdf(self.plane.horizon), self.plane, "delay")
            )
        if self.plane.death_rate and not self.delay.prefix:
            meaning = "the share of origins that reach the event before death"
            rows.append(Quantity("share_with_event", lambda v: self._share_with_event(v, arrays), FRACTION, meaning))
        return rows

    def _share_with_event(self, values: Values, arrays: Arrays) -> np.ndarray:
        nodes, weights = panel_rule(np.concatenate([[0], np.geomspace(1e-7, 40, 40)]), 6)
        cdf = self.member(NUMPY, values, arrays).cdf(nodes / self.plane.death_rate)
        return np.sum(cdf * np.exp(-nodes) * weights, axis=-1, keepdims=True)

    def curve(self, name: str, arrays: Arrays, covariates: Mapping[str, Any] | None) -> Curve:
        plane = self.plane
        if name != "relative_cdf":
            curve = self.delay.curve(name, plane.clock, plane.longest, covariates)
            return replace(curve, function=lambda values, at: curve.function(self.natural(NUMPY, values, arrays), at))
        design = self.delay.profile(covariates)

        def relative(values: Values, at: np.ndarray) -> np.ndarray:
            member = self.delay.at_profile(NUMPY, self.natural(NUMPY, values, arrays), design)
            return member.relative_cdf(at, plane.horizon)

        return Curve(relative, FRACTION, np.linspace(0, plane.horizon, 91), relative_axes(plane))


def step_curve(name: str, masses: np.ndarray, grid: Grid, horizon: float, at: np.ndarray) -> np.ndarray:
    """A delay curve from the probability of each count of periods, shape (..., steps)."""
    cdf = np.minimum(np.cumsum(masses, axis=-1), 1.0)
    steps = grid.whole_steps(np.maximum(np.minimum(at, horizon) if name == "relative_cdf" else at, 0))
    place = np.minimum(steps, grid.steps - 1)
    below = np.where(at < 0, 0.0, cdf[..., place])
    if name == "relative_cdf":
        return below / np.maximum(cdf[..., [horizon_step(grid, horizon)]], 1e-300)
    if name in ("cdf", "survival"):
        return below if name == "cdf" else 1 - below
    mass = np.where((at < 0) | (steps > place), 0.0, masses[..., place])
    return mass / grid.step / (1.0 if name == "density" else np.maximum(1 - below + mass, 1e-300))


def step_axes(name: str, plane: Plane) -> Axes:
    return relative_axes(plane, "step") if name == "relative_cdf" else delay_axes(name, plane.clock, style="step")


def step_times(name: str, grid: Grid, horizon: float) -> np.ndarray:
    return grid.step * np.arange(horizon_step(grid, horizon) + 1 if name == "relative_cdf" else grid.steps)


def horizon_step(grid: Grid, horizon: float) -> int:
    return min(int(grid.whole_steps(np.array(horizon))), grid.steps - 1)


@dataclass(frozen=True, eq=False)
class FreeDelay:
    """A reverse-time hazard for each step: the probability of that delay, given one no longer.

    The MLE is 0 in a step with no case, and 1 in the first step with one, so it searches only the other
    `occupied` steps.
    """

    grid: Grid
    plane: Plane
    occupied: np.ndarray
    first_hazards: np.ndarray
    known: float | None = None

    @property
    def alternatives(self) -> tuple[str, ...]:
        return () if self.known else (AT_HORIZON,)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        labels = tuple(map(str, self.occupied[1:]))
        return (Parameter("occupied_hazard", FRACTION, labels=labels, attainable=True),) if labels else ()

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        # Each prior's mean is near the hazard of a delay that is uniform over the steps.
        steps = range(1, self.grid.steps)
        priors = tuple(Prior("LogitNormal", mu=-np.log(step) - 1.125 * (1 - 1 / step), sigma=1.5) for step in steps)
        hazards = Parameter("reverse_hazard", FRACTION, priors, tuple(map(str, steps)))
        return (hazards, _AT_HORIZON) if AT_HORIZON in named and not self.known else (hazards,)

    def start(self) -> Values:
        return {"occupied_hazard": self.first_hazards[self.occupied[1:]]} if len(self.occupied) > 1 else {}

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        return values

    def read(self, given: Given) -> Values:
        return {"reverse_hazard": given.require(replace(self.sampled(())[0], attainable=True))}

    def _log_own(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if "reverse_hazard" in values:
            hazards = values["reverse_hazard"]
        else:
            known = np.broadcast_to([0.0, 1.0], (*next(iter(values.values())).shape[:-1], 2))
            places = np.zeros(self.grid.steps, dtype=int)
            places[self.occupied] = 1 + np.arange(len(self.occupied))
            hazards = np.concatenate([known, values.get("occupied_hazard", known[..., :0])], axis=-1)[..., places[1:]]
        zero = xp.zeros_like(hazards[..., :1])
        passing = xp.log(xp.maximum(1 - hazards, 1e-300))
        log_cdf = xp.concatenate([xp.cumsum(passing[..., ::-1], axis=-1)[..., ::-1], zero], axis=-1)
        log_masses = log_cdf + xp.concatenate([zero, xp.log(xp.maximum(hazards, 1e-300))], axis=-1)
        if not self.known and AT_HORIZON not in values:
            return log_masses
        share = arrays["known_cdf"] if self.known else values[AT_HORIZON]
        return log_masses + xp.log(share) - log_cdf[..., horizon_step(self.grid, self.plane.horizon), None]

    def log_masses(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        return (self._log_own(xp, values, arrays) - arrays["death_rate"] * arrays["step_times"])[..., None, :]

    def quantities(self, arrays: Arrays) -> list[Quantity]:
        if not np.isfinite(self.plane.max_delay):
            return []

        def mean(values: Values) -> np.ndarray:
            masses = np.exp(self._log_own(NUMPY, values, arrays))
            return (masses @ arrays["step_times"] / masses.sum(axis=-1))[..., None]

        return [Quantity("mean", mean, POSITIVE, "the mean of delays up to the maximum", "time", headline=True)]

    def curve(self, name: str, arrays: Arrays, covariates: Mapping[str, Any] | None) -> Curve:
        if covariates:
            raise DataError("This model has no covariates, so `covariates` cannot be given.")
        grid, horizon = self.grid, self.plane.horizon
        return Curve(
            lambda values, at: step_curve(name, np.exp(self._log_own(NUMPY, values, arrays)), grid, horizon, at),
            POSITIVE if name in ("density", "hazard") else FRACTION,
            step_times(name, grid, horizon),
            step_axes(name, self.plane),
        )
