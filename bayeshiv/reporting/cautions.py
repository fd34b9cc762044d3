"""Which notes stand beside the headline numbers, each once and in plain words, and which go with the detail."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from string import ascii_lowercase

import pandas as pd

from bayeshiv.core.parameters import for_level
from bayeshiv.errors import listing
from bayeshiv.notes import Note
from bayeshiv.results.fit import Fit

URGENT = ("not_converged", "not_calibrated", "not_identified", "poor_fit", "boundary")
#: What a fit's note of each kind comes to, for any row that it names.
_PLAIN = {
    "not_identified": "The data do not pin this down: values far beyond the bound fit about as well.",
    "boundary": "The maximum-likelihood estimate lies at the edge of its range. Quote the other end of its interval.",
    "prior_driven": "The prior shapes this number, so another reasonable prior would change it. State the prior.",
}


def urgent_first(notes: Iterable[Note]) -> list[Note]:
    return sorted(dict.fromkeys(notes), key=lambda note: (*URGENT, note.kind).index(note.kind))


def merged(notes: Iterable[Note]) -> list[Note]:
    """Notes that say the same of several levels, as one."""
    alike: dict[tuple[str, ...], list[Note]] = {}
    for note in dict.fromkeys(notes):
        parts = [note.message] if note.level is None else note.message.split(for_level(note.level))
        alike.setdefault((note.kind, *parts), []).append(note)
    return [
        Note(
            kind,
            for_level(listing(dict.fromkeys(note.level or "" for note in found))).join(parts),
            tuple(name for note in found for name in note.quantities),
        )
        for (kind, *parts), found in alike.items()
    ]


def _qualifies(note: Note, sources: set[str]) -> bool:
    """Whether a row would look surer than it is without this note, even if it is not the main fit's."""
    return note.kind == "rounded" or (note.kind in _PLAIN and "mle" in sources)


def split_notes(
    notes: Sequence[Note], fits: Mapping[str, Fit], comparison: pd.DataFrame | None, shown: Sequence[str]
) -> tuple[list[Note], list[Note]]:
    """The cautions on the rows that are `shown` or on the whole analysis, and the notes that are left."""
    main = next(iter(fits.values()))
    flagged: dict[str, dict[str, None]] = {kind: {} for kind in _PLAIN}
    first, rest = [], []
    for note in notes:
        rows = [name for name in shown if name in note.quantities]
        sources = {kind for kind, fit in fits.items() if note in fit.notes}
        if note.kind in _PLAIN and rows and sources - {"npmle"} and note.lists_rows:
            flagged[note.kind] |= dict.fromkeys(rows)
            rest.append(note)
        elif note.kind in ("not_converged", "poor_fit") or (rows and _qualifies(note, sources)):
            first.append(replace(note, quantities=tuple(rows)))
        elif (sources and main.kind not in sources) or (any(note.quantities) and not rows):
            rest.append(note)
        else:
            first.append(replace(note, quantities=tuple(rows)))
    if comparison is not None:
        said = {(note.kind, name) for note in first for name in note.quantities}
        for name, verdict in comparison["verdict"].items():
            kind = verdict.replace(" ", "_").replace("-", "_")
            if name in shown and (kind, name) not in said and kind in flagged:
                flagged[kind][name] = None
    for name in flagged["not_identified"]:
        flagged["prior_driven"].pop(name, None)
    words = dict(_PLAIN)
    words["not_identified"] += " The posterior's range rests on the prior." * (main.kind == "posterior")
    first += [Note(kind, words[kind], tuple(rows)) for kind, rows in flagged.items() if rows]
    return urgent_first(merged(first)), urgent_first(merged(rest))


def lettered(cautions: Sequence[Note]) -> list[tuple[str, Note]]:
    """Each caution with the letter that marks its rows, if it has any."""
    letters = iter(ascii_lowercase)
    ordered = sorted(cautions, key=lambda note: not (note.quantities or note.kind in URGENT))
    return [(next(letters, "*") if note.quantities else "", note) for note in ordered]
