"""`bayeshiv backtest`."""

from __future__ import annotations

import argparse
from typing import Any

from bayeshiv.checks import backtest
from bayeshiv.files.atomic import write_atomically
from bayeshiv.files.text import for_spreadsheet
from bayeshiv.reporting.backtest import write_backtest

from .common import cluster, exit_status, output_folder
from .spec import check_call, read_spec


def main(options: argparse.Namespace) -> int:
    spec = read_spec(options.spec, options.data)
    settings: dict[str, Any] = {"seed": spec.section("sample").get("seed")} | spec.section("backtest")
    check_call(backtest, settings, "[backtest]")
    settings |= {name: value for name in ("at", "estimator", "seed") if (value := getattr(options, name)) is not None}
    model, folder = spec.model(), output_folder(options)
    with cluster(options.scheduler) as executor:
        result = backtest(model, executor=executor, **settings)
    write_atomically(folder / "backtest.csv", for_spreadsheet(result.summary()))
    write_atomically(folder / "backtest_predictions.csv", for_spreadsheet(result.predictions.set_index("method")))
    print(result)
    print(f"\nReport: {write_backtest(result, folder / 'backtest.html', spec.content.get('title'))}")
    return exit_status(result.notes)
