"""The total over the levels of `by`, in the models that count people."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeshiv.notes import Note

from .likelihood import Likelihood
from .outputs import Row
from .parameters import Level, Values, row_label

#: The level of the total's rows and curves.
TOTAL = "total"
_WHOLES = ("all", "all groups", "all regions", "all ages", "overall", "both", "both sexes", "grand total", "totals")

type Part = Callable[[Values], np.ndarray]


def added_up(parts: Sequence[np.ndarray], weights: Sequence[np.ndarray] = ()) -> np.ndarray:
    """The sum of the parts, or with `weights` their mean."""
    if not weights:
        return np.asarray(sum(parts))
    return added_up([part * weight for part, weight in zip(parts, weights, strict=True)]) / (sum(weights) + 1e-300)


@dataclass(frozen=True, eq=False)
class Line:
    """One line of a curve or one summary row, as a function of the values of each level that it rests on."""

    level: Level
    parts: Mapping[Level, Part]
    weights: Mapping[Level, Part] | None = None

    def __call__(self, values: Mapping[Level, Values]) -> np.ndarray:
        parts, weights = ([part(values[at]) for at, part in own.items()] for own in (self.parts, self.weights or {}))
        return added_up(parts, weights)


def lines_of(
    parts: Mapping[Level, Part], added: Sequence[Level], weights: Mapping[Level, Part | None] | None = None
) -> list[Line]:
    """Each level's line, and then that of the total of the levels `added`, if there are any."""
    own = {level: weight for level in added if (weight := (weights or {}).get(level))}
    total = Line(TOTAL, {level: parts[level] for level in added}, own)
    return [*(Line(level, {level: part}) for level, part in parts.items()), *[total] * bool(added)]


def row_lines(strata: Mapping[Level, Likelihood], added: Sequence[Level]) -> dict[str, tuple[Row, Line]]:
    """The summary rows that add up, by name."""
    found = {}
    for same in zip(*([own for own in item.quantities() if own.adds_up] for item in strata.values()), strict=True):
        parts = dict(zip(strata, same, strict=True))
        for line in lines_of(parts, added, {level: own.weight for level, own in parts.items()}):
            (row,) = parts[next(iter(line.parts))].rows(line.level)
            found[row.name] = (row, line)
    return found


def with_totals(notes: Sequence[Note], rows: Mapping[str, tuple[Row, Line]]) -> list[Note]:
    """What qualifies a level's row qualifies the total's."""
    totals = {
        row_label(row.quantity.name, level): name
        for name, (row, line) in rows.items()
        for level in (line.parts if len(line.parts) > 1 else ())
    }

    def extended(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*names, *(totals[name] for name in names if name in totals)]))

    return [replace(note, quantities=extended(note.quantities)) for note in notes]


def levels_to_add(counts: Mapping[Level, np.ndarray], find_whole: bool = True) -> tuple[tuple[Level, ...], list[Note]]:
    """The levels that make up the total, so that nobody is in it twice. `counts` has each one's by period."""
    notes, added = [], list(counts)
    if len(counts) > 1 and any(str(level).casefold() == TOTAL for level in counts):
        message = "One of the groups is itself called total, so the groups are not added up."
        notes, added = [Note("left_out", message)], []
    elif find_whole and (whole := _whole(counts)) is not None:
        added.remove(whole)
        so = "it is left out of their total" if len(added) > 1 else "the groups are not added up"
        notes = [Note("left_out", f"The group {whole!r} seems to hold all the others, so {so}.")]
    return tuple(added if len(added) > 1 else ()), notes


def _whole(groups: Mapping[Level, np.ndarray]) -> Level:
    """The group, if any, that holds the others: its counts are their sum, or it is named so and has no fewer."""
    counts = np.array(list(groups.values()))
    for place, level in enumerate(groups if len(groups) > 1 else ()):
        others = np.delete(counts, place, axis=0)
        beyond = (counts[place] - others.sum(axis=0))[~np.isnan(counts).any(axis=0)]
        same = len(beyond) > 2 and np.abs(beyond).sum() <= 0.01 * np.nansum(others)
        is_named = str(level).casefold() in _WHOLES and np.nansum(counts[place]) >= 0.95 * np.nansum(others)
        if (same and np.count_nonzero(np.nansum(others, axis=1)) > 1) or is_named:
            return level
    return None
