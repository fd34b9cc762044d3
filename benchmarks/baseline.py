"""Posteriors beside an earlier commit of this package: python -m benchmarks.baseline NAME times one of them."""

from __future__ import annotations

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from bayeshiv.notes import quietly

from . import examples
from .measure import CACHE, ROOT, profiled, python
from .results import Absent, Figure, duration, shown

COMMIT = "f28a66d"
_MODELS = {
    "panel": (lambda: examples.cav_model(examples.public("cav.csv")), (1, 2, 3)),
    "monthly": (lambda: examples.counts_model(examples.monthly_counts(480)), (1,)),
}


def _measure(name: str) -> dict[str, Any]:
    """It uses only the public interface, which both commits have."""
    build, seeds = _MODELS[name]
    build().sample(draws=50, tune=10, chains=1, seed=0, target_accept=0.8, progress=False)
    models = [build() for _ in seeds]
    with profiled() as spent:
        fits = [model.sample(seed=seed, progress=False) for model, seed in zip(models, seeds, strict=True)]
        summaries = [fit.summary() for fit in fits]
    return {
        "package": str(Path(sys.modules["bayeshiv"].__path__[0]).parent),
        "profile": {stage: part / len(seeds) for stage, part in spent.items()},
        "ess": sum(float(summary["ess_bulk"].min()) for summary in summaries) / len(seeds),
        "converged": all(note.kind != "not_converged" for fit in fits for note in fit.notes),
    }


def _earlier_package() -> Path:
    if not (folder := CACHE / COMMIT).is_dir():
        archive = subprocess.run(["git", "archive", COMMIT, "bayeshiv"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise Absent(f"commit {COMMIT} is not in this repository")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder.with_suffix(".partial"), filter="data")
        folder.with_suffix(".partial").rename(folder)
    return folder


def _both(name: str) -> list[dict[str, Any]]:
    found = []
    for folder in (ROOT, _earlier_package()):
        found.append(json.loads(python("-P", "-m", "benchmarks.baseline", name, PYTHONPATH=f"{folder}:{ROOT}")))
        if found[-1]["package"] != str(folder):
            raise RuntimeError(f"{found[-1]['package']} was timed in place of {folder}.")
        found[-1]["seconds"] = sum(found[-1]["profile"].values())
    return found


def _figure(work: str, ours: dict[str, Any], theirs: dict[str, Any], value: float, target: float) -> Figure:
    sides = [f"{duration(side['seconds'])}, least ESS {shown(side['ess'])}" for side in (ours, theirs)]
    check = f"{'no' if ours['converged'] else 'a'} note of non-convergence"
    details = {"agrees": ours["converged"], "check": check, "profile": ours["profile"]}
    return Figure(work, sides[0], f"baseline {sides[1]}", value, "≥", target, **details)


def panel() -> list[Figure]:
    examples.public("cav.csv")
    ours, theirs = _both("panel")
    ratio = ours["ess"] / ours["seconds"] / (theirs["ess"] / theirs["seconds"])
    return [_figure("Panel posterior, cav.csv, in ESS/s", ours, theirs, ratio, 1)]


def monthly() -> list[Figure]:
    ours, theirs = _both("monthly")
    work = "Back-calculation posterior, 480 simulated months"
    return [_figure(work, ours, theirs, theirs["seconds"] / ours["seconds"], 4)]


if __name__ == "__main__":
    with quietly():
        print(json.dumps(_measure(sys.argv[1])))
