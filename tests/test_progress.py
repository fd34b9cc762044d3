import sys
import time

import pytest

from bayeshiv import progress
from bayeshiv.progress import counted, working


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)


def test_slow_work_names_its_step(capsys):
    printed = ""
    with working("Report"), working("Summary"):
        for row in counted("ab", "row"):
            for _ in range(3000):
                printed += capsys.readouterr().err
                if row == "a" or "row 2" in printed:
                    break
                time.sleep(0.01)
    assert "Report: Summary (row 2 of 2)" in printed


def test_work_that_asks_for_no_progress_prints_nothing(capsys):
    with working("Sampling", shown=False), working("Compiling"):
        time.sleep(0.1)
        print("mine", file=sys.stderr)
    assert capsys.readouterr().err == "mine\n"
