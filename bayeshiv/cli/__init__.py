"""The `bayeshiv` command. Exit status: 0 done, 2 bad input, 3 finished but not converged."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from bayeshiv import __version__
from bayeshiv.errors import DataError
from bayeshiv.notes import quietly


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayeshiv",
        description="Infer unseen infections and delays from censored, truncated or aggregated records.",
        epilog="Exit status: 0 done, 2 bad input, 3 finished but the sampler or optimiser did not converge.",
    )
    parser.add_argument("--version", action="version", version=f"bayeshiv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    run, check, calibrate, backtest, example = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in {
            "run": "fit a spec's model and write its report, tables and saved fits",
            "check": "read and check a spec's data, and print what was understood",
            "calibrate": "check the intervals on studies simulated under a spec's design",
            "backtest": "refit a spec's model on past dates, and score it against what was later counted",
            "example": "list the worked analyses, or write one out to edit",
        }.items()
    )
    for command in (run, check, calibrate, backtest):
        command.add_argument("spec", type=Path, metavar="SPEC", help="a TOML file")
        command.add_argument("--data", type=Path, metavar="FILE", help="use this table in place of the spec's")
    for command in (run, calibrate, backtest):
        command.add_argument("--out", type=Path, metavar="DIR", help="default: results/ and the spec's name")
        command.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    run.add_argument("--no-posterior", action="store_true", help="give only the MLE and the nonparametric estimate")
    run.add_argument("--all", action="store_true", help="print every row and note, and not only the headline ones")
    calibrate.add_argument("--replicates", type=int, metavar="N", help="default: the spec's, or 200")
    backtest.add_argument("--at", nargs="+", metavar="DATE", help="default: the spec's, or up to 20 of the latest")
    backtest.add_argument("--estimator", choices=("mle", "posterior"), help="default: the spec's, or the quick one")
    for command in (calibrate, backtest):
        command.add_argument("--seed", type=int, help="default: the spec's")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label must not crash a console that lacks its characters
            stream.reconfigure(errors="backslashreplace")
    try:
        # Each command prints its notes itself.
        with quietly():
            return int(import_module(f"{__name__}.{options.command}").main(options))
    except (DataError, OSError) as error:
        plain = isinstance(error, OSError) and error.strerror and not error.filename
        print(f"bayeshiv: {error.strerror if plain else error}", file=sys.stderr)  # type: ignore[union-attr]
        return 2
    except KeyboardInterrupt:
        print("bayeshiv: interrupted.", file=sys.stderr)
        return 130
