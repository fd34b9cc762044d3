"""Find each stratum's self-consistent estimate from several starts, and say what stands in its way."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeshiv.core.parameters import Level, for_level, row_label
from bayeshiv.errors import DataError, listing, plural
from bayeshiv.notes import Note

from .data import Records
from .grid import NEVER, Grid
from .known_origins import has_product_limit, product_limit
from .likelihood import WindowLikelihood
from .masses import NOTHING, Masses
from .self_consistent import Objective, ascend, finish, latest, starting_points

#: Maxima closer than these, in log-likelihood and in the delay's distribution function, are the same.
_SAME_HEIGHT, _SAME_PLACE = 1e-4, 2e-3
#: A maximum within this of the best lies in the 95% likelihood region of any one quantity.
_PLAUSIBLE = 1.92
_MOST_TIED = 6
_MOST_MASSES = 2000


def shares_origins(likelihood: WindowLikelihood) -> bool:
    """Subjects with their own truncation times need not share a distribution of origins, unless the user says so."""
    rows = likelihood.records
    alike = np.all(rows.entry == rows.entry[0]) and np.all(rows.until == rows.until[0]) and not rows.enters_when_found
    return bool(alike or len(likelihood.origins.edges))


def too_large(grid: Grid) -> bool:
    return grid.size > _MOST_MASSES and not has_product_limit(grid)


def estimate_stratum(
    likelihood: WindowLikelihood, grid: Grid, anchor: float, step: float, starts: int, rng: np.random.Generator
) -> dict[str, Any]:
    rows, covariates = likelihood.records, likelihood.delay.covariates
    if too_large(grid):
        raise DataError(
            f"This grid has {grid.size:,} masses to estimate, and the limit is {_MOST_MASSES:,}. Raise `step`."
        )
    if has_product_limit(grid):
        best = product_limit(grid)
        found: dict[str, Any] = {"solutions": [best], "rivals": [], "start_logliks": np.array([best["loglik"]])}
    else:
        objective = Objective(grid, covariates.spread if covariates else np.zeros(0))
        found = _search(objective, 1 if _has_one_peak(grid) else starts, rng)
    return found | {
        "origin_points": grid.origins,
        "classes": grid.classes,
        "subjects": float(rows.weight[rows.has_origin].sum()),
        "shift": _shift(rows, anchor + step * grid.origins, found["solutions"][0]["origin_masses"], step),
        "moved": grid.moved,
        "gap": grid.gap,
        "right_truncated": bool(np.isfinite(rows.until).all()),
        "earliest_entry": max(float(np.min(rows.entry - np.minimum(rows.origin_right, rows.last_seen.max()))), 0.0),
    }


def _has_one_peak(grid: Grid) -> bool:
    """With one origin a row: if there are no divisors, or if exact delays make it concave in the masses' logs."""
    if len(grid.origins) or len(grid.term) != len(grid.count):
        return False
    first, end, _ = grid.ranges[grid.range[grid.count > 0]].T
    return bool(grid.count.min() > 0 or (not grid.design.size and np.all(end == first + 1)))


def _search(objective: Objective, starts: int, rng: np.random.Generator) -> dict[str, Any]:
    points = [ascend(objective.loss, point) for point in starting_points(objective, starts, rng)]
    heights = np.array([objective.loglik(point) for point in points])
    found = [objective.masses(point) for point in points]
    # Of equally high maxima, the estimate is the one with the longest delays.
    earliness = np.array([np.cumsum(masses).sum() for _, masses, _ in found])
    leader = int(np.argmin(np.where(heights > heights.max() - _SAME_HEIGHT, earliness, np.inf)))
    best = finish(objective, latest(objective, points[leader]))
    heights[leader] = best.loglik

    solutions, rivals, seen = [best], [], [np.cumsum(best.delay_masses)]
    for place in np.argsort([-np.abs(np.cumsum(item[1]) - seen[0]).max() for item in found], kind="stable"):
        _, masses, effects = found[place]
        repeated = any(np.abs(np.cumsum(masses) - other).max() < _SAME_PLACE for other in seen)
        if repeated or heights[place] < best.loglik - _PLAUSIBLE:
            continue
        seen.append(np.cumsum(masses))
        if heights[place] > best.loglik - _SAME_HEIGHT and len(solutions) < _MOST_TIED:
            solutions.append(finish(objective, points[place]))
        else:
            rivals.append({"delay_masses": masses, "effects": effects})
    return {"solutions": [dict(vars(item)) for item in solutions], "rivals": rivals, "start_logliks": heights}


def _shift(rows: Records, origins: np.ndarray, masses: np.ndarray, step: float) -> float:
    """How many steps the true delays exceed their grid points by, on average.

    The points of a window lie half a step after the times that they stand for. Where all subjects share one origin
    window, the data cannot place the origins within it, and they count as lying at its middle.
    """
    origin, event = (right - left > step / 2 for left, right in ((rows.origin_left, rows.origin_right), rows.seen))
    counted = rows.weight * (rows.has_event if rows.has_event.any() else 1)
    late = np.average(origin, weights=counted) / 2
    if len(origins) > 1 and rows.has_origin.all() and np.ptp(rows.origin_left) == np.ptp(rows.origin_right) == 0:
        late = (origins @ masses - (rows.origin_left[0] + rows.origin_right[0]) / 2) / step
    return float(late - np.average(event, weights=counted) / 2)


