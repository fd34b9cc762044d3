"""Every example in the README and the manual runs, and every link between them leads somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from bayeshiv.cli import main
from bayeshiv.cli.spec import read_spec
from bayeshiv.limits import LIMITS
from benchmarks import __main__ as benchmarks
from scripts import list_outputs
from validation import page as validation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)
    assert "bh" in scope


def test_the_command_line_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "command-line.md"
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(shlex.split(line, comments=True)[2:]) == 0, line
    for block in blocks(page, "toml"):
        (tmp_path / "spec.toml").write_text(block, encoding="utf-8")
        assert main(["check", "spec.toml"]) == 0
        assert read_spec(tmp_path / "spec.toml").families


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_list_of_outputs_is_current():
    assert list_outputs.PAGE.read_text(encoding="utf-8") == list_outputs.page()


def test_the_documented_limits_are_the_real_ones():
    text = (ROOT / "docs" / "input-files.md").read_text(encoding="utf-8")
    assert [name for name, most in LIMITS.items() if f"| {name} | {most:,} |" not in text] == []


def test_the_validation_page_is_the_one_that_the_stored_results_give():
    assert validation.PAGE.read_text(encoding="utf-8") == validation.page()


def test_the_performance_page_is_the_one_that_the_stored_results_give():
    for path, text in benchmarks.pages(benchmarks.stored()).items():
        assert path.read_text(encoding="utf-8") == text
