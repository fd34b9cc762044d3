"""The report of a calibration."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

import pandas as pd

from bayeshiv.checks.calibration import FALSE_ALARM, Calibration
from bayeshiv.software import current_versions

from .analysis import data_blocks, reproduction_block
from .page import Block, Section, grid, picture, write_page

_VERDICTS = {
    "calibrated": (
        "No fault was found: in studies like this one, the intervals held the truth about as often as they claim."
    ),
    "not calibrated": (
        "The posterior does not match the simulated studies. Do not trust its intervals under this design."
    ),
    "undercovers": "At this truth, some 95% intervals miss too often. The table says which.",
    "inconclusive": "No fault was found, but too few replicates converged for that to mean much.",
}
_RANKS = (
    "Each study's truth was drawn from the priors. If the posterior is right, the truth's rank among its draws is "
    "uniform, and each line stays inside its 95% simultaneous band. A line that bulges to one side shows bias; one "
    "that bulges to both shows intervals of the wrong width."
)
_COVERAGE = (
    "Each study was simulated at the same truth. Points show how often 50% and 95% intervals held it, with two Monte "
    "Carlo standard errors. A posterior interval need not match its level at one fixed truth."
)


def write_calibration(calibration: Calibration, path: str | os.PathLike[str], title: str | None) -> Path:
    model = calibration.model
    counts = {
        "Simulated studies": calibration.replicates,
        "Failed": calibration.failed,
        "Not converged": calibration.not_converged,
    }
    pictures = [
        picture(partial(calibration.draw_panel, name=name), name, (4.0, 2.6)) for name in calibration.panels[:60]
    ]
    rule = (
        f"A row fails if its p is below {FALSE_ALARM} divided by the number of rows. Columns ending in _se are Monte "
        "Carlo errors."
    )
    failures = pd.Series(calibration.failures, name="replicates", dtype=int).rename_axis("reason").to_frame()
    sections = [
        Section(
            f"Verdict: {calibration.verdict}",
            [Block(paragraphs=[_VERDICTS[calibration.verdict]], facts={k: f"{v:,}" for k, v in counts.items()})],
        ),
        Section(
            "Each quantity",
            [
                Block(paragraphs=[_RANKS if calibration.ranks.size else _COVERAGE], pictures=pictures),
                Block(paragraphs=[rule], table=grid(calibration.summary())),
            ],
        ),
        Section("Failed replicates", [Block(table=grid(failures))] * bool(len(failures))),
        Section(
            "Design",
            [*data_blocks(model, model.study.inferred), Block("Priors", facts=model.presentation.priors(model.study))],
        ),
        Section("Reproducing this report", [reproduction_block(model, calibration.seed, current_versions())]),
    ]
    banner = "Every result here comes from simulated data, under the design of the study below."
    subtitle = f"Calibration of bayeshiv’s {type(model).__name__} model."
    return write_page(path, title or "Calibration", subtitle, banner, calibration.notes, sections)
