"""Calibrate every design, and write the results in the manual. An interrupted run resumes from results/validation."""

from __future__ import annotations

import argparse
import json
from typing import Any

import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly

from .designs import DESIGNS
from .page import ROOT, against, markdown, publish

KEPT = ROOT / "results" / "validation"
SEED = 1
DETAIL = """# Calibration in detail

`make validation` writes this page from the designs in `validation/designs.py`. All data are simulated.
[Validation](validation.md) has the method and the summary.

Coverage is in percent. For truths from the priors, `p` tests that the ranks are uniform. At a fixed truth, it tests
that 95% intervals do not cover too seldom, which a posterior interval need not pass. A row fails if `p` is below 0.01
divided by the number of rows in its table, so a right model fails a table at most 1% of the time. With 80 studies that
catches a true coverage of 80% about nine times in ten, but one of 90% only about one time in ten.

A study has stalled if two short chains miss the convergence test (R-hat 1.05, 100 effective draws, no divergence) even
after [a second run](fits.md#the-posterior).
"""


def _detail(title: str, result: Any) -> str:
    summary = result.summary().reset_index()
    shown = pd.DataFrame({"Quantity": "`" + summary["quantity"] + "`"})
    if "interval" in summary:
        shown["Interval"] = summary["interval"]
        shown["Truth"], shown["Median bias"] = (summary[key].map("{:.3g}".format) for key in ("truth", "median_bias"))
    for level in (50, 95):
        shown[f"{level}%"] = (100 * summary[f"coverage_{level}"]).map("{:.0f}".format).replace("nan", "")
    shown["p"] = summary["p"].map("{:.2g}".format)
    shown["Verdict"] = summary["verdict"].where(summary["verdict"] == "ok", "**" + summary["verdict"] + "**")
    reasons = "".join(f" {count} failed with: {reason}" for reason, count in result.failures.items())
    counts = f"{result.replicates} studies, {result.failed} failed, {result.not_converged} stalled."
    return f"{title}: {counts}{reasons}\n\n{markdown(shown)}"


def _lowest(rows: pd.DataFrame) -> str:
    row = rows.loc[rows["coverage_95"].idxmin()]
    return against(f"{row['coverage_95']:.0%}", row["verdict"] == "ok")


def calibrated(name: str) -> dict[str, Any]:
    """A design's row of the table, and its detail."""
    design = DESIGNS[name]
    with quietly():
        ranks = bh.calibrate(design.model(), design.replicates, SEED, checkpoint=KEPT / name / "priors")
        plain = design.model(default_priors=True)
        fixed = bh.calibrate(plain, design.replicates, SEED, at=design.truth, checkpoint=KEPT / name / "fixed")
    rows, model = fixed.summary().reset_index(), type(plain).__name__
    row = {
        "Model": f"`{model}`",
        "Options": design.options,
        "Ranks": "uniform" if ranks.verdict == "calibrated" else f"**{ranks.verdict}**",
        "Coverage by `sample()`": _lowest(rows.query("interval == 'posterior'")),
        "By `mle()`": _lowest(rows.query("interval not in ('posterior', 'wald')")),
        "Failed, stalled": f"{ranks.failed + fixed.failed}, {ranks.not_converged + fixed.not_converged}",
    }
    return {"row": row, "detail": f"{_detail('From the priors', ranks)}\n\n{_detail('At a fixed truth', fixed)}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "designs", nargs="*", choices=list(DESIGNS), help="by default all; the others keep their results"
    )
    parser.add_argument("--pages", action="store_true", help="only write the pages, from the kept results")
    options = parser.parse_args()
    for name in () if options.pages else options.designs or DESIGNS:
        found = calibrated(name)
        (KEPT / name / "result.json").write_text(json.dumps(found), encoding="utf-8")
        print(*found["row"].values(), sep=" | ", flush=True)
    if missing := [name for name in DESIGNS if not (KEPT / name / "result.json").is_file()]:
        print(f"The pages will be written once these have run too: {' '.join(missing)}")
        return
    results = [json.loads((KEPT / name / "result.json").read_text(encoding="utf-8")) for name in DESIGNS]
    publish("calibration", [own["row"] for own in results])
    page = DETAIL.strip()
    for design, own in zip(DESIGNS.values(), results, strict=True):
        heading = ": ".join(filter(None, [own["row"]["Model"], design.options]))
        page += f"\n\n## {heading}\n\n{design.about}\n\n{own['detail']}"
    (ROOT / "docs" / "validation-calibration.md").write_text(page + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
