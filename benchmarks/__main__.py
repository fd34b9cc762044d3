"""Measure the named rows, or all of them, and write docs/performance.md and benchmarks/details.md."""

from __future__ import annotations

import argparse
import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayeshiv.files.atomic import write_atomically
from bayeshiv.notes import quietly

from . import baseline, cd4, estimates, intervals, page, posteriors, scaling, waiting
from .measure import ROOT, processor_seconds
from .nowcast import german_nowcast
from .results import Absent, Figure, duration

RESULTS, DETAILS = ROOT / "benchmarks" / "results.json", ROOT / "benchmarks" / "details.md"
PAGE = ROOT / "docs" / "performance.md"
ROWS: dict[str, tuple[str, Callable[[], list[Figure]]]] = {
    "msm": ("Panel MLE", estimates.panel_mle),
    "marker": ("Marker MLE", estimates.marker_mle),
    "survreg": ("Interval-censored Weibull regression", estimates.regression),
    "em": ("Smoothed EM", estimates.smoothed_em),
    "dutch": ("Back-calculation posterior", posteriors.back_calculation),
    "cd4-stan": ("CD4 back-calculation posterior", posteriors.cd4),
    "plane": ("Poisson plane posterior", posteriors.plane),
    "haemophilia": ("Doubly censored posterior", posteriors.doubly_censored),
    "panel": ("Panel posterior", posteriors.panel),
    "panel-baseline": ("Panel posterior beside the baseline", baseline.panel),
    "monthly": ("Back-calculation posterior of a long series", baseline.monthly),
    "periods": ("Back-calculation `mle()` of a long series", intervals.periods),
    "cd4": ("CD4 back-calculation with finer periods", cd4.fits),
    "nowcast": ("German nowcast", german_nowcast),
    "profiles": ("Profile intervals beside the posterior", intervals.beside_posterior),
    "slowest": ("The slowest of many studies", intervals.slowest),
    "startup": ("New process to a summary", waiting.startup),
    "refit": ("Refit with new data", waiting.refit),
    "imports": ("Imports", waiting.imports),
    "mle-scaling": ("The MLE of a million rows", scaling.mle),
    "posterior-scaling": ("The posterior of many rows", scaling.posterior),
}


def _measured(name: str) -> dict[str, Any]:
    began = processor_seconds()
    with quietly():
        figures = ROWS[name][1]()
    seconds = processor_seconds() - began
    print(f"{name} ({duration(seconds)})")
    for figure in figures:
        print("  " + " | ".join(filter(None, [*page.cells(figure), figure.check])), flush=True)
    result = {"figures": list(map(dataclasses.asdict, figures)), "seconds": seconds, "setting": page.setting()}
    return json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.4g}"))


def stored() -> dict[str, Any]:
    results = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.is_file() else {}
    return {name: results[name] for name in ROWS if name in results}


def pages(results: dict[str, Any]) -> dict[Path, str]:
    titles = {name: title for name, (title, _) in ROWS.items()}
    return {PAGE: page.summary(titles, results), DETAILS: page.details(titles, results)}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--page-only", action="store_true", help="measure nothing, and write the stored results")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(ROWS)}")

    for name in [] if options.page_only else options.rows or ROWS:
        try:
            result = _measured(name)
        except Absent as reason:
            print(f"{name} is skipped: {reason}")
        else:
            write_atomically(RESULTS, json.dumps(stored() | {name: result}, indent=1, ensure_ascii=False) + "\n")
    results = stored()
    for path, text in pages(results).items():
        write_atomically(path, text)
    return int(any(figure["agrees"] is False for result in results.values() for figure in result["figures"]))


if __name__ == "__main__":
    sys.exit(main())
