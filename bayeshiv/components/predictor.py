"""Covariates: dummy coding, checks, and the profile that results are reported at."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import number
from bayeshiv.core.parameters import Level, Parameter
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError, listing, unknown
from bayeshiv.files import Table
from bayeshiv.files.cells import label_text
from bayeshiv.files.source import folded
from bayeshiv.limits import LIMITS, within_limit
from bayeshiv.numerics.domains import REAL


@dataclass(frozen=True, eq=False)
class Covariates:
    """The terms of a regression. Designs are centred on `reference`, so baseline values are for that profile.

    The reference is the mean of a continuous covariate, the lower value of a two-valued one, and the first
    level of a text one. `spread` is a term's standard deviation, or its range if it has two values.
    """

    columns: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]
    terms: tuple[str, ...]
    column_of: tuple[str, ...]
    reference: np.ndarray
    spread: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.terms)

    def parameter(
        self, ratio: str, terms: Sequence[int] | None = None, labels: Sequence[str] | None = None
    ) -> Parameter:
        """The log of `ratio` on the user's scale, for some terms or all; its prior is Normal(0, 1.5) per spread."""
        spread = self.spread if terms is None else self.spread[list(terms)]
        priors = tuple(Prior("Normal", mu=0, sigma=1.5 / item) for item in spread)
        return Parameter(f"log_{ratio}", REAL, priors, tuple(labels or self.terms), scale=1 / spread, alias=ratio)

    def profile(self, given: Mapping[str, Any] | None) -> np.ndarray:
        """The centred design row for a user's values; a covariate left out stays at the reference."""
        row = np.zeros(len(self.terms))
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"`covariates` must map names to values, such as {{'age': 40}}, not {given!r}.")
        for column, value in (given or {}).items():
            if column not in self.columns:
                raise DataError(unknown("covariate", column, self.columns))
            first = self.column_of.index(column)
            if column not in self.levels:
                row[first] = number(column, int(value) if isinstance(value, bool) else value) - self.reference[first]
                continue
            known = [folded(level) for level in self.levels[column]]
            if folded(label_text(value)) not in known:
                raise DataError(unknown(f"level of {column}:", value, self.levels[column]))
            if place := known.index(folded(label_text(value))):
                row[first + place - 1] = 1.0
        return row

    def decode(self, design: np.ndarray) -> dict[str, Any]:
        """The user's columns, from a centred design."""
        raw, columns = design + self.reference, {}
        for column in self.columns:
            own = raw[:, np.array(self.column_of) == column]
            if column in self.levels:
                codes = np.round(own @ np.arange(1, own.shape[1] + 1)).astype(int)
                columns[column] = pd.Categorical.from_codes(codes, self.levels[column])
            else:
                columns[column] = own[:, 0]
        return columns

    def describe(self) -> str:
        """The reference profile, such as "age = 31.5 and sex = F"."""
        return listing(
            f"{column} = {self.levels[column][0]}"
            if column in self.levels
            else f"{column} = {self.reference[self.column_of.index(column)]:.6g}"
            for column in self.columns
        )


