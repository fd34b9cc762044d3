"""From checked records and arguments to one likelihood for each stratum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.components.delay import Delay
from bayeshiv.components.knots import SeenDelays
from bayeshiv.components.spline_delay import make_delay
from bayeshiv.core.parameters import Level, base_name, row_label
from bayeshiv.errors import DataError, plural, unknown
from bayeshiv.families import family_named
from bayeshiv.files import column_names
from bayeshiv.notes import Note

from .cases import Cases, Plane, weighted_quantile
from .continuous import ContinuousLikelihood
from .data import Records
from .delays import AT_HORIZON, FamilyDelay, FreeDelay
from .grid import Grid, cells_of, is_multiple, lattice, make_grid
from .gridded import GridLikelihood
from .intensity import Smooth
from .likelihood import PlaneLikelihood
from .numerics.product_limit import solve
from .periods import grid_notes, within_study

#: With more covariate patterns than this, each has too few cases for an intensity of its own.
MOST_PATTERNS = 20
#: Dated cases are counted by day up to this many days, and past it fitted in continuous time.
_MOST_DAYS = 1100
_MOST_WALK_PERIODS = 2000


@dataclass(frozen=True, eq=False)
class Assembly:
    plane: Plane
    grid: Grid | None
    strata: dict[Level, PlaneLikelihood]
    notes: list[Note]


def known_shares(given: object, levels: list[Level]) -> dict[Level, float | None]:
    """`cdf_at_horizon` for each level, from one number or a mapping."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(levels, None if given is None else number(AT_HORIZON, given, above=0, most=1))
    named = {str(level): number(AT_HORIZON, value, above=0, most=1) for level, value in given.items()}
    for level in set(named) - set(levels):
        raise DataError(unknown(f"level in `{AT_HORIZON}`:", level, filter(None, levels)))
    return {level: named.get(str(level)) for level in levels}


def _needs_grid(cases: Cases, plane: Plane, given: dict[str, Any]) -> bool:
    if (
        given["step"] is not None
        or given["family"] == "free"
        or given["intensity"] == "random_walk"
        or given["counts"] != "poisson"
    ):
        return True
    if plane.clock.dated:
        day = lattice(cases, plane)
        return day is not None and (plane.span / day <= _MOST_DAYS or plane.lag_model is not None)
    has_zero = np.any(cases.delay[:, 1] == 0) or (plane.lag_model == "joint" and np.any(cases.lag == 0))
    return bool(
        has_zero and is_multiple(np.concatenate([cases.origin.ravel(), cases.second.ravel(), [plane.end]]), 1.0)
    )


def _check_continuous(records: Records, used: np.ndarray, given: dict[str, Any]) -> None:
    table, cases, plane = records.table, records.cases, records.plane
    remedy = "Give `step` if times are rounded to periods, or give the delay as a window such as (0, 0.5]."
    columns = column_names(second=given["delay"] or given["event"])
    table.problem(used & (cases.delay[:, 1] <= 0), columns, "a delay of exactly 0 has no density", remedy)
    if cases.report is not None:
        report = column_names(report=given["report"])
        spread = (np.diff(cases.event).ravel() > 0) | (np.diff(cases.report).ravel() > 0)
        table.problem(
            used & spread, columns + report, "with `report`, event and report times must be exact", "Give `step`."
        )
        if plane.lag_model == "joint":
            table.problem(used & (cases.lag <= 0), report, "a lag of exactly 0 has no density", "Give `step`.")
    table.finish()


def _effective(records: Records, given: dict[str, Any], notes: list[Note]) -> Plane:
    """The study, with the conditional likelihood where the full one has more intensities than can be estimated."""
    plane = records.plane
    patterns = (
        [np.unique(records.cases.design[mask], axis=0) for mask in records.strata.values()]
        if records.covariates
        else []
    )
    if plane.lag_model == "stratified":
        why = "each reporting lag has an intensity of its own"
    elif any(len(item) > MOST_PATTERNS for item in patterns):
        why = f"the covariates have more than {MOST_PATTERNS} patterns, each with an intensity of its own"
    elif any(not np.array_equal(item, patterns[0]) for item in patterns):
        why = f"the levels of {given['by']!r} have different covariate patterns"
    else:
        return plane
    if plane.likelihood != "full":
        return plane
    message = (
        f"The conditional likelihood is used, because {why}. It gives the same delay and growth, but no total of "
        "origins."
    )
    notes.append(Note("left_out", message))
    return replace(plane, likelihood="conditional")


