"""The parametric fits of a Poisson plane. On a grid, their curves of origins are predictions of the final counts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.components.count_noise import count_quantile, draw_counts, excess_of
from bayeshiv.core.likelihood import in_batches
from bayeshiv.core.outputs import CurveDraws
from bayeshiv.core.parameters import Level, Values
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run
from bayeshiv.results.extended import ExtendedPosterior
from bayeshiv.results.fit import Fittable
from bayeshiv.results.mle import MLE
from bayeshiv.results.posterior import Posterior
from bayeshiv.units import Times

from .gridded import GridLikelihood
from .periods import PERIOD_TITLES


class PlanePosterior(Posterior):
    _saved_as = "poisson_plane_posterior"

    @classmethod
    def from_runs(cls, model: Fittable, runs: Mapping[Level, Run], settings: Settings, **more: Any) -> Self:
        # A walk's coordinates rest on eigenvectors, whose signs differ between machines: keep its levels too.
        for level, run in runs.items():
            for values in (run["values"], run["prior"]):
                if "walk" in values:
                    values["log_levels"] = model.study.strata[level].working_values(values)["log_levels"]
        return super().from_runs(model, runs, settings, **more)

    def _curve_draws(self, name: str, at: Times | None, options: dict[str, Any]) -> Iterator[CurveDraws]:
        if name not in PERIOD_TITLES or self.study.setup.grid is None:
            yield from super()._curve_draws(name, at, options)
            return
        rng = np.random.default_rng(self.seed or 0)
        for level, curve, times in self._curves(name, at, options):
            likelihood: Any = self.study.strata[level]

            def final(values: Values, likelihood: GridLikelihood = likelihood) -> np.ndarray:
                with np.errstate(over="ignore"):
                    _, mean, variance = (item.sum(axis=-2) for item in likelihood.unreported(values))
                    return likelihood.reported + draw_counts(mean, excess_of(mean, variance), rng)

            counts = in_batches(final, self.values_of(level), 4 * likelihood.cost)
            yield CurveDraws(
                level, curve, times, likelihood.spread_over(name, counts, times).reshape(-1, 1, len(times))
            )


class ExtendedPlanePosterior(ExtendedPosterior, PlanePosterior):
    _saved_as = "extended_poisson_plane_posterior"


class PlaneMLE(MLE):
    _saved_as = "poisson_plane_mle"

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        frame = super()._curve(name, at, prob, **options)
        if name not in PERIOD_TITLES or self.study.setup.grid is None:
            return frame
        parts = [self._chance(level, name, times, prob) for level, _, times in self._curves(name, at, options)]
        reported, mean, low, high = np.concatenate(parts, axis=1)
        # The parameters' error and the chance variation add in quadrature, each side by itself.
        centre = frame["estimate"].to_numpy()
        finite = np.where(np.isfinite(centre), centre, 0.0)
        below = np.hypot(finite - frame["lower"], np.maximum(mean - low, 0))
        above = np.hypot(frame["upper"] - finite, np.where(high > 1e30, np.inf, np.maximum(high - mean, 0)))
        lower = np.where(np.isfinite(centre), np.maximum(finite - below, 0), frame["lower"])
        return frame.assign(estimate=reported + centre, lower=reported + lower, upper=reported + centre + above)

    def _chance(self, level: Level, name: str, times: np.ndarray, prob: float) -> np.ndarray:
        """What is reported, and the mean and limits of what is to come, if the parameters were known."""
        likelihood: Any = self.study.strata[level]
        values = self.point(level)
        seen, mean, variance = (item.sum(axis=0) for item in likelihood.unreported(values))
        ends = [(mean, variance)] * 2
        if likelihood.profiled:
            # A free level is known only through its period's own count, and an empty period still has a doubt.
            odds, concentration = likelihood.reporting_so_far(values)
            noise = seen + (values.get("overdispersion", 0) * seen) ** 2 * concentration
            variance = variance + odds**2 * noise
            last = (name == "origins") | (np.arange(len(odds)) == np.argmax(odds))
            ends = [(mean, variance), (mean + last * odds / 2, variance + last * odds * (1 + odds) / 2)]
        moments = [[likelihood.spread_over(name, item, times) for item in end] for end in ends]
        low, high = (
            count_quantile(share, centre, excess_of(centre, spread))
            for share, (centre, spread) in zip(((1 - prob) / 2, (1 + prob) / 2), moments, strict=True)
        )
        return np.array(
            [*(likelihood.spread_over(name, item, times) for item in (likelihood.reported, mean)), low, high]
        )