def read_covariates(table: Table, columns: Any, weight: np.ndarray) -> tuple[Covariates, np.ndarray]:
    """The terms, and a centred design with a row for each table row. Rows of weight 0 play no part."""
    if not isinstance(columns, str | list | tuple | None) or not all(isinstance(item, str) for item in columns or ()):
        raise DataError(f"`covariates` takes a list of column names, not {columns!r}.")
    names = (columns,) if isinstance(columns, str) else tuple(dict.fromkeys(columns or ()))
    used = weight > 0
    levels: dict[str, tuple[str, ...]] = {}
    terms: list[tuple[str, str, np.ndarray]] = []
    for column in names:
        if table.is_numeric(column):
            values = table.numbers(column, missing=True)
            gaps = np.isnan(values)
            terms.append((column, column, values))
        else:
            labels = table.labels(column, missing=True)
            gaps = labels.codes < 0
            levels[column] = tuple(labels[used].remove_unused_categories().categories)
            if not _check_levels(table, column, len(levels[column]), weight[used].sum()):
                del levels[column]
                terms.append((column, column, np.full(len(table), np.nan)))
                continue
            within_limit("covariate terms", len(levels[column]) - 1, f"Leave {column!r} out of `covariates`.")
            dummies = levels[column][1:] or levels[column]
            terms += [(column, f"{column}={level}", np.where(gaps, np.nan, labels == level)) for level in dummies]
        table.problem(gaps & used, column, "the covariate is missing", "Fill it in or remove the row.")
    within_limit("covariate terms", len(terms), "Give fewer `covariates`.")
    design = np.column_stack([values for *_, values in terms]) if terms else np.zeros((len(table), 0))
    summaries = np.array([_centre_and_spread(column, weight) for column in design.T]).reshape(-1, 2)
    summaries[:, 0] = [
        table.references.setdefault(term[1], float(own)) for term, own in zip(terms, summaries[:, 0], strict=True)
    ]
    covariates = Covariates(
        names, levels, tuple(term[1] for term in terms), tuple(term[0] for term in terms), *summaries.T
    )
    return covariates, design - covariates.reference


def _check_levels(table: Table, column: str, count: int, records: float) -> bool:
    """Whether a factor can be fitted. Note one that was hardly meant as a factor: dates, names or free text."""
    if count > 2 and table.is_dated(column):
        sentence = (
            f"Covariate {column!r} holds dates, and each of its {count:,} dates is a level with an effect of its own. "
            "For a trend, give a number, such as years since the study began; or group the dates into a few periods."
        )
        too_many = count > 12 and (records < 10 * count or count - 1 > LIMITS["covariate terms"])
        (table.fail if too_many else table.note)(sentence)
        return not too_many
    if count > max(10, records / 2):
        table.note(
            f"Covariate {column!r} has {count:,} levels among {records:,.0f} records, too many to estimate an effect "
            "for each, and the fit may be very slow. Group its levels, or leave it out."
        )
    return True


def _centre_and_spread(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    known = (weight > 0) & np.isfinite(values) & np.isfinite(weight)
    distinct = np.unique(values[known])
    if len(distinct) <= 2:
        return (distinct[0], np.ptp(distinct) or 1.0) if len(distinct) else (0.0, 1.0)
    mean = np.average(values[known], weights=weight[known])
    return mean, np.sqrt(np.average((values[known] - mean) ** 2, weights=weight[known])) or 1.0


def check_covariates(
    table: Table, covariates: Covariates, design: np.ndarray, strata: Mapping[Level, np.ndarray]
) -> None:
    """Record a problem for each term that is constant, or collinear with earlier ones, within a stratum."""
    for level, mask in strata.items():
        where = "" if level is None else f" among the rows of {level!r}"
        part = design[mask & np.isfinite(design).all(axis=1)] / covariates.spread
        if not len(part):
            continue
        part = (part - part.mean(axis=0)) / np.sqrt(len(part))
        kept: list[int] = []
        for place, term in enumerate(covariates.terms):
            column = part[:, place]
            if np.linalg.norm(column) < 1e-9:
                hint = "" if level is None else table.stratum_hint(level)
                if len(part) == 1 and level is not None:
                    remedy = hint or " Merge it with another group, or remove it."
                    table.fail(f"The group {level!r} has one row, so no covariate's effect can be estimated.{remedy}")
                else:
                    cause = f"Covariate {term!r} is constant{where}, so its effect cannot be estimated."
                    table.fail(f"{cause} Leave it out.{hint}")
                continue
            weights = np.linalg.lstsq(part[:, kept], column)[0]
            if np.linalg.norm(column - part[:, kept] @ weights) < 1e-6 * np.linalg.norm(column):
                others = listing(
                    repr(covariates.terms[at]) for at, w in zip(kept, weights, strict=True) if abs(w) > 1e-6
                )
                table.fail(f"Covariate {term!r} is collinear with {others}{where}. Leave one of them out.")
            else:
                kept.append(place)
