"""The staged model's parts, as they differ when people also die of other causes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayeshiv.arguments import check_options, flag
from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.core.parameters import Values
from bayeshiv.models.staged_markov.constraints import Slot
from bayeshiv.models.staged_markov.likelihood import PanelLikelihood
from bayeshiv.models.staged_markov.network import Edges
from bayeshiv.models.staged_markov.outputs import Outputs, Passage, start_state, time_label
from bayeshiv.models.staged_markov.phases import InPhases
from bayeshiv.models.staged_markov.process import Process
from bayeshiv.models.staged_markov.scheme import Scheme, Setting
from bayeshiv.numerics.domains import FRACTION, POSITIVE
from bayeshiv.units import conversion

from .numerics.deaths import AIDS, ARC, DEAD, WELL, ConstantDeaths, matched_rate, with_constant_deaths

#: The paper matches the two death hazards over this many years.
MATCHED_YEARS = 15.0
TRANSITIONS = [(1, 2), (2, 3), (1, 4), (2, 4)]
_DEATHS = slice(2, 4)
_LIVING = np.isin(np.arange(4), [WELL, ARC])


class MortalityScheme(Scheme):
    """`death` is "constant", "weibull", or "matched": a Weibull hazard that follows a constant `death_rate`."""

    def _names(self, arguments: Mapping[str, Any]) -> list[Slot | None]:
        self.death: str = arguments["death"]
        names = super()._names(arguments)
        weibull = {"constant": None, "weibull": Slot("weibull_death_rate"), "matched": Slot("death_rate")}[self.death]
        names[_DEATHS] = [weibull, weibull]
        names[-1] = Slot("death_rate") if self.death == "constant" else None
        return names

    @property
    def _matched_span(self) -> float:
        return MATCHED_YEARS * conversion("years", self.clock.unit or "years")

    def _published_span(self, free: list[Slot], rates: list[Slot | None]) -> float:
        return self._matched_span

    @property
    def has_deaths(self) -> bool:
        return self.held.get(Slot("weibull_death_rate" if self.death == "weibull" else "death_rate")) != 0

    def full(self, values: Values) -> np.ndarray:
        full = super().full(values)
        if self.death == "matched":
            full[..., _DEATHS] = matched_rate(full[..., 2], full[..., -2], self._matched_span)[..., None]
        return full

    def process(self, full: np.ndarray, setting: Setting, shift: np.ndarray | None = None) -> Process | InPhases:
        process = super().process(full, setting, shift)
        if self.death != "constant" or not self.has_deaths:
            return process
        return ConstantDeaths(**vars(process), death=full[:, -1:])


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

        def over(function: Any) -> Any:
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
    dying = process.death if isinstance(process, ConstantDeaths) else process.hazards(times)[..., _DEATHS.start]
    return hazard * np.any(way.end[:DEAD]) + dying * (times >= 0)


class MortalityLikelihood(PanelLikelihood):
    outputs_class = MortalityOutputs
    scheme: MortalityScheme

    def _edges(self, edges: Edges) -> Edges:
        if self.scheme.death != "constant":
            return edges
        return with_constant_deaths(edges, bool(self.scheme.recording.exact[ARC]))

    def _crude(self, rates: np.ndarray, place: int) -> float:
        return float(rates[_DEATHS].mean()) if place == self.scheme.slots[-1] else super()._crude(rates, place)
