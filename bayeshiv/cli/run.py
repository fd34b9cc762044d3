"""`bayeshiv run`. Each fit is saved as soon as it exists, and the report comes last."""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshiv.arguments import settled_seed
from bayeshiv.checks.ranking import average, ranked
from bayeshiv.errors import DataError, listing
from bayeshiv.files.atomic import write_atomically
from bayeshiv.files.text import for_file_name, for_spreadsheet
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.reporting.analysis import Analysis, by_kind, write_analysis
from bayeshiv.reporting.figures import Curves
from bayeshiv.results.fit import ESTIMATORS, Fit

from .common import beside_earlier_run, cluster, exit_status, output_folder
from .printing import printed
from .spec import Spec, read_spec


class _Run:
    def __init__(self, spec: Spec, folder: Path, options: argparse.Namespace, executor: Executor | None) -> None:
        self.spec, self.folder, self.executor = spec, folder, executor
        self.sampling, self.chatty = not options.no_posterior, options.all
        self.settings: dict[str, Any] = spec.section("sample") | {
            "seed": settled_seed(spec.section("sample").get("seed"))
        }
        self.written: set[str] = set()

    def saved(self, fit: Fit, name: str) -> Fit:
        self.written.add(fit.save(self.folder / f"{name}.nc").name)
        return fit

    def fit(self, model: Model, kind: str, prefix: str = "", **options: object) -> Fit:
        if self.chatty:
            print(f"Fitting {prefix.replace('_', ' ')}{ESTIMATORS[kind]} …", file=sys.stderr)
        if kind == "posterior":
            fit: Fit = model.sample(**self.settings, executor=self.executor)
        elif kind == "mle":
            fit = model.mle(**self.spec.section("mle"), executor=self.executor)
        else:
            fit = model.npmle(**(self.spec.section("npmle") | options))
        return self.saved(fit, prefix + kind)

    def main_fits(self, model: Model) -> dict[str, Fit]:
        fits = []
        for kind in ("npmle", "mle"):
            try:
                fits.append(self.fit(model, kind))
            except DataError as error:
                # Some models have no such fit; that is an error only if the spec asks for it, or nothing else is left.
                if kind in self.spec.content or (kind == "mle" and not fits and not self.sampling):
                    raise
                print(f"No {ESTIMATORS[kind]} fit: {error}", file=sys.stderr)
        return by_kind([*fits, self.fit(model, "posterior") if self.sampling else None])

    def add_contrasts(self, analysis: Analysis, contrasts: list[tuple[str, str, str]]) -> None:
        found = {}
        for kind in (kind for kind in ("posterior", "mle") if kind in analysis.fits):
            try:
                found[kind] = pd.DataFrame([analysis.fits[kind].contrast(*item) for item in contrasts])
            except DataError as error:
                analysis.notes.append(Note("left_out", str(error)))
        if found:
            analysis.contrasts = table = pd.concat(found, names=["estimator", "contrast"])
            table = table.assign(data="simulated") if analysis.main.study.simulated else table
            write_atomically(self.folder / "contrasts.csv", for_spreadsheet(table))

    def add_curves(self, analysis: Analysis, curves: list[dict[str, Any]]) -> None:
        fits = [fit for kind, fit in analysis.fits.items() if kind != "npmle"]
        for place, entry in enumerate(curves, 1):
            found = {}
            for fit in fits:
                try:
                    found[fit.label] = fit, fit.curve(**entry)
                except DataError as error:
                    analysis.notes.append(Note("left_out", f"Curve {place} of the spec, {fit.label}: {error}"))
            if found:
                analysis.asked.append(found)
                _write_curve(found, self.folder / f"curve_{place}_{for_file_name(entry['name'])}.csv")

    def add_families(self, analysis: Analysis, others: dict[str, Model]) -> None:
        kinds = [kind for kind in ("posterior", "mle") if kind in analysis.fits]
        fits = {self.spec.families[0]: [analysis.fits[kind] for kind in kinds]}
        fits |= {
            name: [self.fit(model, kind, f"{for_file_name(name)}_") for kind in kinds] for name, model in others.items()
        }
        analysis.ranking, notes = ranked(fits)
        analysis.notes += notes
        analysis.families = {name: own[0] for name, own in fits.items()}
        write_atomically(self.folder / "ranking.csv", for_spreadsheet(analysis.ranking))
        if self.sampling:
            analysis.families["average"] = mixed = self.saved(average(fits), "average")
            analysis.notes += [note for note in mixed.notes if note.kind == "models_left_out"]

    def add_alternatives(self, analysis: Analysis, models: list[Model]) -> None:
        for place, (entry, model) in enumerate(zip(self.spec.content.get("alternative", []), models, strict=True)):
            if "npmle" in entry:
                kind = "npmle"
            elif self.sampling or "arguments" in entry:
                kind = "posterior" if self.sampling else "mle"
            else:
                continue  # priors do not touch the MLE
            analysis.alternatives[entry["name"]] = self.fit(
                model, kind, f"alternative_{place + 1}_", **entry.get("npmle", {})
            )


