"""Covariates: dummy coding, interactions, checks, and the profile that results are reported at."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import number
from bayeshiv.core.parameters import Level, Parameter
from bayeshiv.core.priors import Prior
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError, listing, one_of, plural, unknown
from bayeshiv.files import Table, column_names
from bayeshiv.files.cells import label_text
from bayeshiv.files.source import folded
from bayeshiv.limits import LIMITS, within_limit
from bayeshiv.notes import Note
from bayeshiv.numerics.domains import REAL


@dataclass(frozen=True, eq=False)
class Covariates:
    """The terms of a regression. Designs are centred on `reference`, so baseline values are for that profile.

    The reference is the mean of a continuous covariate, the lower value of a two-valued one, and the first
    level of a text one. `spread` is a term's standard deviation, or its range if it has two values.

    An interaction's terms come last. Each is the product of the centred terms at the places in `products`, so a
    covariate's own effect is still that at the reference.
    """

    columns: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]
    terms: tuple[str, ...]
    column_of: tuple[str, ...]
    reference: np.ndarray
    spread: np.ndarray
    products: tuple[tuple[int, ...], ...] = ()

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
        row[len(row) - len(self.products) :] = [row[list(places)].prod() for places in self.products]
        return row

    def decode(self, design: np.ndarray) -> dict[str, Any]:
        """The user's columns, from a centred design."""
        raw, columns = design[:, : len(self.terms)] + self.reference, {}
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


def read_covariates(table: Table, columns: object, weight: np.ndarray) -> tuple[Covariates, np.ndarray]:
    """The terms, and a centred design with a row for each table row. Rows of weight 0 play no part."""
    names = tuple(name for name in _listed(columns) if name in table)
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
        table.problem(
            gaps & used, column, "the covariate is missing", 'Fill it in, remove the row, or give missing="drop".'
        )
    within_limit("covariate terms", len(terms), "Give fewer `covariates`.")
    design = np.column_stack([values for *_, values in terms]) if terms else np.zeros((len(table), 0))
    summaries = np.array([_centre_and_spread(column, weight) for column in design.T]).reshape(-1, 2)
    summaries[:, 0] = [
        table.references.setdefault(term[1], float(own)) for term, own in zip(terms, summaries[:, 0], strict=True)
    ]
    covariates = Covariates(
        names, levels, tuple(term[1] for term in terms), tuple(term[0] for term in terms), *summaries.T
    )
    interactions = [name for name in _listed(columns) if name not in table]
    return _with_interactions(covariates, design - covariates.reference, interactions)


def _listed(columns: object) -> tuple[str, ...]:
    if not isinstance(columns, str | list | tuple | None) or not all(isinstance(item, str) for item in columns or ()):
        raise DataError(f"`covariates` takes a list of column names, not {columns!r}.")
    return (columns,) if isinstance(columns, str) else tuple(dict.fromkeys(columns or ()))


def may_be_interactions(covariates: object) -> list[str]:
    """Names such as "age:sex", which are interactions unless the table has such a column."""
    return [name for name in column_names(covariates=covariates) if ":" in name]


def _with_interactions(main: Covariates, design: np.ndarray, names: Sequence[str]) -> tuple[Covariates, np.ndarray]:
    added: list[tuple[str, tuple[int, ...]]] = []
    for name in names:
        parts = [part.strip() for part in name.split(":")]
        if absent := [part for part in parts if part not in main.columns]:
            raise DataError(
                f"The table has no column {name!r}. If it is an interaction, list {listing(map(repr, absent))} in "
                "`covariates` too."
            )
        places = [[at for at, column in enumerate(main.column_of) if column == part] for part in parts]
        within_limit("covariate terms", len(main.terms) + len(added) + prod(map(len, places)), f"Leave {name!r} out.")
        added += [(name, own) for own in product(*places)]
    covariates = replace(
        main,
        terms=(*main.terms, *(":".join(main.terms[at] for at in own) for _, own in added)),
        column_of=(*main.column_of, *(name for name, _ in added)),
        reference=np.append(main.reference, np.zeros(len(added))),
        spread=np.append(main.spread, [main.spread[list(own)].prod() for _, own in added]),
        products=tuple(own for _, own in added),
    )
    return covariates, np.column_stack([design, *(design[:, list(own)].prod(axis=1) for own in covariates.products)])


def incomplete_rows(table: Table, columns: object, missing: str) -> np.ndarray:
    """The rows that `missing` would leave out, because a covariate is empty."""
    gaps = np.zeros(len(table), dtype=bool)
    if one_of("choice for `missing`:", missing, ["error", "drop"]) == "drop":
        for name in (name for name in _listed(columns) if name in table):
            numeric = table.is_numeric(name)
            gaps |= (
                np.isnan(table.numbers(name, missing=True)) if numeric else table.labels(name, missing=True).codes < 0
            )
    return gaps


def leave_out(table: Table, incomplete: np.ndarray, consequence: str = "") -> None:
    """Record that these rows are not fitted."""
    table.incomplete = np.flatnonzero(incomplete)
    if incomplete.any():
        message = (
            f"{plural(incomplete.sum(), 'row')} with an empty covariate left out ({table.rows(incomplete)}). That is "
            f"right only if being empty says nothing about the outcome.{consequence}"
        )
        table.notes.append(Note("rows_left_out", message))


def profiles_in(study: Study, frame: pd.DataFrame) -> dict[Hashable, dict[str, object]]:
    """Each row's covariates, by its label. A table that has every covariate may have other columns too."""
    if not len(frame) or not frame.index.is_unique or not frame.columns.is_unique:
        raise DataError(
            "`covariates` as a DataFrame needs one row or more, and no repeated label in its index or columns."
        )
    within_limit("covariate terms", len(frame), "Give fewer rows in `covariates`.")
    listed = column_names(covariates=study.arguments.get("covariates"))
    own = list(dict.fromkeys(name for name in listed if study.data is not None and name in study.data))
    frame = frame[own] if own and set(own) <= set(frame.columns) else frame
    for label, empty in frame.isna().iterrows():
        if empty.any():
            raise DataError(
                f"Row {label!r} of `covariates` has no value for {listing(frame.columns[empty])}. Fill it in."
            )
    return dict(zip(frame.index, frame.to_dict("records"), strict=True))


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
