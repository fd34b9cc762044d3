"""What the three fits share: each group's curves and rows, and their sum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshiv.arguments import flag
from bayeshiv.core.outputs import Curve, Row
from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError
from bayeshiv.notes import Note, announce

from .outputs import MORTAL, TOTAL
from .stages import ECDC_SURVIVAL
from .study import CountStudy


@dataclass(frozen=True, eq=False)
class Line:
    """One line of a curve or one summary row: the sum over groups of a linear function of each one's values."""

    level: Level
    parts: dict[Level, Any]

    def __call__(self, values: dict[Level, Values]) -> np.ndarray:
        return np.sum([function(values[level]) for level, function in self.parts.items()], axis=0)


def _with_total(study: CountStudy, parts: dict[Level, Any], adds_up: bool = True) -> list[Line]:
    lines = [Line(level, {level: function}) for level, function in parts.items()]
    total = Line(TOTAL, {level: parts[level] for level in study.setup.added})
    return [*lines, total] if total.parts and adds_up else lines


def count_rows(study: CountStudy) -> dict[str, tuple[Row, Line]]:
    """The summary rows that count people, by name."""
    quantities = {level: item.outputs.quantities() for level, item in study.strata.items()}
    found = {}
    for place in range(len(next(iter(quantities.values())))):
        parts = {level: own[place] for level, own in quantities.items()}
        for line in _with_total(study, parts):
            (row,) = next(iter(line.parts.values())).rows(line.level)
            found[row.name] = (row, line)
    return found


def all_rows(study: CountStudy) -> dict[str, Row]:
    """Each group's rows, then the total's."""
    rows = {row.name: row for level, item in study.strata.items() for row in item.rows(level)}
    return rows | {name: row for name, (row, _) in count_rows(study).items() if name not in rows}


def curve_lines(
    study: CountStudy, name: str, at: Any, options: dict[str, Any]
) -> tuple[Curve, np.ndarray, list[Line], bool]:
    """A curve's description, its times and lines, and whether prediction limits are wanted."""
    predictive = flag("predictive", options.get("predictive", False))
    if name == "incidence" and (predictive or study.arguments["at_risk"] is None):
        raise DataError("The incidence is a rate: it needs the model's `at_risk`, and has no `predictive` limits.")
    curves = {level: item.curve(name, **options) for level, item in study.strata.items()}
    if name in MORTAL and not study.first.outputs.course.survival_stated:
        message = (
            f"The {name} curve assumes the untreated survival after AIDS of the ECDC HIV Modelling Tool, with a mean "
            f"of {ECDC_SURVIVAL.mean():g} years{'' if study.clock.unit else ', and that your times are in years'}. "
            "Give the model `survival` for anything else."
        )
        announce([Note("assumption", message)])
    first = next(iter(curves.values()))
    times = first.at if at is None else study.times(at, calendar=True)
    parts = {level: lambda values, c=curve: c(values, times)[..., 0, :] for level, curve in curves.items()}
    # Groups may share one population or each have their own, so a total rate has no clear denominator.
    return first, times, _with_total(study, parts, adds_up=name != "incidence"), predictive
