"""What the three fits share: each group's curve, and their sum."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayeshiv.arguments import flag
from bayeshiv.core.outputs import Curve
from bayeshiv.core.totals import Line, lines_of
from bayeshiv.errors import DataError
from bayeshiv.notes import Note, announce
from bayeshiv.units import Times

from .outputs import MORTAL
from .stages import ECDC_SURVIVAL
from .study import CountStudy


def curve_lines(
    study: CountStudy, name: str, at: Times | None, options: dict[str, Any]
) -> tuple[Curve, np.ndarray, list[Line], bool]:
    """A curve's description, its times and lines, and whether prediction limits are wanted."""
    predictive = flag("predictive", options.get("predictive", False))
    if name == "incidence" and predictive:
        raise DataError("The incidence is a rate, so it has no `predictive` limits.")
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
    return first, times, lines_of(parts, study.added if first.adds_up else ()), predictive
