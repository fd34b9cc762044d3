"""Calibrate every model and write docs/validation.md. An interrupted run resumes from results/validation."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import bayeshiv as bh
from bayeshiv.checks.calibration import FALSE_ALARM
from bayeshiv.notes import quietly

from .designs import DESIGNS
from .tables import markdown

ROOT = Path(__file__).resolve().parents[1]
SEED, HEADING = 1, "## Nowcast\n"
INTRODUCTION = f"""# Validation

Can the intervals be trusted? `make validation` simulates studies from each model, fits them and writes this page.
**All data here are simulated,** but for the real outbreaks in the [nowcast's backtests](#nowcast).
[Checking a fit](checking.md) shows how to do the same for your own design.
The CD4 back-calculation has its [coverage](cd4-back-calculation.md#coverage) on its own page.

- **From the priors**, each study has its own truth. A correct posterior then gives uniform ranks and exact coverage.
  `p` tests uniformity on the whole ECDF of the ranks.
- **At a fixed truth**, `p` tests that 95% intervals do not cover too seldom. A posterior interval need not pass.

A row fails if p is below {FALSE_ALARM} divided by the number of rows. Coverage is in percent, ± one Monte Carlo
standard error. Each fit has two short chains, so some may miss the convergence test (R-hat 1.05, 100 effective draws,
no divergence); they are counted and stay in the results. The designs and priors are in `validation/designs.py`. The
priors are narrower than the defaults, so that the simulated studies resemble real ones. Each model is calibrated in one
form; its other options are tested against quadrature and by recovery from simulated data.
"""


def _table(result: Any) -> str:
    summary = result.summary().reset_index()
    shown = pd.DataFrame({"Quantity": "`" + summary["quantity"] + "`"})
    if "interval" in summary:
        shown["Interval"] = summary["interval"]
        shown["Truth"], shown["Median bias"] = (summary[key].map("{:.3g}".format) for key in ("truth", "median_bias"))
    for level in (50, 95):
        pairs = 100 * summary[[f"coverage_{level}", f"coverage_{level}_se"]]
        shown[f"{level}%"] = [f"{share:.1f} ± {error:.1f}" for share, error in pairs.to_numpy()]
    shown["p"] = summary["p"].map("{:.2g}".format)
    shown["Verdict"] = summary["verdict"].where(summary["verdict"] == "ok", "**" + summary["verdict"] + "**")
    return markdown(shown.replace("nan ± nan", ""))


def _counts(result: Any) -> str:
    return (
        f"{result.replicates} studies; {result.failed} could not be fitted and {result.not_converged} did not converge"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, help="by default, each design's own number")
    parser.add_argument("--fixed-replicates", type=int, default=200)
    options = parser.parse_args()
    overview, sections = [], []
    for name, design in DESIGNS.items():
        model, folder = design.model(), ROOT / "results" / "validation" / name
        with quietly():
            ranks = bh.calibrate(model, options.replicates or design.replicates, SEED, checkpoint=folder / "priors")
            fixed = bh.calibrate(model, options.fixed_replicates, SEED, at=design.truth, checkpoint=folder / "fixed")
        print(ranks, fixed, sep="\n", flush=True)
        ranks.plot().savefig(ROOT / "docs" / "figures" / f"ranks-{name}.png", dpi=70)
        lowest = fixed.summary().groupby("interval", sort=False)["coverage_95"].agg(["min", "idxmin"])
        worst = ", ".join(f"{kind} {share:.0%} (`{row[0]}`)" for kind, (share, row) in lowest.iterrows())
        overview.append([f"[`{name}`](#{name.lower()})", ranks.verdict, worst])
        sections += [
            f"## {name}\n\n{design.about}\n\nFrom the priors: {_counts(ranks)}.\n\n{_table(ranks)}",
            f"![Rank ECDFs of {name} in their simultaneous bands](figures/ranks-{name}.png)",
            f"At a fixed truth: {_counts(fixed)}.\n\n{_table(fixed)}",
        ]
    columns = ["Model", "Posterior, from the priors", "Lowest coverage of a 95% interval at the fixed truth"]
    page = [INTRODUCTION.strip(), markdown(pd.DataFrame(overview, columns=columns)), *sections]
    file = ROOT / "docs" / "validation.md"
    backtests = "".join(file.read_text(encoding="utf-8").partition(HEADING)[1:])  # `validation.nowcast` writes those
    file.write_text("\n\n".join([*page, backtests]).rstrip() + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
