"""Read and check the windows of a doubly censored table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from bayeshiv.errors import plural
from bayeshiv.files import Table
from bayeshiv.files.dates import AmbiguousDate, parse_date
from bayeshiv.files.table import column_names
from bayeshiv.notes import Note
from bayeshiv.numerics.rows import collapse, varying

#: How far a time may lie from a lattice point, in steps, and still be that point.
ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Records:
    """Subjects as calendar times. Windows are (left, right], equal ends are exact, and open ends are infinite.

    Attributes
    ----------
    entry, until
        A subject is in the table only because its event lies in (entry, until].
    entry_end
        The end of the day of entry where that is a date, and otherwise `entry`.
    source
        The row of the model's data.
    """

    origin_left: np.ndarray
    origin_right: np.ndarray
    event_left: np.ndarray
    event_right: np.ndarray
    entry: np.ndarray
    entry_end: np.ndarray
    until: np.ndarray
    design: np.ndarray
    weight: np.ndarray
    source: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def distinct(self) -> Self:
        """Identical rows as one, with their weights summed."""
        return self.merged()[0]

    def merged(self) -> tuple[Self, np.ndarray]:
        """The distinct rows, and which of them each row became."""
        times = [self.origin_left, self.origin_right, self.event_left, self.event_right, self.entry, self.until]
        first, weight, place = collapse(varying([*times, *self.design.T]), self.weight)
        return replace(self[first], weight=weight), place

    @property
    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        """The event's window, cut to the stretch in which the subject could be sampled."""
        return np.maximum(self.event_left, self.entry), np.minimum(self.event_right, self.until)

    @property
    def truncated(self) -> np.ndarray:
        return np.isfinite(self.entry) | np.isfinite(self.until)

    @property
    def has_origin(self) -> np.ndarray:
        return np.isfinite(self.origin_right)

    @property
    def has_event(self) -> np.ndarray:
        return np.isfinite(self.event_right)

    @property
    def last_seen(self) -> np.ndarray:
        """The end of the event's window, or of follow-up without an event."""
        left, right = self.seen
        return np.where(self.has_event, right, left)

    def longest(self) -> float:
        """The longest delay that these records can speak of."""
        return float(np.max(self.last_seen - self.origin_left, where=self.has_origin, initial=0.0))

    def rough_delays(self) -> np.ndarray:
        """From the middle of each origin's window to the middle of the event's, or to the end of follow-up."""
        left, right = self.seen
        last = np.where(self.has_origin, np.minimum(self.origin_right, right), self.origin_left)
        origin = (self.origin_left + last) / 2
        event = np.where(self.has_event, (np.maximum(left, origin) + right) / 2, left)
        return np.where(self.has_origin, np.maximum(event - origin, 0), 0.0)

    def usual_delay(self) -> float:
        """The median of the rough delays that ended, or the longest if none did."""
        if not self.has_event.any():
            return self.longest()
        return float(np.quantile(self.rough_delays(), 0.5, weights=self.weight * self.has_event, method="inverted_cdf"))

    @property
    def straddles_entry(self) -> np.ndarray:
        return (self.origin_left < self.entry) & (self.entry_end < self.origin_right)

    @property
    def enters_when_found(self) -> bool:
        """Whether entry is always the test that found the origin, and so depends on when the origin was."""
        entered = np.isfinite(self.entry)
        return bool(entered.any() and np.all(self.origin_right[entered] == self.entry_end[entered]))

    def sampled_origins(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of origins to condition on, where their distribution is estimated on bins with these edges.

        A study may recruit people before their origin, after it, or both. Taking that status as given is right
        under each of these designs. Where some subjects' status is unknown, recruitment cannot have rested on it.
        """
        known = not self.straddles_entry.any()
        before = known & (self.origin_right <= self.entry_end)
        after = known & ~before
        # An origin that never comes neither precedes entry nor leads to an event in time.
        last = np.where(before | np.isfinite(self.until), edges[np.isfinite(edges)][-1], edges[-1])
        first = np.maximum(np.where(after, self.entry, -np.inf), edges[0])
        return first, np.minimum(np.where(before, self.entry_end, np.inf), last)

    def times(self) -> np.ndarray:
        """Every distinct finite time, in order."""
        columns = (self.origin_left, self.origin_right, self.event_left, self.event_right, self.entry, self.until)
        return np.unique(np.concatenate([column[np.isfinite(column)] for column in columns]))


def lattice_step(times: np.ndarray, most: int) -> float | None:
    """The longest step that puts these ordered times on one lattice, if it has at most `most` steps."""
    whole = times[-1] - times[0]
    if not whole > 0:
        return None
    shares, steps = (times - times[0]) / whole, np.arange(1, most + 1)
    for part in (shares[1 :: len(shares) // 16 + 1], shares):
        if len(steps) > 1 and len(part) > 1000:
            steps = np.array(next(([n] for n in steps if on_lattice(part * n).all()), []))
        else:
            steps = steps[on_lattice(steps[:, None] * part).all(axis=1)]
    return float(whole / steps[0]) if len(steps) else None


def on_lattice(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps - np.round(steps)) < ROUNDING


def read_records(table: Table, arguments: Mapping[str, Any], zero_delays: bool) -> Records:
    """Every row of the table, with no covariates yet. Problems are left with the table."""
    origin, event = table.window("origin", arguments["origin"]), table.window("event", arguments["event"])
    limits = {name: arguments[name] for name in ("entry", "observed_until")}
    named = {name: value for name, value in limits.items() if is_column(value, arguments["date_format"])}
    columns = {name: table.times(value, missing=True, infinite=True) for name, value in named.items()}
    weight = table.weights(arguments["weight"])

    def limit(name: str, end: bool, absent: float) -> np.ndarray:
        if name in columns:
            times = columns[name].right if end else columns[name].left
            return np.where(np.isnan(times), absent, times)
        return np.full(len(table), absent if limits[name] is None else table.moment(name, limits[name], end=end))

    origin_left = origin.left
    if arguments["origins_from"] is not None:
        origin_left = np.maximum(origin_left, table.moment("origins_from", arguments["origins_from"], end=False))
    records = Records(
        origin_left,
        # Whoever had the event had the origin by then.
        np.where(origin.right == np.inf, event.right, origin.right),
        event.left,
        event.right,
        limit("entry", False, -np.inf),
        limit("entry", True, -np.inf),
        limit("observed_until", True, np.inf),
        np.zeros((len(table), 0)),
        weight,
        np.arange(len(table)),
    )
    _check(table, records, arguments, origin.left, origin.right, zero_delays)
    return records


def is_column(value: object, date_format: str | None = None) -> bool:
    """Whether `entry` or `observed_until` names a column; text such as "2020-06-30" is a date."""
    if not isinstance(value, str):
        return False
    try:
        return parse_date(value, date_format) is None
    except AmbiguousDate:
        return False


def _check(
    table: Table,
    records: Records,
    arguments: Mapping[str, Any],
    given_left: np.ndarray,
    given_right: np.ndarray,
    zero_delays: bool,
) -> None:
    def problem(mask: np.ndarray, names: list[str], cause: str, remedy: str) -> None:
        given = {name: arguments[name] for name in names}
        named = [
            name for name in names if name in ("origin", "event") or is_column(given[name], arguments["date_format"])
        ]
        table.problem(mask & (records.weight > 0), column_names(**{name: given[name] for name in named}), cause, remedy)

    exact_event = records.event_left == records.event_right
    problem(
        (records.origin_left == -np.inf) & records.has_origin,
        ["origin"],
        "the origin's window has no start",
        "Fill it in, or give `origins_from`, the earliest time at which an origin was possible.",
    )
    problem(
        (records.origin_left > given_right) | ((records.origin_left == given_right) & (given_left < given_right)),
        ["origin"],
        "the origin lies before `origins_from`",
        "Correct it, or make `origins_from` earlier.",
    )
    at_once = exact_event & (given_left == given_right) & (records.event_right == given_left)
    problem(
        (records.event_right <= records.origin_left) & ~at_once,
        ["origin", "event"],
        "the event lies wholly before the origin",
        "Correct the times, or check that `origin` and `event` are not swapped.",
    )
    problem(
        at_once & (not zero_delays),
        ["origin", "event"],
        "the delay is exactly 0, where this family has no finite, positive density",
        'If the times are rounded, give each as a window. family="gompertz" allows it, and `npmle` uses no family.',
    )
    problem(
        records.entry >= records.until,
        ["event", "entry", "observed_until"],
        "`entry` is not before `observed_until`",
        "Correct one of them.",
    )
    problem(
        records.event_right <= records.entry,
        ["event", "entry"],
        "the event is not after `entry`, so the subject could not have entered the study",
        "Correct the times, or remove the row.",
    )
    problem(
        np.isfinite(records.until) & (records.event_right == np.inf),
        ["event", "observed_until"],
        "there is no event, but `observed_until` says that only subjects with an event by then are in the table",
        "If subjects without an event were followed too, they are censored, not truncated: leave `observed_until` out.",
    )
    late = np.where(exact_event, records.event_left > records.until, records.event_left >= records.until)
    problem(
        late | ((records.origin_left >= records.until) & ~at_once),
        ["origin", "event", "observed_until"],
        "the event is after `observed_until`, so the subject could not have been seen",
        "Correct the times or `observed_until`, or remove the row.",
    )


def usable(table: Table, records: Records, uses_uninfected: bool) -> tuple[np.ndarray, list[Note]]:
    """The rows to fit, and a note for each kind that is left out."""
    counted = records.weight > 0
    no_origin = counted & (records.origin_right == np.inf)
    unfollowed = counted & ~no_origin & (records.event_left == -np.inf) & (records.event_right == np.inf)
    notes = []

    def note(kind: str, mask: np.ndarray, text: str) -> None:
        if mask.any():
            notes.append(Note(kind, f"{plural(records.weight[mask].sum(), 'subject')} ({table.rows(mask)}) {text}"))

    advice = "If they were followed without an event, give the last time that they were seen as the event's left end."
    if not uses_uninfected:
        text = 'never seen to have the origin (never seen infected) left out. origin_model="estimated" uses them.'
        note("rows_left_out", no_origin, text)
        note("rows_left_out", unfollowed, f"with neither end of the event's window left out. {advice}")
        return counted & ~no_origin & ~unfollowed, notes
    blank = no_origin & (records.origin_left == -np.inf)
    note("rows_left_out", blank, "with neither end of the origin's window, and no event, left out.")
    note("no_follow_up", unfollowed, f"with neither end of the event's window inform only the origins. {advice}")
    text = (
        "entered inside the origin's window, so recruitment is taken not to depend on whether the origin had come. "
        'If only people past (or before) their origin were recruited, correct these rows or use origin_model="uniform".'
    )
    note("assumption", counted & ~blank & records.straddles_entry, text)
    if records[counted].enters_when_found:
        text = (
            "entered at the end of the origin's window. If finding the origin is what led to entry, the origins' "
            'distribution cannot be estimated given it, and this fit is biased: use origin_model="uniform".'
        )
        note("assumption", counted & np.isfinite(records.entry), text)
    return counted & ~blank, notes
