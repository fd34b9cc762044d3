"""What `fit.table(name)` gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeshiv.arguments import number, probability
from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Level, for_level, row_label
from bayeshiv.errors import DataError
from bayeshiv.families import Family, Spline, family_named
from bayeshiv.notes import Note, announce
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.results.fit import COLUMNS, Fit
from bayeshiv.results.parametric import ParametricFit

from .grid import NEVER
from .moments import MOMENTS, assa600_moments, family_moments, mass_moments
from .npmle import SelfConsistent
from .second_stage import NO_SPLINE, Cells


def self_consistent(fit: Fit, what: str) -> SelfConsistent:
    if not isinstance(fit, SelfConsistent):
        raise DataError(f"{what} belongs to the self-consistent estimate. Call it on model.npmle().")
    return fit


def second_stage_members(fit: SelfConsistent, family: str | None) -> dict[Level, Family | None]:
    """Each stratum's fit to its masses; a note says where there is none."""
    kind = family_named(fit.study.arguments["family"] if family is None else family)
    members = {level: Cells.of(masses).fit(kind) for level, masses in fit._masses.items()}
    announce(
        Note("left_out", NO_SPLINE)
        if kind is Spline
        else Note("not_identified", f"No {kind.name} distribution fits the masses{for_level(level)} best.", level=level)
        for level, member in members.items()
        if member is None
    )
    return members


def _intervals(
    fit: Fit,
    level: Level,
    name: str,
    function: Callable[[Family], np.ndarray],
    covariates: Mapping[str, object] | None,
    prob: float,
    label: Any = None,
) -> pd.DataFrame:
    assert isinstance(fit, ParametricFit)
    delay = fit.study.strata[level].delay
    design, labels = delay.profile(covariates), label and (label,)
    quantity = Quantity(
        name, lambda values: function(delay.at_profile(NUMPY, values, design)), POSITIVE, name, labels=labels
    )
    return fit.interval(level, quantity, prob)


def quantiles_table(
    fit: Fit,
    p: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95),
    prob: float = 0.95,
    covariates: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """The delays by which shares `p` have had the event."""
    shares, prob = [probability("p", share) for share in np.atleast_1d(p).tolist()], probability("prob", prob)
    if not shares:
        raise DataError("`p` must hold at least one probability.")
    rows = {}
    for level in fit.study.strata:
        for share in shares:
            if isinstance(fit, SelfConsistent):
                found = fit._quantile(level, share, prob, covariates)
            else:
                found = _intervals(fit, level, "quantile", lambda m, p=share: m.quantile(p), covariates, prob).iloc[0]  # type: ignore[misc]
            rows[row_label("quantile", level, f"{share:g}")] = list(found)
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS).rename_axis("quantity")


def moments_table(fit: Fit, within: float | None = None, prob: float = 0.95, family: str | None = None) -> pd.DataFrame:
    """Mean, median and mode: overall, and of the delays up to `within` (by default the longest observed)."""
    study, prob, parts = fit.study, probability("prob", prob), []
    if isinstance(fit, SelfConsistent) or family is not None:
        members = second_stage_members(self_consistent(fit, "`family`"), family)
    for level, likelihood in study.strata.items():
        end = likelihood.longest if within is None else number("within", within, above=0)
        functions = family_moments(end)
        if isinstance(fit, SelfConsistent):
            member = members[level]
            part = pd.DataFrame(index=[row_label(name, level) for name in MOMENTS])
            part["estimate"] = mass_moments(fit._masses[level], fit._design(level), end)
            part["second_stage"] = [np.ravel(item(member))[0] if member else np.nan for item in functions.values()]
        else:
            part = pd.concat([_intervals(fit, level, name, item, None, prob) for name, item in functions.items()])
            # A mode at the end of its range has no standard error.
            part["se"] = part["se"].mask((part["se"] == 0) & (part["lower"] < part["upper"]))
        if study.arguments["benchmark"]:
            part["assa600"] = assa600_moments(end, fit.unit)
        parts.append(part.assign(within=[np.inf] * 3 + [end] * 3))
    return pd.concat(parts).rename_axis("quantity")


def second_stage_table(fit: Fit, family: str | None = None) -> pd.DataFrame:
    """A family's parameters fitted to the masses, and tests of that fit; a row for each stratum."""
    fit, rows = self_consistent(fit, "The second stage"), {}
    for level, member in second_stage_members(fit, family).items():
        masses = fit._masses[level]
        tests = Cells.of(masses).tests(member, masses.stored["subjects"]) if member else {}
        rows["all" if level is None else level] = (member.parameters if member else {}) | tests
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name=fit.study.by))


def masses_table(fit: Fit) -> pd.DataFrame:
    """The delay's masses, each on the grid points from `first` to `last`, with standard errors."""
    fit, parts = self_consistent(fit, "The table of masses"), []
    for level, masses in fit._masses.items():
        columns = {
            "first": masses.first * fit.step,
            "last": np.where(masses.end == NEVER, np.inf, (masses.end - 1) * fit.step),
            "mass": masses.best["delay_masses"].round(10),
            "se": masses.mass_errors(),
        }
        by = fit.study.level_column(columns)
        parts.append(pd.DataFrame(columns | ({} if level is None else {by: level})))
    return pd.concat(parts, ignore_index=True)
