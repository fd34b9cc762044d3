"""The self-consistent fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from bayeshiv.arguments import check_options
from bayeshiv.components.delay import DELAY_CURVES, delay_axes
from bayeshiv.core.outputs import Axes
from bayeshiv.core.parameters import Level, row_label
from bayeshiv.limits import within_limit
from bayeshiv.models.base import Model
from bayeshiv.notes import Note, announce
from bayeshiv.results.fit import COLUMNS, Fit, curve_frame
from bayeshiv.units import Times

from .data import Records
from .estimation import estimate_stratum, shares_origins, stratum_notes, too_large
from .grid import NEVER, Grid, common_month, default_step, evened, recorded_step
from .known_origins import DelayGrid
from .likelihood import WindowLikelihood
from .masses import Band, Masses
from .origins import origin_axes
from .study import CohortStudy, Setup

#: The density and the hazard are averaged over at most about this many stretches.
_STRETCHES = 24


class SelfConsistent(Fit):
    """The nonparametric maximum-likelihood estimate of origins and delays on a grid."""

    kind = "npmle"
    _saved_as = "doubly_censored_npmle"
    model: Model[WindowLikelihood, Setup]
    study: CohortStudy

    @classmethod
    def _fit(cls, model: Model[WindowLikelihood, Setup], step: float | None, starts: int, seed: int) -> Self:
        delays = DelayGrid.of(_gridded(model, step)[0], step) if _origins_factor_out(model) else None
        if delays is None:
            fit = cls._on_calendar(model, step, starts, seed)
        else:
            fit = cls._on_delays(model, delays, step, starts, seed)
        for level, masses in fit._masses.items():
            fit.notes += stratum_notes(masses, level, model.study.setup.covariates.terms, model.study.clock.units)
            fit.notes += fit._pinned_median(level)
        return fit

    def _pinned_median(self, level: Level) -> list[Note]:
        """A note where windows, and not the number of subjects, limit what is known of the median."""
        rows, name = self.study.strata[level].records, row_label("median", level)
        if not np.any(rows.has_event & ((rows.origin_left < rows.origin_right) | (rows.event_left < rows.event_right))):
            return []
        _, _, lower, upper = self._quantile(level, 0.5, 0.95)
        message = (
            f"Both bounds of {name} fall on one grid point, but it is known only to about a step, which is "
            f"{self.study.clock.duration(self.step)}. A parametric fit can place it within that step."
        )
        return [Note("rounded", message, (name,))] if lower == upper < np.inf else []

    @classmethod
    def _on_calendar(cls, model: Model[WindowLikelihood, Setup], step: float | None, starts: int, seed: int) -> Self:
        (records, parts), units, notes = _gridded(model, step), model.study.clock.units, []
        anchor, month = (
            float(records.origin_left.min()),
            common_month(model.study.setup.records, model.study.clock, step),
        )
        if step is None:
            step, own = default_step(records), recorded_step(records)
            if step > (1.5 * own if own else records.usual_delay() / 3):
                message = (
                    f"To keep the search short, the grid's step is {step:.4g} {units}, which is coarser than the data. "
                    "A mass stands for the times within about a step of it, so the estimate cannot show finer detail, "
                    "such as delays shorter than that. Give `step` for a finer grid."
                )
                notes.append(Note("coarse_grid", message))
        within_limit("grid points", (records.times()[-1] - anchor) / step, "Raise `step`.")
        rng, strata = np.random.default_rng(seed), {}
        for level, item in model.study.strata.items():
            grid = Grid.of(parts[level], anchor, step, shares_origins(item))
            strata[level] = estimate_stratum(item, grid, anchor, step, starts, rng)
        results = {"strata": strata, "anchor": anchor, "step": float(step), "seed": seed}
        return cls(model, results | {"month": month or 0.0}, notes)

    @classmethod
    def _on_delays(
        cls, model: Model[WindowLikelihood, Setup], delays: DelayGrid, step: float | None, starts: int, seed: int
    ) -> Self:
        records, parts = _gridded(model, step)

        def grids(delays: DelayGrid) -> dict[Level, Grid]:
            return {
                level: delays.grid(parts[level], shares_origins(item)) for level, item in model.study.strata.items()
            }

        found, notes = grids(delays), []
        if step is None and any(map(too_large, found.values())):
            found = grids(delays := delays.coarsened(records))
            message = (
                "There are too many distinct delays to give each a mass, so each is rounded up to a multiple of "
                f"{delays.step:.4g} {model.study.clock.units}. Read the curves at those multiples."
            )
            notes.append(Note("coarse_grid", message))
        rng, strata = np.random.default_rng(seed), {}
        for level, item in model.study.strata.items():
            strata[level] = estimate_stratum(item, found[level], 0.0, delays.step, starts, rng)
            strata[level] |= {"shift": -0.5} if delays.coarse else {"nearest": delays.is_rounding}
        results = {"strata": strata, "anchor": 0.0, "step": float(delays.step), "seed": seed}
        return cls(model, results | {"known_origins": {"step": step, "starts": starts}}, notes)

    @cached_property
    def _masses(self) -> dict[Level, Masses]:
        return {
            level: Masses(item, self._results["anchor"], self.step) for level, item in self._results["strata"].items()
        }

    @cached_property
    def _with_origins(self) -> SelfConsistent:
        """A fit that has masses for the origins, which known origins need only for their own curve."""
        fit = self._on_calendar(self.model, seed=self._results["seed"], **self._results["known_origins"])
        announce(fit.notes)
        return fit

    @property
    def step(self) -> float:
        """The distance between grid points."""
        return float(self._results["step"])

    @property
    def loglik(self) -> float:
        """The log-likelihood of the origin and event windows on the grid, summed over strata."""
        return float(sum(masses.best["loglik"] for masses in self._masses.values()))

    @property
    def label(self) -> str:
        return "Self-consistent"

    @property
    def curve_names(self) -> tuple[str, ...]:
        origins = ("origin_cdf",) * all(map(shares_origins, self.study.strata.values()))
        return (*DELAY_CURVES, "relative_cdf", *origins)

    def _design(self, level: Level, covariates: Mapping[str, object] | None = None) -> np.ndarray:
        design = self.study.strata[level].delay.profile(covariates)
        return np.zeros(0) if design is None else design[0]

    def _quantile(
        self, level: Level, p: float, prob: float, covariates: Mapping[str, object] | None = None
    ) -> list[float]:
        """`COLUMNS`; the standard error is that which the bounds imply."""
        masses = self._masses[level]
        estimate, lower, upper = masses.quantile(p, self._design(level, covariates), prob)
        upper = np.inf if masses.stored["right_truncated"] else upper
        return [
            estimate,
            np.inf if upper == np.inf else (upper - lower) / 2 / special.ndtri((1 + prob) / 2),
            lower,
            upper,
        ]

    def _summary(self, prob: float) -> pd.DataFrame:
        z, terms, rows = special.ndtri((1 + prob) / 2), self.study.setup.covariates.terms, {}
        for level, masses in self._masses.items():
            rows[row_label("median", level)] = self._quantile(level, 0.5, prob)
            tail, lower, upper = (
                item[0] for item in masses.survival(np.array([masses.reach]), self._design(level), prob)
            )
            upper = 1.0 if masses.stored["right_truncated"] else upper
            rows[row_label("tail_mass", level)] = [tail, (upper - lower) / 2 / z, lower, upper]
            for place, term in enumerate(terms):
                at = place - len(terms)
                spreads = [
                    np.inf if item["loose"][at] else item["covariance"][at, at] ** 0.5 for item in masses.solutions
                ]
                effects = np.array([item["effects"][place] for item in masses.solutions])
                ends = [effects[0], np.min(effects - z * np.array(spreads)), np.max(effects + z * np.array(spreads))]
                with np.errstate(over="ignore"):  # an open end
                    ratio, lower, upper = np.exp(ends)
                se = np.inf if upper == np.inf else ratio * spreads[0]
                rows[row_label("hazard_ratio", level, term)] = [ratio, se, lower, upper]
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=float)

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        check_options(options, [] if name == "origin_cdf" else ["covariates"])
        if name == "origin_cdf" and "known_origins" in self._results:
            return self._with_origins._curve(name, at, prob)
        given = None if at is None else self.study.times(at, calendar=name == "origin_cdf")
        pieces = []
        for level, masses in self._masses.items():
            times = self._default_times(name, masses) if given is None else given
            band = self._band(name, masses, times, self._design(level, options.get("covariates")), prob)
            pieces.append((level, None, times, *band))
        return curve_frame(self.study, self._axes(name), pieces)

    def _axes(self, name: str) -> Axes:
        clock = self.study.clock
        if name == "origin_cdf":
            return origin_axes(clock, "step")
        if name == "relative_cdf":
            return next(iter(self.study.strata.values())).relative_axes("step")
        return delay_axes(name, clock, style="step" if name in ("cdf", "survival") else "points")

    def _default_times(self, name: str, masses: Masses) -> np.ndarray:
        if name == "origin_cdf":
            return masses.anchor + np.union1d(0, masses.origins[masses.origins < NEVER]) * self.step
        if name in ("density", "hazard"):
            width = masses.reach // _STRETCHES + 1
            return np.arange(width, max(masses.reach, width) + 1, width) * self.step
        points = (
            np.arange(masses.reach + 1) if masses.reach <= 400 else [0, masses.reach, *masses.first, *masses.end - 1]
        )
        return np.unique(np.clip(points if len(points) else [0], 0, max(masses.reach, 0))) * self.step

    def _band(self, name: str, masses: Masses, times: np.ndarray, design: np.ndarray, prob: float) -> Band:
        if name == "origin_cdf":
            # The turn of a month may come up to four days before its point on the grid.
            return masses.origin_cdf(times + self._results.get("month", 0.0) * 4 / 30, prob)
        points = masses.index(times)
        if name in ("density", "hazard"):
            width = max(masses.reach, 0) // _STRETCHES + 1
            # A stretch that began before a delay of 0 would dilute the average.
            points = np.where(points < 0, points, np.maximum(points, width - 1))
            estimate, lower, upper = masses.share_of(points, width, design, prob, at_risk=name == "hazard")
            lower = lower * (not masses.stored["right_truncated"])
            return estimate / (width * self.step), lower / (width * self.step), upper / (width * self.step)
        if name == "relative_cdf":
            return masses.relative(points, design, prob)
        estimate, lower, upper = masses.survival(points, design, prob)
        upper = np.ones(len(upper)) if masses.stored["right_truncated"] else upper
        return (estimate, lower, upper) if name == "survival" else (1 - estimate, 1 - upper, 1 - lower)

    def method_text(self) -> str:
        starts = len(next(iter(self._results["strata"].values()))["start_logliks"])
        if "known_origins" in self._results:
            return (
                "Every origin is known, so the self-consistent estimate puts masses on the delays alone, in steps of "
                f"{self.step:.4g} (in {self.study.clock.units}). It is Kaplan and Meier's estimate, with Greenwood's "
                "variance, or its extension to windows, truncation and covariates, with the information matrix's."
            )
        return (
            f"The self-consistent estimate puts masses for the origin and the delay on "
            f"a grid with a step of {self.step:.4g} (in {self.study.clock.units}). It is the best of {starts} starts, "
            "finished with Newton steps and checked for a saddle point. Its bounds come from the information matrix, "
            "and are widened to hold the other maxima that fit about as well."
        )


def _gridded(model: Model[WindowLikelihood, Setup], step: float | None) -> tuple[Records, dict[Level, Records]]:
    """The records to put on a grid: all of them, and each stratum's."""
    anchor, month = (
        float(model.study.setup.records.origin_left.min()),
        common_month(model.study.setup.records, model.study.clock, step),
    )
    terms, parts = len(model.study.setup.covariates.terms), {}
    for level, item in model.study.strata.items():  # without the column that `group_effects` adds
        own = replace(item.records, design=item.records.design[:, :terms]).distinct()
        parts[level] = evened(own if item.delay.row_effect else item.records, anchor, month)
    return evened(model.study.setup.records, anchor, month), parts


def _origins_factor_out(model: Model[WindowLikelihood, Setup]) -> bool:
    """Whether known origins would say nothing of the delay.

    They say something where truncation thins one distribution of origins unequally for different subjects.
    """
    tied = bool(model.study.setup.covariates) or len(model.study.setup.origins.edges) > 0
    return not any(tied and item.truncated and shares_origins(item) for item in model.study.strata.values())
