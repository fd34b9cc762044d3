"""The visits of one stratum, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import spread

from .numerics.paths import narrow
from .recording import Recording


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows in order of subject and time; every attribute has one element for each.

    Attributes
    ----------
    row
        The row of the user's table that gives its other columns.
    first
        Whether it starts a subject.
    time, offset
        The time on the model's clock, and what to add for the table's own.
    code
        What was recorded, as a place in `Recording.codes`; −1 where nothing was.
    entry
        Whether its state was entered at just this time.
    design
        Centred covariates, which hold until the next row. A last row that lacks some has those of the row before.
    name
        The subject's.
    marker, conditions
        The measurement or NaN, and the centred covariates of misreading.
    """

    row: np.ndarray
    first: np.ndarray
    time: np.ndarray
    offset: np.ndarray
    code: np.ndarray
    entry: np.ndarray
    design: np.ndarray
    weight: np.ndarray
    name: np.ndarray
    marker: np.ndarray
    conditions: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: np.ndarray, **changes: np.ndarray) -> Panel:
        return Panel(**({item.name: getattr(self, item.name).take(rows, axis=0) for item in fields(self)} | changes))

    @cached_property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)

    @cached_property
    def subject(self) -> np.ndarray:
        return np.cumsum(self.first) - 1

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The time since the subject's first row."""
        return self.time - self.time[self.first][self.subject]

    def repeated(self, counts: np.ndarray) -> Panel:
        """Each subject as many times as `counts` says, with weight 1."""
        lengths = np.bincount(self.subject)
        within_limit("simulated rows", float(lengths @ counts), "Lower the counts in `weight`.")
        chosen = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        copy, step = spread(lengths[chosen])
        return self.take(np.flatnonzero(self.first)[chosen][copy] + step, weight=np.ones(len(copy)))

    def cut(self, times: np.ndarray) -> Panel:
        """With a row that records nothing at each of these sorted times that falls between two rows."""
        if not len(times):
            return self
        low = np.searchsorted(times, self.time, side="right")
        between = np.where(self.last, 0, np.searchsorted(times, np.roll(self.time, -1), side="left") - low)
        within_limit("rows", len(self) + between.sum(), "Give fewer `breakpoints`.")
        rows, step = spread(1 + between)
        real = step == 0
        return self.take(
            rows,
            first=self.first[rows] & real,
            time=np.where(real, self.time[rows], times[np.maximum(low[rows] + step - 1, 0)]),
            code=np.where(real, self.code[rows], -1),
            entry=self.entry[rows] & real,
            marker=np.where(real, self.marker[rows], np.nan),
        )

    def support(self, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        """The true states that each row may be in, and the rows that no path can reach. Neither may be changed."""
        if recording not in self._supports:
            self._supports[recording] = self._support(recording)
        return self._supports[recording]

    @cached_property
    def _supports(self) -> dict[Recording, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _support(self, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        within_limit("stored values", len(self) * recording.graph.size, "Use fewer rows or states.")
        first = recording.possible & (recording.first_chances > 0)
        kinds = np.vstack([np.ones(recording.graph.size, dtype=bool), recording.possible, first])
        kind, empty = 1 + self.code + len(first) * self.first, ~kinds.any(axis=1)
        support = (kinds | empty[:, None]).take(kind, axis=0)
        return support, narrow(support, self.first, self.entry, recording.leads) | empty[kind]
