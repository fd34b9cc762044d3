"""What the records show with no model: transitions, spells and prevalence, and checks made of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayeshiv.core.outputs import Axes, Check
from bayeshiv.core.parameters import Values
from bayeshiv.numerics.rounding import round_step

from .panel import Panel
from .recording import Recording
from .simulate import Design

_MOST_CHECKS = 8


def transition_counts(panel: Panel, recording: Recording) -> np.ndarray:
    """How often each code is followed by each at the next row."""
    later, size = np.flatnonzero(~panel.first), len(recording.codes)
    pairs = panel.code[later - 1] * size + panel.code[later]
    return np.bincount(pairs, panel.weight[later], size**2).reshape(size, size)


@dataclass(frozen=True, eq=False)
class Spells:
    """Stretches (begin, end] in which one code stands, and the code that follows; the same one if none does."""

    begin: np.ndarray
    end: np.ndarray
    code: np.ndarray
    then: np.ndarray
    last: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, panel: Panel, times: np.ndarray, final: np.ndarray) -> Spells:
        """A change between two visits is dated halfway. A history stops at its first code among the `final`."""
        ended = np.cumsum(final[panel.code]) - final[panel.code]
        kept = np.flatnonzero(ended == ended[panel.first][panel.subject])
        panel, times = panel.take(kept), times[kept]
        begin = np.where(panel.first | panel.entry, times, (times + np.roll(times, 1)) / 2)
        end = np.where(panel.last, np.where(final[panel.code], np.inf, times), np.roll(begin, -1))
        then = np.where(panel.last, panel.code, np.roll(panel.code, -1))
        return cls(begin, end, panel.code, then, panel.last, panel.weight)

    def counts(self, at: np.ndarray, size: int, before: bool = False) -> np.ndarray:
        """The subjects under each code just after each time, or just `before` it, shape (times, codes)."""
        result = np.zeros((len(at), size))
        # A subject still counts at the time of their last visit.
        end = self.end if before else np.where(self.last, np.nextafter(self.end, np.inf), self.end)
        for code in np.unique(self.code):
            own = self.code == code
            for times, sign in ((self.begin[own], 1), (end[own], -1)):
                order = np.argsort(times)
                totals = np.append(0.0, np.cumsum(self.weight[own][order]))
                result[:, code] += sign * totals[np.searchsorted(times[order], at, "left" if before else "right")]
        return result


def prevalence(panel: Panel, recording: Recording, at: np.ndarray) -> np.ndarray:
    """Subjects under each code at these times since their first visit. The absorbed count for ever after."""
    return Spells.of(panel, panel.elapsed, recording.ends).counts(at, len(recording.codes))


def pools(panel: Panel, recording: Recording) -> tuple[list[str], np.ndarray]:
    """The groups of codes whose counts a check compares, and which codes each holds, shape (codes, groups).

    A set in the data is counted with its states: whether a visit tells them apart is no part of the model, and a
    simulated subject who outlives the real one has no such visits. A set of all living states stays by itself,
    unless it is the empty state beside a marker.
    """
    size, living = recording.graph.size, ~recording.graph.absorbing
    joined = np.eye(len(recording.codes), dtype=bool)
    for code in np.unique(panel.code[panel.code >= size]):
        joined[code, :size] = recording.members[code] & (
            code == recording.blank or not recording.members[code][living].all()
        )
    group = connected_components(joined, directed=False)[1]
    holds = group[:, None] == np.arange(group.max() + 1)
    return [" or ".join(np.array(recording.codes)[codes]) for codes in holds.T], holds


def check_times(panel: Panel) -> np.ndarray:
    """Round times over the follow-up."""
    longest = panel.elapsed.max()
    step = round_step(longest / 12, (1, 2, 2.5, 5))
    return step * np.arange(1, int(longest / step + 1e-9) + 1)


def predictive_checks(panel: Panel, design: Design) -> list[Check]:
    recording, at = design.scheme.recording, check_times(panel)
    observed, xlabel = prevalence(panel, recording, at), f"Time since the first visit ({design.scheme.clock.units})"
    names, holds = pools(panel, recording)
    checks = _marker_checks(panel, design, at, xlabel) + [
        Check(
            Axes(f"Subjects in state {label}", xlabel, "Subjects"),
            at,
            observed @ codes,
            partial(_in_state, design, at, codes),
        )
        for label, codes in zip(names[:_MOST_CHECKS], holds.T, strict=False)
        if codes[: recording.graph.size].any()
    ]
    counts = transition_counts(panel, recording)
    cells = np.nonzero((counts > 0) & ~np.eye(len(counts), dtype=bool))
    if 0 < len(cells[0]) <= 30:
        labels = [f"{recording.codes[a]}->{recording.codes[b]}" for a, b in zip(*cells, strict=True)]
        axes = Axes("Changes between rows", "From one row to the next", "Count", style="points")
        checks.append(Check(axes, labels, counts[cells], partial(_changes, design, cells)))
    return checks


def _marker_checks(panel: Panel, design: Design, at: np.ndarray, xlabel: str) -> list[Check]:
    """Its distribution, its drift, and its change between visits, which shows if it is independent given the state."""
    if (marker := design.scheme.marker) is None:
        return []
    edges = marker.centre + marker.spread * np.linspace(-3, 3, 25)
    steps = np.linspace(0, 2 * marker.spread, 17)
    summaries = [
        (Axes(f"Distribution of {marker.column}", marker.column, "Measurements"), edges, _marks),
        (Axes(f"Mean of {marker.column}", xlabel, marker.column), np.append(0.0, at), _drift),
        (Axes(f"Changes in {marker.column}", "Size of the change from one visit to the next", "Count"), steps, _steps),
    ]
    return [
        Check(axes, (cuts[1:] + cuts[:-1]) / 2, summary(panel, cuts), partial(_replicated, design, summary, cuts))
        for axes, cuts, summary in summaries
    ]


def _binned(values: np.ndarray, weight: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The outer bins take all that lies beyond them."""
    known = np.isfinite(values) & np.isfinite(weight)
    return np.bincount(np.searchsorted(edges[1:-1], values[known]), weight[known], len(edges) - 1)


def _marks(panel: Panel, edges: np.ndarray) -> np.ndarray:
    return _binned(panel.marker, panel.weight, edges)


def _drift(panel: Panel, edges: np.ndarray) -> np.ndarray:
    """A stretch with no measurement takes its neighbours' mean."""
    totals, counts = (
        _binned(panel.elapsed, panel.weight * item, edges) for item in (panel.marker, 1 + 0 * panel.marker)
    )
    seen = np.flatnonzero(counts)
    return np.interp(np.arange(len(counts)), seen, totals[seen] / counts[seen]) if len(seen) else counts


def _steps(panel: Panel, edges: np.ndarray) -> np.ndarray:
    return _binned(np.where(panel.first, np.nan, np.abs(panel.marker - np.roll(panel.marker, 1))), panel.weight, edges)


def _replicated(
    design: Design, summary: Callable[..., np.ndarray], edges: np.ndarray, values: Values, rng: np.random.Generator
) -> np.ndarray:
    return summary(design.cohort(values, rng), edges)


def _in_state(
    design: Design, at: np.ndarray, codes: np.ndarray, values: Values, rng: np.random.Generator
) -> np.ndarray:
    return prevalence(design.cohort(values, rng), design.scheme.recording, at) @ codes


def _changes(design: Design, cells: tuple[np.ndarray, ...], values: Values, rng: np.random.Generator) -> np.ndarray:
    return transition_counts(design.cohort(values, rng), design.scheme.recording)[cells]
