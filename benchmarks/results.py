"""What a row of the benchmark yields."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field

_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


class Absent(Exception):
    """A peer or a data file is missing, so the row is skipped."""


@dataclass(frozen=True)
class Figure:
    """One line of the table: a `value` that should be at least, at most or below its `target`.

    `profile` lists the parts of our time, each with its processor seconds. `value` is None if the line was
    skipped, and `agrees` if there is no answer to compare.
    """

    work: str
    ours: str
    theirs: str
    value: float | None = None
    relation: str = ""
    target: float = 0.0
    unit: str = "×"
    agrees: bool | None = None
    check: str = ""
    detail: str = ""
    profile: dict[str, float] = field(default_factory=dict)

    @property
    def missed(self) -> bool:
        return self.value is not None and not _RELATIONS[self.relation](self.value, self.target)


def shown(number: float) -> str:
    """Three significant digits, or all those of the whole part."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def duration(seconds: float) -> str:
    return f"{shown(seconds)} s" if seconds >= 0.9995 else f"{shown(1e3 * seconds)} ms"


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
