"""The chance of each state at a first visit, estimated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Given, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import FRACTION

from .options import Block, Naming, Option

_NAME = "start_probability"


@dataclass(frozen=True, eq=False)
class EstimatedStart(Option):
    """Each state takes a `start_share` of those who are in no earlier one. The default prior is a flat Dirichlet."""

    states: tuple[str, ...]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        later = np.arange(len(self.states) - 1, 0, -1)
        priors = tuple(Prior("Beta", alpha=1, beta=int(count)) for count in later)
        return (Block(Parameter("start_share", FRACTION, priors, self.states[:-1], attainable=True), 1 / (1 + later)),)

    def derived(self, xp: Namespace, named: Values) -> Values:
        left: Array = 1.0
        chances: list[Array] = []
        for place in range(len(self.states) - 1):
            share = named["start_share"][..., place : place + 1]
            left, chances = left * (1 - share), [*chances, left * share]
        return {_NAME: xp.concatenate([*chances, left], axis=-1)}

    def quantities(self, naming: Naming) -> list[Quantity]:
        meaning = "the chance of the state at a first visit"
        return [Quantity(_NAME, lambda values: naming(values)[_NAME], FRACTION, meaning, labels=self.states)]

    def read(self, given: Given) -> Values:
        chances = given.get(_NAME, FRACTION, self.states, edge=True)
        if np.isnan(chances).sum() == 1:
            chances = np.nan_to_num(chances, nan=max(1 - np.nansum(chances), 0))
        # The medians of a posterior add up to nearly 1, and may be passed as they are.
        if not abs(chances.sum() - 1) < 0.1:
            rows = ", ".join(f"{_NAME}[{state}]" for state in self.states)
            raise DataError(f"Give values that add up to 1 for {rows}. One of them may be left out.")
        return {"start_share": (chances / np.maximum(np.cumsum(chances[::-1])[::-1], 1e-300))[:-1]}

    def lines(self) -> dict[str, str]:
        return {"Start probabilities": "estimated"}

    def sentence(self) -> str:
        return "The chance of each state at a first visit was estimated."
