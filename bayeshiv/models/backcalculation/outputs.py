"""The curves and summary rows. Each is linear in the infections and diagnoses, which gives totals and variances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.core.parameters import Values
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.periods import Periods

from .course import Course
from .data import Series
from .varying import Varying

#: Each curve's title and the label of its vertical axis.
CURVES = {
    "infections": ("New infections", "Infections in the period"),
    "incidence": ("Incidence of infection", "Infections per 1,000 at risk {per_unit}"),
    "cumulative_infections": ("Cumulative infections", "Infections by the end of the period"),
    "diagnoses": ("Expected diagnoses", "Diagnoses in the period"),
    "undiagnosed": ("Infected and not yet diagnosed", "People at the end of the period"),
    "prevalence": ("Living with infection", "People at the end of the period"),
    "deaths": ("Deaths after diagnosis", "Deaths in the period"),
}
#: The curves that need the time from diagnosis to death.
MORTAL = ("prevalence", "deaths")
#: The rows that include infections in the last periods.
RECENT = ("cumulative_infections", "undiagnosed", "prevalence")
#: Pairs of rows of which the second includes everyone in the first.
NESTED = (
    ("informed_infections", "cumulative_infections"),
    ("undiagnosed", "cumulative_infections"),
    ("undiagnosed", "prevalence"),
    ("prevalence", "cumulative_infections"),
)


@dataclass(frozen=True, eq=False)
class Outputs:
    """`studied` periods run to the last count of any group, and the first `informed` are not prior-driven."""

    series: Series
    course: Course
    studied: int
    informed: int
    #: How the course follows the numbers that have priors, if there are any.
    varying: Varying | None = None

    @property
    def periods(self) -> Periods:
        return self.course.periods

    def with_diagnoses(self, infections: np.ndarray, matrix: np.ndarray | None = None) -> Values:
        return {
            "infections": infections,
            "diagnoses": infections @ (self.course.matrix if matrix is None else matrix).T,
        }

    def by_period(self, name: str, values: Values) -> np.ndarray:
        if name in ("infections", "diagnoses"):
            return values[name]
        if name == "incidence":
            return 1000 * values["infections"] / (self.series.at_risk * self.periods.lengths)
        if name == "deaths":
            return self.varying.deaths(values) if self.varying else values["diagnoses"] @ self.course.mortality.T
        infected = np.cumsum(values["infections"], axis=-1)
        if name == "cumulative_infections":
            return infected
        left = infected - np.cumsum(self.by_period("deaths" if name == "prevalence" else "diagnoses", values), axis=-1)
        return np.where(np.abs(left) > 1e-12 * np.abs(infected), left, 0.0)  # what is left of rounding is nobody

    def _at_times(self, name: str, values: Values, at: np.ndarray) -> np.ndarray:
        return self.by_period(name, values)[..., self.periods.containing(at)]

    def _by_period_end(self, name: str, count: int, values: Values) -> np.ndarray:
        return self.by_period(name, values)[..., [count - 1]]

    def _expected_cases(self, values: Values) -> np.ndarray:
        counted = self.series.counted
        return (values["diagnoses"][..., counted] @ self.series.reported[counted])[..., None]

    def curve(self, name: str, predictive: bool = False) -> Curve:
        periods, (title, ylabel) = self.periods, CURVES[name]
        fitted = name in ("diagnoses", "deaths")
        first = self.studied if fitted else self.informed
        axes = Axes(
            title + ", with prediction limits" * predictive,
            periods.clock.calendar_label("Start of the period"),
            ylabel.format(per_unit=periods.clock.per_unit),
            calendar=True,
            # Half a period early, so that a lone last period is shaded too.
            shade_from=float(periods.edges[first - 1 : first + 1].mean()) if first < len(periods) else None,
            shade_label="forecast" if fitted else "prior-driven",
        )
        # Groups may share one population or each have their own, so a total rate has no clear denominator.
        return Curve(partial(self._at_times, name), POSITIVE, periods.starts, axes, adds_up=name != "incidence")

    def quantities(self) -> list[Quantity]:
        """The rows that count people, which add up over groups."""
        early, end = (self.periods.edge_text(place) for place in (self.informed, self.studied))

        def row(name: str, curve: str, count: int, meaning: str) -> Quantity:
            function = partial(self._by_period_end, curve, count)
            return Quantity(name, function, POSITIVE, meaning, "people", headline=True, adds_up=True)

        meaning = "the expected total of the counts"
        rows = [
            Quantity("expected_cases", self._expected_cases, POSITIVE, meaning, "people", adds_up=True),
            row("informed_infections", "cumulative_infections", self.informed, f"the number infected before {early}"),
            row("cumulative_infections", "cumulative_infections", self.studied, f"the number infected before {end}"),
            row("undiagnosed", "undiagnosed", self.studied, f"the number infected but not yet diagnosed at {end}"),
        ]
        if self.course.survival_stated:
            rows.append(row("prevalence", "prevalence", self.studied, f"the number living with infection at {end}"))
        return rows