def _summary(analysis: Analysis) -> pd.DataFrame:
    """Every estimator's rows side by side, with the comparison's columns where there is one."""
    suffixes = {"estimate": "", "se": "_se", "lower": "_lower", "upper": "_upper"}
    parts = [
        fit.summary().rename(columns={key: kind + suffix for key, suffix in suffixes.items()})
        for kind, fit in analysis.fits.items()
    ]
    table = pd.concat(parts, axis=1)
    if analysis.comparison is not None:
        table = table.join(analysis.comparison.drop(columns=table.columns, errors="ignore"))
    return table.assign(data="simulated") if analysis.main.study.simulated else table


def _with_bounds(frame: pd.DataFrame) -> pd.DataFrame:
    if not (bounds := frame.attrs.get("bounds")):
        return frame
    return frame.assign(bound=frame[frame.attrs["by"]].map(bounds) if frame.attrs["by"] else bounds[""])


def _write_curve(found: Curves, path: Path) -> None:
    frames = [_with_bounds(frame.assign(estimator=fit.kind)) for fit, frame in found.values()]
    table, simulated = pd.concat(frames, ignore_index=True), next(iter(found.values()))[0].study.simulated
    write_atomically(path, for_spreadsheet(table.assign(data="simulated") if simulated else table))


def main(options: argparse.Namespace) -> int:
    spec = read_spec(options.spec, options.data)
    model = spec.model()
    families = {name: spec.model({"family": name}) for name in spec.families[1:]}
    alternatives = [spec.alternative(entry, model) for entry in spec.content.get("alternative", [])]
    contrasts, curves = spec.contrasts(model), spec.curves(model)
    out = output_folder(options)
    with cluster(options.scheduler) as executor, beside_earlier_run(out) as folder:
        run = _Run(spec, folder, options, executor)
        analysis = Analysis(
            run.main_fits(model), spec.content.get("title"), spec.content.get("description", ""), tables=spec.tables()
        )
        write_atomically(folder / "summary.csv", for_spreadsheet(_summary(analysis)))
        if contrasts:
            run.add_contrasts(analysis, contrasts)
        run.add_curves(analysis, curves)
        if families:
            run.add_families(analysis, families)
        run.add_alternatives(analysis, alternatives)
        print(printed(analysis, options.all))
        for name in dict.fromkeys(name for fit in analysis.fits.values() for name in fit.curve_names):
            _write_curve(analysis.curves(name, analysis.fits), folder / f"curve_{for_file_name(name)}.csv")
        write_analysis(analysis, folder / "report.html")
    print(f"Report: {out / 'report.html'}")
    if stale := sorted({path.name for path in out.glob("*.nc")} - run.written):
        print(f"Left from an earlier run, and not part of this report: {listing(stale)}.")
    return exit_status(analysis.all_notes())
