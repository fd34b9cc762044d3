"""A delay of any smooth shape, after Royston and Parmar (2002, Statistics in Medicine 21)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.numerics.quadrature import panel_rule
from bayeshiv.units import unit_name

from .base import Family

MOST_KNOTS = 30


def read_knots(given: object) -> tuple[float, ...]:
    knots = _numbers("knots", given, above=0)
    if not 3 <= len(knots) <= MOST_KNOTS or np.any(np.diff(np.log(knots)) < 1e-6):
        raise DataError(f"`knots` must be from 3 to {MOST_KNOTS} different delays in rising order, not {given!r}.")
    return knots


def _numbers(name: str, given: object, **bound: Any) -> tuple[float, ...]:
    if isinstance(given, str | Mapping) or not np.iterable(given):
        raise DataError(f"`{name}` must be a list of numbers, not {given!r}.")
    return tuple(number(name, item, **bound) for item in given)


@dataclass(frozen=True)
class Spline(Family):
    """The log of the cumulative hazard is a natural cubic spline in log time.

    Its slope is the shape of the Weibull that it follows at that time. That slope passes smoothly from each
    `local_shape` to the next around each inner knot, and none is negative, so the hazard never is.

    Parameters
    ----------
    knots
        Delays in rising order. Before the first and after the last, the hazard is a Weibull's.
    local_shape
        One for each stretch between knots.
    cumulative_hazard
        At the middle knot, or the later of the two middle ones.

    >>> float(Spline(knots=[1, 2, 4], local_shape=[2, 2], cumulative_hazard=1).hazard(3).round(6))
    1.5
    """

    knots: Sequence[float]
    local_shape: Sequence[Array]
    cumulative_hazard: Array

    name = "spline"
    domains: ClassVar = dict.fromkeys(("knots", "local_shape", "cumulative_hazard"), POSITIVE)
    dimensions: ClassVar = {"knots": "time", "local_shape": "", "cumulative_hazard": ""}
    acts_on = "hazard"
    size = "cumulative_hazard"
    prior_on_median = False
    has_early_peak = False

    def __post_init__(self) -> None:
        knots, shapes = read_knots(self.knots), _numbers("local_shape", self.local_shape, least=0)
        if len(shapes) != len(knots) - 1:
            raise DataError(f"`local_shape` needs {len(knots) - 1} values, one for each stretch between `knots`.")
        total = number("cumulative_hazard", self.cumulative_hazard, above=0)
        vars(self).update(knots=knots, local_shape=shapes, cumulative_hazard=total, unit=unit_name(self.unit))

    @property
    def joins(self) -> Sequence[float]:
        return self.knots

    def size_through(self, time: Array, p: Array) -> Array:
        """The `cumulative_hazard` at which a share `p` has had the event by `time`, over that of this member."""
        return -self.xp.log1p(-p) * self.xp.exp(-self.xp.clip(self._log_cumulative_hazard(time), -600.0, 600.0))

    def continued(self, time: float, steps: Sequence[Array]) -> Self:
        """The same up to a `time` past the last knot. Then the log shape steps each time the delay grows by half."""
        knots, shapes = (*self.knots, *time * 1.5 ** np.arange(len(steps) + 2)), [*self.local_shape]
        shapes += [shapes[-1]] * 2
        for step in steps:
            shapes.append(shapes[-1] * self.xp.exp(step))
        total = self.xp.exp(self.xp.clip(self._log_cumulative_hazard(knots[len(knots) // 2]), -700.0, 700.0))
        return self._with(knots=knots, local_shape=shapes, cumulative_hazard=total)

    def expanded(self, axes: int = 1) -> Self:
        values = [
            np.asarray(item) if np.isscalar(item) else item for item in (*self.local_shape, self.cumulative_hazard)
        ]
        *shapes, total = (value[(..., *[None] * axes)] for value in values)
        return self._with(local_shape=shapes, cumulative_hazard=total)

    def shifted(self, log_ratio: Array) -> Self:
        return self._with(cumulative_hazard=self.cumulative_hazard * self.xp.exp(log_ratio))

    def _line(self, x: Array, with_slope: bool = True) -> tuple[Array, Array]:
        """The log of the cumulative hazard at log time x, and its slope."""
        xp, (middle, triangles, at_middle) = self.xp, _triangles(tuple(self.knots))
        x, slope = xp.as_tensor(x) if xp.symbolic else np.asarray(x), self.local_shape[0]
        shares, integrals = _passages(xp, x, triangles.reshape(3, -1, *[1] * x.ndim))
        value = xp.log(self.cumulative_hazard) + slope * (x - middle)
        for place, (before, after) in enumerate(pairwise(self.local_shape)):
            if after is not before:
                value = value + (after - before) * (integrals[place] - at_middle[place])
                slope = slope + (after - before) * shares[place] if with_slope else slope
        return value, slope

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self._line(self.xp.log(t), with_slope=False)[0]

    def inner_log_hazard(self, t: Array) -> Array:
        x = self.xp.log(t)
        value, slope = self._line(x)
        return value + self.xp.log(self.xp.maximum(slope, 1e-300)) - x

    def _quantile(self, p: Array) -> Array:
        logs, level = np.log(self.knots), np.log(-np.log1p(-p))
        heights, slopes, levels = np.broadcast_arrays(*self.expanded()._line(logs), level[..., None])
        place = np.sum(heights[..., 1:-1] < levels[..., 1:-1], axis=-1)
        low, high, rise, last_rise = (
            np.take_along_axis(item, place[..., None] + step, -1)[..., 0]
            for item in (heights, slopes)
            for step in (0, 1)
        )
        # The cubic on this stretch, from its heights and slopes at both ends.
        width, share = np.diff(logs)[place], np.full(place.shape, 0.5)
        first, third = rise * width, (rise + last_rise) * width - 2 * (high - low)
        second, wanted = high - low - first - third, level - low
        for halving in range(2, 52):
            share += np.copysign(0.5**halving, wanted - share * (first + share * (second + share * third)))
        before = np.minimum(wanted, 0) / np.maximum(rise, 1e-300)
        return np.exp(
            logs[place] + width * share + before + np.maximum(level - high, 0) / np.maximum(last_rise, 1e-300)
        )

    def _mean(self) -> Array:
        logs, member = np.log(self.knots), self.expanded()
        edges = np.interp(np.arange(0, len(logs) - 0.99, 1 / 8), np.arange(len(logs)), logs)
        nodes, weights = panel_rule(np.append(logs[0] - 30 * np.linspace(1, 0, 24, endpoint=False) ** 3, edges), 8)
        within = np.exp(nodes + member.inner_log_survival(np.exp(nodes))) @ weights
        # The Weibull tail, as an incomplete gamma function.
        height, slope = self._line(logs[-1])
        order, total = 1 / np.maximum(slope, 1e-6), np.exp(np.clip(height, -600, 300))
        tail = self.xp.gammaln(1 + order) + self.xp.log_gamma_tail(order, total, upper=True) - order * height
        return within + np.exp(logs[-1] + tail)


@lru_cache(maxsize=64)
def _triangles(knots: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
    """In logs: the middle knot, and each three in a row. Also their integrals at the middle knot."""
    logs = np.log(knots)
    middle, triangles = logs[len(logs) // 2], np.array([logs[:-2], logs[1:-1], logs[2:]])
    return middle, triangles, _passages(NUMPY, middle, triangles)[1]


def _passages(xp: Namespace, x: Array, triangles: np.ndarray) -> tuple[Array, Array]:
    """The distribution function of each triangle, by which one shape passes to the next, and its integral."""
    first, peak, last = triangles
    rise, fall = (peak - first) * (last - first), (last - peak) * (last - first)
    past = xp.maximum(x - peak, 0)
    gone, left = xp.maximum(x - past - first, 0), xp.maximum(last - peak - past, 0)
    early, late, whole = gone * gone / rise, left * left / fall, (last - peak) ** 2 / fall
    return early + whole - late, (early * gone + late * left - whole * (last - peak)) / 3 + past
