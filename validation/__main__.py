"""Calibrate every design, and write the results in the manual. An interrupted run resumes from results/validation."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly

from .designs import DESIGNS
from .tables import markdown, write_section

ROOT = Path(__file__).resolve().parents[1]
KEPT = ROOT / "results" / "validation"
SEED = 1
SECTION = """\
`make validation` simulates small studies from each model, fits them, and writes this section and
[the detail](validation-calibration.md). [Checking a fit](checking.md#calibration) shows how to test your own design.

- **Ranks.** Each study draws its truth from the priors. If the posterior is right, the truth's rank among its draws is
  uniform. These priors are narrower than the defaults, so that the studies resemble real ones.
- **Coverage.** As many studies have one fixed truth, and are fitted with the default priors. The table gives the lowest
  coverage of a 95% interval among the parameters and headline rows. For `mle()` that is the interval of its summary.
- **Failed** studies could not be fitted. **Stalled** ones missed the convergence test in two short chains (R-hat 1.05,
  100 effective draws, no divergence) even after [a second run](fits.md#the-posterior), and stay in the results.

{table}

The number of studies was set before the run. A right model fails a test at most 1% of the time, and a failure is in
bold. With 80 studies a coverage has a standard error of 2.4 points, so the lowest of several is often near 90%. That
many catch a true coverage of 80% about nine times in ten, but one of 90% only about one time in ten.

Three results need care.

- **A truncated Gompertz delay** fits nearly as well with a negative `shape` and a tiny `rate`, at which hardly anyone
  ever has the event. The default priors give that much weight, so the posterior covers this `shape` less often than
  `mle()` does. If most subjects must have the event in the end, give `shape` a positive prior.
- **The nowcast's posterior** holds the effects' standard deviations fixed, for speed. The ranks of its summary's rows
  are uniform, but those of the log-likelihood are not: its draws follow the counts a little too closely. A prior on
  `effect_sd` has them sampled, as in the next row. The backtests below test its predictions of counts.
- **The back-calculation's `walk_scale`** is too high at the fixed truth. That truth is a smooth curve and no random
  walk, so the root mean square of its steps only stands in for a true scale. Read `walk_scale` as a smoothing setting.
  The rows on infections are covered.
"""
DETAIL = """# Calibration in detail

`make validation` writes this page from the designs in `validation/designs.py`. All data are simulated.
[Validation](validation.md#calibration) has the method and the summary.

Coverage is in percent. For truths from the priors, `p` tests that the ranks are uniform. At a fixed truth, it tests
that 95% intervals do not cover too seldom, which a posterior interval need not pass. A row fails if `p` is below 0.01
divided by the number of rows in its table.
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
    share = f"{row['coverage_95']:.0%}"
    return f"{share if row['verdict'] == 'ok' else f'**{share}**'} `{row['quantity']}`"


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
        "Studies": f"2 × {design.replicates}",
        "Ranks": "uniform" if ranks.verdict == "calibrated" else f"**{ranks.verdict}**",
        "Coverage by `sample()`": _lowest(rows.query("interval == 'posterior'")),
        "By `mle()`": _lowest(rows.query("interval not in ('posterior', 'wald')")),
        "Failed": ranks.failed + fixed.failed,
        "Stalled": ranks.not_converged + fixed.not_converged,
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
    write_section("Calibration", SECTION.format(table=markdown(pd.DataFrame([own["row"] for own in results]))))
    page = DETAIL.strip()
    for design, own in zip(DESIGNS.values(), results, strict=True):
        heading = ": ".join(filter(None, [own["row"]["Model"], design.options]))
        page += f"\n\n## {heading}\n\n{design.about}\n\n{own['detail']}"
    (ROOT / "docs" / "validation-calibration.md").write_text(page + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
