"""A model as the engines see it: a frozen record of its strata, priors and labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from ..errors import DataError, unknown
from ..priors import Prior
from ..units import Clock
from .likelihood import Likelihood
from .parameters import Level, level_name
from .prior_plan import PriorPlan
from .subjects import Subjects, plain_ids


@dataclass(frozen=True, eq=False)
class Study[L: Likelihood]:
    """What is fitted.

    Attributes
    ----------
    generative
        The module whose `generate` writes the PyMC model. It is named, because importing it imports PyMC.
    strata, plans
        The likelihood and the priors of each level of `by`.
    priors
        Those that the user gave.
    curves
        The names of the curves of the parametric fits; the first is the default plot.
    data, ids
        The columns that the model uses, and the user's name for the subject of each row.
    about
        The data's `source`, and whether they are `simulated`.
    references
        The value that each covariate term is centred on.
    """

    generative: str
    strata: Mapping[Level, L]
    plans: Mapping[Level, PriorPlan]
    priors: Mapping[str, Prior]
    curves: tuple[str, ...]
    clock: Clock
    by: str | None = None
    data: pd.DataFrame | None = None
    ids: pd.Index | pd.Series | None = None
    about: Mapping[str, str | bool] = field(default_factory=dict)
    references: Mapping[str, float] = field(default_factory=dict)

    @property
    def first(self) -> L:
        """One stratum. All have the same parameters."""
        return next(iter(self.strata.values()))

    @property
    def first_plan(self) -> PriorPlan:
        return next(iter(self.plans.values()))

    @property
    def simulated(self) -> bool:
        return bool(self.about.get("simulated"))

    @cached_property
    def subjects(self) -> Subjects:
        return Subjects.of(self.strata, None if self.ids is None else plain_ids(self.ids))

    def alone(self, level: Level, likelihood: L | None = None) -> Study[L]:
        """One stratum as a study of its own, light enough to send to a worker."""
        strata: dict[Level, L] = {None: likelihood or self.strata[level]}
        return replace(self, strata=strata, plans={None: self.plans[level]}, by=None, data=None, ids=None)

    def with_row_effect(self) -> Study[L]:
        """The same, with a linear predictor that has a further term for each row of the data."""
        if self.data is None:
            raise DataError("`effect` has one value for each row of the data, and this model has no data.")
        return replace(self, strata={level: item.with_row_effect() for level, item in self.strata.items()})

    def level(self, level: object) -> Level:
        """The stratum that a user named, or the only one."""
        levels = list(self.strata)
        if level is None and len(levels) == 1:
            return levels[0]
        if level is None:
            raise DataError(f"There are several levels of {self.by!r}. Give `level`: one of {levels}.")
        if level_name(level, levels) not in levels:
            raise DataError(unknown("level", level, filter(None, levels)))
        return level_name(level, levels)

    def level_column(self, taken: Iterable[str | None]) -> str | None:
        """The name of the column for `by` in a table of results, beside that table's own columns."""
        return f"{self.by}_level" if self.by and self.by in taken else self.by
