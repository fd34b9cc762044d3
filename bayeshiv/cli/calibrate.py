"""`bayeshiv calibrate`."""

from __future__ import annotations

import argparse
from typing import Any

from bayeshiv.checks import calibrate
from bayeshiv.files.atomic import write_atomically
from bayeshiv.files.text import for_spreadsheet
from bayeshiv.reporting.calibration import write_calibration
from bayeshiv.results.saving import digest, fingerprint

from .common import cluster, output_folder
from .spec import check_call, read_spec


def main(options: argparse.Namespace) -> int:
    spec = read_spec(options.spec, options.data)
    settings: dict[str, Any] = {"seed": spec.section("sample").get("seed")} | spec.section("calibrate")
    check_call(calibrate, settings, "[calibrate]")
    settings |= {name: value for name in ("replicates", "seed") if (value := getattr(options, name)) is not None}
    model, folder = spec.model(), output_folder(options)
    # Running the same command again resumes, and more replicates add to those done.
    run = digest([fingerprint(model.study), {name: value for name, value in settings.items() if name != "replicates"}])
    with cluster(options.scheduler) as executor:
        result = calibrate(model, executor=executor, checkpoint=folder / "checkpoints" / run[:12], **settings)
    write_atomically(folder / "calibration.csv", for_spreadsheet(result.summary()))
    print(result)
    print(f"\nReport: {write_calibration(result, folder / 'calibration.html', spec.content.get('title'))}")
    return 3 if result.verdict == "inconclusive" else 0
