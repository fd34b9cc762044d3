"""What the posterior and the MLE share: any function of the parameters can be given an interval."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import check_options_of, probability, whole_number
from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.core.likelihood import in_batches
from bayeshiv.core.outputs import Curve, PlotAxes, Quantity
from bayeshiv.core.parameters import Level, Values
from bayeshiv.limits import within_limit
from bayeshiv.mle.ascent import climb
from bayeshiv.mle.surface import Surface
from bayeshiv.plotting.forest import draw_forest
from bayeshiv.plotting.predictive import chosen_check, draw_check, replicated
from bayeshiv.plotting.style import COLOURS
from bayeshiv.progress import working
from bayeshiv.units import Times

from .fit import Fit


class ParametricFit(Fit):
    @abstractmethod
    def point(self, level: Level) -> Values:
        """One unbatched set of working values: the MLE, or the posterior median of each."""

    @abstractmethod
    def value_draws(self, level: Level, count: int, rng: np.random.Generator) -> Values:
        """Working values that carry the fit's uncertainty, shape (count, size)."""

    @abstractmethod
    def interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each element of any quantity, indexed by row label."""

    def checked_point(self, level: Level) -> Values:
        """Where the model is checked. A posterior climbs to the likelihood's peak, lest its prior seem a misfit."""
        point, likelihood = self.point(level), self.study.strata[level]
        # With a random walk or a free delay, the posterior has other parameters than the likelihood.
        if self.kind != "posterior" or "log_levels" in point or any(x.name not in point for x in likelihood.parameters):
            return point
        surface = Surface(likelihood)
        return surface.values(climb(surface.value_and_gradient, surface.point(point), surface.box, rough=True)[0])

    def conditional_point(self, level: Level) -> Values:
        """`point` with each group's effect, for what is said of one subject."""
        return self.point(level)

    @property
    def _tables(self) -> Mapping[str, Callable[..., pd.DataFrame]]:
        own = {"groups": ParametricFit._groups_table} if isinstance(self.study.first, GroupEffects) else {}
        return {**super()._tables, **own}

    def _groups_table(self, prob: float = 0.95) -> pd.DataFrame:
        prob, parts = probability("prob", prob), []
        for level, likelihood in self.study.strata.items():
            own = self._group_effects(level, prob).set_axis(pd.Index(likelihood.labels, name=likelihood.column))
            own = own.iloc[likelihood.present]
            parts.append(own if level is None else own.assign(**{str(self.study.level_column(own)): level}))
        table = pd.concat(parts)
        table.attrs = self.study.about.copy()
        return table

    def _group_effects(self, level: Level, prob: float) -> pd.DataFrame:
        return self.interval(level, Quantity.of(self.study.strata[level].recorded[-1], "the group's effect"), prob)

    def _plot_groups(self, ax: PlotAxes, prob: float = 0.95) -> None:
        table = self.table("groups", prob=prob).sort_values("estimate")
        if self.study.by:
            table.index = table.iloc[:, -1] + ", " + table.index
        title = f"The effect of each {self.study.first.column}" + " (simulated data)" * self.study.simulated
        draw_forest(ax, {(self.label, COLOURS[self.kind]): table}, "Effect on the linear predictor", title, log=False)

    @property
    def _plots(self) -> Mapping[str, Callable[..., None]]:
        return {**super()._plots, "predictive": ParametricFit._plot_predictive} | (
            {"groups": ParametricFit._plot_groups} if "groups" in self._tables else {}
        )

    def _plot_predictive(
        self, ax: PlotAxes, check: int = 0, level: object = None, draws: int = 200, seed: int = 0
    ) -> None:
        """One of the model's checks: at posterior draws, or at the MLE itself."""
        level, rng, count = self.study.level(level), np.random.default_rng(seed), whole_number("draws", draws, least=2)
        if self.kind == "posterior":
            values = self.value_draws(level, count, rng)
        else:
            values = {name: np.tile(value, (count, 1)) for name, value in self.point(level).items()}
        chosen = chosen_check(self.study, level, check)
        draw_check(ax, self.study, level, chosen, replicated(chosen, values, rng), self.kind)

    def _curves(
        self, name: str, at: Times | None, options: dict[str, Any]
    ) -> Iterator[tuple[Level, Curve, np.ndarray]]:
        subject = options.get("subject")
        for level in self.study.strata if subject is None else [self.study.level_of(subject)]:
            likelihood = self.study.strata[level]
            check_options_of(likelihood.curve, options)
            by_row = subject is not None and likelihood.subjects_by_row
            curve = likelihood.curve(name, **options | ({"subject": self.study.row_of(subject)} if by_row else {}))
            yield level, curve, curve.at if at is None else self.study.times(at, curve.axes.calendar)

    @working("Drawing the distribution")
    def cdf_draws(
        self, at: Times, draws: int = 200, seed: int | None = None, *, level: object = None, **options: Any
    ) -> np.ndarray:
        """Draws of the delay's distribution function, shape (draws, len(at)), to use as an incubation.

        The same `seed` gives the same draws at any times. With `draws=0`, one row at the point estimate.
        """
        level, times = self.study.level(level), self.study.times(at, calendar=False, limit=False)
        count = whole_number("draws", draws)
        within_limit("grid cells", count * len(times), "Lower `draws`.")
        if count:
            values = self.value_draws(level, count, np.random.default_rng(seed))
        else:
            values = {name: value[None] for name, value in self.point(level).items()}
        curve = self.study.strata[level].curve("cdf", **options)
        result = in_batches(lambda part: curve(part, np.maximum(times, 0))[..., 0, :], values, 20 * len(times))
        return np.where(times < 0, 0.0, result)