def _check_combination(plane: Plane, given: dict[str, Any], known: Mapping[Level, float | None]) -> None:
    if given["family"] == "free" and given["covariates"]:
        raise DataError("A free delay takes no `covariates`. Choose a family, or use `by`.")
    if (given["family"] == "free" and given["knots"] is not None) or (
        plane.lag_model != "joint" and given["lag_knots"] is not None
    ):
        raise DataError('`knots` need family="spline", and `lag_knots` a `report` with lag_family="spline".')
    if given["counts"] != "poisson" and (plane.likelihood != "full" or given["covariates"] or plane.lag_model):
        raise DataError('Negative-binomial `counts` need likelihood="full", and no `covariates` or `report`.')
    if given["family"] != "free" and 1.0 in known.values():
        raise DataError(f"No family has `{AT_HORIZON}` = 1. Give it to npmle(), or give `max_delay`.")
    if len({share is None for share in known.values()}) > 1:
        raise DataError(
            f"Give the model `{AT_HORIZON}` for every level. For some levels only, give it to npmle() or as a prior."
        )


def assemble(records: Records, given: dict[str, Any]) -> Assembly:
    notes = list(records.notes)
    if not records.strata:
        raise DataError("No cases are left to fit. Check `origins_until` and `max_delay` against the data.")
    plane = _effective(records, given, notes)
    known = known_shares(given[AT_HORIZON], list(records.strata))
    _check_combination(plane, given, known)
    used = np.any(list(records.strata.values()), axis=0)
    everyone = records.cases.take(np.any(list(records.with_late.values()), axis=0))
    grid = make_grid(everyone, plane, given["step"]) if _needs_grid(everyone, plane, given) else None
    if grid is None:
        _check_continuous(records, used, given)
    intensity = "constant" if plane.likelihood == "truncated" else given["intensity"]
    shape = None if intensity == "random_walk" else Smooth(intensity, plane.until - plane.start)

    shortest, fitted = grid.step / 2 if grid else 1e-9 * plane.span, records.cases.take(used)

    def of_all(prefix: str, span: float, windows: np.ndarray, **options: Any) -> Delay:
        family, knots = family_named(given[f"{prefix}family"]), given[f"{prefix}knots"]
        blur = np.maximum(np.ptp(windows, axis=1) / 2, 2 * shortest)
        seen = SeenDelays(np.maximum(windows.mean(axis=1), shortest), blur, fitted.weight, len(records.strata))
        return make_delay(family, span, knots, seen, prefix=prefix, **options)

    def of_level(delay: Delay, seen: np.ndarray, cases: Cases, share: float | None = None) -> FamilyDelay:
        return FamilyDelay(delay, plane, max(float(weighted_quantile(seen, cases.weight, 0.5)), shortest), share)

    delays = {}
    if given["family"] != "free":
        delays["delay"] = of_all("", plane.longest, fitted.delay, covariates=records.covariates)
    if plane.lag_model == "joint":
        delays["lag"] = of_all("lag_", plane.span, fitted.lag[:, None], noun="reporting lag")

    strata: dict[Level, PlaneLikelihood] = {}
    for level, mask in records.strata.items():
        cases = records.cases.take(mask)
        lag = of_level(delays["lag"], cases.lag, cases) if "lag" in delays else None
        delay: Any = None
        if "delay" in delays:
            delay = of_level(delays["delay"], cases.delay.mean(axis=1), cases, known[level])
        if grid is None:
            assert shape is not None
            strata[level] = ContinuousLikelihood(cases, plane, shape, delay, lag)
        else:
            strata[level] = _on_grid(cases, plane, grid, shape, delay, lag, known[level], level, given, notes)
    if grid and given["family"] == "free" and not grid.reaches(plane.max_delay) and not any(known.values()):
        names = ("total_origins", *["mean"] * bool(np.isfinite(plane.max_delay)))
        rows = tuple(row_label(name, level) for level in strata for name in names)
        notes.append(Note("not_identified", _shapes_only(given["priors"], plane), rows))
    if grid is not None:
        notes += grid_notes(everyone, plane, grid, given["step"])
    return Assembly(plane, grid, strata, notes + _design_notes(everyone, plane, grid))


