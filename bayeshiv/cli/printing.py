"""What `bayeshiv run` prints: the headline rows and their cautions, or everything."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from bayeshiv.errors import plural
from bayeshiv.numerics.rounding import row_text
from bayeshiv.reporting.analysis import Analysis
from bayeshiv.reporting.cautions import lettered

from .common import note_lines

#: With the closing lines about files, the output stays within 30.
_MOST_LINES, _MOST_ROWS = 26, 12


def _table(analysis: Analysis, names: Sequence[str] | None, marks: dict[str, str]) -> list[str]:
    summaries = {analysis.fits[kind]: table for kind, table in analysis.headline.summaries.items()}
    names = names or list(dict.fromkeys(name for table in summaries.values() for name in table.index))
    columns = {
        fit.label: [row_text(table.loc[name], fit.kind) if name in table.index else "" for name in names]
        for fit, table in summaries.items()
        if table.index.isin(names).any()
    }
    if analysis.comparison is not None:
        columns["Verdict"] = list(analysis.comparison["verdict"].reindex(names).fillna(""))
    if any(marks.values()):
        columns["See"] = [marks[name] for name in names]
    return str(pd.DataFrame(columns, index=names).to_string()).splitlines() if names else []


def printed(analysis: Analysis, everything: bool) -> str:
    study = analysis.main.study
    lines = [
        " ".join((analysis.title or study.name).split()) + " (simulated data)" * study.simulated,
        *analysis.headline.answer,
        f"Estimates with 95% intervals, in {study.clock.units}",
        "",
    ]
    if everything:
        notes = [line for note in analysis.all_notes() for line in note_lines(note.kind, note.message)]
        return "\n".join([*lines, *_table(analysis, None, {}), "", *notes])

    shown = analysis.headline.shown
    names = shown[:_MOST_ROWS] if len(shown) <= _MOST_ROWS else [*shown[: _MOST_ROWS - 4], *shown[-4:]]
    cautions, others = analysis.split_notes(names)
    marked = lettered(cautions)
    marks = {name: ",".join(mark for mark, note in marked if name in note.quantities) for name in names}
    lines += [*_table(analysis, names, marks), ""]
    left = len(others)
    for mark, note in marked:
        own, room = note_lines(note.kind, study.words(note.message), mark), _MOST_LINES - 1 - len(lines)
        if room > 0 and len(own) > room:
            own[room - 1] += " …"
        lines += own[: max(room, 0)]
        left += room <= 0
    rows = len(analysis.headline.summaries[analysis.main.kind]) - len(names)
    rest = [plural(count, f"more {what}") for count, what in ((rows, "row"), (left, "note")) if count > 0]
    return "\n".join(lines + [f"--all prints {' and '.join(rest)}."] * bool(rest))
