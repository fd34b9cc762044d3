"""A model as the engines see it: a frozen record of its strata, priors and labels."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError, one_of, unknown
from bayeshiv.files.cells import label_text
from bayeshiv.units import Clock

from .hierarchy import Hierarchy
from .likelihood import Likelihood
from .outputs import Row
from .parameters import Given, Level, Values, level_name
from .prior_plan import PriorPlan
from .priors import Prior
from .subjects import Subjects, plain_ids
from .times import read_times
from .totals import TOTAL, Line, added_up, row_lines
from .words import TERMS, Terms, Words


@dataclass(frozen=True, eq=False)
class Study[L: Likelihood, S]:
    """What is fitted.

    Attributes
    ----------
    name
        The model's class.
    generative
        The module whose `generate` writes the PyMC model. It is named, because importing it imports PyMC.
    strata, plans
        The likelihood and the priors of each level of `by`.
    setup
        What the model's own fits and report need beside the strata.
    priors, arguments
        Those that the user gave. With `data`, the arguments make the same model again.
    curves
        The names of the curves of the parametric fits; the first is the default plot.
    needs
        For each curve that the model has only with a further column: the argument that names that column.
    pool
        The user's priors on how much the levels differ, which are not among `priors`; None without `pool`.
    added
        The levels that make up the total, if there is one.
    data, ids
        The columns that the model uses, and the user's name for the subject of each row.
    about
        The data's `source`, and whether they are `simulated`.
    references
        The value that each covariate term is centred on.
    inferred
        What was guessed in reading the table, in sentences.
    outcome, record
        What the likelihood is the probability of, and what one of its terms is.
    assumptions
        Beside `by` and `priors`, the arguments that change what is assumed and not what was observed. Models are
        ranked only if they differ in no others, and have the same `outcome`.
    revision
        It goes up when a correction changes what the model makes of the same data.
    terms
        The model's own words, which the user's `labels` replace.
    """

    name: str
    generative: str
    strata: Mapping[Level, L]
    plans: Mapping[Level, PriorPlan]
    setup: S
    priors: Mapping[str, Prior]
    arguments: Mapping[str, Any]
    curves: tuple[str, ...]
    clock: Clock
    needs: Mapping[str, str] = field(default_factory=dict)
    by: str | None = None
    pool: Mapping[str, Prior] | None = None
    added: tuple[Level, ...] = ()
    data: pd.DataFrame | None = None
    ids: pd.Index | pd.Series | None = None
    about: dict[str, str | bool] = field(default_factory=dict)
    references: Mapping[str, float] = field(default_factory=dict)
    inferred: tuple[str, ...] = ()
    outcome: str = "the records"
    record: str = "subject"
    assumptions: tuple[str, ...] = ()
    revision: int = 0
    terms: Terms = field(default_factory=lambda: TERMS)

    @property
    def first(self) -> L:
        """One stratum. All have the same parameters."""
        return next(iter(self.strata.values()))

    @property
    def first_plan(self) -> PriorPlan:
        return next(iter(self.plans.values()))

    def offered(self, what: str, name: object, names: Sequence[str] | None = None) -> str:
        """`name` if it is one of `names`, by default the curves. The error for a curve says any column it needs."""
        if isinstance(name, str) and name in self.needs and name not in (names or ()):
            raise DataError(f"The curve {name} needs the column of `{self.needs[name]}`. Give it to the model.")
        return one_of(what, name, self.curves if names is None else names)

    @property
    def levels(self) -> list[Level]:
        """Each level of `by`, and then any total."""
        return [*self.strata, *[TOTAL] * bool(self.added)]

    def with_total(self, parts: Mapping[Level, np.ndarray]) -> dict[Level, np.ndarray]:
        """Each level's numbers, and then any total."""
        return {**parts, **({TOTAL: added_up([parts[level] for level in self.added])} if self.added else {})}

    @cached_property
    def added_rows(self) -> dict[str, tuple[Row, Line]]:
        """The rows that add up: each level's, and the total's."""
        return row_lines(self.strata, self.added)

    def rows(self) -> dict[str, Row]:
        """Each level's rows, and then the total's."""
        rows = {row.name: row for level, item in self.strata.items() for row in item.rows(level)}
        return rows | {name: row for name, (row, _) in self.added_rows.items() if name not in rows}

    @property
    def simulated(self) -> bool:
        return bool(self.about.get("simulated"))

    @property
    def words(self) -> Words:
        columns = [name for name in (() if self.data is None else self.data.columns) if " " in str(name)]
        return Words.of(self.arguments.get("labels"), [*self.strata, *columns], self.terms)

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """What the levels have in common, if anything."""
        if self.pool is None and not (self.first.shared and len(self.strata) > 1):
            return None
        return Hierarchy.of(self.first, self.first_plan, self.pool)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("hierarchy", "added_rows")}

    @cached_property
    def subjects(self) -> Subjects:
        return Subjects.of(self.strata, None if self.ids is None else plain_ids(self.ids))

    @cached_property
    def data_hash(self) -> str:
        """SHA-256 of the cleaned columns as CSV."""
        text = "" if self.data is None else self.data.to_csv(index=False, lineterminator="\n")
        return hashlib.sha256(text.encode()).hexdigest()

    def times(self, at: object, calendar: bool, limit: bool = True) -> np.ndarray:
        """A user's `at` as numbers on the study's clock."""
        return read_times(self.clock, at, calendar, limit)

    def read_values(self, values: Mapping[str, object]) -> dict[Level, Values]:
        """Each stratum's working values, from a user's that are keyed like the rows of a summary."""
        given, found = Given(values), {}
        for given.level, likelihood in self.strata.items():
            found[given.level] = likelihood.read(given)
        given.finish([row.name for level, item in self.strata.items() for row in item.rows(level)])
        return found

    def alone(self, level: Level, likelihood: L | None = None) -> Study[L, None]:
        """One stratum as a study of its own, light enough to send to a worker."""
        strata: dict[Level, L] = {None: likelihood or self.strata[level]}
        plans: dict[Level, PriorPlan] = {None: self.plans[level]}
        return Study(self.name, self.generative, strata, plans, None, self.priors, {}, self.curves, self.clock)

    def with_row_effect(self) -> Self:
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

    def level_of(self, subject: object) -> Level:
        """The stratum of the subject that a user named."""
        if self.ids is None:
            raise DataError("This model has no data, so it has no subjects.")
        names, name = plain_ids(self.ids).astype(str), label_text(subject)
        for level, likelihood in self.strata.items():
            if likelihood.members is not None and name in names[likelihood.members[0]]:
                return level
        if name in names:
            raise DataError(
                f"Subject {name} was left out of the fit, so it says nothing of them. See the model's notes."
            )
        raise DataError(unknown("subject", subject, dict.fromkeys(names)))

    def row_of(self, subject: object) -> int:
        """The one row of the data that has this name."""
        assert self.ids is not None
        rows = np.flatnonzero(plain_ids(self.ids).astype(str) == label_text(subject))
        if len(rows) > 1:
            raise DataError(f"{len(rows)} rows of the data have the index {subject!r}. Give each subject their own.")
        return int(rows[0])

    def level_column(self, taken: Iterable[str | None]) -> str | None:
        """The name of the column for `by` in a table of results, beside that table's own columns."""
        return f"{self.by}_level" if self.by and self.by in taken else self.by