def stratum_notes(masses: Masses, level: Level, terms: tuple[str, ...], units: str) -> list[Note]:
    stored, best, step = masses.stored, masses.best, masses.step
    where, median = for_level(level), row_label("median", level)
    ratios = tuple(row_label("hazard_ratio", level, term) for term in terms)
    rows = (median, row_label("tail_mass", level), *ratios)
    notes = []

    def note(kind: str, message: str, quantities: tuple[str, ...] = rows) -> None:
        notes.append(Note(kind, message, quantities, level))

    if stored["moved"]:
        note(
            "rounded",
            f"{plural(stored['moved'], 'subject')}{where} had a time or window with no point of the grid (step "
            f"{step:.4g} {units}), and took the nearest point.",
            (),
        )
    degenerate = stored["gap"] or best["least_divisor"] < 1e-6
    if degenerate:
        near = f" just below a delay of {stored['gap'] * step:.4g} {units}" * bool(stored["gap"])
        note(
            "not_identified",
            f"The risk set{where} is degenerate{near}: truncation leaves no subject who could have had a delay on "
            "either side, so the estimate pushes the mass of one side to 0. Do not quote it; use a parametric fit.",
        )
    elif best["saddle"] or not best["converged"]:
        cause = "ended at a saddle point" if best["saddle"] else "did not converge"
        note("not_converged", f"The search for the self-consistent estimate{where} {cause}. Raise `step` or `starts`.")
    if stored["right_truncated"]:
        note(
            "not_identified",
            f"Right truncation hides how many delays{where} exceed {masses.reach * step:.4g} {units}. The estimate "
            f"{'rests on proportional hazards alone for that share' if terms else 'takes that share to be 0'}; "
            "quote the curve relative_cdf, which does not depend on it.",
            rows[:2],
        )
    if stored["earliest_entry"] > step * 1e-6:
        message = f"Nobody{where} entered before a delay of {stored['earliest_entry']:.4g} {units}"
        note("not_identified", f"{message}, so the estimate is for those who had no event by then.", rows[:2])
    notes += _ambiguity_notes(masses, level, rows, units)
    loose = best["loose"][len(best["loose"]) - len(terms) :]
    if names := tuple(name for name, is_loose in zip(ratios, loose, strict=True) if is_loose):
        note("not_identified", f"The self-consistent likelihood does not bound {listing(names)}.", names)
    if masses.tail > 0.5 + NOTHING and not stored["right_truncated"]:
        message = (
            f"Fewer than half{where} have had the event by the end of follow-up, so {median} has only a lower bound."
        )
        note("not_identified", message, (median,))
    return notes


def _ambiguity_notes(masses: Masses, level: Level, rows: tuple[str, ...], units: str) -> list[Note]:
    stored, best, step, where, notes = masses.stored, masses.best, masses.step, for_level(level), []
    wide = (masses.end - masses.first > 1) & (masses.end < NEVER) & (best["delay_masses"] > NOTHING)
    if wide.any():
        stretches = [
            f"({max(first - 1, 0) * step:.4g}, {(end - 1) * step:.4g}]"
            for first, end in zip(masses.first[wide], masses.end[wide], strict=True)
        ]
        message = (
            f"The data{where} put mass on the delays {listing(stretches, 4)} {units}, but do not identify its place "
            "within each stretch. The estimate spreads it evenly, and the bounds allow any place."
        )
        reached = np.searchsorted(np.cumsum(best["delay_masses"]), 0.5 - 1e-6)
        notes.append(Note("not_identified", message, rows[:1] if wide[reached] else ("",), level))
    if len(masses.solutions) > 1 or best["loose"][len(masses.origins) :][: len(masses.first)].any():
        message = (
            f"The self-consistent estimate{where} is not unique: other masses fit exactly as well, as when earlier "
            "origins can be traded for longer delays. The bounds cover all such maxima that were found."
        )
        notes.append(Note("not_identified", message, rows[:2], level))
    notes += _several_maxima(stored, level)
    return notes


def _several_maxima(stored: Mapping[str, Any], level: Level) -> list[Note]:
    heights = np.sort(stored["start_logliks"])[::-1]
    levels = heights[np.append(True, -np.diff(heights) > 10 * _SAME_HEIGHT)]
    if len(levels) == 1:
        return []
    reached = int(np.sum(heights > heights[0] - 10 * _SAME_HEIGHT))
    message = (
        f"The {len(heights)} starts{for_level(level)} reached different maxima, with log-likelihoods "
        f"{listing((f'{height:.4f}' for height in levels), 4)}. The estimate is the highest, which "
        f"{plural(reached, 'start')} reached; more `starts` may find a higher one."
    )
    return [Note("several_maxima", message, level=level)]
