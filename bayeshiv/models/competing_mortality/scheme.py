"""The parameters of a staged model in which people also die of other causes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeshiv.core.parameters import Values
from bayeshiv.models.staged_markov.constraints import Slot
from bayeshiv.models.staged_markov.phases import InPhases
from bayeshiv.models.staged_markov.process import Process
from bayeshiv.models.staged_markov.scheme import Scheme, Setting
from bayeshiv.units import conversion

from .numerics.deaths import ConstantDeaths, matched_rate

#: The paper matches the two death hazards over this many years.
MATCHED_YEARS = 15.0
TRANSITIONS = [(1, 2), (2, 3), (1, 4), (2, 4)]
DEATHS = slice(2, 4)


class MortalityScheme(Scheme):
    """`death` is "constant", "weibull", or "matched": a Weibull hazard that follows a constant `death_rate`."""

    def _names(self, arguments: Mapping[str, Any]) -> list[Slot | None]:
        self.death: str = arguments["death"]
        names = super()._names(arguments)
        weibull = {"constant": None, "weibull": Slot("weibull_death_rate"), "matched": Slot("death_rate")}[self.death]
        names[DEATHS] = [weibull, weibull]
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
            full[..., DEATHS] = matched_rate(full[..., 2], full[..., -2], self._matched_span)[..., None]
        return full

    def process(self, full: np.ndarray, setting: Setting, shift: np.ndarray | None = None) -> Process | InPhases:
        process = super().process(full, setting, shift)
        if self.death != "constant" or not self.has_deaths:
            return process
        return ConstantDeaths(**vars(process), death=full[:, -1:])
