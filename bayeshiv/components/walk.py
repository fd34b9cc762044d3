"""A random walk on a log rate, and the coordinates in which NUTS explores it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.numerics import Array, Namespace

from .steps import Steps

#: The posterior's prior standard deviation for the change in the log rate, across the study, by each trend.
TREND_SD = 10.0
_SCALE_AT_20_PERIODS = {1: 1.0, 2: 0.5, 3: 0.2}


@dataclass(frozen=True, eq=False)
class Walk:
    """A walk over `size` periods, of which the first `studied` run to the last count.

    The log rate is ``basis @ θ``. θ holds the level, the polynomial trends that differences of this `order` leave
    free, and then those differences, which are independent and normal.
    """

    size: int
    studied: int
    order: int

    @property
    def typical_scale(self) -> float:
        """A large but plausible step. It shrinks with finer periods so that the curve stays as smooth."""
        return _SCALE_AT_20_PERIODS[self.order] * (20 / max(self.studied, 20)) ** (self.order - 0.5)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The polynomials, and the coefficients on them that make ``basis`` out of plain repeated sums."""
        position = (np.arange(self.size) + 0.5) / max(self.studied, self.order) - 0.5
        polynomials = np.column_stack([np.ones(self.size), position, 4 * position**2 - 1 / 3])[:, : self.order]
        # The steps carry no trend within the study, so a forecast changes neither the trends nor their prior.
        inside = slice(max(self.studied, self.order))
        coefficients = -np.linalg.lstsq(polynomials[inside], self._summed(np.eye(self.size))[inside])[0]
        coefficients[:, : self.order] = np.eye(self.order)
        return polynomials, coefficients

    def _summed(self, columns: np.ndarray) -> np.ndarray:
        columns = columns * (np.arange(self.size) >= self.order)[:, None]
        for _ in range(self.order):
            columns = np.cumsum(columns, axis=0)
        return columns

    @cached_property
    def basis(self) -> np.ndarray:
        polynomials, coefficients = self._parts
        return self._summed(np.eye(self.size)) + polynomials @ coefficients

    @property
    def latent(self) -> Parameter:
        """What is sampled in place of the trends and steps."""
        return STEPS.parameter(self.size - 1)

    def coordinates(self, information: np.ndarray, point: np.ndarray, scale: float) -> tuple[Values, np.ndarray]:
        """The arrays that `shape` reads, and the latent values at `point`, given the counts' information on θ there.

        Turning independent normal steps leaves their prior as it is. They are turned so that the first few are the
        patterns that the counts determine. Each is then divided by its approximate posterior standard deviation
        given the walk's scale: so it is centred where the counts are strong, and non-centred where they are weak.
        """
        order, level = self.order, information[0]
        information = information - np.outer(level, level) / max(level[0], 1e-300)  # the total sets the level
        strength, patterns = linalg.eigh(information[order:, order:])
        rank = max(1, int(np.sum(strength * scale**2 > 0.01)))
        (packed, weights), _ = linalg.qr(patterns[:, ::-1][:, :rank], mode="raw")
        # The turn is a product of reflections, I − left @ right, which costs `rank` operations for each period.
        reflections = np.tril(packed, -1) + np.eye(*packed.shape)
        left = np.zeros_like(reflections)
        for place, column in enumerate(reflections.T):
            left[:, place] = weights[place] * (column - left[:, :place] @ (column @ reflections[:, :place]))
        left, right = np.pad(left, ((order, 0), (0, 0))), np.pad(reflections.T, ((0, 0), (order, 0)))

        polynomials, coefficients = self._parts
        known = np.concatenate([np.diag(information)[:order], strength[::-1][:rank], np.zeros(len(strength) - rank)])
        arrays = {
            "is_step": (np.arange(1, self.size) >= order).astype(float),
            "information": np.maximum(known[1:], 0),
            "from_latent": np.vstack([right, coefficients[1:]])[:, 1:],
            "to_periods": np.hstack([-self.basis @ left, polynomials[:, 1:]]).T,
        }
        values = {"walk_scale": np.array([scale])}
        turned = (point - right.T @ (left.T @ point))[1:]
        return arrays, STEPS.to_latent(turned, values, arrays)

    def shape(self, xp: Namespace, turned: Array, arrays: Arrays) -> Array:
        """The log rate, up to its level."""
        summed = xp.concatenate([xp.zeros_like(turned[..., :1]), turned * arrays["is_step"]], axis=-1)
        for _ in range(self.order):
            summed = xp.cumsum(summed, axis=-1)
        return summed + (turned @ arrays["from_latent"].T) @ arrays["to_periods"]

    def axes(self, shapes: np.ndarray) -> np.ndarray:
        """The matrix that turns the trends and steps back, from the log rate that a unit of each turned one gives."""
        return np.linalg.solve(self.basis, shapes.T)[1:]


def scale_in(values: Values) -> Array:
    """The standard deviation of a step, under whichever name it was sampled."""
    name = next(name for name in ("walk_scale", "walk_sd", "precision") if name in values)
    return values[name] ** -0.5 if name == "precision" else values[name]


def _prior_sd(values: Values, arrays: Arrays) -> Array:
    return arrays["is_step"] * scale_in(values) + (1 - arrays["is_step"]) * TREND_SD


STEPS = Steps(_prior_sd)
#: The trends and the turned steps, from the latent values.
turned_steps = STEPS.from_latent
