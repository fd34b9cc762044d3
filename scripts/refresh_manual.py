"""Run the manual's examples and put their results in its pages: `python -m scripts.refresh_manual [page …]`.

A `text` block straight after a `python` block gets what that prints. A picture there gets its plot, or the first screen
of the report that it wrote.
"""

from __future__ import annotations

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bayeshiv as bh

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n(?:\n```text\n(?P<text>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[.*\]\((?P<picture>.*\.png)\)\n)?",
    re.MULTILINE,
)


def photograph(report: Path, picture: Path) -> None:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 720})
        page.goto(report.resolve().as_uri())
        page.screenshot(path=picture)


def refresh(page: Path) -> None:
    text, scope = page.read_text(encoding="utf-8"), {}
    shown = [found.start() for found in EXAMPLE.finditer(text) if found["text"] is not None or found["picture"]]

    def run(found: re.Match[str]) -> str:
        if found.start() > max(shown, default=-1):
            return found[0]
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed, bh.notes.quietly():
            exec(compile(found["code"], page.name, "exec"), scope)
        if found["picture"] and plt.get_fignums():
            plt.savefig(page.parent / found["picture"], dpi=90)
        elif found["picture"]:
            photograph(next(Path().glob("*.html")), page.parent / found["picture"])
        if found["text"] is None:
            return found[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return text[found.start() : found.start("text")] + lines + text[found.end("text") : found.end()]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(run, text), encoding="utf-8")


if __name__ == "__main__":
    pd.set_option("display.width", 120, "display.max_columns", 20)
    for name in sys.argv[1:] or [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        refresh(Path(name).resolve())
