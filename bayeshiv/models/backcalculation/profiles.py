"""Profiles of the empirical-Bayes fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

from bayeshiv.core.outputs import PlotAxes, Row
from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.results.fit import Fit
from bayeshiv.results.profile_plots import draw_profile, draw_region

from .numerics.laplace import Mode, Penalised
from .study import CountStudy

#: Each setting's place, and the power of it that the row shows.
_SETTINGS = {"walk_scale": (0, 1.0), "precision": (0, -2.0), "overdispersion": (1, 1.0)}
#: How far, on the log scale, a count of people is followed before its end is called open.
_REACH = 25.0


class Smoothed(Protocol):
    """What a profile needs of an empirical-Bayes fit."""

    study: CountStudy

    @property
    def _precision_is_fixed(self) -> bool: ...

    @property
    def _reaches_smoothest(self) -> bool: ...

    @property
    def _modes(self) -> Mapping[Level, Mode]: ...

    def _settings(self, level: Level) -> np.ndarray: ...

    def point(self, level: Level) -> Values: ...


class Surface:
    """How far the fit's criterion drops when one or two rows are held at other values, given as logs."""

    def __init__(self, fit: Smoothed, rows: list[Row]) -> None:
        self.fit, self.rows = fit, rows
        lines = fit.study.added_rows
        self._lines = {place: lines[row.name][1] for place, row in enumerate(rows) if row.name in lines}
        self._settings = {
            place: _SETTINGS[row.quantity.name] for place, row in enumerate(rows) if row.name not in lines
        }
        self._levels = list(self._lines[0].parts) if 0 in self._lines else [rows[0].level]
        same = len({(row.level, _SETTINGS.get(row.quantity.name, [row.name])[0]) for row in rows}) < len(rows)
        if same or len({row.level for row in rows}) > 1:
            raise DataError("A joint profile needs two different quantities of one level.")
        size = len(self._levels) * len(fit.study.setup.periods)
        within_limit("grid cells", size**2, "Profile the groups one at a time.")
        self._smoothers = [fit.study.strata[level].smoother for level in self._levels]
        self.empty = not all(smoother.counts.any() for smoother in self._smoothers)

        self.centre, self.bounds = np.empty(len(rows)), np.empty((len(rows), 2))
        for place, line in self._lines.items():
            self.centre[place] = np.log(line({level: fit.point(level) for level in line.parts})[0] + 1e-300)
            self.bounds[place] = self.centre[place] + np.array([-_REACH, _REACH])
        for place, (at, power) in self._settings.items():
            self.centre[place] = power * fit._settings(rows[0].level)[at]
            self.bounds[place] = np.sort(power * self._smoothers[0].bounds[at])

    def _marginal(self, settings: np.ndarray) -> float:
        level = self._levels[0]
        known = self.fit.__dict__.setdefault("_heights", {})
        if (key := (level, *settings.round(10))) not in known:
            known[key] = self._smoothers[0].mode(settings, self.fit._modes[level].point).marginal
        return known[key]

    def drop(self, logs: np.ndarray) -> float:
        modes, total = [self.fit._modes[level] for level in self._levels], 0.0
        if self._settings:
            settings = self.fit._settings(self._levels[0]).copy()
            for place, (at, power) in self._settings.items():
                settings[at] = logs[place] / power
            held = {at for at, _ in self._settings.values()} | ({0} if self.fit._precision_is_fixed else set())
            highest = self._marginal(settings)
            for at in set(range(len(settings))) - held if not self._lines else ():
                found = optimize.minimize_scalar(
                    lambda value, at=at: -self._marginal(np.where(np.arange(2) == at, value, settings)),
                    bounds=np.clip(settings[at] + np.array([-3, 3 + 10 * at]), *self._smoothers[0].bounds[at]),
                    options={"xatol": 0.02},
                )
                highest = max(highest, -found.fun)
            total = modes[0].marginal - highest
            if self._lines:
                modes = [self._smoothers[0].mode(settings, modes[0].point)]
        return total + (self._held_drop(modes, logs) if self._lines else 0.0)

    @cached_property
    def _weights(self) -> np.ndarray:
        """What each period's infections add to each held count of people, over the groups in turn."""
        units = np.eye(len(self.fit.study.setup.periods))
        values = {level: self.fit.study.strata[level].outputs.with_diagnoses(units) for level in self._levels}
        rows = [[line.parts[level](values[level])[:, 0] for level in self._levels] for line in self._lines.values()]
        return np.reshape(rows, (len(rows), -1))

    def _held_drop(self, modes: list[Mode], logs: np.ndarray) -> float:
        """A count of people is held by a made-up observation of it, far more precise than the fit."""
        counts, size, offset, precisions = (
            np.concatenate([getattr(mode.problem, name) for mode in modes])
            for name in ("counts", "size", "offset", "precisions")
        )
        design, basis = (linalg.block_diag(*(getattr(m.problem, name) for m in modes)) for name in ("design", "basis"))
        free = Penalised(counts, size, design, offset, basis, precisions)
        point = peak = np.concatenate([mode.point for mode in modes])
        targets = np.exp(logs[list(self._lines)])
        for precise in 10.0 ** np.arange(1, 15):
            rows = self._weights * (precise / targets)[:, None]
            made_up = np.append(counts, [precise] * len(rows)), np.append(size, [np.inf] * len(rows))
            point = Penalised(*made_up, np.vstack([design, rows]), offset, basis, precisions).climb(point).point
            # The pull of the made-up observation is the profile's slope, which covers the distance that is left.
            missed = np.log(self._weights @ free.infections(point) / targets + 1e-300)
            drop, rest = free.height(peak) - free.height(point), float(precise * np.expm1(missed) @ missed)
            if rest < 0.01 * max(drop, 0.1) or drop > 100:
                break
        return drop + rest

    def reach(self, direction: np.ndarray, drop: float) -> tuple[np.ndarray, bool]:
        """Where the criterion has fallen by `drop` along a direction from the estimate, and whether it never does."""
        moving = direction != 0
        furthest = np.min((self.bounds[moving, (direction[moving] > 0) * 1] - self.centre[moving]) / direction[moving])
        excess: Callable[[float], float] = lambda distance: self.drop(self.centre + distance * direction) - drop  # noqa: E731
        inner, outer = 0.0, min(0.5, furthest)
        while self.empty or excess(outer) < 0:
            if outer >= furthest:
                return self.centre + furthest * direction, True
            inner, outer = outer, min(2 * outer, furthest)
        return self.centre + optimize.brentq(excess, inner, outer, xtol=1e-9, rtol=1e-3) * direction, False

    def ends(self, prob: float) -> list[tuple[float, bool]]:
        found = [self.reach(np.array([sign]), stats.chi2.ppf(prob, 1) / 2) for sign in (-1.0, 1.0)]
        return [(float(point[0]), is_open) for point, is_open in found]

    def describe(self, prob: float) -> list[float]:
        """The estimate of one row, its standard error from the curvature, and its interval."""
        (lower, open_below), (upper, open_above) = self.ends(prob)
        limits = [0.0 if open_below else np.exp(lower), np.inf if open_above else np.exp(upper)]
        if self.empty:
            return [0.0 if self._lines else np.nan, np.inf, *limits]
        if self.centre[0] in self.bounds[0]:
            return [limits[int(self.centre[0] == self.bounds[0, 1])], np.nan, *limits]
        step = (upper - lower) / 40
        bend = (self.drop(self.centre + step) + self.drop(self.centre - step)) / step**2
        estimate, (at, power), level = float(np.exp(self.centre[0])), self._settings.get(0, (None, 1)), self._levels[0]
        if at == 0 and self.fit._reaches_smoothest:
            least = self._smoothers[0].least_steps(self.fit._settings(level), self.fit._modes[level], prob)
            with np.errstate(divide="ignore"):
                limits = [min(limits[0], np.power(least, power)), max(limits[1], np.power(least, power))]
        return [estimate, np.inf if open_below or open_above or bend <= 0 else estimate / np.sqrt(bend), *limits]

    @property
    def criterion(self) -> str:
        return "Penalised log-likelihood" if self._lines else "Log marginal likelihood"


