"""The summary rows and curves where people also die of other causes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayeshiv.arguments import check_options, flag
from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.models.staged_markov.outputs import Outputs, Passage, start_state, time_label
from bayeshiv.models.staged_markov.process import Process
from bayeshiv.numerics.domains import FRACTION, POSITIVE

from .numerics.deaths import AIDS, ARC, DEAD, WELL, ConstantDeaths
from .scheme import DEATHS, MortalityScheme

_LIVING = np.isin(np.arange(4), [WELL, ARC])


def without_deaths(process: Process) -> Process:
    rates = np.where(
        process.graph.target == DEAD, 1e-100 * process.rates[..., :2].min(-1, keepdims=True), process.rates
    )
    return Process(process.graph, rates, process.shape, process.span, process.since, process.breaks)


class MortalityOutputs(Outputs):
    scheme: MortalityScheme

    def quantities(self) -> list[Quantity]:
        scheme = self.scheme
        meanings = {
            "rate": ("the Weibull rate of progression", "per time"),
            "death_rate": ("the constant rate of death from other causes", "per time"),
            "weibull_death_rate": ("the Weibull rate of death from other causes", "per time"),
        }
        rows, over = self.parameter_rows(meanings), scheme.setting().over
        aids, dead = Passage.read(scheme), Passage.read(scheme, end=4)
        if scheme.death == "matched" and scheme.has_deaths:
            meaning, unit = meanings["weibull_death_rate"]
            rows.append(
                Quantity("weibull_death_rate", lambda values: scheme.full(values)[..., 2:3], POSITIVE, meaning, unit)
            )
        meaning = "the time by which half have AIDS"
        median = Quantity("median", over(aids.median), POSITIVE, meaning, "time", headline=True)
        if not scheme.has_deaths:
            return [*rows, median]
        fraction = Quantity(
            "death_before_aids", over(dead.chance), FRACTION, "the share who die before AIDS", headline=True
        )
        net = over(lambda process: aids.median(without_deaths(process)))
        meaning = "the median time to AIDS if nobody died of other causes"
        return [*rows, fraction, median, replace(median, name="median_without_deaths", function=net, meaning=meaning)]

    def curve(self, name: str, options: Mapping[str, Any], phase: int = 0, row: int | None = None) -> Curve:
        scheme, has_end = self.scheme, name not in ("occupancy", "cumulative_incidence")
        check_options(options, ("start", *["end"] * has_end, "covariates", "since", "subject", "deaths"))
        setting = scheme.setting(options.get("covariates"), options.get("since"), phase, row)
        deaths = options.get("deaths", True)

        def over(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
            if flag("deaths", deaths):
                return setting.over(function)
            return setting.over(lambda process, times: function(without_deaths(process), times))

        if name == "cumulative_incidence":
            start = start_state(scheme, options.get("start"))
            function = over(lambda process, times: process.occupancy(start, times)[..., [AIDS, DEAD]].swapaxes(1, 2))
            axes = Axes("Cumulative incidence of each cause", time_label(scheme, start), "Probability", group="cause")
            curve = Curve(
                function, FRACTION, self.grid(), replace(axes, shade_from=self.longest), ("AIDS", "other death")
            )
        elif name == "cause_specific_hazard" or (name == "hazard" and not (deaths and scheme.has_deaths)):
            way, curve = (
                Passage.read(scheme, options.get("start"), options.get("end")),
                self._curve("hazard", options, over),
            )
            function = over(lambda process, times: _cause_specific(process, way, times))
            title = f"Cause-specific hazard {way.text}" if name != "hazard" else curve.axes.title
            curve = replace(curve, function=function, axes=replace(curve.axes, title=title))
        else:
            curve = self._curve(name, options, over)
        return (
            curve if deaths else replace(curve, axes=replace(curve.axes, title=f"{curve.axes.title}, no other deaths"))
        )


def _cause_specific(process: Process, way: Passage, times: np.ndarray) -> np.ndarray:
    """Among the living who have not yet arrived. Other deaths are alike in both states, so they cancel."""
    stages = without_deaths(process).stopped(way.end)
    hazard = stages.hazard(way.start, way.end & (np.arange(4) != DEAD), _LIVING & ~way.end, times)
    if not way.end[DEAD]:
        return hazard
    dying = process.death if isinstance(process, ConstantDeaths) else process.hazards(times)[..., DEATHS.start]
    return hazard * np.any(way.end[:DEAD]) + dying * (times >= 0)
