"""Checks of a model's own assumptions: what each found, and which of them are worth a note."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeshiv.errors import listing
from bayeshiv.notes import Note
from bayeshiv.units import Clock

from .parameters import Level, for_level
from .study import Study

#: The chance of any alarm on a right model. The tests are approximate, so this leaves room below 5%.
ALARM = 0.04
#: The weight of a check on a fault that biases the headline as soon as it can be seen, or sooner.
KEY = 4
#: A smaller `size` does not matter, however sure it is.
TOLERANCE = 0.05
POOR, NOT_MADE = "poor fit", "not made"


@dataclass(frozen=True)
class Test:
    """`size` is a share, whose `meaning` is a clause with a place for it.

    `worst` is the direction that is most off, and `change` is how far the data would move along it.
    """

    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan
    size: float = np.nan
    meaning: str = "The hazard is typically off by about {}"
    tolerance: float = TOLERANCE
    worst: int = 0
    change: float = 0.0
    #: Whether the finding itself says where the misfit is.
    located: bool = False
    why_not: str = ""


@dataclass(frozen=True, eq=False)
class Tally:
    """Observed and expected counts along one `axis`. Its `kind` is "time", "calendar", or "" for a plain number."""

    axis: str
    kind: str
    at: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    noun: str = "events"

    @property
    def shown(self) -> np.ndarray:
        return np.flatnonzero((self.expected > 0.2) & (self.variance > 0) & np.isfinite(self.at))

    def clearest(self, clock: Clock) -> str:
        """A clause on the count that is furthest off, if any is clearly so."""
        squares = (self.observed - self.expected)[self.shown] ** 2 / self.variance[self.shown]
        if squares.max(initial=0) < 4:
            return ""
        at = float(self.at[place := self.shown[np.argmax(squares)]])
        value = clock.text(round(at, 2) if not clock.dated else at).split()[0] if self.kind == "calendar" else ""
        value = value or (clock.duration(float(f"{at:.2g}")) if self.kind else f"{at:.2g}")
        return (
            f". Where the {self.axis} is near {value}, the {self.noun} number {self.observed[place]:,.0f} against "
            f"{self.expected[place]:,.0f} expected"
        )


@dataclass(frozen=True, eq=False)
class Finding:
    """One check in one stratum. `fault` is what it looks for, as a noun phrase, and `remedy` follows "Try"."""

    name: str
    fault: str
    remedy: str
    test: Test
    counts: Tally | Callable[[], Tally] | None = None
    #: Its share of the chance of an alarm goes by this.
    weight: float = 1

    @cached_property
    def tally(self) -> Tally | None:
        """Most are never looked at, so one that takes time is given as a function."""
        with np.errstate(all="ignore"):
            return self.counts() if callable(self.counts) else self.counts

    @classmethod
    def none(cls, why: str) -> Finding:
        """In place of all of a stratum's checks."""
        return cls("all", "any misfit", "", Test(why_not=why))


@dataclass(frozen=True, eq=False)
class Verdict:
    level: Level
    finding: Finding
    p_adjusted: float

    @property
    def word(self) -> str:
        test = self.finding.test
        if math.isnan(test.p_value):
            return NOT_MADE
        if self.p_adjusted > ALARM:
            return "passed"
        return POOR if test.size > test.tolerance else "too small to matter"

    def advice(self, clock: Clock) -> str:
        finding, test = self.finding, self.finding.test
        if self.word != POOR:
            return test.why_not
        where = finding.tally.clearest(clock) if not test.located and finding.tally else ""
        return f"{test.meaning.format(f'{test.size:,.0%}')}{where}. Try {finding.remedy}."


def judged(findings: Mapping[Level, Sequence[Finding]]) -> list[Verdict]:
    """Bonferroni's bound, with weights, allows for all the checks of all the levels."""
    pairs = [(level, item) for level, own in findings.items() for item in own]
    total = sum(item.weight for _, item in pairs if not math.isnan(item.test.p_value))
    return [Verdict(level, item, min(item.test.p_value * total / item.weight, 1.0)) for level, item in pairs]


def failures(verdicts: Sequence[Verdict]) -> list[Verdict]:
    """The surest first."""
    failed = [item for item in verdicts if item.word == POOR]
    return sorted(failed, key=lambda item: (item.p_adjusted, -item.finding.test.statistic))


def misfit_notes(verdicts: Sequence[Verdict], clock: Clock) -> list[Note]:
    """One for each check that failed, on the level where it failed most surely."""
    by_name: dict[str, list[Verdict]] = {}
    for item in failures(verdicts):
        by_name.setdefault(item.finding.name, []).append(item)
    notes = []
    for first, *others in by_name.values():
        p = f"p = {first.p_adjusted:.1g}" if first.p_adjusted > 1e-15 else "p < 1e-15"
        also = f" So do those for {listing(str(item.level) for item in others)}." if others else ""
        message = f"The data{for_level(first.level)} show {first.finding.fault} ({p}).{also} {first.advice(clock)}"
        notes.append(Note("poor_fit", message, level=first.level))
    return notes


def verdict_table(verdicts: Sequence[Verdict], study: Study) -> pd.DataFrame:
    rows = [
        {"check": item.finding.name, "verdict": item.word, "p_value": item.finding.test.p_value}
        | {"p_adjusted": item.p_adjusted}
        | {name: float(getattr(item.finding.test, name)) for name in ("size", "statistic", "df")}
        | {"looks_for": item.finding.fault, "detail": item.advice(study.clock)}
        for item in verdicts
    ]
    table = pd.DataFrame(rows).set_index("check")
    if by := study.level_column(["check", *table]):
        table.insert(0, by, [item.level for item in verdicts])
    table.attrs = study.about.copy()
    return table