class Profile:
    """The profile of one row.

    Attributes
    ----------
    estimate, lower, upper
        The estimate and the ends of its interval; an open end is 0 or inf.
    """

    def __init__(self, surface: Surface, prob: float) -> None:
        self._surface, self.name, self.prob = surface, surface.rows[0].name, prob
        self.estimate, _, self.lower, self.upper = map(float, surface.describe(prob))

    @cached_property
    def table(self) -> pd.DataFrame:
        """The `drop` from the maximum at each `value`."""
        surface = self._surface
        (lower, _), (upper, _) = surface.ends(1 - (1 - self.prob) / 10)
        logs = np.union1d(np.linspace(lower, upper, 30), surface.centre)
        return pd.DataFrame({"value": np.exp(logs), "drop": [surface.drop(np.array([value])) for value in logs]})

    def plot(self, ax: PlotAxes | None = None) -> PlotAxes:
        """Draw the profile with the level that sets its interval, and return the axes."""
        surface = self._surface
        return draw_profile(ax, self.table, surface.rows[0], surface.fit.study.clock, self.prob, surface.criterion)

    def __repr__(self) -> str:
        return f"{self.name}: {self.estimate:.4g} ({self.prob * 100:g}% profile {self.lower:.4g} to {self.upper:.4g})"


class Region:
    """The joint region of two rows, on two degrees of freedom."""

    def __init__(self, surface: Surface, prob: float) -> None:
        self._surface, self.names, self.prob = surface, tuple(row.name for row in surface.rows), prob

    @cached_property
    def table(self) -> pd.DataFrame:
        """Points round the region's edge, with a column for each row; `open` marks those where it has no edge."""
        surface, drop = self._surface, stats.chi2.ppf(self.prob, 2) / 2
        widths = [np.ptp([end for end, _ in Surface(surface.fit, [row]).ends(self.prob)]) for row in surface.rows]
        angles = (np.arange(32) + 0.5) * np.pi / 16
        found = [surface.reach(np.array([np.cos(angle), np.sin(angle)]) * widths, drop) for angle in angles]
        table = pd.DataFrame(np.exp([point for point, _ in found]), columns=list(self.names))
        return table.assign(open=[is_open for _, is_open in found])

    def plot(self, ax: PlotAxes | None = None, posterior: Fit | None = None) -> PlotAxes:
        """Draw the region, over a posterior's draws if one is given, and return the axes."""
        surface, closed = self._surface, pd.concat([self.table, self.table[:1]])
        x, y = (closed[name].mask(closed["open"]) for name in self.names)
        labels, estimate = (f"{self.prob * 100:g}% region", "Estimate"), np.exp(surface.centre).tolist()
        return draw_region(ax, [(x, y)], estimate, surface.rows, surface.fit.study.clock, labels, posterior)

    def __repr__(self) -> str:
        return f"{self.prob * 100:g}% region of {self.names[0]} and {self.names[1]}"