def _shapes_only(priors: object, plane: Plane) -> str:
    bound = "assumes that no delay is longer than the study could see, so its origins are lower bounds."
    if isinstance(priors, Mapping) and AT_HORIZON in map(base_name, priors):
        return (
            f"A free delay gives shapes only: the posterior takes its scale from the prior on `{AT_HORIZON}`. "
            f"The MLE has no prior and {bound}"
        )
    return (
        f"A free delay gives shapes only: the fit {bound} "
        f"Give `{AT_HORIZON}` (or a prior on it) or {within_study(plane)} to fix the scale."
    )


def _on_grid(
    cases: Cases,
    plane: Plane,
    grid: Grid,
    shape: Smooth | None,
    delay: Any,
    lag: FamilyDelay | None,
    known: float | None,
    level: Level,
    given: dict[str, Any],
    notes: list[Note],
) -> GridLikelihood:
    cells, placed = cells_of(cases, grid, grid.origin_periods)
    if not placed.any() or grid.steps < 2 or (shape is None and grid.origin_periods < 2):
        raise DataError(f"Periods of {grid.step:g} {plane.clock.units} are too long for this study. Lower `step`.")
    if shape is None and grid.origin_periods > _MOST_WALK_PERIODS:
        raise DataError(
            f"A random walk takes at most {_MOST_WALK_PERIODS:,} periods, not {grid.origin_periods:,}. Raise `step`."
        )
    if not placed.all():
        lost = plural(cases.weight[~placed].sum(), "case")
        notes.append(
            Note(
                "rows_left_out",
                f"On this grid, {lost} would end past `max_delay` or the last period, and are left out.",
            )
        )
    cases = cases.take(placed)
    overdispersed = given["counts"] != "poisson"
    if not cells.one_each and (overdispersed or plane.lag_model == "stratified"):
        raise DataError(
            "Negative-binomial counts and stratified lags need each case in one cell of the grid. Raise `step`."
        )
    if delay is None:
        hazards = solve(cells, cases.weight[:, None], grid, None, 1e-5).hazards[0]
        delay = FreeDelay(
            grid, plane, np.unique(cells.delay), np.clip(hazards, 0.2 / (cases.weight.sum() + grid.steps), 0.98), known
        )
    return GridLikelihood(cases, plane, shape, delay, lag, grid, cells, overdispersed)


def length_doubts(records: Records) -> list[str]:
    """Sentences on whatever may have made the study far too long, to go with an error that this can cause."""
    if not records.strata:
        return []
    doubts = _far_limits(records.cases.take(np.any(list(records.with_late.values()), axis=0)), records.plane)
    if records.stretching.any():
        rows = records.table.rows(records.stretching)
        doubts.append(f"But first check {rows}, whose origin comes long before all the others.")
    return doubts


def _far_limits(cases: Cases, plane: Plane) -> list[str]:
    clock, doubts = plane.clock, []
    first, last = cases.origin.min(), (cases.event if cases.report is None else cases.report).max()
    if cases.weight.sum() < 10:
        return []
    if first - plane.start > 5 * (plane.end - first) and plane.likelihood != "truncated":
        advice = "If times are calendar years, give it." if plane.start == 0 else "Check it."
        doubts.append(
            f"`origins_from` is {clock.text(plane.start)}, long before the first origin ({clock.text(first)}). {advice}"
        )
    if plane.until - last >= last - first > 0:
        doubts.append(
            f"`observed_until` is {clock.text(plane.end, end=True)}, long after the last case "
            f"({clock.text(last, end=True)}). Check it, and give `origins_until` if origins had stopped."
        )
    return doubts


def _design_notes(cases: Cases, plane: Plane, grid: Grid | None) -> list[Note]:
    """Signs that the study's window is not what the user meant; any would bias every estimate."""
    notes, clock = [Note("check_design", message) for message in _far_limits(cases, plane)], plane.clock
    first, last = cases.origin.min(), (cases.event if cases.report is None else cases.report)[:, 1]
    gap = plane.end - last.max()
    recent = cases.weight[last > last.max() - gap + plane.tolerance].sum()
    if (
        gap > plane.tolerance
        and recent >= 20
        and gap < last.max() - first
        and (grid is None or gap >= grid.step - plane.tolerance)
    ):
        message = (
            f"No case ends in the last {gap:.4g} {clock.units} before `observed_until`, but {plural(recent, 'case')} "
            "did in as long a time before that. If recording stopped earlier, lower `observed_until`."
        )
        notes.append(Note("check_design", message))
    return notes
