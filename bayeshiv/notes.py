"""Notes: what an analyst must know about a model or a fit."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

#: A warning points past these, at the line of the user. `contextlib` stands in between where a call shows progress.
_PACKAGE = (os.path.dirname(__file__) + os.sep, os.path.splitext(contextlib.__file__)[0])
_QUIET = ContextVar("quiet", default=False)


class NoteWarning(UserWarning):
    """The warning category of every note."""


@dataclass(frozen=True)
class Note:
    """One thing to know before quoting a result.

    Attributes
    ----------
    kind
        Such as ``not_converged``, ``not_identified``, ``boundary``, ``prior_driven`` or ``rows_left_out``.
    message
        A plain sentence.
    quantities
        The summary rows that it is about; empty when it is about the whole fit.
    level
        The level of `by` that the message names, if it names one.
    lists_rows
        Whether the message itself lists its `quantities`.
    """

    kind: str
    message: str
    quantities: tuple[str, ...] = ()
    level: str | None = field(default=None, compare=False, repr=False)
    lists_rows: bool = field(default=False, compare=False, repr=False)

    def __str__(self) -> str:
        return self.message


def announce(notes: Iterable[Note]) -> None:
    """Issue each note as a warning that points at the user's own line."""
    for note in () if _QUIET.get() else notes:
        warnings.warn(f"[{note.kind}] {note.message}", NoteWarning, skip_file_prefixes=_PACKAGE)


@contextmanager
def quietly() -> Iterator[None]:
    """Issue no notes as warnings in this thread, for a caller that reports them in its own way."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)
