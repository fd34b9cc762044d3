"""Read and check a table of visits."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeshiv.components.predictor import Covariates, check_covariates, incomplete_rows, leave_out, read_covariates
from bayeshiv.core.parameters import Level
from bayeshiv.errors import DataError, listing, plural
from bayeshiv.files import Table
from bayeshiv.files.source import folded
from bayeshiv.files.strays import strays
from bayeshiv.notes import Note

from .panel import Panel
from .recording import Recording
from .terms import NO_COVARIATES

_SHOWN = 5
_FLAGS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}
_IF_MISTYPED = "If a value is mistyped, correct it: one such value can decide the fit."


@dataclass(frozen=True)
class Columns:
    subject: str
    time: str
    state: str | None
    weight: str | None
    by: str | None
    marker: str | None
    exact: str | None
    covariates: tuple[str, ...]
    misclassification_covariates: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Visits:
    """`everyone` has the subjects of all levels. `conditions` are the covariates of misreading."""

    panels: dict[Level, Panel]
    everyone: Panel
    covariates: Covariates
    conditions: Covariates
    notes: list[Note]


class Reader:
    """Reads the columns when it is made; `visits` then checks the histories."""

    def __init__(self, table: Table, columns: Columns, recording: Recording, together: Iterable[list[str]]) -> None:
        """`together` has the covariates of each transition."""
        self.table, self.columns, self.recording = table, columns, recording
        self.together = list(dict.fromkeys(map(frozenset, together)))
        self.subjects = table.labels(columns.subject)
        self.times = table.instants(columns.time)
        self.codes = self._read_codes()
        self.marks, self.flags = self._read_marks(), self._read_flags()
        self.weights = table.weights(columns.weight)
        self.strata = table.strata(columns.by, self.weights > 0)

    def _read_codes(self) -> np.ndarray:
        blank = -1 if self.recording.blank is None else self.recording.blank
        if self.columns.state is None:
            return np.full(len(self.table), blank)
        known = self.recording.codes[: self.recording.blank]
        labels = self.table.labels(self.columns.state, missing=blank >= 0, expected=known)
        places = {folded(code): place for place, code in enumerate(known)}
        codes = np.array([*(places.get(folded(label), -1) for label in labels.categories), blank])[labels.codes]
        remedy = "Correct it, add its moves to `transitions`, or name it in `state_sets`."
        self.table.problem(codes < 0, self.columns.state, f"the state is not one of {listing(known, 12)}", remedy)
        return codes

    def _read_marks(self) -> np.ndarray:
        """What stands beside a state in `exact_entry` is ignored: tables often have a code such as 999 there."""
        if self.columns.marker is None:
            return np.full(len(self.table), np.nan)
        members, exact = self.recording.members, self.recording.exact
        marks = np.where((members @ ~exact)[self.codes], self.table.numbers(self.columns.marker, missing=True), np.nan)
        self.table.overlook(self.columns.marker, np.isnan(marks))
        self.table.problem(
            np.isfinite(marks) & (members @ exact)[self.codes] & (self.codes >= 0),
            self.columns.marker,
            "the row's set has a state in `exact_entry`, where the marker has no distribution",
            "Empty the marker or the state.",
        )
        return marks

    def _read_flags(self) -> np.ndarray:
        if self.columns.exact is None:
            return np.zeros(len(self.table), dtype=bool)
        labels = self.table.labels(self.columns.exact, missing=True)
        flags = np.array([*(_FLAGS.get(folded(label), -1) for label in labels.categories), 0])[labels.codes]
        remedy = "Give 1 or true where the state was entered at just this time, and else 0, false or nothing."
        self.table.problem(flags < 0, self.columns.exact, "this is neither true nor false", remedy)
        return flags > 0

    def visits(self, weibull: bool, calendar: bool, missing: str) -> Visits:
        """Dates count from each subject's first visit, or with `calendar` from the study's first."""
        table, ids = self.table, self.subjects.codes
        self._check_constant(self.columns.weight, self.weights)
        if self.columns.by is not None:
            self._check_constant(self.columns.by, table.labels(self.columns.by).codes)
        if weibull and not table.clock.dated:
            remedy = "Give the time since each subject's origin, such as infection."
            table.problem(self.times < 0, self.columns.time, "a Weibull clock has no time before 0", remedy)
        rows = np.flatnonzero((ids >= 0) & np.isfinite(self.times) & (self.codes >= 0) & (self.weights > 0))
        new_subject = np.diff(ids[rows])
        if not np.all((new_subject > 0) | (new_subject == 0) & (np.diff(self.times[rows]) > 0)):
            rows = rows[np.lexsort((self.codes[rows], self.times[rows], ids[rows]))]
        if not len(rows):
            table.finish()
        rows, repeats = self._without_repeats(rows)
        rows = self._without_incomplete(rows, missing, first_is_origin=weibull and table.clock.dated)
        first = np.diff(ids[rows], prepend=-1) != 0
        covariates, design = self._read_covariates(rows, first)
        conditions, of_misreading = self._read_conditions(rows, first)
        if len(repeats[0]):
            kinds = {"covariates": [design, of_misreading], "markers": [self.marks], "`exact`": [self.flags]}
            self._check_repeats(repeats, kinds)
        times = self.times[rows]
        offset = np.zeros(len(rows))
        if table.clock.dated:
            offset += times.min() if calendar else times[first][np.cumsum(first) - 1]
        entry = find_entries(self.codes[rows], first, self.recording) | (self.flags[rows] & ~first)
        names = np.asarray(self.subjects.categories, dtype=object)[ids[rows]]
        own = self._carried(covariates, design, rows, first), self.weights[rows], names, self.marks[rows]
        panel = Panel(
            rows, first, times - offset, offset, self.codes[rows], entry, *own, np.nan_to_num(of_misreading[rows])
        )
        self._check_paths(panel)

        notes = self._doubtful_stays(panel) + self._doubtful_gaps(panel) + self._doubtful_weight(panel)
        notes += self._doubtful_origins(panel) if weibull else []
        notes += self._doubtful_entries(panel) + self._doubtful_starts(panel)
        if len(repeats[0]):
            message = f"Left out {self._rows(repeats[0])}: the same subject, time and state as another row."
            notes.append(Note("rows_left_out", message))
        alone = panel.first & panel.last & (not self.recording.first_is_modelled) & np.isnan(panel.marker)
        if alone.any():
            count, names = panel.weight[alone].sum(), listing(self.subjects[rows[alone]], _SHOWN)
            message = (
                f"Left out {plural(count, 'subject')} with only one visit, which shows no change ({names}). "
                f"Check {self._rows(rows[alone])} for a mistyped {self.columns.subject!r}."
            )
            notes.append(Note("rows_left_out", message))
        panels = {}
        for level, mask in self.strata.items():
            kept = mask[rows] & ~alone
            panels[level] = panel if kept.all() else panel.take(np.flatnonzero(kept))
            if not np.any(~panels[level].last & ~self.recording.ends[panels[level].code]):
                where = "" if level is None else f" in {level!r}"
                table.fail(f"No subject{where} is seen twice outside an absorbing state, so no rate can be estimated.")
        table.finish()
        return Visits(panels, panel, covariates, conditions, notes)

    def _doubtful_stays(self, panel: Panel) -> list[Note]:
        """An exact state that is named twice running may have been left unseen and entered again."""
        recording, graph = self.recording, self.recording.graph
        returns = np.any((graph.direct & ~recording.exact) & recording.leads[:, graph.size :].T, axis=1)
        if not np.any(recording.exact & returns):
            return []
        doubtful = np.isin(panel.code, np.flatnonzero(recording.exact & returns)) & ~panel.first & ~panel.entry
        message = (
            f"An `exact_entry` state is named again in {self._rows(panel.row[doubtful])}, which is read as an unbroken "
            "stay. If it is a new entry, add a row before it for the state in between."
        )
        return [Note("assumption", message)] if doubtful.any() else []

    def _doubtful_entries(self, panel: Panel) -> list[Note]:
        """Where `exact` may not say what the user takes it to."""
        if self.columns.exact is None:
            return []
        graph, flagged, notes = self.recording.graph, self.flags[panel.row], []
        if np.any(unflagged := panel.entry & ~flagged):
            message = (
                f"{self.columns.exact!r} does not mark {self._rows(panel.row[unflagged])}, but the state there is in "
                "`exact_entry`, so the time is taken as exact. If it is not, give the row a set of that one state."
            )
            notes.append(Note("assumption", message))
        dated = self.recording.members[panel.code[panel.entry]].any(axis=0) & ~self.recording.exact
        if unseen := graph.names(dated & graph.optional):
            message = (
                f"Some entries to state {listing(unseen)} are exact, and others may have passed unseen. The fit "
                "assumes that having no exact row says nothing about an entry. If all have one, use `exact_entry`."
            )
            notes.append(Note("assumption", message))
        return notes

    def _doubtful_starts(self, panel: Panel) -> list[Note]:
        recording = self.recording
        if (
            recording.blank is None
            or recording.start is not None
            or not np.any(panel.code[panel.first] == recording.blank)
        ):
            return []
        state = recording.graph.names(recording.members[recording.blank])[0]
        message = (
            f"A subject whose first state is empty is taken to start in state {state}. If some start later, give "
            f'start_probabilities="estimated". If none do, {{{state!r}: 1}} ends this note.'
        )
        return [Note("assumption", message)]

    def _doubtful_gaps(self, panel: Panel) -> list[Note]:
        """A mistyped time can lie among other subjects' times, where only its own subject's give it away."""
        far = strays(self.times[panel.row])  # the table itself notes these
        gaps = np.where(panel.first | far | np.roll(far, 1), np.nan, panel.time - np.roll(panel.time, 1))
        if not (wide := strays(gaps)).any():
            return []
        others = ~np.isin(panel.subject, panel.subject[wide | far])
        wide &= gaps > panel.elapsed[others].max(initial=0.0)
        message = (
            f"Column {self.columns.time!r}, {self._rows(panel.row[wide | np.roll(wide, -1)])}: the gap between these "
            f"visits is longer than any other subject's whole follow-up. {_IF_MISTYPED}"
        )
        return [Note("check_design", message)] if wide.any() else []

    def _doubtful_weight(self, panel: Panel) -> list[Note]:
        """A subject that outweighs all the others. One that never moves may rightly stand for most of a cohort."""
        weights = panel.weight[panel.first]
        if self.columns.weight is None or len(weights) < 5:
            return []
        top = int(np.argmax(weights))
        own, others = panel.subject == top, np.delete(weights, top)
        most = max(others.sum(), 50 * others.max()) if np.ptp(panel.code[own]) else 1000 * others.sum()
        message = (
            f"Column {self.columns.weight!r}, {self._rows(panel.row[own])}: this subject outweighs all the others, "
            f"which come to {others.sum():,.0f} together. {_IF_MISTYPED}"
        )
        return [Note("check_design", message)] if weights[top] > most else []

    def _doubtful_origins(self, panel: Panel) -> list[Note]:
        """Signs that the times of a Weibull clock do not count from the origin."""
        graph = self.recording.graph
        if self.table.clock.dated:
            start = int(np.argmin(graph.absorbing))
            later = panel.first & ~panel.last & ~self.recording.possible[panel.code, start]
            message = (
                "With dates, a Weibull clock starts at each subject's first row. But that row is not in state "
                f"{graph.states[start]} in {self._rows(panel.row[later])}, so the origin may have been earlier. "
                "If it was, give the times since the origin as numbers."
            )
            return [Note("check_design", message)] if later.any() else []
        message = (
            f"A Weibull clock counts from each subject's origin, but the times in {self.columns.time!r} run from "
            f"{panel.time.min():g} to {panel.time.max():g}, like a calendar's. If they are, subtract each origin."
        )
        return [Note("check_design", message)] if like_a_calendar(panel.time) else []

    def _rows(self, rows: np.ndarray) -> str:
        return self.table.rows(np.isin(np.arange(len(self.table)), rows))

    def _seen(self, row: int) -> str:
        return f"{self.recording.codes[self.codes[row]]} at {self.table.clock.text(self.times[row])}"

    def _fail(self, cause: str, pairs: Iterable[tuple[int, int]], remedy: str) -> None:
        """Record pairs of rows that cannot both be right."""
        found = list(pairs)
        cases = [
            f"subject {self.subjects[b]} in state {self._seen(a)}{f' and state {self._seen(b)}' * int(a != b)} "
            f"({self._rows(np.array([a, b]))})"
            for a, b in found[:_SHOWN]
        ]
        if cases:
            more = f"; and {len(found) - _SHOWN:,} more" * (len(found) > _SHOWN)
            where = f"Columns {self.columns.time!r} and {self.columns.state or self.columns.marker!r}"
            self.table.fail(f"{where}: {cause}: {'; '.join(cases)}{more}. {remedy}")

    def _check_constant(self, column: str | None, values: np.ndarray) -> None:
        if column is not None:
            known = pd.Series(np.where(values >= 0, values, np.nan)).groupby(self.subjects.codes)
            varies = (known.transform("max") > known.transform("min")).to_numpy() & (self.subjects.codes >= 0)
            remedy = "Give all of a subject's rows one value, and different subjects different names."
            self.table.problem(varies, [self.columns.subject, column], f"{column!r} changes within a subject", remedy)

    def _without_repeats(self, rows: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """One row for each subject and time; also the repeated rows, with the rows that they repeat."""
        earlier, later = rows[:-1], rows[1:]
        tied = (np.diff(self.subjects.codes[rows]) == 0) & (self.times[earlier] == self.times[later])
        clash = tied & (self.codes[earlier] != self.codes[later])
        remedy = "Keep one row, or set the later event a little later."
        self._fail("two states at one time", zip(earlier[clash], later[clash], strict=True), remedy)
        return rows[np.append(True, ~tied)], (later[tied & ~clash], earlier[tied & ~clash])

    def _without_incomplete(self, rows: np.ndarray, missing: str, first_is_origin: bool) -> np.ndarray:
        """A last row needs no covariates. A row that dates an entry or the origin goes only with its whole subject."""
        kinds = self.columns.covariates, self.columns.misclassification_covariates
        for_rates, for_misreading = (incomplete_rows(self.table, names, missing)[rows] for names in kinds)
        if not (for_rates.any() or for_misreading.any()):
            return rows
        first = np.diff(self.subjects.codes[rows], prepend=-1) != 0
        subject, starts = np.cumsum(first) - 1, ~np.roll(first, -1)
        gaps = starts & for_rates | (starts | self._may_be_misread(rows, first)) & for_misreading
        whole = (np.bincount(subject, gaps) > 0) & (np.bincount(subject, starts & ~gaps) == 0)
        needed = (
            np.isin(self.codes[rows], np.flatnonzero(self.recording.exact))
            | self.flags[rows]
            | (first & first_is_origin)
        )
        whole |= np.bincount(subject, gaps & needed) > 0
        dropped = gaps | whole[subject]
        leave_out(self.table, np.isin(np.arange(len(self.table)), rows[dropped]))
        if dropped.all():
            raise DataError("Every subject has an empty covariate, so no rows are left. Check `covariates`.")
        return rows[~dropped]

    def _read_covariates(self, rows: np.ndarray, first: np.ndarray) -> tuple[Covariates, np.ndarray]:
        """A subject's last row starts no interval, so its covariates may be missing."""
        if not self.columns.covariates:
            return NO_COVARIATES, np.empty((len(self.table), 0))
        weights = np.zeros(len(self.table))
        starts = rows[~np.roll(first, -1)]
        weights[starts] = self.weights[starts]
        covariates, design = read_covariates(self.table, list(self.columns.covariates), weights)
        used = {level: mask & (weights > 0) for level, mask in self.strata.items()}
        for names in self.together:  # covariates of different transitions may well be collinear
            own = [place for place, column in enumerate(covariates.column_of) if column in names]
            part = replace(covariates, terms=tuple(covariates.terms[at] for at in own), spread=covariates.spread[own])
            check_covariates(self.table, part, design[:, own], used)
        return covariates, design

    def _carried(self, covariates: Covariates, design: np.ndarray, rows: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The design of these rows. Where a last row has no value that the model knows, the one before holds on."""
        own = design.take(rows, axis=0)
        if not own.size:
            return own
        for column, levels in covariates.levels.items():
            strange = ~self.table.labels(column, missing=True).isin(levels)[rows]
            own[np.ix_(strange, np.array(covariates.column_of) == column)] = np.nan
        return np.nan_to_num(np.where(np.isnan(own) & ~first[:, None], np.roll(own, 1, axis=0), own))

    def _may_be_misread(self, rows: np.ndarray, first: np.ndarray) -> np.ndarray:
        recording = self.recording
        doubtful = recording.possible[:, [true for true, _ in recording.misreads]].any(axis=1)
        return doubtful[self.codes[rows]] & (~first | recording.first_is_misread)

    def _read_conditions(self, rows: np.ndarray, first: np.ndarray) -> tuple[Covariates, np.ndarray]:
        """The covariates of misreading, which only a last row that cannot be misread may lack."""
        if not self.columns.misclassification_covariates:
            return NO_COVARIATES, np.empty((len(self.table), 0))
        weights, misread = np.zeros(len(self.table)), self._may_be_misread(rows, first)
        needed = rows[misread | ~np.roll(first, -1)]
        weights[needed] = self.weights[needed]
        conditions, design = read_covariates(self.table, list(self.columns.misclassification_covariates), weights)
        used = np.isin(np.arange(len(self.table)), rows[misread])
        check_covariates(self.table, conditions, design, {level: mask & used for level, mask in self.strata.items()})
        return conditions, design

    def _check_repeats(self, repeats: tuple[np.ndarray, np.ndarray], kinds: dict[str, list[np.ndarray]]) -> None:
        for kind, columns in kinds.items():
            later, earlier = (np.nan_to_num(np.column_stack([item[rows] for item in columns])) for rows in repeats)
            differ = np.any(later != earlier, axis=1)
            pairs = zip(repeats[1][differ], repeats[0][differ], strict=True)
            self._fail(f"two rows at one time have different {kind}", pairs, "Keep one row.")

    def _check_paths(self, panel: Panel) -> None:
        broken = panel.support(self.recording)[1]
        self._fail(
            "`start_probabilities` rule out the first visit",
            ((row, row) for row in panel.row[broken & panel.first]),
            "Nobody starts in an absorbing state." if self.recording.estimated else "Give that state a chance above 0.",
        )
        later = np.flatnonzero(broken & ~panel.first)
        remedy = "Correct the records, add to `transitions`, or allow for `misclassification`."
        remedy += " Each entry to a state in `exact_entry` needs its own row." * bool(self.recording.taboo.any())
        remedy += " A row that is `exact` must enter its state." * bool(self.flags[panel.row[later]].any())
        pairs = zip(panel.row[later - 1], panel.row[later], strict=True)
        self._fail("no allowed path leads to the later state, given the history so far", pairs, remedy)


def like_a_calendar(times: np.ndarray) -> bool:
    """Whether times are so far from 0 that they are probably years or day numbers, and not times at risk."""
    return bool(times.min() > 10 * np.ptp(times))


def find_entries(codes: np.ndarray, first: np.ndarray, recording: Recording) -> np.ndarray:
    """The rows that name an `exact_entry` state, other than the state that was last named."""
    named = codes < recording.graph.size
    latest = np.maximum.accumulate(np.where(named | first, np.arange(len(codes)), 0))
    return ~first & named & recording.exact[np.where(named, codes, 0)] & (codes != np.roll(codes[latest], 1))


def is_fully_observed(panel: Panel, recording: Recording) -> bool:
    """Whether every move has a row at its exact time, and every row names its true state."""
    graph, changes = recording.graph, ~panel.first & (panel.code != np.roll(panel.code, 1))
    dated = recording.exact | (graph.absorbing & panel.entry.any())
    named = bool(np.all(panel.code < graph.size)) and not recording.misreads
    return named and bool(dated[graph.target].all() and panel.entry[changes].all())
