"""Measure the named rows, or all of them, and write docs/performance.md."""

from __future__ import annotations

import argparse
import dataclasses
import json
import os
import sys
from collections.abc import Callable
from typing import Any

from bayeshiv.files.atomic import write_atomically
from bayeshiv.notes import quietly

from . import cd4, estimates, models, page, posteriors, scaling, waiting
from .measure import ROOT, processor_seconds
from .nowcast import german_nowcast
from .results import Absent, Figure, duration

RESULTS, PAGE = ROOT / "results" / "benchmarks.json", ROOT / "docs" / "performance.md"
ROWS: dict[str, tuple[str, Callable[[], list[Figure]]]] = {
    "panel": ("Panel posterior", posteriors.panel),
    "msm": ("Panel MLE", estimates.panel_mle),
    "marker": ("Marker MLE", estimates.marker_mle),
    "haemophilia": ("Doubly censored posterior", posteriors.doubly_censored),
    "plane": ("Poisson plane posterior", posteriors.plane),
    "dutch": ("Back-calculation posterior", posteriors.back_calculation),
    "em": ("Smoothed EM", estimates.smoothed_em),
    "cd4": ("CD4 back-calculation", cd4.fits),
    "startup": ("New process to a summary", waiting.startup),
    "refit": ("Refit with new data", waiting.refit),
    "imports": ("Imports", waiting.imports),
    "mle-scaling": ("Scaling of the MLE", scaling.mle),
    "posterior-scaling": ("Scaling of the posterior", scaling.posterior),
    "gradient": ("Panel value and gradient", models.panel_gradient),
    "cohort": ("Doubly censored MLE of a large cohort", models.large_cohort),
    "monthly": ("Back-calculation of a long series", models.monthly),
    "nowcast": ("German nowcast", german_nowcast),
}


def _measured(name: str) -> dict[str, Any]:
    (title, measure), began = ROWS[name], processor_seconds()
    try:
        with quietly():
            figures = measure()
    except Absent as reason:
        figures = [Figure(title, "", f"skipped: {reason}")]
    print(f"{name} ({duration(processor_seconds() - began)})")
    for figure in figures:
        print("  " + " | ".join(filter(None, [*page.cells(figure), figure.check])), flush=True)
    return {"figures": list(map(dataclasses.asdict, figures)), "setting": page.setting(), "load": os.getloadavg()[1]}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--page-only", action="store_true", help="measure nothing, and write the stored results")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(ROWS)}")

    results = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.is_file() else {}
    RESULTS.parent.mkdir(exist_ok=True)
    for name in [] if options.page_only else options.rows or ROWS:
        results[name] = _measured(name)
        write_atomically(RESULTS, json.dumps(results, indent=1))
    if missing := [name for name in ROWS if name not in results]:
        print(f"{PAGE.name} is unchanged, since these rows have no result yet: {' '.join(missing)}")
    else:
        write_atomically(PAGE, page.render({name: results[name] for name in ROWS}))
        print(f"Wrote {PAGE.relative_to(ROOT)}")
    return int(any(figure["agrees"] is False for result in results.values() for figure in result["figures"]))


if __name__ == "__main__":
    sys.exit(main())
