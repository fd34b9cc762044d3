"""The curves and the summary's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError
from bayeshiv.numerics.domains import FRACTION, POSITIVE

from .data import STRATA
from .process import STATES, Process

#: Each curve's title and the label of its vertical axis.
CURVES = {
    "infections": ("New infections", "Infections in the period"),
    "prevalence": ("Living with HIV", "People at the end of the period"),
    "undiagnosed_share": ("Undiagnosed share of those living with HIV", "Share at the end of the period"),
    "undiagnosed": ("Infected and not yet diagnosed", "People at the end of the period"),
    "time_to_diagnosis": ("Mean time from infection to diagnosis", "At the period's rates ({units})"),
    "diagnosis_rate": ("Diagnosis rate by CD4 stratum", "Diagnoses per undiagnosed person {per_unit}"),
    "diagnoses": ("Expected diagnoses", "Diagnoses in the period"),
}
#: The curves that need the deaths.
LIVING = ("prevalence", "undiagnosed_share")
#: The most undiagnosed that the target of 95% diagnosed allows.
TARGET = 0.05
#: The curves whose total over groups is a mean, with the curve that weighs each group. The rates have no total.
_WEIGHTS = {"undiagnosed_share": "prevalence", "time_to_diagnosis": "infections"}
_STAGES = {"diagnoses": STATES[1:], "undiagnosed": STATES, "diagnosis_rate": STRATA}


@dataclass(frozen=True, eq=False)
class Outputs:
    process: Process

    def by_stage(self, name: str, values: Values) -> np.ndarray:
        """Shape (..., periods, stages)."""
        if name == "diagnosis_rate":
            return self.process.rates(values)
        means, states = self.process.course(values)
        return means[..., :5] if name == "diagnoses" else states

    def by_period(self, name: str, values: Values) -> np.ndarray:
        process = self.process
        if name == "infections":
            return values[name]
        if name == "time_to_diagnosis":
            return process.history.time_to_diagnosis(process.rates(values), process.stays(values)[..., None, :])
        if name not in LIVING:
            return self.by_stage(name, values).sum(axis=-1)
        means, states = process.course(values)
        undiagnosed = states.sum(axis=-1)
        living = undiagnosed + np.maximum(process.records.diagnosed(means[..., :5].sum(axis=-1)), 0)
        return living if name == "prevalence" else undiagnosed / (living + 1e-300)

    def _at_times(self, name: str, stages: bool, values: Values, at: np.ndarray) -> np.ndarray:
        found = self.by_stage(name, values).swapaxes(-1, -2) if stages else self.by_period(name, values)
        return found[..., self.process.calendar.periods.containing(at)]

    def curve(self, name: str, stages: bool, informed: int) -> Curve:
        """The first `informed` periods are not prior-driven."""
        if stages and name not in _STAGES:
            raise DataError(f"The curve {name} has no `stages`. Those that have are {', '.join(_STAGES)}.")
        periods, (title, ylabel) = self.process.calendar.periods, CURVES[name]
        stages, clock = stages or name == "diagnosis_rate", periods.clock
        # Half a period early, so that a lone last period is shaded too.
        shade_from = float(periods.edges[max(informed - 1, 0) : informed + 1].mean())
        axes = Axes(
            title,
            clock.calendar_label("Start of the period"),
            ylabel.format(units=clock.units, per_unit=clock.per_unit),
            calendar=True,
            group="stage" if stages else None,
            shade_from=shade_from if name == "infections" and informed < len(periods) else None,
            shade_label="prior-driven",
        )
        domain = FRACTION if name == "undiagnosed_share" else POSITIVE
        function = partial(self._at_times, name, stages)
        groups, adds_up = _STAGES[name] if stages else None, name != "diagnosis_rate"
        weight = self.curve(_WEIGHTS[name], False, 0) if name in _WEIGHTS else None
        return Curve(function, domain, periods.starts, axes, groups, adds_up=adds_up, weight=weight)

    def _at_end(self, name: str, values: Values) -> np.ndarray:
        return self.by_period(name, values)[..., -1:]

    def _last_year(self, values: Values) -> np.ndarray:
        periods = self.process.calendar.periods
        since = periods.edges[-1] - self.process.history.year
        return values["infections"] @ np.clip((periods.edges[1:] - since) / periods.lengths, 0, 1)[:, None]

    def quantities(self) -> list[Quantity]:
        """What a health agency publishes."""
        periods = self.process.calendar.periods
        end = periods.edge_text(-1)
        when = f"at the end of {int(end) - 1}" if end.isdecimal() and periods.clock.unit == "years" else f"at {end}"

        def row(name: str, meaning: str, unit: str = "people") -> Quantity:
            domain = POSITIVE if unit else FRACTION
            own = Quantity(name, partial(self._at_end, name), domain, meaning, unit, headline=True, adds_up=True)
            weight = partial(self._at_end, _WEIGHTS[name]) if name in _WEIGHTS else None
            return replace(own, adds_records=name in LIVING, weight=weight)

        year = when.replace("at the end of", "in") if "end" in when else f"in the year to {end}"
        rows = [
            replace(row("yearly_infections", f"the number infected {year}"), function=self._last_year),
            row("prevalence", f"the number living with HIV {when}"),
            row("undiagnosed", f"the number infected but not yet diagnosed {when}"),
            row(
                "undiagnosed_share", f"the undiagnosed share {when}, which the 95% target puts at {TARGET} or less,", ""
            ),
            row("time_to_diagnosis", "the mean time from infection to diagnosis at the latest rates", "time"),
        ]
        return [item for item in rows if item.name not in LIVING or self.process.records.change is not None]
