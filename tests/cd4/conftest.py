import warnings

import pytest

import bayeshiv as bh


@pytest.fixture(autouse=True)
def _notes_are_read_from_the_fit():
    with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
        yield
