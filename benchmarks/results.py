"""What a row of the benchmark yields."""

from __future__ import annotations

from dataclasses import dataclass, field


class Absent(Exception):
    """A peer or a data file is missing, so the row is skipped."""


@dataclass(frozen=True)
class Figure:
    """One line of the table: a `value` that should be at least (≥) or at most (≤) its `target`.

    `profile` lists the parts of our time, each with its processor seconds. `agrees` is None if there is no answer to
    compare. `detail` is for the file of details, and a `remark` also goes beside a miss.
    """

    work: str
    ours: str
    theirs: str
    value: float
    relation: str
    target: float
    unit: str = "×"
    model: str = ""
    agrees: bool | None = None
    check: str = ""
    detail: str = ""
    remark: str = ""
    profile: dict[str, float] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return f"{self.work}: `{self.model}`" if self.model else self.work

    @property
    def shortfall(self) -> float:
        """Above 1, the factor by which the target is missed."""
        return self.target / self.value if self.relation == "≥" else self.value / (self.target or 0.5)

    @property
    def missed(self) -> bool:
        return self.shortfall > 1

    @property
    def checked(self) -> str:
        return f"Check {'passed' if self.agrees else '**failed**'}: {self.check}." * bool(self.check)


def shown(number: float) -> str:
    """Three significant digits, or all those of the whole part."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def duration(seconds: float) -> str:
    return f"{shown(seconds)} s" if seconds >= 0.9995 else f"{shown(1e3 * seconds)} ms"


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
