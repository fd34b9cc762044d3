"""A delay in any of its forms, as the chance of its end in period i given its start in period j."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import interpolate, linalg

from bayeshiv.errors import DataError, one_of
from bayeshiv.families import Family, family_named
from bayeshiv.periods import Periods
from bayeshiv.results.fit import Fit
from bayeshiv.units import Clock, conversion

from .mappings import finite_array, keyed
from .stages import ECDC, Stages, read_stages

#: Probabilities that were rounded for print may add up to this much above 1; they are then scaled down.
_ROUNDING = 1e-3


def lag_grid(span: float, points: int) -> np.ndarray:
    """Delays from 0 to `span` in even steps, which shrink geometrically towards 0 to follow a short delay."""
    even = np.linspace(0, span, points + 1)
    join = points // 12
    near = even[join] * (1 + 1 / join) ** -np.arange(np.ceil(14 / np.log1p(1 / join)), 0, -1)
    return np.concatenate([[0.0], near, even[join:]])


def period_matrix(lags: np.ndarray, cdf: np.ndarray, edges: np.ndarray, ends: np.ndarray | None = None) -> np.ndarray:
    """P(the delay ends between neighbouring `ends` | it starts uniformly between neighbouring `edges`).

    `cdf` holds the distribution function at `lags`. `ends` defaults to `edges`.
    """
    with np.errstate(over="ignore"):  # a slope below 1e-308 has no reciprocal, and is rightly taken as 0
        integral = interpolate.PchipInterpolator(lags, cdf).antiderivative()
    waited = np.maximum((edges if ends is None else ends)[:, None] - edges, 0)
    ended = -np.diff(integral(waited), axis=1) / np.diff(edges)
    return np.diff(np.maximum.accumulate(np.clip(ended, 0, 1), axis=0), axis=0)


@dataclass(frozen=True, eq=False)
class Continuous:
    """Anything with `cdf_draws` and `unit`. One of its time units is `factor` of the model's."""

    source: Any
    factor: float
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def uncertain(self) -> bool:
        return not isinstance(self.source, Family | Stages)

    def lags(self, span: float) -> np.ndarray:
        return lag_grid(span, 180 if self.uncertain else 1800)

    def cdf(self, lags: np.ndarray, draws: int = 0) -> np.ndarray:
        """Shape (draws, lags), or one row for the point estimate. The draws are the same at every call."""
        # Groups that use one fit share its draws; different cohorts, and levels of one, get independent draws.
        study = self.source.study.data_hash if isinstance(self.source, Fit) else ""
        seed = zlib.crc32(f"{study}{self.options.get('level')}".encode())
        try:
            values = self.source.cdf_draws(lags / self.factor, draws if self.uncertain else 0, seed, **self.options)
        except TypeError as error:
            raise DataError(f"The incubation fit does not take the options {self.options}: {error}.") from error
        if not np.isfinite(values).all():
            raise DataError("The incubation's distribution function is not finite. Check the fit that it comes from.")
        return np.maximum.accumulate(np.clip(values, 0, 1), axis=1)

    def matrix(self, periods: Periods) -> np.ndarray:
        lags = self.lags(np.ptp(periods.edges))
        return period_matrix(lags, self.cdf(lags)[0], periods.edges)

    def __str__(self) -> str:
        source = self.source
        if isinstance(source, Stages):
            text = source.description
        elif isinstance(source, Family):
            text = source.describe()
        else:
            options = "".join(f", {name} {value}" for name, value in self.options.items())
            text = f"an estimate ({source.heading() if isinstance(source, Fit) else 'a fit'}{options})"
        return text + (f" in {source.unit}" if source.unit else " in the model's time unit")


@dataclass(frozen=True, eq=False)
class Discrete:
    """Probabilities by delay in periods, or the whole matrix."""

    name: str
    values: np.ndarray
    uncertain = False

    def matrix(self, periods: Periods) -> np.ndarray:
        size = len(periods)
        if self.values.ndim == 2:
            if self.values.shape != (size, size):
                raise DataError(
                    f"`{self.name}` as a matrix needs a row and a column for each of the {size} periods, those from "
                    f"`infections_from` and `forecast_until` included; its shape is {self.values.shape}."
                )
            return self.values
        if periods.lengths.max() > 1.15 * periods.lengths.min():  # calendar months differ by 11%
            raise DataError(
                f"`{self.name}` gives delays in periods, but the periods differ in length "
                f"({periods.lengths.min():g} to {periods.lengths.max():g}). Give a distribution or a matrix."
            )
        return linalg.toeplitz(np.pad(self.values, (0, size))[:size], np.zeros(size))

    def __str__(self) -> str:
        if self.values.ndim == 2:
            return "a given matrix of probabilities by period"
        return f"given probabilities for delays of 0 to {len(self.values) - 1} periods (total {self.values.sum():.4g})"


def read_delay(name: str, given: Any, clock: Clock) -> Continuous | Discrete:
    """Argument `name`, from any form that the manual lists."""
    options: dict[str, Any] = {}
    if isinstance(given, str):
        one_of(f"published model in `{name}`:", given, ["cd4"])
        given = ECDC
    elif isinstance(given, Mapping) and "family" in given:
        family = family_named(given["family"])
        numbers = keyed(name, given, ["family", *family.domains], ["unit"])
        given = family(**{key: value for key, value in numbers.items() if key != "family"})
    elif isinstance(given, Mapping) and "fit" in given:
        options = {str(key): value for key, value in given.items() if key != "fit"}
        given = given["fit"]
        if not hasattr(given, "cdf_draws"):
            raise DataError(f"`{name}.fit` must be a fit, such as bh.load(path) gives, not {str(given)[:60]!r}.")
    elif isinstance(given, Mapping):
        if not {"mean_stay", "entry"} & set(given):
            raise DataError(f"`{name}` as a mapping needs one of the keys family, fit, mean_stay and by_level.")
        given = read_stages(name, given)
    if isinstance(given, type) or not hasattr(given, "cdf_draws"):
        return _discrete(name, given)
    if given.unit and not clock.unit:
        raise DataError(f"`{name}` is in {given.unit}, but the counts have no time unit. Give the model `unit`.")
    return Continuous(given, conversion(given.unit, clock.units) if given.unit else 1.0, options)


def _discrete(name: str, given: object) -> Discrete:
    wanted = 'a distribution such as bh.Weibull(shape=2.5, scale=11), a fit, "cd4", or probabilities by delay'
    values = finite_array(name, given, wanted)
    if values.ndim not in (1, 2):
        raise DataError(f"`{name}` must be {wanted}, not {str(given)[:60]!r}.")
    if values.min() < 0:
        raise DataError(f"`{name}` holds a negative probability, {values.min():g}.")
    if values.ndim == 2 and np.triu(values, 1).any():
        raise DataError(
            f"`{name}` has mass above its diagonal, on negative delays. Its row is the period in which the delay "
            "ends, and its column the one in which it starts: transpose it if you have it the other way."
        )
    totals = values.sum(axis=0)
    if np.max(totals) > 1 + _ROUNDING:
        raise DataError(
            f"The probabilities in `{name}` add up to {np.max(totals):.4g}, above 1. "
            "Give the probability of each delay, not a distribution function or counts."
        )
    return Discrete(name, values / np.maximum(totals, 1))
