"""The summary rows and curves of a staged model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshiv.arguments import check_options
from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError
from bayeshiv.numerics.domains import FRACTION, POSITIVE

from .graph import Graph
from .process import Process
from .scheme import Scheme

PASSAGE_CURVES = ("cdf", "survival", "density", "hazard")
_MEANINGS = {
    "rate": ("the transition rate", "per time"),
    "hazard_ratio": ("the hazard ratio", ""),
    "misclassification": ("the chance of a misreading", ""),
    "shape": ("the Weibull shape of the hazards", ""),
}


def start_state(scheme: Scheme, start: object) -> int:
    return scheme.origin if start is None else scheme.graph.index("start", start)


@dataclass(frozen=True, eq=False)
class Passage:
    """The first arrival in any of the states `end`."""

    start: int
    end: np.ndarray
    text: str

    @classmethod
    def read(cls, scheme: Scheme, start: object = None, end: object = None) -> Passage:
        graph, first = scheme.graph, start_state(scheme, start)
        ends = scheme.endpoint if end is None else graph.mask("end", end)
        text = f"from state {graph.states[first]} to state {' or '.join(graph.names(ends))}"
        if ends[first] or not np.any(graph.reach[first] & ends):
            raise DataError(f"There is no passage {text}. Give an `end` that a path leads to from another `start`.")
        return cls(first, ends, text)

    def beyond(self, graph: Graph) -> np.ndarray:
        """The states that show an arrival: the end, and those that lie only beyond it."""
        return self.end | (~graph.stopped(self.end).reach[self.start] & graph.reach[self.end].any(axis=0))

    def median(self, process: Process) -> np.ndarray:
        return process.stopped(self.end).median(self.start, self.end)[:, None]

    def mean(self, process: Process) -> np.ndarray:
        return process.stopped(self.end).mean(self.start, self.end)[:, None]

    def chance(self, process: Process) -> np.ndarray:
        return process.stopped(self.end).chance(self.start, self.end)[:, None]

    def cdf(self, process: Process, times: np.ndarray) -> np.ndarray:
        return np.minimum(process.stopped(self.end).occupancy(self.start, times) @ self.end, 1.0)

    def survival(self, process: Process, times: np.ndarray) -> np.ndarray:
        return np.minimum(process.stopped(self.end).occupancy(self.start, times) @ ~self.end, 1.0)

    def density(self, process: Process, times: np.ndarray) -> np.ndarray:
        return process.stopped(self.end).density(self.start, self.end, times)

    def hazard(self, process: Process, times: np.ndarray) -> np.ndarray:
        return process.stopped(self.end).hazard(self.start, self.end, ~self.end, times)


def time_label(scheme: Scheme, start: int) -> str:
    return f"Time from state {scheme.graph.states[start]} ({scheme.clock.units})"


def occupancy_axes(scheme: Scheme, start: int, shade_from: float | None, style: str = "line") -> Axes:
    labels = "Occupancy of each state", time_label(scheme, start), "Probability"
    return Axes(*labels, group="state", style=style, shade_from=shade_from)


def passage_axes(scheme: Scheme, name: str, passage: Passage, shade_from: float | None, style: str = "line") -> Axes:
    title, ylabel = {
        "cdf": ("Distribution of the time", "Probability of having arrived"),
        "survival": ("Survival", "Probability of not having arrived"),
        "density": ("Density of the time", f"Density ({scheme.clock.per_unit})"),
        "hazard": ("Hazard", f"Hazard ({scheme.clock.per_unit})"),
    }[name]
    return Axes(
        f"{title} {passage.text}", time_label(scheme, passage.start), ylabel, style=style, shade_from=shade_from
    )


@dataclass(frozen=True, eq=False)
class Outputs:
    """`longest` is the longest time that the data cover, or None without data."""

    scheme: Scheme
    longest: float | None

    def grid(self, from_zero: bool = True) -> np.ndarray:
        return np.linspace(0, 1.5 * self.longest if self.longest else 2 * self.scheme.span, 121)[1 - from_zero :]

    def parameter_rows(self, meanings: Mapping[str, tuple[str, str]] = _MEANINGS) -> list[Quantity]:
        """Every value that is estimated, equal ones under each of their names, and what the options derive."""
        scheme, meanings = self.scheme, _MEANINGS | dict(meanings)
        rows = [
            self._rows(name, *meanings[name]) for name, own in scheme.blocks.items() if own[0] not in scheme.declared
        ]
        for option in scheme.options:
            rows += option.quantities(scheme.naming)
            rows += [
                self._rows(own.name, own.meaning) for own in option.blocks if own.meaning and own.name in scheme.blocks
            ]
        return rows

    def _rows(self, name: str, meaning: str, unit: str = "") -> Quantity:
        scheme = self.scheme
        slots = {
            slot: at
            for slot, at in zip(scheme.names, scheme.slots, strict=True)
            if slot and slot.name == name and at >= 0
        }
        parameter, places = scheme.parameters[list(scheme.blocks).index(name)], np.array(list(slots.values()))

        def function(values: Values) -> np.ndarray:
            found = scheme.free(values)[..., places]
            return np.exp(found) if parameter.alias else found

        labels, domain = (
            tuple(slot.label for slot in slots if slot.label),
            POSITIVE if parameter.alias else parameter.domain,
        )
        return Quantity(name, function, domain, meaning, unit, labels or None, name == "hazard_ratio")

    def mean_stay(self) -> Quantity | None:
        """For the states whose stay is estimated and not fixed."""
        scheme, graph = self.scheme, self.scheme.graph
        states = np.unique(graph.source[(scheme.slots[: len(graph.labels)] >= 0) | (scheme.shapes(scheme.slots) >= 0)])
        labels = tuple(graph.states[a] for a in states)
        function = scheme.setting().over(lambda process: process.mean_stays(states))
        return Quantity("mean_stay", function, POSITIVE, "the mean stay", "time", labels, True) if labels else None

    def quantities(self) -> list[Quantity]:
        scheme = self.scheme
        rows = [*self.parameter_rows(), *filter(None, [self.mean_stay()])]
        passage, over = Passage.read(scheme), scheme.setting().over
        text = passage.text
        rows.append(Quantity("median", over(passage.median), POSITIVE, f"the median time {text}", "time", None, True))
        if scheme.graph.is_certain(passage.start, passage.end):
            return [*rows, Quantity("mean", over(passage.mean), POSITIVE, f"the mean time {text}", "time", None, True)]
        meaning = f"the chance of ever passing {text}"
        return [*rows, Quantity("probability", over(passage.chance), FRACTION, meaning, headline=True)]

    def curve(self, name: str, options: Mapping[str, Any], phase: int = 0, row: int | None = None) -> Curve:
        """`phase` and `row` are those of `Scheme.setting`."""
        check_options(options, ("start", *["end"] * (name != "occupancy"), "covariates", "since", "subject"))
        setting = self.scheme.setting(options.get("covariates"), options.get("since"), phase, row)
        return self._curve(name, options, setting.over)

    def _curve(
        self,
        name: str,
        options: Mapping[str, Any],
        over: Callable[[Callable[..., np.ndarray]], Callable[..., np.ndarray]],
    ) -> Curve:
        scheme = self.scheme
        if name == "occupancy":
            start = start_state(scheme, options.get("start"))
            function = over(lambda process, times: process.occupancy(start, times).swapaxes(1, 2))
            return Curve(
                function, FRACTION, self.grid(), occupancy_axes(scheme, start, self.longest), scheme.graph.states
            )
        passage, chance = Passage.read(scheme, options.get("start"), options.get("end")), name in ("cdf", "survival")
        axes = passage_axes(scheme, name, passage, self.longest)
        return Curve(over(getattr(passage, name)), FRACTION if chance else POSITIVE, self.grid(chance), axes)
