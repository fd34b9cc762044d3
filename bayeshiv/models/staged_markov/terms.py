"""What multiplies each rate: covariates, and the periods between breakpoints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeshiv.components.predictor import Covariates
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit

from .graph import Graph, as_list

NO_COVARIATES = Covariates((), {}, (), (), np.empty(0), np.empty(0))


def by_transition(argument: str, given: object, graph: Graph, usual: list[int]) -> dict[int, list[Any]]:
    """An argument's items for each transition: from a mapping, or one list for the `usual` transitions."""
    if isinstance(given, Mapping):
        return dict(sorted((graph.transition(argument, key), as_list(items)) for key, items in given.items()))
    return {transition: as_list(given) for transition in usual}


@dataclass(frozen=True, eq=False)
class Terms:
    """The covariates' terms come first, and then one for each later period.

    Attributes
    ----------
    periods
        The start and end of each period term, on the model's clock.
    effects
        The (transition, term) of each hazard ratio, shape (effects, 2).
    """

    covariates: Covariates
    periods: tuple[tuple[float, float], ...]
    names: tuple[str, ...]
    effects: np.ndarray

    @classmethod
    def build(
        cls,
        covariates: Covariates,
        columns: Mapping[int, list[str]],
        breakpoints: Mapping[int, list[float]],
        text: Callable[[float], str],
    ) -> Terms:
        periods: dict[tuple[float, float], str] = {}
        effects = []
        for transition in sorted({*columns, *breakpoints}):
            own = columns.get(transition, ())
            effects += [(transition, term) for term, column in enumerate(covariates.column_of) if column in own]
            starts = sorted(set(breakpoints.get(transition, ())))
            for period in zip(starts, [*starts[1:], np.inf], strict=False):
                periods.setdefault(period, f"from {text(period[0])}")
                effects.append((transition, len(covariates.terms) + list(periods).index(period)))
                within_limit("covariate terms", len(periods), "Give fewer `breakpoints`.")
        names = (*covariates.terms, *periods.values())
        if len({(transition, names[term]) for transition, term in effects}) < len(effects):
            raise DataError("Two `breakpoints` are too close to tell apart. Keep one of them.")
        return cls(covariates, tuple(periods), names, np.array(effects, dtype=np.int64).reshape(-1, 2))

    @cached_property
    def breakpoints(self) -> np.ndarray:
        return np.unique([start for start, _ in self.periods])

    @property
    def spreads(self) -> np.ndarray:
        return np.concatenate([self.covariates.spread, np.ones(len(self.periods))])

    def column(self, term: int) -> str:
        """What a term is a part of, for tests."""
        return self.covariates.column_of[term] if term < len(self.covariates.terms) else "breakpoints"

    def design(self, covariates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """All terms, from the covariates' for intervals that start at these times."""
        return np.column_stack([covariates, *((start <= times) & (times < end) for start, end in self.periods)])

    def profile(self, covariates: Mapping[str, Any] | None) -> np.ndarray:
        if covariates and not self.covariates:
            raise DataError("This model has no covariates, so `covariates` cannot be given.")
        return self.covariates.profile(covariates)
